"""Tables with a column per channel and a row per instant, as delimited text or in Excel.

A table is one person's. The layouts of CLAS, CASE and StressID are known from third parties'
loaders, and have been tested on generated files only. List their files in a `study.csv`:

- CLAS takes a row per block, as `1,Part1/2_ecg.csv + Part1/2_gsr_ppg.csv,,,stress,256`. Its `gsr`
  is resistance, in Ohm if the median is over 15,000 and else in kOhm. `--columns 'gsr=eda[kOhm]'`
  settles that.
- CASE takes a row per video, as `1,physiological/sub_1.csv,101.5,220,scary`. Its `daqtime` is in
  ms.
- StressID takes a row per task, as `a1,a1/a1_Math.txt,,,stress,500`. Its `RR` is `resp`.

ActiLife's raw export, Apple Health's ECG, LabChart's text, Polar Flow's intervals, and Hexoskin's
and Zephyr's logs are tables too, and have also been tested on generated files only. LabChart's
blocks are placed by their dates, and its comments are tags.

Workbooks need the optional package openpyxl, and have been tested on generated files only. A sheet
is read as its text would be. The largest is read, and so are sheets with further sensors, which are
aligned by their times. A workbook may have 20 million cells, and 500 MB unpacked.
"""

import csv
import io
import re
import warnings
import zipfile
from contextlib import suppress
from dataclasses import replace
from datetime import datetime, time, timedelta
from itertools import islice
from typing import Any

import numpy as np
import pandas as pd

from jaxstress.data.columns import header, intervals, zones
from jaxstress.data.columns.channels import Hints
from jaxstress.data.columns.frames import read_table
from jaxstress.data.columns.names import IGNORE, interpret, plain_name
from jaxstress.data.devices.assembly import join
from jaxstress.data.formats import files, text
from jaxstress.data.formats.files import MEGABYTE, Entry
from jaxstress.data.readers import Rank, device_reader, load_recording
from jaxstress.data.recording import Recording
from jaxstress.data.sensors import KINDS
from jaxstress.errors import InputError, import_optional, naming, parsing, warn

_SPOILT_NUMBER = re.compile(r"(?i)nan?|n/a|null|inf\w*|.*[!?]|\D*(\d[.,]\d+|\d{3,4})\D*")
_SUFFIXES = (".csv", ".tsv", ".txt")
_NAMED_FOR_INTERVALS = re.compile(r"(?i)(?<![a-z])(rri?|nni?|ibi|ppi|hrv)s?(?![a-z])|interval")
_BLOCK = re.compile(rb'(?m)^(?="?Interval=)')
_TIME = "time [s]"

MAX_WORKBOOK_BYTES = 500 * MEGABYTE
MAX_CELLS = 20_000_000


def find(file: Entry) -> list[Entry]:
    is_named = not file.is_folder and file.path.suffix.lower() in (".csv", ".tsv")
    return [file] if is_named or any(map(header.has_numbers, text.read_first_rows(file))) else []


def load(file: Entry, hints: Hints) -> Recording:
    frame, above = read_frame(file, hints)
    stated_hz = header.read_rate_hz(above, list(frame), hints)
    title = " ".join([*file.path.parts[-2:], above])
    hints = replace(hints.prefer_rate(stated_hz, file.path), title=title)
    is_list = _is_list_of_intervals(frame, file, hints)
    if name := frame.columns[0] if is_list else _find_rr_column(frame, hints):
        hints = replace(hints, columns={**hints.columns, name: "ibi"})
    recording = read_table(frame, file.path.stem, hints)
    notes = [f"A line above the header states {stated_hz:g} Hz."] if stated_hz else []
    if recording.started is None and (started := header.read_start(above)):
        recording = replace(recording, started=zones.settle_start(started, hints.zone, file.name))
    return replace(recording, notes=(*recording.notes, *notes))


def find_text_files(pattern: re.Pattern[str], root: Entry) -> list[Entry]:
    """The file itself, or a folder's text files, where a pattern is found in their opening."""
    texts = [file for file in root.children() if file.path.suffix.lower() in _SUFFIXES]
    return [file for file in (root, *texts) if pattern.search(text.read_opening(file))]


def is_named_for_intervals(file: Entry) -> bool:
    return bool(_NAMED_FOR_INTERVALS.search(file.name))


def read_frame(file: Entry, hints: Hints) -> tuple[pd.DataFrame, str]:
    """The cells under their headers, indexed by line, and the text above them."""
    table = text.read_delimited(file)
    rows = list(islice(table.rows(), text.MAX_HEADER_ROWS))
    titled = header.find_titled(rows, hints)
    headers, last_line = titled or header.find_header(rows, hints)
    above = header.join_lines(rows, last_line)
    if titled and _BLOCK.search(table.content):
        return _read_blocks(table), above
    samples = [row for row in rows if row.line > last_line]
    may_be_split = table.separator == "," and headers == ["1", "2"]
    if may_be_split and _has_decimal_commas(samples, file, hints):
        headers = ["1"]
    if table.separator == "," and len(headers) == 1:
        table = text.read_delimited(file, single_column=True)
    elif len(headers) > 1 and re.fullmatch("rr|rri|ibi", plain_name(headers[-1])):
        table = table.quote_rest(len(headers))
    return table.read_cells(len(headers), last_line).set_axis(headers, axis="columns"), above


def _read_blocks(table: text.Delimited) -> pd.DataFrame:
    """The blocks of a table that repeats its header after each pause, on the clock of the first."""
    frames: list[pd.DataFrame] = []
    starts, line = [], 0
    for number, content in enumerate(_BLOCK.split(table.content)):
        if number:
            with naming(f"block {number}"):
                frame, started = _read_block(replace(table, content=content))
            starts.append(started)
            if frames and not (started and starts[0] and frame.columns.equals(frames[0].columns)):
                raise InputError("its blocks lack dates or differ in units. Export each by itself.")
            frame[_TIME] += (started - starts[0]).total_seconds() if started and starts[0] else 0
            frames.append(frame.set_axis(frame.index + line))
        line += content.count(b"\n")
    return pd.concat(frames)


def _read_block(block: text.Delimited) -> tuple[pd.DataFrame, datetime | None]:
    """A block's times, channels and comments, and its start. Only the channels have names."""
    rows = list(islice(block.rows(), text.MAX_HEADER_ROWS))
    headers, last_line = header.find_titled(rows, Hints()) or ([], 0)
    above = header.join_lines(rows, last_line)
    widths = [sum(cell[:1] != "#" for cell in row.cells) for row in rows if row.line > last_line]
    rate_hz, width = header.read_rate_hz(above, headers, Hints()), max(widths, default=0)
    if not (rate_hz and 0 < len(headers) <= width):
        raise InputError("lacks its interval, its channels or their samples. Export it again.")
    cells = block.quote_rest(width + 1).read_cells(width + 1, last_line)
    frame = cells.iloc[:, width - len(headers) : width].set_axis(headers, axis="columns")
    times_s = np.arange(len(cells)) / rate_hz
    if width > len(headers):
        with suppress(InputError):  # It may hold dates or times of day.
            times_s = text.parse_numbers(cells[0]) - text.parse_numbers(cells[0][:1])
    comments = cells[width].astype("string").str.replace(r"^#\S* *", "", regex=True)
    return frame.assign(**{_TIME: times_s, "annotation": comments}), header.read_start(above)


def _has_decimal_commas(samples: list[text.Row], file: Entry, hints: Hints) -> bool:
    """Whether what looks like two unnamed columns of whole numbers is one of fractions."""
    joined = [".".join(row.cells) for row in samples if row.cells and not row.is_comment]
    if "2" in hints.columns or not all(re.fullmatch(r"-?\d+(\.\d+)?", each) for each in joined):
        return False
    values = np.array(joined, float)
    first, _ = interpret(["1", "2"], hints.columns)
    is_padded = any(re.match(r"0\d", cell) for row in samples for cell in row.cells[1:])
    remedy = "If they separate two columns, map both, as --columns 1=ibi,2=ignore does."
    if is_padded or (first.role in ("ibi", IGNORE) and intervals.fit_beats(values)):
        warn(f"{file.path}: its commas are read as decimal marks. {remedy}")
        return True
    if first.is_mapped:
        raise InputError(f"its commas may mark decimals, and then it needs a header. {remedy}")
    return False


def _find_rr_column(frame: pd.DataFrame, hints: Hints) -> str:
    """The column RR of a table with no sensor, if it holds intervals and not a breathing rate."""
    meanings = interpret(list(frame), hints.columns)
    if any(meaning.role in KINDS for meaning in meanings):
        return ""
    for index, (name, meaning) in enumerate(zip(frame, meanings, strict=True)):
        if plain_name(name) == "rr" and not meaning.is_mapped:
            values, _ = intervals.parse_cells(frame.iloc[:, index])
            if (values > 0).any() and intervals.fit_beats(values[values > 0]):
                return name
    return ""


def _is_list_of_intervals(frame: pd.DataFrame, file: Entry, hints: Hints) -> bool:
    """Whether a lone column of no known name holds beat intervals. A wave may have their size."""
    meaning, *others = interpret(list(frame), hints.columns)
    if others or meaning.role != IGNORE or meaning.is_mapped:
        return False
    values = text.parse_numbers(frame.iloc[:, 0].dropna())
    if not len(values) or not intervals.fit_beats(values):
        return False
    if is_named_for_intervals(file):
        if _SPOILT_NUMBER.fullmatch(first := frame.columns[0]):
            warn(f"{file.path}: {first!r} is read as a header. If it is an interval, correct it.")
        return True
    if hints.rate_hz or list(frame) != ["1"] or not intervals.vary_like_beats(values):
        return False
    warn(
        f"{file.path}: has no header and no rate, and is read as beat intervals because its "
        "numbers look like them. Say what they are with --columns 1=ibi, or another kind."
    )
    return True


def _find_workbook(root: Entry) -> list[Entry]:
    return [] if root.is_folder else root.find_files(*files.WORKBOOK_SUFFIXES, ".xls")


def _load_workbook(file: Entry, hints: Hints) -> Recording:
    """The largest sheet, with any other sheets that hold further sensors."""
    sheets = sorted(_read_sheets(file).items(), key=lambda sheet: -len(sheet[1]))
    if not sheets:
        raise InputError("has only empty sheets. Export it again.")
    hints = replace(hints, shared=hints.shared or len(sheets) > 1)
    parts: dict[str, Recording] = {}
    for title, content in sheets:
        try:
            parts[title] = _load_sheet(file, title, content, hints)
        except InputError as fault:
            if not parts:
                raise
            warn(f"{fault} That sheet is left out.")
    sensors = [sensor for part in parts.values() for sensor in part.signals]
    if len(set(sensors)) < len(sensors):
        raise InputError(
            f"the sheets {', '.join(parts)} repeat a sensor, so they are not one recording. Save "
            "each as a file, and list those in a study.csv."
        )
    name, recordings = file.path.stem, list(parts.values())
    joined = join(recordings, [None] * len(parts), name, hints.zone, share_count=True)
    if len(parts) > 1 and any(part.stretches for part in recordings):
        warn(f"{file.path}: labels are not read from several sheets. List them in a study.csv.")
    return replace(joined, subject=name, name=name)


def _load_sheet(file: Entry, title: str, content: bytes, hints: Hints) -> Recording:
    """A sheet's recording, by the reader of the device whose layout it has, or else as a table."""
    sheet = files.Unpacked(file.path / f"{title}.csv", file, lambda _: io.BytesIO(content))
    return load_recording(sheet, hints, Rank.DEVICE)


def _read_sheets(file: Entry) -> dict[str, bytes]:
    """Each sheet that is not empty or hidden, as text with tabs between its cells."""
    if file.path.suffix.lower() not in files.WORKBOOK_SUFFIXES:
        raise InputError("is in Excel's old format. Save it as .xlsx or as CSV.")
    openpyxl = import_optional("openpyxl", "formats", "reading it needs the package")
    content = file.read_bytes(MAX_WORKBOOK_BYTES)
    sheets, cells = {}, 0
    with parsing("workbook, or is locked"), warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="openpyxl")  # Of styles and extensions.
        _check_packing(content)
        book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
        for sheet in (each for each in book.worksheets if each.sheet_state == "visible"):
            sheet.reset_dimensions()  # Some programs state them wrongly.
            writer = csv.writer(lines := io.StringIO(), delimiter="\t", lineterminator="\n")
            for row in sheet.iter_rows(values_only=True):
                if (cells := cells + len(row) + 1) > MAX_CELLS:
                    raise InputError(f"is over the limit of {MAX_CELLS:,} cells. Save it as CSV.")
                writer.writerow([] if tuple(row) == (None,) else map(_format_cell, row))
            if lines.getvalue().strip():
                sheets[sheet.title] = lines.getvalue().encode()
    return sheets


def _check_packing(content: bytes) -> None:
    limit_bytes = min(MAX_WORKBOOK_BYTES, files.bound_unpacked_bytes(len(content)))
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        if sum(member.file_size for member in archive.infolist()) > limit_bytes:
            raise InputError(
                f"unpacks to over the limit of {limit_bytes / MEGABYTE:,.0f} MB. Save it as CSV."
            )


def _format_cell(cell: Any) -> Any:
    if isinstance(cell, datetime | time):
        return cell.isoformat(timespec="milliseconds")
    if isinstance(cell, timedelta):
        return cell.total_seconds()
    return cell.replace("\n", " ") if isinstance(cell, str) else cell


READER = device_reader("a table of numbers", find, load, Rank.TABLE)
EXCEL_READER = device_reader("an Excel workbook", _find_workbook, _load_workbook)
