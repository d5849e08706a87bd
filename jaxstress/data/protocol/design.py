"""The rows of a design table, such as study.csv, and the people and files that they name."""

import os
import re
import unicodedata
from collections.abc import Collection, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple

from jaxstress.data.columns import zones
from jaxstress.data.columns.channels import Hints
from jaxstress.data.columns.names import find_free_name, plain_name
from jaxstress.data.formats import dates, text
from jaxstress.data.formats.files import Entry, decode_name, entry_at
from jaxstress.data.formats.spellings import spelling_key
from jaxstress.data.protocol.exclude_column import check_exclusions, is_kept
from jaxstress.errors import InputError, naming, warn
from jaxstress.job_log import note_input

PARTICIPANTS = "participants.csv"
ORDER = "order"
TIMES = ("start", "end", "duration", "trim")

_MOMENTS = ("start", "end")
# Users' columns that keep one spelling, whatever the header's.
_RESPELLED = (ORDER, "rating")
_EXCLUDE = ("exclude", "excluded", "exclusion", "exclusion reason", "reason for exclusion")
_SUBJECT = ("subject", "subject id", "participant", "participant id", "id")

_CODE = re.compile(r"[^\W\d]*\d+[^\W\d]?")  # such as B12, 2a or 007
_RATE = r"\d{1,9}([.,]\d+)?(e[+-]?\d\d?)?"


@dataclass(frozen=True)
class Row:
    """The filled `cells` of the columns that have a meaning here, and the user's own `details`.

    `where` names its line in a message. `row[name]` is empty for a cell that is not filled.
    """

    where: str
    cells: Mapping[str, str]
    details: Mapping[str, str]

    def __getitem__(self, name: str) -> str:
        return self.cells.get(name, "")

    def key(self, name: str) -> str:
        """A cell as it is compared, whatever its case and spaces."""
        return spelling_key(self[name])

    def with_cell(self, name: str, cell: str) -> "Row":
        """The row with that cell changed, or cleared if `cell` is empty."""
        cells = {each: value for each, value in {**self.cells, name: cell}.items() if value}
        return Row(self.where, cells, self.details)

    @property
    def exclusion(self) -> str:
        """Why the row is left out, if it is."""
        return "" if is_kept(self["exclude"]) else self["exclude"]

    @property
    def is_timed(self) -> bool:
        return any(self[name] for name in TIMES)


def read_names(header: text.Row) -> list[str]:
    return [plain_name(cell) for cell in header.cells]


def find_header(lines: Sequence[text.Row], names: Collection[str]) -> text.Row | None:
    """The first line that has all those names. Titles may stand above it."""
    above = lines[: text.MAX_HEADER_ROWS]
    return next((line for line in above if set(names) <= set(read_names(line))), None)


def read_rows(
    header: text.Row, lines: Sequence[text.Row], known: Collection[str], source: str = ""
) -> list[Row]:
    """The rows of a table whose `known` columns have a meaning. `source` precedes their lines."""
    names = read_names(header)
    if meant := next((name for name in _EXCLUDE if name in names), None):
        names[names.index(meant)] = "exclude"
    own: dict[str, int] = {}
    for column, (cell, name) in enumerate(zip(header.cells, names, strict=True)):
        if name in known and names.count(name) > 1:
            raise InputError(f"needs one column named {name}, and has more. Rename the others.")
        if name in known and name in TIMES and re.search(r"(?i)[\W_](min\w*|ms)\b", cell):
            raise InputError(f"column {cell} is not in seconds. Convert it.")
        if cell and name not in known:
            if re.search(r"\b(trim|exclu)", name):
                warn(
                    f"The column {cell} is kept, but not obeyed. The columns that leave things out "
                    "are exclude, and in a protocol trim."
                )
            own[find_free_name(cell.lower() if cell.lower() in _RESPELLED else cell, own)] = column
    columns = {name: names.index(name) for name in known if name in names}
    rows = [
        Row(f"{source}line {line.line}", _pick_filled(line, columns), _pick_filled(line, own))
        for line in text.take_body(header, lines)
    ]
    check_exclusions({row.where: row["exclude"] for row in rows})
    for name in own.keys() - {ORDER}:
        rows = _clear_stray_words(rows, name)
    return _respell_dates(_clear_missing(_clear_missing(rows, "label"), "condition"))


def _respell_dates(rows: list[Row]) -> list[Row]:
    """The rows with ISO date-times, if all starts and ends settle the order of day and month."""
    with suppress(ValueError):  # Then each is read by itself, and a fault names its line.
        written = [row[name] for row in rows for name in _MOMENTS]
        iso = dict(zip(written, dates.to_iso(written), strict=True))
        for name in _MOMENTS:
            rows = [row.with_cell(name, iso[row[name]]) for row in rows]
    return rows


def _clear_missing(rows: Sequence[Row], column: str) -> list[Row]:
    """The rows, with the column empty where it is marked as missing."""
    marked = {row.where: row for row in rows if row[column] and text.is_missing(row[column])}
    if first := next(iter(marked.values()), None):
        warn(
            f"The {column} {first[column]!r} is read as an empty cell, from {first.where} on. If "
            "it is a name, spell it out."
        )
    return [row.with_cell(column, "") if row.where in marked else row for row in rows]


def _clear_stray_words(rows: list[Row], column: str) -> list[Row]:
    """The rows without the few words in a user's column of numbers, which would make it text."""
    cells = [row.details.get(column, "") for row in rows]
    numbers, words = text.split_numbers(cells)
    is_rating = column == "rating"
    has_codes = not is_rating and any(map(_CODE.fullmatch, words))
    # Outside `rating`, a word that recurs may be a category, as `pilot` is among sessions.
    least = len(words) if is_rating else 3 if len(words) == 1 else 9 * len(words)
    if not words or has_codes or len(numbers) < least:
        return rows
    warn(
        f"The column {column} holds numbers, so {words[0][:40]!r} in "
        f"{rows[cells.index(words[0])].where} is read as missing, as is any other text there."
    )
    return [
        replace(row, details={**row.details, column: ""}) if cell in words else row
        for row, cell in zip(rows, cells, strict=True)
    ]


def _pick_filled(line: text.Row, columns: Mapping[str, int]) -> dict[str, str]:
    return {name: line.cells[column] for name, column in columns.items() if line.cells[column]}


def read_participants(folder: Entry, subjects: Collection[str]) -> dict[str, Row]:
    """The row of `participants.csv` for each of these subjects who has one."""
    if not (file := folder.child(PARTICIPANTS)):
        return {}
    note_input(file.path)
    lines = text.read_list(file)
    if not (header := next(filter(None, (find_header(lines, [n]) for n in _SUBJECT)), None)):
        if has_exclusions(file):
            raise InputError(
                f"{file.path}: excludes people, but has no column named subject. Add it."
            )
        warn(f"{file.path}: has no column named subject, so it is ignored.")
        return {}
    subject = next(name for name in _SUBJECT if name in read_names(header))
    rows: dict[str, Row] = {}
    with naming(file.path):
        for row in read_rows(header, lines, (subject, "exclude")):
            if not row[subject]:
                raise InputError(f"{row.where}: has no subject. Fill it in, or remove the row.")
            if (first := rows.setdefault(row.key(subject), row)) is not row:
                raise InputError(
                    f"{first.where} and {row.where} are both {row[subject]}. Give each person one "
                    "row. What differs between their recordings belongs in study.csv."
                )
    found = {name: rows[spelling_key(name)] for name in subjects if spelling_key(name) in rows}
    if absent := [name for name in subjects if name not in found]:
        if lost := [row for row in rows.values() if row.exclusion and row not in found.values()]:
            raise InputError(
                f"{file.path}: excludes {lost[0][subject]}, whom study.csv lacks, and has no row "
                f"for {absent[0]}. Spell them as study.csv does, and give everyone a row."
            )
        warn(f"{file.path}: has no row for {', '.join(absent)}. Spell them as study.csv does.")
    return found


def has_exclusions(file: Entry) -> bool:
    """Whether a table has a column `exclude` that leaves out any row."""
    lines = text.read_list(file)
    header = next(filter(None, (find_header(lines, [name]) for name in _EXCLUDE)), None)
    with naming(file.path):
        return bool(header and any(row.exclusion for row in read_rows(header, lines, ["exclude"])))


class Source(NamedTuple):
    """One device's file, and when it starts after the first, if the user has said so."""

    entry: Entry
    hints: Hints
    offset_s: float | None


def find_sources(rows: Sequence[Row], folder: Entry, hints: Hints) -> list[Source]:
    """The files that the rows of one recording name, with their rates and zone."""
    with naming(rows[0].where):
        parts = re.split(r"\s+\+\s+", rows[0]["recording"])
        rates = re.split(r"(?<![eE])\+", get_shared_cell(rows, "rate"))
        if len(rates) not in (1, len(parts)):
            raise InputError("needs one rate, or one for each file, joined by ' + '.")
        zone = zones.read_zone(get_shared_cell(rows, "timezone")) or hints.zone
        found: list[Source] = []
        for part, rate in zip(parts, rates * len(parts), strict=False):
            shifted = re.fullmatch(r"(.+?)\s*@\s*(-?\d+(?:\.\d+)?)", part)
            if shifted and not found:
                raise InputError("offsets count from the first file, so it cannot have one.")
            own = replace(hints, rate_hz=_read_rate(rate) or hints.rate_hz, shared=True, zone=zone)
            entry = _locate(folder, shifted[1] if shifted else part)
            found.append(Source(entry, own, float(shifted[2]) if shifted else None))
        return found


def get_shared_cell(rows: Sequence[Row], column: str) -> str:
    """A cell that holds for a whole recording, from whichever of its rows has it."""
    values = {row[column] or row.details.get(column, "") for row in rows} - {""}
    if len(values) > 1:
        raise InputError(f"{rows[0]['recording']} has more than one {column}. Give it one.")
    return values.pop() if values else ""


def _read_rate(cell: str) -> float | None:
    if not (number := cell.lower().strip().removesuffix("hz").strip()):
        return None
    if re.fullmatch(r"\d+,\d{3}|0+([.,]0*)?", number) or not re.fullmatch(_RATE, number):
        raise InputError(f"{cell!r} is not a plain rate. Write it in Hz, as 256 or 15.5.")
    return text.parse_number(number)


def _locate(folder: Entry, relative: str) -> Entry:
    """The entry at a path as any system writes it: either slash, any case, through zips."""
    relative = relative.replace("\\", "/")
    if os.path.exists(folder.path / relative):  # noqa: PTH110
        return entry_at(folder.path / relative)
    entry = folder
    for part in Path(_fold_path(relative)).parts:
        spellings = (part, f"{part}.zip", f"{part}.hea", part.removesuffix(".gz"))
        found = [child for child in entry.children() if _fold_path(child.path.name) in spellings]
        if len(found) != 1:
            raise InputError(f"{relative} is not in {folder.path}. Write its path from there.")
        entry = found[0]
        if os.path.islink(entry.path):  # noqa: PTH114
            # It may lead nowhere, or round in a loop.
            entry = entry_at(entry.path)
    note_input(entry.path)
    return entry


def _fold_path(path: str) -> str:
    """One spelling of a path, for any case and for macOS, which stores accents apart."""
    return unicodedata.normalize("NFC", decode_name(path)).lower()
