"""Heart-rate monitors: Polar's files, Movesense's, and plain lists of beat intervals.

- Polar Sensor Logger writes a text file for each stream. A file, or the folder of one session, may
  hold ECG, ACC, RR, PPG and PPI. An H10's sensors have `chest_` in front. The sensor's clock gives
  the rate and the gaps, and the phone's gives the local start. Blocked intervals are gaps, and the
  marker file gives the tags.
- Movesense writes a CSV file for each stream, whose kind is only in its title or name. A file, or
  the folder of one session, gives `ecg`, `ibi` and `acc`. A count of the ECG is 0.3815 µV. Unix
  stamps date the recording, or else its name or title does. Intervals have no stamps, so they are
  left out where the link dropped.
- Polar's `.hrm` file must hold R-R data, in at most 10 million cells. It is in local time, and its
  laps are tags. A plain list is known by a name that says what it holds.

It has been tested on one real PPI file, one `.hrm` file and lists, and else on generated files.
"""

import re
from collections import defaultdict
from contextlib import suppress
from dataclasses import replace
from datetime import datetime, timedelta

import numpy as np
import pandas as pd

from jaxstress.data.columns import clock, frames, zones
from jaxstress.data.columns.channels import Hints, number_repeats, pick, with_preset
from jaxstress.data.columns.names import IGNORE, TIME, interpret
from jaxstress.data.columns.times import read_date_times
from jaxstress.data.devices import assembly, tables
from jaxstress.data.formats import dates, text
from jaxstress.data.formats.files import Entry
from jaxstress.data.readers import device_reader, load_named
from jaxstress.data.recording import Recording, Tag
from jaxstress.data.sensors import KINDS
from jaxstress.errors import InputError, naming, warn

_PHONE_HEADER = r'(?im)^[ "]*phone (data rx )?timestamp'
_POLAR_FILE = re.compile(_PHONE_HEADER)
# Not those of heart rate, gyroscope and magnetometer.
_POLAR_STREAM = re.compile(rf"{_PHONE_HEADER}.*(ecg \[|x \[mg\]|-interval|channel 0)")
_POLAR_MARKERS = re.compile(rf"{_PHONE_HEADER}\W+marker")
_SENSOR_CLOCK = "sensor timestamp [ns]"

# Movesense
_SAMPLE_HEADER = re.compile(r"(?im)^(?=.*\b(?:rrdata|timestamp)\b).*\b(?:rrdata|sample|z)\b.*")
_TITLED_STARTS = (
    (re.compile(r"\d{4}_\d\d_\d\d-\d\d_\d\d_\d\d"), "%Y_%m_%d-%H_%M_%S"),
    (re.compile(r"\d{8}T\d{6}Z(?=_\d+_[a-z]+_stream)"), "%Y%m%dT%H%M%S%z"),
    (re.compile(r"\d\d\.\d\d\.\d\d ?\d\d\.\d\d\.\d\d"), "%d.%m.%y%H.%M.%S"),
)
_MOVESENSE = {
    "ecg": {"time": ["timestamp"], "ecg": ["sample"]},
    "ibi": {"ibi": ["rrdata"]},
    "acc": {"time": ["timestamp"], "acc": ["[xyz]"]},
    "other": {},
}
_MILLIVOLTS_PER_COUNT = 0.000381469726563

_HRM = re.compile(r'(?im)^"?\[Params\]')
_LIST = re.compile(r'(.*\n){0,3}([ "]*\d+([.,]\d+)?[ ",;\t]*\n){5}')
_LIST_SUFFIXES = (".txt", ".csv", ".rr", ".ibi")
_HRM_TIME = re.compile(r"(\d\d?):(\d\d):(\d\d([.,]\d+)?)")
# In place of the seconds between heart rates, this says that the data are beat intervals.
_BEAT_BY_BEAT = "238"
_MAX_HRM_CELLS = 10_000_000


def _find_polar(root: Entry) -> list[Entry]:
    """One stream's file, or a session's folder."""
    pattern = _POLAR_STREAM if root.is_folder else _POLAR_FILE
    return [root] if tables.find_text_files(pattern, root) else []


def _load_polar(entry: Entry, hints: Hints) -> Recording:
    if not entry.is_folder:
        return _load_polar_file(entry, hints)
    files = tables.find_text_files(_POLAR_STREAM, entry)
    filled = [file for file in files if len(text.read_first_rows(file)) > 1] or files
    for file in (file for file in files if file not in filled):
        warn(f"{file.path}: holds no samples, so this sensor is left out.")
    parts = [load_named(_load_polar_file, file, replace(hints, shared=True)) for file in filled]
    if len({name for part in parts for name in part.signals}) < len(parts):
        raise InputError("holds a Polar stream twice. Keep one session in each folder.")
    session = assembly.join(parts, [None] * len(parts), entry.name, hints.zone)
    markers = tables.find_text_files(_POLAR_MARKERS, entry)
    tags = [tag for file in markers for tag in _read_tags(file, session, hints)]
    return replace(session, tags=[*session.tags, *tags])


def _load_polar_file(file: Entry, hints: Hints) -> Recording:
    stem = file.path.stem
    frame, _ = tables.read_frame(file, hints)
    # A PPI file calls both of its flags of skin contact so.
    if frame.columns.str.lower().drop("contact", errors="ignore").has_duplicates:
        raise InputError("has two columns of one name. Use the file as it was exported.")
    headers = number_repeats(list(frame))
    frame = frame.set_axis(headers, axis="columns")
    _, started = read_date_times(frame.iloc[:, 0], hints, stem)
    # The gyroscope's and the magnetometer's columns are X, Y and Z too.
    preset = {name: IGNORE for name in frame if re.search(r"\[(dps|G)\]", name)}
    preset |= {name: "bvp" for name in frame if name.lower() == "channel 0"}
    # The sensor's clock spaces samples well, but is often unset.
    has_beats = any(meaning.role == "ibi" for meaning in interpret(headers, hints.columns))
    clock_name = headers[0].lower() if has_beats else _SENSOR_CLOCK
    preset |= {name: TIME for name in frame if name.lower() == clock_name}
    recording = frames.read_table(frame, stem, with_preset(hints, headers, preset))
    on_chest = re.search(r"(?i)h10|ecg \[|rr-interval", " ".join([file.name, *frame]))
    signals = {
        f"chest_{name}" if on_chest and name == signal.kind else name: signal
        for name, signal in recording.signals.items()
    }
    return replace(recording, signals=signals, started=started)


def _read_tags(file: Entry, session: Recording, hints: Hints) -> list[Tag]:
    rows = text.read_delimited(file, max_cells=text.MAX_LIST_CELLS).rows(by_line=True)
    marks = {row.line: row.cells for row in rows if row.starts_with_digit}
    if not marks or session.started is None:
        return []
    stamps = pd.Series({line: cells[0] for line, cells in marks.items()}, name="Phone timestamp")
    with naming(file.path):
        times_s, first = read_date_times(stamps, hints, file.name)
    times_s = times_s + zones.measure_seconds(session.started, first, hints.zone, file.name)
    return list(map(Tag, times_s, (" ".join(cells[1:]) for cells in marks.values())))


def _find_movesense(root: Entry) -> list[Entry]:
    """One stream's file, a session's folder, or a folder's files if they are several sessions'."""
    streams = _find_streams(root)
    kinds = [_find_kind(file) for file in streams]
    return [root] if len(set(kinds)) == len(kinds) > 1 else streams


def _load_movesense(entry: Entry, hints: Hints) -> Recording:
    if not entry.is_folder:
        return _load_movesense_file(entry, hints)
    files = _find_streams(entry)
    parts = [load_named(_load_movesense_file, file, replace(hints, shared=True)) for file in files]
    # Intervals have no stamps, so only the names give every stream a start on one clock.
    starts = [_find_titled_start(file) for file in files]
    if all(starts) and "ibi" in map(_find_kind, files):
        parts = [replace(part, started=start) for part, start in zip(parts, starts, strict=True)]
    return _drop_displaced(assembly.join(parts, [None] * len(parts), entry.name, hints.zone))


def _drop_displaced(session: Recording) -> Recording:
    """A session without its unstamped intervals, if they lack the time that other streams lost."""
    stamped = {name: each for name, each in session.signals.items() if each.kind != "ibi"}
    listed_s = max(each.end_s if each.kind == "ibi" else 0 for each in session.signals.values())
    for name, signal in stamped.items():
        lost_s = np.isnan(signal.values[:, 0]).sum() / signal.rate_hz
        if lost_s > clock.LONGEST_BEAT_S and 0 < listed_s < signal.end_s - lost_s / 2:
            warn(
                f"{session.name}: {name} lost {lost_s:.0f} s, and so did the intervals, which have "
                "no stamps to show where. They are left out."
            )
            return replace(session, signals=stamped)
    return session


def _find_streams(root: Entry) -> list[Entry]:
    files = tables.find_text_files(_SAMPLE_HEADER, root)
    skipped = ("", "other") if root.is_folder else ("",)
    return [file for file in files if _find_kind(file) not in skipped]


def _read_title(file: Entry) -> str:
    """The file's name and title."""
    return f"{file.name} {_SAMPLE_HEADER.split(text.read_opening(file), maxsplit=1)[0]}"


def _find_kind(file: Entry) -> str:
    """A key of `_MOVESENSE`, or nothing for a table that only has a header like these."""
    header, said = _SAMPLE_HEADER.search(text.read_opening(file)), _read_title(file).lower()
    names = re.findall(r"\w+", header[0].lower()) if header else []
    others = [name for name in names if name not in ("rrdata", "x", "y", "z")]
    if any(meaning.role in KINDS for meaning in interpret(others[: text.MAX_COLUMNS], {})):
        return ""
    if "rrdata" in names:
        return "ibi" if "average" in names else ""
    if {"x", "y", "z"} <= set(names) and _find_titled_start(file):
        return "other" if re.search("gyro|magn|angular", said) else "acc"
    return "ecg" if "sample" in names and "ecg" in said else ""


def _find_titled_start(file: Entry) -> datetime | None:
    said = _read_title(file)
    for pattern, form in _TITLED_STARTS:
        found = pattern.search(said)
        if found and (started := dates.parse_if_valid(found[0].replace(" ", ""), form)):
            return started
    return None


def _load_movesense_file(file: Entry, hints: Hints) -> Recording:
    frame, _ = tables.read_frame(file, hints)
    headers = number_repeats(list(frame))
    frame = frame.set_axis(headers, axis="columns")
    hints = with_preset(hints, headers, pick(headers, _MOVESENSE[_find_kind(file)]))
    for header, meaning in zip(headers, interpret(headers, hints.columns), strict=True):
        if meaning.role == "ecg" and not meaning.unit:
            values = text.parse_numbers(frame[header])
            # Newer firmware can send millivolts, which are not whole numbers.
            frame[header] = values if (values % 1 > 0).any() else values * _MILLIVOLTS_PER_COUNT
    recording = frames.read_table(frame, file.path.stem, hints)
    return replace(recording, started=recording.started or _find_titled_start(file))


def _find_hrm(root: Entry) -> list[Entry]:
    """An `.hrm` file, or those and the lists of a folder, which are one subject each."""
    if not root.is_folder:
        return [root] if _HRM.search(text.read_opening(root)) else []
    return [file for file in root.children() if _is_listed(file)]


def _load_hrm(file: Entry, hints: Hints) -> Recording:
    if not _HRM.search(text.read_opening(file)):
        return tables.load(file, hints)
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
    found = frames.read_table(frame, name, replace(hints, rate_hz=None))
    started = zones.settle_start(_read_hrm_start(settings), hints.zone, name)
    return replace(found, started=started, tags=_read_laps(sections))


def _is_listed(file: Entry) -> bool:
    if (suffix := file.path.suffix.lower()) == ".hrm":
        return True
    is_named = suffix in _LIST_SUFFIXES and tables.is_named_for_intervals(file)
    return is_named and bool(_LIST.match(text.read_opening(file)))


def _read_sections(file: Entry) -> dict[str, dict[int, str]]:
    """The lines under each `[Section]` by their numbers, with a space between cells."""
    sections: dict[str, dict[int, str]] = defaultdict(dict)
    section = ""
    content = text.read_delimited(file, max_cells=_MAX_HRM_CELLS).content.decode()
    for number, line in enumerate(content.split("\n"), start=1):
        line = re.sub(r'[\t;"]+', " ", line).strip(" ,")
        if title := re.fullmatch(r"\[(.+)\]", line):
            section = title[1].lower()
        elif line:
            sections[section][number] = line
    return sections


def _read_laps(sections: dict[str, dict[int, str]]) -> list[Tag]:
    notes = dict(line.partition(" ")[::2] for line in sections["intnotes"].values())
    times = filter(None, map(_HRM_TIME.match, sections["inttimes"].values()))
    return [Tag(_count_seconds(time), notes.get(str(lap), "")) for lap, time in enumerate(times, 1)]


def _read_hrm_start(settings: dict[str, str]) -> datetime | None:
    if time := _HRM_TIME.match(settings.get("StartTime", "")):
        with suppress(KeyError, ValueError, OverflowError):
            day = datetime.strptime(settings["Date"], "%Y%m%d")
            return day + timedelta(seconds=_count_seconds(time))
    return None


def _count_seconds(time: re.Match[str]) -> float:
    return 3600 * int(time[1]) + 60 * int(time[2]) + text.parse_number(time[3])


POLAR_READER = device_reader("a Polar file or session", _find_polar, _load_polar)
MOVESENSE_READER = device_reader("a Movesense file or session", _find_movesense, _load_movesense)
HRM_READER = device_reader(
    "a Polar .hrm file or a folder of lists of beat intervals", _find_hrm, _load_hrm
)
