"""Shimmer's channels, as Consensys exports them after each unit's name, and iMotions' exports.

A calibrated CSV export gives `eda`, `bvp`, `ecg` with any further leads, `resp`, `emg`, `acc` and
the skin's `temp`, in Unix time. `Event_Marker` gives the tags. Conductance is preferred to
resistance, and uncalibrated GSR and the barometer's temperature are not read. The device's own beat
intervals are left out beside a waveform, unless you map them. `--columns Int_Exp_A12_CAL=bvp` reads
the expansion port of every unit as a pulse wave.

An iMotions export has a block of `#` lines, then a row for each sample or event. Shimmer's channels
are read as above, and others as in a table. Times are in UTC. Each stimulus and each `MarkerName`
is a tag.

It has been tested on one real Consensys file, of GSR and acceleration, and on generated ones.
"""

import re
import tomllib
from collections.abc import Sequence
from dataclasses import replace
from datetime import UTC, datetime
from functools import partial
from itertools import islice, zip_longest
from pathlib import Path

import numpy as np
import pandas as pd

from jaxstress.data.columns.channels import Hints, number_repeats, pick, with_preset
from jaxstress.data.columns.frames import read_table
from jaxstress.data.columns.names import IGNORE, TAG, interpret, plain_name
from jaxstress.data.columns.units import is_unit
from jaxstress.data.devices import assembly
from jaxstress.data.devices.tables import find_text_files, read_frame
from jaxstress.data.formats import dates, text
from jaxstress.data.formats.files import Entry
from jaxstress.data.readers import device_reader
from jaxstress.data.recording import Recording
from jaxstress.errors import InputError, warn

_CLOCK = re.compile(r"(?i)_(?:System_)?Timestamp\w{0,40}_(?:UN)?CAL\b")
_SHIMMERS = re.compile(r"(?i).*[ _](CAL|UNCAL|RAW|ALG)(_\d+)?( \[.*\])?(_\d+)?|.*(toHR|IBI).*")
_PATTERNS = tomllib.loads(Path(__file__).with_suffix(".toml").read_text("utf-8"))

_IMOTIONS = re.compile(
    r'\n"?#DATA\b|GSR (Conductance|Resistance) CAL|ADC A\d+ PPG CAL|ECG L[LA]-[RL]A CAL'
)
_STAMP = "Timestamp"
_STIMULUS = "SourceStimuliName"
_EVENTS = {_STIMULUS: TAG, "MarkerName": TAG, "SlideEvent": IGNORE, "EventSource": IGNORE}


def load(file: Entry, hints: Hints) -> Recording:
    frame, _ = read_frame(file, hints)
    frame = frame.set_axis(number_repeats(list(frame)), axis="columns")
    units = [header[: clock.start() + 1] for header in frame if (clock := _CLOCK.search(header))]
    units = list(dict.fromkeys(units)) or [""]
    owners = [max(units, key=lambda unit: header.startswith(unit) * len(unit)) for header in frame]
    hints = replace(hints, shared=hints.shared or len(units) > 1)
    parts = []
    for unit in units:
        own = frame.loc[:, [owner == unit for owner in owners]]
        headers = _add_kilohms([header.removeprefix(unit) for header in own])
        mapping = _map_channels(headers, _PATTERNS["clocks"])
        mapped = with_preset(hints, headers, mapping, list(zip(headers, own, strict=True)))
        parts.append(read_table(own.set_axis(headers, axis="columns"), file.path.stem, mapped))
    return assembly.join(parts, [None] * len(parts), file.path.stem, hints.zone)


def _map_channels(headers: Sequence[str], clocks: Sequence[str]) -> dict[str, str]:
    """The mapping of Shimmer's headers. Any others are left to the rules for tables."""
    choices = {
        target: [pattern.replace(" ", "[ _]") for pattern in patterns]
        for target, patterns in {"time": clocks, **_PATTERNS["channels"]}.items()
    }
    picked = pick(headers, choices)
    if "eda" not in picked.values() and any(re.match("GSR.(RAW|UNCAL)", each) for each in headers):
        warn("Shimmer's GSR is in raw counts, so it is left out. Export the calibrated data.")
    # Another column of a kind that Shimmer supplies was derived from it.
    roles = dict(zip(headers, (each.role for each in interpret(headers, {})), strict=True))
    return {
        header: target
        for header, target in picked.items()
        if target != IGNORE or _SHIMMERS.fullmatch(header) or roles[header] in picked.values()
    }


def _add_kilohms(headers: Sequence[str]) -> list[str]:
    """The headers, with the unit of a resistance that states none."""
    bare = re.compile(_PATTERNS["resistance"].replace(" ", "[ _]"))
    return [f"{header} [kOhm]" if bare.fullmatch(header) else header for header in headers]


def _find_imotions(root: Entry) -> list[Entry]:
    """One respondent's export, or those of a folder."""
    return [file for file in find_text_files(_IMOTIONS, root) if _STAMP in text.read_opening(file)]


def _load_imotions(file: Entry, hints: Hints) -> Recording:
    table = text.read_delimited(file)
    rows = list(islice(table.rows(), text.MAX_HEADER_ROWS))
    header = next((row for row in rows if _STAMP in row.cells and not row.is_comment), None)
    if header is None:
        raise InputError(f"has no column {_STAMP!r}. Use the file as iMotions exported it.")
    stated = {row.cells[0]: row.cells[1:] for row in rows if row.is_comment}
    headers = _add_units(header.cells, stated.get("#Unit", []))
    frame = table.read_cells(len(headers), header.line).set_axis(headers, axis="columns")
    if _STIMULUS in frame:  # Only some sensors' rows may repeat it.
        frame[_STIMULUS] = frame[_STIMULUS].ffill()
    preset = _map_channels(headers, [_STAMP])
    preset |= {name: target for name, target in _EVENTS.items() if name in frame}
    recording = read_table(frame, file.path.stem, with_preset(hints, headers, preset))
    return replace(recording, started=recording.started or _find_start(frame, stated))


def _add_units(names: list[str], units: list[str]) -> list[str]:
    """Names with their units. The first cell of the line of units is its title."""
    pairs = zip_longest(number_repeats(names), ["", *units][: len(names)], fillvalue="")
    headers = [f"{name} [{unit}]" if is_unit(unit) else name for name, unit in pairs]
    if units or "Row" in names:
        headers = [f"{name} [ms]" if name == _STAMP else name for name in headers]
    return _add_kilohms(headers)


def _find_start(frame: pd.DataFrame, stated: dict[str, list[str]]) -> datetime | None:
    """The first row's time, from the computer's stamps or else from the start of the recording."""
    columns = {plain_name(header): header for header in frame}
    times_ms = text.parse_numbers(frame[columns[plain_name(_STAMP)]])
    zero_s = np.nan
    if system := columns.get("system timestamp cal"):
        zero_s = pd.Series(text.parse_numbers(frame[system]) - times_ms).dropna().median() / 1000
    unix = re.search(r"Unix time: *(\d+(\.\d+)?)", " ".join(stated.get("#Recording time", [])))
    for start_s in (zero_s, float(unix[1]) if unix else np.nan):
        if dates.is_unix_time(first_s := start_s + pd.Series(times_ms).min() / 1000):
            return datetime.fromtimestamp(first_s, UTC)
    return None


READER = device_reader("a Shimmer export from Consensys", partial(find_text_files, _CLOCK), load)
IMOTIONS_READER = device_reader("an iMotions export", _find_imotions, _load_imotions)
