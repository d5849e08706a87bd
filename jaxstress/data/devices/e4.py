"""Empatica E4 exports: one CSV file per sensor, headed by its start time and its rate.

`ACC.csv` (32 Hz), `BVP.csv` (64 Hz), `EDA.csv` and `TEMP.csv` (4 Hz) become `wrist_acc`,
`wrist_bvp`, `wrist_eda` and `wrist_temp`. Row 1 is the start, as Unix seconds or an ISO date-time
(UTC if it names no zone), and row 2 is the rate. Files are aligned by their starts. Any sensor may
be absent, and an empty one is left out with a warning. `tags.csv` gives the tags. `IBI.csv` gives
`wrist_ibi` if there is no `BVP.csv`. `HR.csv` is not read, and an export has no labels. A file may
hold 28 days at its rate.

It has been tested on real files.
"""

import re
from contextlib import suppress
from dataclasses import replace
from datetime import UTC, datetime
from functools import partial
from itertools import islice

import numpy as np

from jaxstress.data.columns import intervals
from jaxstress.data.columns.channels import Hints
from jaxstress.data.columns.clock import MAX_DAYS, MAX_SAMPLES
from jaxstress.data.formats import dates, text
from jaxstress.data.formats.files import Entry
from jaxstress.data.readers import Rank, Reader, ignore_hints
from jaxstress.data.recording import Recording, Signal, Study, Tag
from jaxstress.data.sensors import SENSOR_TYPES
from jaxstress.errors import InputError, naming, refusing, warn

RATES_HZ = {"acc": 32.0, "bvp": 64.0, "eda": 4.0, "temp": 4.0}
COUNTS_PER_UNIT = {"acc": 64.0}

# With the range of Unix times, this tells the two header rows from samples.
_MAX_RATE_HZ = 2048
_MAX_HEADER_ROWS = 50
_IBI_HEADER = re.compile(r'(?im)^[ "]*\d[^\n]{8,40}\bIBI\W*?$')


def read(root: Entry) -> Study:
    """One export, or a folder of them with one subject each. Exports carry no labels."""
    exports = _find_exports(root)
    names = [export.stem for export in exports]
    if repeated := [name for name in names if names.count(name) > 1]:
        raise InputError(
            f"{root.path}: holds {repeated[0]} both as a zip and as a folder. Remove one of them."
        )
    return Study(root.name, [partial(load, export, export.stem) for export in exports])


def _load_only(entry: Entry, _: Hints) -> Recording | None:
    return load(entry, entry.name) if _find_files(entry) else None


def load(export: Entry, name: str) -> Recording:
    """The sensors of one export, aligned by their files' start times."""
    signals = {}
    for kind, file in _find_files(export).items():
        if signal := _read_intervals(file) if kind == "ibi" else _read_signal(file, kind):
            signals[f"wrist_{kind}"] = signal
        else:
            warn(f"{file.path}: holds no samples, so this sensor is left out.")
    if not signals:
        raise InputError(
            f"{export.path}: has no samples in ACC.csv, BVP.csv, EDA.csv or TEMP.csv. "
            "Export the session again."
        )
    ordered = sorted(signals.values(), key=lambda signal: signal.start_s)
    first_s = ordered[0].start_s
    for index, signal in enumerate(ordered[1:], start=1):
        if signal.start_s > max(earlier.end_s for earlier in ordered[:index]):
            raise InputError(
                f"{export.path}: {signal.kind.upper()}.csv starts {signal.start_s - first_s:,.0f} s"
                f" after {ordered[0].kind.upper()}.csv, which has ended by then. "
                "Check that the files come from one session and use one time zone."
            )
    aligned = {key: replace(each, start_s=each.start_s - first_s) for key, each in signals.items()}
    started = datetime.fromtimestamp(first_s, UTC)
    return Recording(name, name, aligned, started=started, tags=_read_tags(export, first_s))


def _read_tags(export: Entry, first_s: float) -> list[Tag]:
    """The presses of the button. A damaged file gives none, since a part would be miscounted."""
    folder = export if _list_files(export) else export.unwrap()
    if not (file := folder.child("tags.csv")):
        return []
    times_s: list[float] = []
    try:
        table = text.read_delimited(file, single_column=True, max_cells=text.MAX_LIST_CELLS)
        for row in table.rows():
            if row.cells and not row.is_comment and (times_s or row.starts_with_digit):
                times_s.append(dates.parse_time_s(row.cells[0]))
                if not dates.is_unix_time(times_s[-1]):
                    raise ValueError(f"line {row.line} holds no time")
    except ValueError as fault:
        warn(f"{file.path}: is not a list of times ({fault}), so the recording has no tags.")
        return []
    return [Tag(round(time_s - first_s, 6)) for time_s in times_s]


def _find_exports(root: Entry) -> list[Entry]:
    if _list_files(root):
        return [root]
    return [child for child in root.children() if child.is_folder and _find_files(child)]


def _find_files(export: Entry) -> dict[str, Entry]:
    return _list_files(export) or _list_files(export.unwrap())


def _list_files(export: Entry) -> dict[str, Entry]:
    files: dict[str, Entry] = {}
    for file in export.children() if export.is_folder else [export]:
        kind, _, suffix = file.name.lower().partition(".")
        # Any table may be named so. Its pulse wave, which sorts first, tells more.
        may_be_ibi = kind == "ibi" and "bvp" not in files
        is_known = kind in RATES_HZ or (may_be_ibi and _IBI_HEADER.search(text.read_opening(file)))
        if is_known and suffix == "csv" and files.setdefault(kind, file) is not file:
            raise InputError(f"{file.path}: {files[kind].name} lies beside it. Remove one of them.")
    return files


def _read_signal(file: Entry, kind: str) -> Signal | None:
    """One file with `start_s` in Unix time, or None if it has no samples."""
    columns = SENSOR_TYPES[kind].channels
    start = text.read_start(file, single_column=columns == 1)
    if not start.content.strip():
        return None
    start_s, rate_hz, last_line = _read_header(start, kind)
    # Twice the samples of the longest recording, for blank lines and empty cells.
    max_cells = min(int(2 * MAX_DAYS * 86_400 * rate_hz) * columns, MAX_SAMPLES)
    table = text.read_delimited(file, single_column=columns == 1, max_cells=max_cells)
    values = table.read_numbers(columns, after_line=last_line) / COUNTS_PER_UNIT.get(kind, 1.0)
    return Signal(kind, values, rate_hz, start_s) if len(values) else None


def _read_intervals(file: Entry) -> Signal | None:
    """`IBI.csv`: its start, and then the time and the length of each interval that it trusts."""
    table = text.read_delimited(file)
    head = next((row for row in table.rows() if row.starts_with_digit), text.Row(0, [""]))
    rows = table.read_numbers(2, after_line=head.line)
    beats_s, intervals_s = rows[(rows > 0).all(axis=1)].T
    with naming(file.path), refusing("has no start time", "Export it again.", ValueError):
        if (np.diff(beats_s) < 0).any():
            raise InputError("its times run backwards. Use the file as it was exported.")
        held = intervals.hold_beats(beats_s, intervals_s) if len(beats_s) else None
        return held and replace(held, start_s=dates.parse_time_s(head.cells[0]))


def _read_header(table: text.Delimited, kind: str) -> tuple[float, float, int]:
    """The start time, the rate, and the line that the samples follow."""
    count = SENSOR_TYPES[kind].channels
    rows = list(islice(table.rows(), _MAX_HEADER_ROWS))
    with suppress(ValueError):
        start_row, rate_row = [row for row in rows if row.starts_with_digit][:2]
        (start_s,) = {dates.parse_time_s(cell) for cell in start_row.cells}
        (rate_hz,) = {text.parse_number(cell) for cell in rate_row.cells}
        if (
            dates.is_unix_time(start_s)
            and 1 <= rate_hz <= _MAX_RATE_HZ
            and rate_hz.is_integer()
            and len(start_row.cells) == len(rate_row.cells) == count
        ):
            return start_s, rate_hz, rate_row.line
    columns = "one column" if count == 1 else f"{count} columns"
    raise InputError(
        f"{table.path}: is named like an Empatica E4 file but has another layout. Expected "
        f"{columns}: the start time (Unix seconds or an ISO date-time) in row 1, the rate "
        f"({RATES_HZ[kind]:g}) in row 2, then the samples. Use the file as it was exported, "
        "or rename it to have it read as a table."
    )


READER = Reader("an Empatica E4 export", _find_exports, ignore_hints(read), Rank.EXPORT, _load_only)
