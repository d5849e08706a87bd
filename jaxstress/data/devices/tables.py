"""Tables with a column per channel and a row per instant, as delimited text or in Excel.

A table is one person's. The layouts of CLAS, CASE and StressID are known from third parties'
loaders, and have been tested on generated files only. List their files in a `study.csv`:

- CLAS takes a row per block, as `1,Part1/2_ecg.csv + Part1/2_gsr_ppg.csv,,,stress,256`. Its `gsr`
  is resistance, in Ohm if the median is over 15,000 and else in kOhm. `--columns 'gsr=eda[kOhm]'`
  settles that.
- CASE takes a row per video, as `1,physiological/sub_1.csv,101.5,220,scary`. Its `daqtime` is in
  ms.
- StressID takes a row per task, as `a1,a1/a1_Math.txt,,,stress,500`. Its `RR` is `resp`.

Workbooks need the optional package openpyxl, and have been tested on generated files only. A sheet
is read as its text would be. The largest is read, and so are sheets with further sensors, which are
aligned by their times. A workbook may have 20 million cells, and 500 MB unpacked.
"""

import csv
import io
import re
import warnings
import zipfile
from collections.abc import Iterator, Sequence
from dataclasses import replace
from datetime import datetime, time, timedelta
from itertools import islice, pairwise, zip_longest
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from jaxstress.data.columns import clock
from jaxstress.data.columns.channels import Hints
from jaxstress.data.columns.frames import read_table
from jaxstress.data.columns.names import IGNORE, interpret, is_unit, plain_name
from jaxstress.data.devices.assembly import join
from jaxstress.data.formats import files, text
from jaxstress.data.formats.files import MEGABYTE, Entry
from jaxstress.data.readers import Rank, device_reader, load_recording
from jaxstress.data.recording import Recording
from jaxstress.data.sensors import KINDS
from jaxstress.errors import InputError, import_optional, parsing, warn

_NUMERIC = re.compile(r"[-+\N{MINUS SIGN}]?[.,]?\d[\d.,:/eETZ +-]*")
_SPOILT_NUMBER = re.compile(r"(?i)nan?|n/a|null|inf\w*|.*[!?]|\D*(\d[.,]\d+|\d{3,4})\D*")
_SUFFIXES = (".csv", ".tsv", ".txt")
_NAMED_FOR_INTERVALS = re.compile(r"(?i)(?<![a-z])(rri?|nni?|ibi|ppi|hrv)s?(?![a-z])|interval")
_RATE = re.compile(
    r"(?:sampl\w+[ _-]?(?:rate|freq(?:uency)?)|(?<![a-z])(?:fs|srate)(?=\W)"
    r"|sampled (?:to|at)(?=\W*[\d.,]+ *k?hz))"
    r"(?:[\W_]*(?:of|for)\b)?[\W_]*(?:(?P<of>[a-z]{3,12})[\W_]+)??(?P<kilo>k(?=hz))?(?:hz)?\W*"
    r"(?P<number>\d+(?:[.,]\d+)?)\s*(?P<k>k?)"
)

MAX_WORKBOOK_BYTES = 500 * MEGABYTE
MAX_CELLS = 20_000_000


def find(file: Entry) -> list[Entry]:
    is_named = not file.is_folder and file.path.suffix.lower() in (".csv", ".tsv")
    return [file] if is_named or any(map(_has_numbers, text.read_first_rows(file))) else []


def load(file: Entry, hints: Hints) -> Recording:
    frame, above = read_frame(file, hints)
    stated_hz = _read_stated_hz(above, list(frame), hints, file.path)
    name, hints = file.path.stem, hints.prefer_rate(stated_hz, file.path)
    is_list = _is_list_of_intervals(frame, file, hints)
    if header := frame.columns[0] if is_list else _find_rr_column(frame, hints):
        hints = replace(hints, columns={**hints.columns, header: "ibi"})
    recording = read_table(frame, name, hints)
    stated = [f"A line above the header states {stated_hz:g} Hz."] if stated_hz else []
    return replace(recording, notes=(*recording.notes, *stated))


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
    headers, last_line = _find_header(rows, hints)
    if table.separator == ",":
        samples = [row for row in rows if row.line > last_line]
        if headers == ["1", "2"] and _has_decimal_commas(samples, file, hints):
            headers = ["1"]
        if len(headers) == 1:
            table = text.read_delimited(file, single_column=True)
    above = "\n".join(" ".join(row.cells) for row in rows if row.line <= last_line)
    return table.read_cells(len(headers), last_line).set_axis(headers, axis="columns"), above


def _has_decimal_commas(samples: list[text.Row], file: Entry, hints: Hints) -> bool:
    """Whether what looks like two unnamed columns of whole numbers is one of fractions."""
    joined = [".".join(row.cells) for row in samples if row.cells and not row.is_comment]
    if "2" in hints.columns or not all(re.fullmatch(r"-?\d+(\.\d+)?", each) for each in joined):
        return False
    values = np.array(joined, float)
    first, _ = interpret(["1", "2"], hints.columns)
    is_padded = any(re.match(r"0\d", cell) for row in samples for cell in row.cells[1:])
    if is_padded or (first.role in ("ibi", IGNORE) and clock.fit_beats(values)):
        warn(
            f"{file.path}: its commas are read as decimal marks. If they separate two columns, map "
            "both, as --columns 1=ibi,2=ignore does."
        )
        return True
    if first.is_mapped:
        warn(f"{file.path}: is read as two columns. If its commas mark decimals, add a header.")
    return False


def _find_rr_column(frame: pd.DataFrame, hints: Hints) -> str:
    """The column RR of a table with no sensor, if it holds intervals and not a breathing rate."""
    meanings = interpret(list(frame), hints.columns)
    if any(meaning.role in KINDS for meaning in meanings):
        return ""
    for index, (header, meaning) in enumerate(zip(frame, meanings, strict=True)):
        if plain_name(header) == "rr" and not meaning.is_mapped:
            values = text.parse_numbers(frame.iloc[:, index])
            if (values > 0).any() and clock.fit_beats(values[values > 0]):
                return header
    return ""


def _is_list_of_intervals(frame: pd.DataFrame, file: Entry, hints: Hints) -> bool:
    """Whether a lone column of no known name holds beat intervals. A wave may have their size."""
    meaning, *others = interpret(list(frame), hints.columns)
    if others or meaning.role != IGNORE or meaning.is_mapped:
        return False
    values = text.parse_numbers(frame.iloc[:, 0].dropna())
    if not len(values) or not clock.fit_beats(values):
        return False
    if is_named_for_intervals(file):
        if _SPOILT_NUMBER.fullmatch(header := frame.columns[0]):
            warn(f"{file.path}: {header!r} is read as a header. If it is an interval, correct it.")
        return True
    if hints.rate_hz or list(frame) != ["1"] or not clock.vary_like_beats(values):
        return False
    warn(
        f"{file.path}: has no header and no rate, and is read as beat intervals because its "
        "numbers look like them. Say what they are with --columns 1=ibi, or another kind."
    )
    return True


def _has_numbers(row: text.Row) -> bool:
    return not row.is_comment and any(map(_NUMERIC.fullmatch, row.cells))


def _read_names(row: text.Row) -> list[str]:
    # NumPy writes its header as a comment, and BioSPPy as "# Labels:= ECG".
    return [re.sub(r"^#\s*(Labels:=\s*)?", "", row.cells[0]), *row.cells[1:]]


def _find_header(rows: list[text.Row], hints: Hints) -> tuple[list[str], int]:
    """The headers, and the line that the samples follow. Unnamed columns count from 1."""
    samples = [row for row in rows if _has_numbers(row)]
    if not samples:
        raise InputError("has no rows of numbers. Export it again.")
    worded = [row for row in rows if row.cells and not _has_numbers(row)]
    worded = [row for row in worded if row.line < samples[-1].line]

    # Below names, `ms` and `bpm` are their units and no names themselves.
    lower = [row for above, row in pairwise(worded) if len(above.cells) >= len(row.cells)]

    def score(row: text.Row) -> int:
        """How many of a row's names are known."""
        names = [name for name in _read_names(row) if row not in lower or not is_unit(name)]
        return sum(meaning.role != IGNORE for meaning in interpret(names, hints.columns))

    # Once a named row has had samples as wide as itself, later words are comments or faults.
    for row, after in pairwise(row for row in rows if row.cells):
        if row in worded and score(row) and after in samples and len(after.cells) == len(row.cells):
            worded = [each for each in worded if each.line <= row.line]
            break
    header = max(reversed(worded), key=score, default=None)
    if header is None or not score(header):
        above = [row for row in worded if row.line < samples[0].line and not row.is_comment]
        if not above:
            width = max(len(row.cells) for row in samples)
            return [str(number + 1) for number in range(width)], samples[0].line - 1
        header = above[-1]
    names = [name or f"unnamed {index + 1}" for index, name in enumerate(_read_names(header))]
    below = next(row for row in rows if row.line > header.line and row.cells)
    units = [re.sub(r"^[\[(](.*)[\])]$", r"\1", cell).strip("-") for cell in below.cells]
    if below in worded and (any(map(is_unit, units)) or "-" in below.cells):
        pairs = zip_longest(names, units[: len(names)])
        return [f"{name} [{unit}]" if unit else name for name, unit in pairs], below.last_line
    return names, header.last_line


def _read_stated_hz(above: str, headers: Sequence[str], hints: Hints, path: Path) -> float | None:
    """The rate stated for the table's sensors, or else for none. In doubt, the user's wins."""
    if not (stated := list(_find_rates(above.lower()))):
        return None
    kinds = {meaning.role for meaning in interpret(headers, hints.columns)}
    own = [rate_hz for rate_hz, named in stated if named & kinds]
    own = own or [rate_hz for rate_hz, named in stated if not named]
    if len(set(own)) == 1:
        return own[0]
    if hints.rate_hz:
        return None
    rates_hz = own or [rate_hz for rate_hz, _ in stated]
    listed = " and ".join(f"{each:g} Hz" for each in dict.fromkeys(rates_hz))
    warn(
        f"{path}: states {listed}{'' if own else ' for other sensors'}, and {rates_hz[0]:g} Hz is "
        "taken. Give the table's own rate with --rate."
    )
    return rates_hz[0]


def _find_rates(above: str) -> Iterator[tuple[float, set[str]]]:
    """Each rate, and the kinds of sensor that its line names before it, or in brackets after."""
    end = 0
    for found in _RATE.finditer(above):
        if found["of"] and not _find_kinds(found["of"]):
            continue
        start = max(end, above.rfind("\n", 0, found.start()) + 1)
        after = re.match(r"(hz)? *\(\w+\)", above[found.end() :])
        end = found.end() + (after.end() if after else 0)
        scale = 1000 if found["kilo"] or found["k"] else 1
        yield text.parse_number(found["number"]) * scale, _find_kinds(above[start:end])


def _find_kinds(words: str) -> set[str]:
    return {each.role for each in interpret(re.findall("[a-z]+", words), {})} & set(KINDS)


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
    labelled = next((part.stretches for part in recordings if part.stretches), ())
    if len(parts) > 1 and labelled:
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
