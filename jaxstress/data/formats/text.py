"""Delimited text to cells and numbers. Every reader parses text through this module.

- The text may be UTF-8, UTF-16, UTF-32 or Windows-1252, with a BOM and with any line ends.
- Commas, semicolons, tabs, bars or spaces may part the cells, which may be quoted, and then hold
  line breaks. Decimal commas are read, unless commas also part the cells.
- Blank lines, `#` lines and title lines above the header are skipped. Blank lines within a lone
  column give a warning.
- `NaN`, `NA`, `#N/A`, `#DIV/0!`, `null`, `inf` and an empty cell are a missing sample. So is a row
  of empty cells between samples, with a warning.
- Other words, extra cells, and numbers with both points and commas are an error that names the
  line.
- A file may have 500 MB, 100 million cells, 2,000 columns, and lines of 1 MB. A list such as a
  questionnaire may have 500,000 cells.
"""

import csv
import io
import math
import re
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import chain, islice
from pathlib import Path
from typing import NamedTuple

import chardet
import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxstress.data.columns.clock import MAX_SAMPLES
from jaxstress.data.formats.files import MEGABYTE, Entry
from jaxstress.errors import InputError, naming, refusing, warn

MAX_TEXT_BYTES = 500 * MEGABYTE
# For what people type, such as a study.csv.
MAX_LIST_CELLS = 500_000
MAX_HEADER_ROWS = 100
MAX_COLUMNS = 2000

_SHEET_ERRORS = ("#n/a", "#div/0!", "#value!", "#num!", "#ref!", "#name?", "#null!")
# What R, pandas and spreadsheets write in an empty cell. "None" may well be a class.
_MISSING = ("", "nan", "na", "<na>", "n/a", "null", *_SHEET_ERRORS)
_ANY_ERROR = "|".join(map(re.escape, _SHEET_ERRORS))
_QUOTED = r'(?<![^\n,;\t| ])"[^"]*(?:""[^"]*)*"'
# A blank line or a comment, or else a quoted cell, whose own lines stay.
_SKIPPED_LINE = re.compile(rf"(?im)^(?: *(?!{_ANY_ERROR})#.*| *)\n|({_QUOTED})".encode())
# A comment in a list, where "#1" can be a subject.
_REMARK = re.compile(rf"(?i) *(?!{_ANY_ERROR})#(?!\d)")
_BLANK_LINES = re.compile(rb"\n(?: *\n)+")
_NUMBER = re.compile(r"[+-]?((\d+(\.\d*)?|\.\d+)(e[+-]?\d+)?|inf|infinity)")
# In a user's own column, 007 is a code.
_PLAIN_NUMBER = re.compile(r"[+-]?(0|[1-9]\d*)([.,]\d+)?([eE][+-]?\d+)?")
# Among all code pages, a lone µ or ° would fit many.
_ENCODINGS = ("utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252")
_LINES_TO_SNIFF = 50
_BYTES_TO_SNIFF = 32_768
_BYTES_TO_COUNT = MEGABYTE
_BYTES_OF_SMALL_FILE = 5 * MEGABYTE
_BYTES_PER_CELL = 100
# Stands in as the separator of a single column: a file that holds one is refused.
_NO_SEPARATOR = "\x1f"


class Row(NamedTuple):
    """The cells of one row, stripped, without trailing empty ones.

    It starts on `line`, counted from 1, and ends on a later one if a quoted cell holds a break.
    """

    line: int
    cells: list[str]
    last_line: int = 0

    @property
    def is_comment(self) -> bool:
        first = self.cells[0].lower() if self.cells else ""
        return first.startswith("#") and first not in _SHEET_ERRORS

    @property
    def starts_with_digit(self) -> bool:
        return bool(self.cells) and self.cells[0][:1].isdigit()


@dataclass(frozen=True)
class Delimited:
    """A delimited file, recoded as UTF-8 with Unix line ends."""

    path: Path
    content: bytes
    separator: str

    def rows(self, *, by_line: bool = False) -> Iterator[Row]:
        """Every row that is not blank, lazily. `by_line` is for a device that quotes nothing."""
        lines = enumerate(map(bytes.decode, io.BytesIO(self.content)), start=1)
        for number, line in lines:
            if line.strip():
                later = None if by_line or _REMARK.match(line) else (each for _, each in lines)
                yield self._read_row(number, line, later)

    def read_numbers(self, columns: int, after_line: int = 0) -> Float[np.ndarray, "row column"]:
        """The numbers below `after_line`, with NaN for missing and infinite ones."""
        content = self.content
        if b"\t" in content:  # Beside numbers alone, a line of tabs is blank.
            content = re.sub(rb"(?m)^[ \t]+$", b"", content)
        with naming(self.path):
            cells = replace(self, content=content).read_cells(columns, after_line, keep_marks=True)
            return np.column_stack([parse_numbers(column) for _, column in cells.items()])

    def read_cells(self, width: int, after_line: int, *, keep_marks: bool = False) -> pd.DataFrame:
        """The cells below `after_line`, by line. With `keep_marks`, a mark such as NA is text."""
        below = b"".join(self.content.rstrip().split(b"\n", after_line)[after_line:]) + b"\n"
        body, lines = _drop_skipped_lines(below, after_line + 1)
        if width == 1 and len(body) < len(below):
            self._warn_of_blank_lines(below, after_line)
        separator = self.separator.encode()
        cells_in_first = body.count(separator, 0, body.find(b"\n")) + 1
        # A spare column takes what follows a last separator. It slows pandas by half.
        needs_spare = separator in body and body.count(separator) != len(lines) * (width - 1)
        problem = f"the rows below line {after_line} do not form a table"
        with refusing(problem, "Give every row the same columns.", pd.errors.ParserError):
            frame = pd.read_csv(
                io.BytesIO(body),
                sep=self.separator,
                names=range(max(width, cells_in_first) + needs_spare),
                skipinitialspace=True,
                skip_blank_lines=False,
                low_memory=False,
                keep_default_na=not keep_marks,
                na_values=[""],
            )
        if len(frame) == len(lines):  # Unless a quoted cell spans lines.
            frame.index = lines
        has_value = frame.notna().to_numpy()
        if len(too_long := frame.index[has_value[:, width:].any(axis=1)]):
            raise InputError(
                f"line {too_long[0]} has more cells than the {width} expected. "
                "If commas mark decimals, separate the columns with semicolons."
            )
        is_filled = has_value.any(axis=1)
        # At the end of a file empty rows are padding; inside it they keep time.
        end = len(is_filled) - is_filled[::-1].argmax() if is_filled.any() else 0
        if (width > 1 or keep_marks) and not is_filled[:end].all():
            warn(
                f"{self.path}: rows of empty cells are read as missing samples, unless it has "
                "times. Delete them if they are only spacing."
            )
        return frame.iloc[:end, :width]

    def quote_rest(self, width: int) -> "Delimited":
        """This table with each row's cells from number `width` on as one."""
        mark = re.escape(self.separator).encode()
        rest = rb'(?m)^((?:[^\n"%s]*%s){%d})([^\n"]*[^\s"%s])' % (mark, mark, width - 1, mark)
        return replace(self, content=re.sub(rest + rb"[ %s]*$" % mark, rb'\1"\2"', self.content))

    def _warn_of_blank_lines(self, below: bytes, after_line: int) -> None:
        """Warn of blank lines in a lone column, unless all its samples are spaced alike."""
        body = below.strip()
        if not (first := _BLANK_LINES.search(body)):
            return
        runs = [run.count(b"\n") - 1 for run in _BLANK_LINES.findall(body)]
        if len(set(runs)) == 1 and body.count(b"\n") == sum(runs) + len(runs):
            return
        line = after_line + below.count(b"\n", 0, below.index(body[:1]) + first.start()) + 2
        warn(
            f"{self.path}: blank lines among its samples ({sum(runs):,}, from line {line}) are "
            "skipped, so later samples move up. If they are missing samples, write NaN in them."
        )

    def _read_row(self, number: int, line: str, later: Iterator[str] | None) -> Row:
        """The row that starts on that line. It takes `later` lines while a quote is open."""
        reader = csv.reader(
            chain([line], later or ()),
            delimiter=self.separator,
            skipinitialspace=True,
            # Or else a stray quote would swallow the rows below it.
            strict=later is not None and line.count('"') % 2 == 1,
        )
        try:
            cells = [cell.strip() for cell in next(reader)]
        except csv.Error as fault:
            raise InputError(
                f"{self.path}: line {number} is not a row of a table ({fault}). Check that each "
                "quote in it is closed."
            ) from fault
        while cells and not cells[-1]:
            cells.pop()
        if len(cells) > MAX_COLUMNS:
            raise InputError(
                f"{self.path}: line {number} has over {MAX_COLUMNS:,} cells. Give each sample a "
                "row, and each channel a column."
            )
        return Row(number, cells, number + reader.line_num - 1)


def read_delimited(
    file: Entry,
    *,
    single_column: bool = False,
    max_cells: int = MAX_SAMPLES,
    has_comments: bool = True,
) -> Delimited:
    """Decode a file and find its separator.

    With `single_column`, a comma can only be a decimal mark: `1,5` alone cannot tell.
    Without `has_comments`, lines that begin with `#` are rows like any other.
    """
    # Counting unpacks a file once more, and a cell takes a byte at least.
    if file.size_bytes > min(max_cells, _BYTES_OF_SMALL_FILE):
        _check_cell_count(file, max_cells, b"" if single_column else b",;\t|")
    return _make_table(file.read_bytes(MAX_TEXT_BYTES), file.path, single_column, has_comments)


def read_list(file: Entry) -> list[Row]:
    """The rows that have a cell, of a file that people type, such as a study.csv."""
    return [row for row in read_delimited(file, max_cells=MAX_LIST_CELLS).rows() if row.cells]


def take_body(header: Row, rows: Iterable[Row]) -> list[Row]:
    """A list's rows below its header, padded to its width, less comments and repeats of it."""
    width, body = len(header.cells), []
    for row in rows:
        if row.line <= header.line or row.cells == header.cells or _REMARK.match(row.cells[0]):
            continue
        if len(row.cells) > width:
            raise InputError(
                f"line {row.line} has {len(row.cells)} cells, and the header {width}. Name every "
                "column, and quote any cell that holds a comma."
            )
        body.append(row._replace(cells=row.cells + [""] * (width - len(row.cells))))
    return body


def read_start(file: Entry, *, single_column: bool = False) -> Delimited:
    """Only the first lines of a file, however large it is."""
    return _make_table(_read_first_bytes(file), file.path, single_column)


def read_first_rows(file: Entry) -> list[Row]:
    """The first rows of a file, to recognise it by. There are none if it is not text."""
    if file.is_folder:
        return []
    raw = _read_first_bytes(file)
    rows: list[Row] = []
    with suppress(InputError):  # The start may also end within a quoted cell.
        rows.extend(islice(_make_table(raw, file.path).rows(), MAX_HEADER_ROWS))
    return rows


def read_opening(file: Entry) -> str:
    """The first characters of a file, to recognise it by at little cost. No line is empty."""
    raw = b"" if file.is_folder else _read_first_bytes(file)
    return re.sub("[\r\n]+", "\n", _decode(raw) or "").lstrip("\n")


def parse_numbers(column: pd.Series) -> Float[np.ndarray, " row"]:
    """Cells as floats, with NaN for missing and infinite ones. Unnamed ones are cited by line."""
    if pd.api.types.is_numeric_dtype(column):
        values = column.to_numpy(float, na_value=np.nan)
        return np.where(np.isfinite(values), values, np.nan)
    cells = column.astype("string").fillna("").str.strip()
    place = "line {0}" if not isinstance(column.name, str) else "row {0}, column {1}"
    with_comma = cells[cells.str.contains(",", regex=False)]
    if len(with_comma) and (
        cells.str.contains(".", regex=False).any()
        or (
            cells[cells != ""].str.fullmatch(r"-?(0|[1-9]\d{0,2}(,\d{3})?)").all()
            and len(with_comma) < (cells != "").sum()
        )
    ):
        raise InputError(
            f"{place.format(with_comma.index[0], column.name)}: the comma in "
            f"{with_comma.iloc[0]!r} could mark decimals or thousands. Export the numbers with "
            "decimal points and no thousands marks."
        )
    values = pd.to_numeric(cells.str.replace(",", "."), errors="coerce")
    values = values.to_numpy(float, copy=True, na_value=np.nan)
    for position in np.flatnonzero(np.isnan(values) & (cells != "")):
        try:
            values[position] = parse_number(cells.iloc[position])
        except ValueError as fault:
            raise InputError(
                f"{place.format(cells.index[position], column.name)}: {fault}. "
                "Correct it, or write NaN there."
            ) from fault
    return np.where(np.isfinite(values), values, np.nan)


def parse_number(cell: str) -> float:
    """A cell with a decimal point or comma; NaN if it is marked missing; else ValueError."""
    text = cell.lower().replace(",", ".").replace("\N{MINUS SIGN}", "-")
    # Only no-break spaces group digits: a plain one may separate two numbers.
    text = text.replace("\N{NO-BREAK SPACE}", "").replace("\N{NARROW NO-BREAK SPACE}", "")
    if _NUMBER.fullmatch(text):
        return float(text)
    if is_missing(text) or text == "none":
        return math.nan
    raise ValueError(f"{cell[:40]!r} is not a number")


def is_missing(cell: str) -> bool:
    return cell.lower() in _MISSING


def split_numbers(cells: Iterable[str]) -> tuple[list[str], list[str]]:
    """The numbers and the words in a user's own column. Missing ones are neither."""
    filled = [cell for cell in cells if not is_missing(cell)]
    words = [cell for cell in filled if not _PLAIN_NUMBER.fullmatch(cell)]
    return [*filter(_PLAIN_NUMBER.fullmatch, filled)], words


def _drop_skipped_lines(body: bytes, first_line: int) -> tuple[bytes, pd.Index]:
    """The text without its blank lines and comments, and the numbers of the lines that stay."""
    is_end = np.frombuffer(b"\n" + body, np.uint8) == ord("\n")
    lines = pd.RangeIndex(first_line, first_line + np.count_nonzero(is_end) - 1)
    if not (b"#" in body or b" " in body or (is_end[1:] & is_end[:-1]).any()):
        return body, lines
    skipped, line, position = [], 0, 0
    for match in (each for each in _SKIPPED_LINE.finditer(body) if not each[1]):
        line += body.count(b"\n", position, match.start())
        position = match.start()
        skipped.append(line)
    return _SKIPPED_LINE.sub(rb"\1", body), lines.delete(skipped)


def _read_first_bytes(file: Entry) -> bytes:
    with file.open(file.size_bytes) as stream:
        return stream.read(_BYTES_TO_SNIFF)


def _check_cell_count(file: Entry, max_cells: int, separators: bytes) -> None:
    """Refuse too many cells, counted piece by piece: parsing takes many times a file's size."""
    counts = np.zeros(2 + len(separators), int)
    with file.open(min(MAX_TEXT_BYTES, _BYTES_PER_CELL * max_cells + MEGABYTE)) as stream:
        while piece := stream.read(_BYTES_TO_COUNT):
            codes = np.frombuffer(piece, np.uint8)
            counts += [np.count_nonzero(codes == mark) for mark in b"\n\r" + separators]
            if counts[:2].max() + counts[2:].max(initial=0) > max_cells:
                raise InputError(
                    f"{file.path}: is over the limit of {max_cells:,} cells. Check that it is the "
                    "right file, or split it."
                )
            if len(piece) == _BYTES_TO_COUNT and b"\n" not in piece and b"\r" not in piece:
                raise InputError(f"{file.path}: has a line of over 1 MB. Give each row a line.")


def _decode(raw: bytes) -> str | None:
    """The text in those bytes, or None if they are binary. A byte that is no letter is escaped."""
    if raw.isascii() and b"\0" not in raw:  # As most recordings are, and much faster to tell.
        return raw.decode()
    found = chardet.detect(raw, include_encodings=_ENCODINGS, max_bytes=MAX_TEXT_BYTES)
    return raw.decode(found["encoding"], "backslashreplace") if found["encoding"] else None


def _make_table(
    raw: bytes, path: Path, single_column: bool = False, has_comments: bool = True
) -> Delimited:
    text = _decode(raw)
    if text is None or "\0" in text or _NO_SEPARATOR in text:
        raise InputError(f"{path}: is not text, or is damaged. Export it again as CSV.")
    content = io.IncrementalNewlineDecoder(None, translate=True).decode(text, final=True).encode()
    return Delimited(path, content, _find_separator(content, single_column, has_comments))


def _find_separator(content: bytes, single_column: bool, has_comments: bool) -> str:
    start = re.sub(_QUOTED.encode(), b'""', content[:_BYTES_TO_SNIFF])
    filled = (line for line in io.BytesIO(start) if line.strip())
    lines = list(islice(filled, _LINES_TO_SNIFF))
    lines = [line for line in lines if not (has_comments and line.startswith(b"#"))] or lines
    if single_column and all(line.rstrip().endswith(b",") for line in lines):
        return ","
    # Commas come after semicolons and tabs because beside those they are decimal marks.
    for separator in ";\t|" if single_column else ";\t|, ":
        if 2 * sum(separator.encode() in line for line in lines) > len(lines):
            return separator
    return _NO_SEPARATOR
