"""iMotions' exports of sensor data: a block of `#` lines, then a row for each sample or event.

Shimmer's channels are read as Shimmer's, and others as in a table. Times are in UTC. Each stimulus
and each `MarkerName` is a tag.

It has been tested on generated files only.
"""

import re
from dataclasses import replace
from datetime import UTC, datetime
from itertools import islice, zip_longest

import numpy as np
import pandas as pd

from jaxstress.data.columns.channels import Hints
from jaxstress.data.columns.frames import read_table
from jaxstress.data.columns.names import IGNORE, TAG, plain_name
from jaxstress.data.columns.presets import number_repeats, with_preset
from jaxstress.data.columns.units import is_unit
from jaxstress.data.devices import shimmer
from jaxstress.data.devices.delimited import find_text_files
from jaxstress.data.formats import text
from jaxstress.data.formats.files import Entry
from jaxstress.data.readers import device_reader
from jaxstress.data.recording import Recording
from jaxstress.errors import InputError

_SIGNATURE = re.compile(
    r'\n"?#DATA\b|GSR (Conductance|Resistance) CAL|ADC A\d+ PPG CAL|ECG L[LA]-[RL]A CAL'
)
_CLOCK = "Timestamp"
_STIMULUS = "SourceStimuliName"
_OTHERS = {_STIMULUS: TAG, "MarkerName": TAG, "SlideEvent": IGNORE, "EventSource": IGNORE}


def find(root: Entry) -> list[Entry]:
    """One respondent's export, or those of a folder."""
    return [file for file in find_text_files(root, _SIGNATURE) if _CLOCK in text.read_opening(file)]


def load(file: Entry, hints: Hints) -> Recording:
    table = text.read_delimited(file)
    rows = list(islice(table.rows(), text.MAX_HEADER_ROWS))
    header = next((row for row in rows if _CLOCK in row.cells and not row.is_comment), None)
    if header is None:
        raise InputError(f"has no column {_CLOCK!r}. Use the file as iMotions exported it.")
    stated = {row.cells[0]: row.cells[1:] for row in rows if row.is_comment}
    headers = _add_units(header.cells, stated.get("#Unit", []))
    frame = table.read_cells(len(headers), header.line).set_axis(headers, axis="columns")
    if _STIMULUS in frame:  # Only some sensors' rows may repeat it.
        frame[_STIMULUS] = frame[_STIMULUS].ffill()
    preset = shimmer.map_channels(headers, [_CLOCK])
    preset |= {name: target for name, target in _OTHERS.items() if name in frame}
    recording = read_table(frame, file.path.stem, with_preset(hints, headers, preset))
    return replace(recording, started=recording.started or _find_start(frame, stated))


def _add_units(names: list[str], units: list[str]) -> list[str]:
    """Names with their units. The first cell of the line of units is its title."""
    headers = [
        f"{name} [{unit}]" if is_unit(unit) else name
        for name, unit in zip_longest(
            number_repeats(names), ["", *units][: len(names)], fillvalue=""
        )
    ]
    is_exported = bool(units) or "Row" in names
    return shimmer.add_units(
        [f"{name} [ms]" if name == _CLOCK and is_exported else name for name in headers]
    )


def _find_start(frame: pd.DataFrame, stated: dict[str, list[str]]) -> datetime | None:
    """The first row's time, from the computer's stamps or else from the start of the recording."""
    columns = {plain_name(header): header for header in frame}
    times_ms = text.parse_numbers(frame[columns[plain_name(_CLOCK)]])
    zero_s = np.nan
    if system := columns.get("system timestamp cal"):
        zero_s = pd.Series(text.parse_numbers(frame[system]) - times_ms).dropna().median() / 1000
    unix = re.search(r"Unix time: *(\d+(\.\d+)?)", " ".join(stated.get("#Recording time", [])))
    for start_s in (zero_s, float(unix[1]) if unix else np.nan):
        if text.is_unix_time(first_s := start_s + pd.Series(times_ms).min() / 1000):
            return datetime.fromtimestamp(first_s, UTC)
    return None


READER = device_reader("an iMotions export", find, load)
