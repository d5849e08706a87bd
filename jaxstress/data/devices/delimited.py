"""Delimited tables with a column per channel and a row per instant.

A table is one person's. The layouts of CLAS, CASE and StressID are known from third parties'
loaders, and have been tested on generated files only. List their files in a `study.csv`:

- CLAS takes a row per block, as `1,Part1/2_ecg.csv + Part1/2_gsr_ppg.csv,,,stress,256`. Its `gsr`
  is resistance, in Ohm if the median is over 15,000 and else in kOhm. `--columns 'gsr=eda[kOhm]'`
  settles that.
- CASE takes a row per video, as `1,physiological/sub_1.csv,101.5,220,scary`. Its `daqtime` is in
  ms.
- StressID takes a row per task, as `a1,a1/a1_Math.txt,,,stress,500`. Its `RR` is `resp`.
"""

import re
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import islice, pairwise, zip_longest
from pathlib import Path

import numpy as np
import pandas as pd

from jaxstress.data.columns import intervals
from jaxstress.data.columns.channels import Hints
from jaxstress.data.columns.frames import read_table
from jaxstress.data.columns.names import IGNORE, interpret, plain_name
from jaxstress.data.columns.units import is_unit
from jaxstress.data.formats import text
from jaxstress.data.formats.files import Entry
from jaxstress.data.readers import Rank, device_reader
from jaxstress.data.recording import Recording
from jaxstress.data.sensors import KINDS
from jaxstress.errors import InputError, warn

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


def find(file: Entry) -> list[Entry]:
    is_named = not file.is_folder and file.path.suffix.lower() in (".csv", ".tsv")
    return [file] if is_named or any(map(_has_numbers, text.read_first_rows(file))) else []


def load(file: Entry, hints: Hints) -> Recording:
    frame, above = read_frame(file, hints)
    stated_hz = _read_stated_hz(above, list(frame), hints, file.path)
    name, hints = file.path.stem, hints.prefer_rate(stated_hz, file.path)
    if _is_list_of_intervals(frame, file, hints):
        hints = replace(hints, columns={**hints.columns, frame.columns[0]: "ibi"})
    elif header := _find_rr_column(frame, hints):
        hints = replace(hints, columns={**hints.columns, header: "ibi"})
    recording = read_table(frame, name, hints)
    stated = [f"A line above the header states {stated_hz:g} Hz."] if stated_hz else []
    return replace(recording, notes=(*recording.notes, *stated))


def find_text_files(root: Entry, pattern: re.Pattern[str]) -> list[Entry]:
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
    if is_padded or (first.role in ("ibi", IGNORE) and intervals.are_in_range(values)):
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
            if (values > 0).any() and intervals.are_in_range(values[values > 0]):
                return header
    return ""


def _is_list_of_intervals(frame: pd.DataFrame, file: Entry, hints: Hints) -> bool:
    """Whether a lone column of no known name holds beat intervals. A wave may have their size."""
    meaning, *others = interpret(list(frame), hints.columns)
    if others or meaning.role != IGNORE or meaning.is_mapped:
        return False
    values = text.parse_numbers(frame.iloc[:, 0].dropna())
    if not len(values) or not intervals.are_in_range(values):
        return False
    if is_named_for_intervals(file):
        if _SPOILT_NUMBER.fullmatch(header := frame.columns[0]):
            warn(f"{file.path}: {header!r} is read as a header. If it is an interval, correct it.")
        return True
    if hints.rate_hz or list(frame) != ["1"] or not intervals.vary_like_beats(values):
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


READER = device_reader("a table of numbers", find, load, Rank.TABLE)
