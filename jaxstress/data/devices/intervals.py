"""Files of beat intervals: Polar's `.hrm`, and plain lists whose names say what they hold.

An `.hrm` file must hold R-R data, in at most 10 million cells. It is in local time, and its laps
are tags.

It has been tested on one real `.hrm` file, and on real lists.
"""

import re
from collections import defaultdict
from dataclasses import replace
from datetime import datetime, timedelta

import pandas as pd

from jaxstress.data.columns import zones
from jaxstress.data.columns.channels import Hints
from jaxstress.data.columns.frames import read_table
from jaxstress.data.columns.presets import with_preset
from jaxstress.data.devices import delimited
from jaxstress.data.formats import text
from jaxstress.data.formats.files import Entry
from jaxstress.data.readers import device_reader
from jaxstress.data.recording import Recording
from jaxstress.data.signals import Tag
from jaxstress.errors import InputError

_HRM = re.compile(r'(?im)^"?\[Params\]')
_LIST = re.compile(r'(.*\n){0,3}([ "]*\d+([.,]\d+)?[ ",;\t]*\n){5}')
_SUFFIXES = (".txt", ".csv", ".rr", ".ibi")
_TIME = re.compile(r"(\d\d?):(\d\d):(\d\d([.,]\d+)?)")
# In place of the seconds between heart rates, this says that the data are beat intervals.
_BEAT_BY_BEAT = "238"
_MAX_CELLS = 10_000_000


def find(root: Entry) -> list[Entry]:
    """An `.hrm` file, or those and the lists of a folder, which are one subject each."""
    if not root.is_folder:
        return [root] if _HRM.search(text.read_opening(root)) else []
    return [file for file in root.children() if _is_listed(file)]


def load(file: Entry, hints: Hints) -> Recording:
    if not _HRM.search(text.read_opening(file)):
        return delimited.load(file, hints)
    name, sections = file.path.stem, _read_sections(file)
    settings = dict(re.findall(r"(\w+) *= *(\S+)", "\n".join(sections["params"].values())))
    if settings.get("Interval") != _BEAT_BY_BEAT:
        raise InputError(
            "holds a heart-rate series, not beat intervals. Set the watch to record R-R data."
        )
    cells = pd.Series(sections["hrdata"], dtype=object).str.extract(r"(\S+)", expand=False)
    intervals_ms = pd.Series(text.parse_numbers(cells), cells.index)
    frame = intervals_ms[intervals_ms != 0].to_frame("HRData [ms]")
    hints = with_preset(hints, list(frame), dict.fromkeys(frame, "ibi"))
    found = read_table(frame, name, replace(hints, rate_hz=None))
    started = zones.settle_start(_read_start(settings), hints.zone, name)
    return replace(found, started=started, tags=_read_laps(sections))


def _is_listed(file: Entry) -> bool:
    if (suffix := file.path.suffix.lower()) == ".hrm":
        return True
    is_named = suffix in _SUFFIXES and delimited.is_named_for_intervals(file)
    return is_named and bool(_LIST.match(text.read_opening(file)))


def _read_sections(file: Entry) -> dict[str, dict[int, str]]:
    """The lines under each `[Section]` by their numbers, with a space between cells."""
    sections: dict[str, dict[int, str]] = defaultdict(dict)
    section = ""
    content = text.read_delimited(file, max_cells=_MAX_CELLS).content.decode()
    for number, line in enumerate(content.split("\n"), start=1):
        line = re.sub(r'[\t;"]+', " ", line).strip(" ,")
        if title := re.fullmatch(r"\[(.+)\]", line):
            section = title[1].lower()
        elif line:
            sections[section][number] = line
    return sections


def _read_laps(sections: dict[str, dict[int, str]]) -> list[Tag]:
    notes = dict(line.partition(" ")[::2] for line in sections["intnotes"].values())
    times = filter(None, map(_TIME.match, sections["inttimes"].values()))
    return [Tag(_count_seconds(time), notes.get(str(lap), "")) for lap, time in enumerate(times, 1)]


def _read_start(settings: dict[str, str]) -> datetime | None:
    if not (time := _TIME.match(settings.get("StartTime", ""))):
        return None
    try:
        return datetime.strptime(settings["Date"], "%Y%m%d") + timedelta(
            seconds=_count_seconds(time)
        )
    except (KeyError, ValueError, OverflowError):
        return None


def _count_seconds(time: re.Match[str]) -> float:
    return 3600 * int(time[1]) + 60 * int(time[2]) + text.parse_number(time[3])


READER = device_reader("a Polar .hrm file or a folder of lists of beat intervals", find, load)
