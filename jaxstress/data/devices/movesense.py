"""Movesense's CSV files: one stream each, whose kind is only in the title or the file's name.

A file, or the folder of one session, gives `ecg`, `ibi` and `acc`. A count of the ECG is 0.3815 µV.
Unix stamps date the recording, or else its name or title does.

It has been tested on generated files only.
"""

import re
from contextlib import suppress
from dataclasses import replace
from datetime import UTC, datetime

from jaxstress.data.columns.channels import Hints
from jaxstress.data.columns.frames import read_table
from jaxstress.data.columns.names import interpret
from jaxstress.data.columns.presets import number_repeats, pick, with_preset
from jaxstress.data.devices.delimited import find_text_files, read_frame
from jaxstress.data.devices.join import join
from jaxstress.data.formats import text
from jaxstress.data.formats.files import Entry, naming
from jaxstress.data.readers import device_reader
from jaxstress.data.recording import Recording
from jaxstress.data.sensors import KINDS

_HEADER = re.compile(r"(?im)^(?=.*\b(?:rrdata|timestamp)\b).*\b(?:rrdata|sample|z)\b.*")
_STARTS = (
    (re.compile(r"\d{4}_\d\d_\d\d-\d\d_\d\d_\d\d"), "%Y_%m_%d-%H_%M_%S"),
    (re.compile(r"\d{8}T\d{6}Z(?=_\d+_[a-z]+_stream)"), "%Y%m%dT%H%M%S%z"),
    (re.compile(r"\d\d\.\d\d\.\d\d ?\d\d\.\d\d\.\d\d"), "%d.%m.%y%H.%M.%S"),
)
_CHANNELS = {
    "ecg": {"time": ["timestamp"], "ecg": ["sample"]},
    "ibi": {"ibi": ["rrdata"]},
    "acc": {"time": ["timestamp"], "acc": ["[xyz]"]},
    "other": {},
}
_MILLIVOLTS_PER_COUNT = 0.000381469726563


def find(root: Entry) -> list[Entry]:
    """One stream's file, a session's folder, or a folder's files if they are several sessions'."""
    streams = _find_streams(root)
    kinds = [_find_kind(file) for file in streams]
    return [root] if len(set(kinds)) == len(kinds) > 1 else streams


def load(entry: Entry, hints: Hints) -> Recording:
    if not entry.is_folder:
        return _load_stream(entry, hints)
    files, parts = _find_streams(entry), []
    for file in files:
        with naming(file.path):
            parts.append(_load_stream(file, replace(hints, shared=True)))
    # Intervals have no stamps, so only the names give every stream a start on one clock.
    if all(starts := [_find_start(file) for file in files]) and "ibi" in map(_find_kind, files):
        parts = [replace(part, started=start) for part, start in zip(parts, starts, strict=True)]
    return join(parts, [None] * len(parts), entry.name, hints.zone)


def _find_streams(root: Entry) -> list[Entry]:
    files = find_text_files(root, _HEADER)
    return [
        file for file in files if (kind := _find_kind(file)) and (kind != "other" or file is root)
    ]


def _read_title(file: Entry) -> str:
    """The file's name and title."""
    return f"{file.name} {_HEADER.split(text.read_opening(file), maxsplit=1)[0]}"


def _find_kind(file: Entry) -> str:
    """A key of `_CHANNELS`, or nothing for a table that only has a header like these."""
    header, said = _HEADER.search(text.read_opening(file)), _read_title(file).lower()
    names = re.findall(r"\w+", header[0].lower()) if header else []
    others = [name for name in names if name not in ("rrdata", "x", "y", "z")]
    if any(meaning.role in KINDS for meaning in interpret(others[: text.MAX_COLUMNS], {})):
        return ""
    if "rrdata" in names:
        return "ibi" if "average" in names else ""
    if {"x", "y", "z"} <= set(names) and _find_start(file):
        return "other" if re.search("gyro|magn|angular", said) else "acc"
    return "ecg" if "sample" in names and "ecg" in said else ""


def _find_start(file: Entry) -> datetime | None:
    said = _read_title(file)
    for pattern, form in _STARTS:
        if found := pattern.search(said):
            with suppress(ValueError):
                started = datetime.strptime(found[0].replace(" ", ""), form)
                return started.astimezone(UTC) if started.tzinfo else started
    return None


def _load_stream(file: Entry, hints: Hints) -> Recording:
    frame, _ = read_frame(file, hints)
    headers = number_repeats(list(frame))
    frame = frame.set_axis(headers, axis="columns")
    hints = with_preset(hints, headers, pick(headers, _CHANNELS[_find_kind(file)]))
    for header, meaning in zip(headers, interpret(headers, hints.columns), strict=True):
        if meaning.role == "ecg" and not meaning.unit:
            values = text.parse_numbers(frame[header])
            # Newer firmware can send millivolts, which are not whole numbers.
            frame[header] = values if (values % 1 > 0).any() else values * _MILLIVOLTS_PER_COUNT
    recording = read_table(frame, file.path.stem, hints)
    return replace(recording, started=recording.started or _find_start(file))


READER = device_reader("a Movesense file or session", find, load)
