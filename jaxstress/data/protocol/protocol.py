"""`protocol.csv`: the conditions that everyone goes through, and who departs from them."""

import re
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from itertools import product

from jaxstress.data.formats import text
from jaxstress.data.formats.files import Entry, naming
from jaxstress.data.formats.spellings import spelling_key
from jaxstress.data.protocol.rows import ORDER, TIMES, Row, find_header, read_rows
from jaxstress.errors import InputError, warn
from jaxstress.job_log import note_input

FILE = "protocol.csv"

_COLUMNS = ("condition", "label", *TIMES, ORDER, "subject", "exclude")
_ENDS = {"end", "duration"}


@dataclass(frozen=True)
class Protocol:
    """Rows for everyone, rows for those of one `order`, and rows for one `subject`."""

    rows: Sequence[Row]

    def list_rows(self, subject: str, order: str, own: Sequence[Row]) -> list[Row]:
        """A row for each stretch. The study's `own` rows of the recording have the last word."""
        orders = {spelling_key(row[ORDER]): row[ORDER] for row in self.rows if row[ORDER]}
        if orders and spelling_key(order) not in orders:
            raise InputError(
                f"{FILE} has the orders {', '.join(orders.values())}, but {subject} has "
                f"{f'the order {order!r}' if order else 'none'}. Name one in a column called order "
                "of study.csv or participants.csv. An order that changes nothing needs a row of "
                f"{FILE} too, with only a condition and that order."
            )
        rows: list[Row] = []
        for keys in product(("", spelling_key(subject)), dict.fromkeys(("", spelling_key(order)))):
            layer = [
                row for row in self.rows if (_get_key(row, "subject"), _get_key(row, ORDER)) == keys
            ]
            rows = _apply_changes(rows, layer)
        known = {_get_key(row, "condition") for row in rows}
        return _apply_changes(rows, [_take_duration(row, known) for row in own])

    def warn_of_unused(self, followed: Sequence[Row]) -> None:
        """Warn of rows for everyone whose times are replaced in all the `followed` rows."""
        used = {(_get_key(row, "condition"), name, row[name]) for row in followed for name in TIMES}
        conditions = {_get_key(row, "condition") for row in followed if not row.exclusion}
        for row in (row for row in self.rows if _get_key(row, "condition") in conditions):
            times = {(_get_key(row, "condition"), n, row[n]) for n in ("start", "end") if row[n]}
            if row["start"] and not (row[ORDER] or row["subject"] or times & used):
                warn(
                    f"{row.where}: no recording has these times, as other rows change those of "
                    f"{row['condition']!r}. To add a repeat of it, give that a name of its own."
                )


def read(file: Entry, subjects: Collection[str]) -> Protocol:
    note_input(file.path)
    with naming(file.path):
        lines = text.read_list(file)
        header = find_header(lines, ("condition", "start", "end"))
        header = header or find_header(lines, ("condition", "start", "duration"))
        if not (header and (rows := read_rows(header, lines, _COLUMNS, f"{FILE} "))):
            raise InputError(
                "needs the header condition,label,start,end, with duration beside or in place of "
                "end, and a row for each condition."
            )
    known = {"", *map(spelling_key, subjects)}
    for row in rows:
        if not row["condition"]:
            raise InputError(f"{row.where}: has no condition. Name one on every row.")
        if row["end"] and row["duration"]:
            raise InputError(f"{row.where}: has both an end and a duration. Give one of them.")
        if _get_key(row, "subject") not in known:
            warn(f"{file.path.parent / row.where}: the study has no subject {row['subject']}.")
    return Protocol(rows)


def _get_key(row: Row, column: str) -> str:
    return spelling_key(row[column])


def _take_duration(row: Row, conditions: Collection[str]) -> Row:
    """The row with its own column of durations obeyed, if it changes a protocol's condition."""
    for name, cell in row.details.items():
        is_in_seconds = re.fullmatch(r"(?i)duration[\W_]*(s|secs?|seconds)?\W*", name)
        if is_in_seconds and not row["end"] and _get_key(row, "condition") in conditions:
            return row.with_cell("duration", cell)
    return row


def _apply_changes(rows: Sequence[Row], changes: Sequence[Row]) -> list[Row]:
    """The rows, each filled in by its condition's change, and then any new conditions."""
    result = list(rows)
    for condition in dict.fromkeys(_get_key(change, "condition") for change in changes):
        own = [change for change in changes if _get_key(change, "condition") == condition]
        places = [n for n, row in enumerate(rows) if _get_key(row, "condition") == condition]
        if places and len(places) != len(own):
            raise InputError(
                f"{own[0].where}: {own[0]['condition']!r} is changed by {len(own)} rows, but the "
                f"protocol has {len(places)}. Give a row for each, in the same sequence, or give "
                "each repeat a name of its own."
            )
        for place, change in zip(places, own, strict=False):
            result[place] = _fill_in(rows[place], change)
        for added in () if places else own:
            if not added.is_timed:
                raise InputError(
                    f"{added.where}: {added['condition']!r} has no times, and no row of {FILE} "
                    "gives it any. Check its spelling, or give its start and end."
                )
            result.append(added)
    return result


def _fill_in(row: Row, change: Row) -> Row:
    dropped = _ENDS if _ENDS & change.cells.keys() else ()
    cells = {name: cell for name, cell in row.cells.items() if name not in dropped}
    return Row(
        change.where if change.is_timed else row.where,
        {**cells, **change.cells, "condition": row["condition"]},
        {**row.details, **change.details},
    )
