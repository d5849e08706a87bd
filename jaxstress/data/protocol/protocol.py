"""`protocol.csv`: the conditions that everyone goes through, and who departs from them."""

import re
from collections import Counter, defaultdict
from collections.abc import Collection, Hashable, Sequence
from itertools import pairwise, product
from statistics import median
from typing import NamedTuple

from jaxstress.data.formats import text
from jaxstress.data.formats.files import Entry
from jaxstress.data.formats.spellings import spelling_key
from jaxstress.data.protocol.design import ORDER, TIMES, Row, find_header, read_rows
from jaxstress.data.recording import Stretch, Tag
from jaxstress.errors import InputError, naming, warn
from jaxstress.job_log import note_input

FILE = "protocol.csv"

_COLUMNS = ("condition", "label", *TIMES, ORDER, "subject", "exclude")
_ENDS = {"end", "duration"}

_DOUBLE_PRESS_S = 2.0
_ODD_RATIO = 1.5
_LEAST_COMPARED = 3


def list_rows(protocol: Sequence[Row], subject: str, order: str, own: Sequence[Row]) -> list[Row]:
    """A row for each stretch. The study's `own` rows of the recording have the last word."""
    orders = {row.key(ORDER): row[ORDER] for row in protocol if row[ORDER]}
    if orders and spelling_key(order) not in orders:
        raise InputError(
            f"{FILE} has the orders {', '.join(orders.values())}, but {subject} has "
            f"{f'the order {order!r}' if order else 'none'}. Name one in a column called order "
            "of study.csv or participants.csv. An order that changes nothing needs a row of "
            f"{FILE} too, with only a condition and that order."
        )
    rows: list[Row] = []
    for keys in product(("", spelling_key(subject)), dict.fromkeys(("", spelling_key(order)))):
        layer = [row for row in protocol if (row.key("subject"), row.key(ORDER)) == keys]
        rows = _apply_changes(rows, layer)
    known = {row.key("condition") for row in rows}
    return _apply_changes(rows, [_take_duration(row, known) for row in own])


def warn_of_unused(protocol: Sequence[Row], followed: Sequence[Row]) -> None:
    """Warn of rows for everyone whose times are replaced in all the `followed` rows."""
    used = {(row.key("condition"), name, row[name]) for row in followed for name in TIMES}
    conditions = {row.key("condition") for row in followed if not row.exclusion}
    for row in (row for row in protocol if row.key("condition") in conditions):
        times = {(row.key("condition"), n, row[n]) for n in ("start", "end") if row[n]}
        if row["start"] and not (row[ORDER] or row["subject"] or times & used):
            warn(
                f"{row.where}: no recording has these times, as other rows change those of "
                f"{row['condition']!r}. To add a repeat of it, give that a name of its own."
            )


def read(file: Entry, subjects: Collection[str]) -> list[Row]:
    """The protocol: rows for everyone, for those of one `order`, and for one `subject`."""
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
        if row.key("subject") not in known:
            warn(f"{file.path.parent / row.where}: the study has no subject {row['subject']}.")
    return rows


def _take_duration(row: Row, conditions: Collection[str]) -> Row:
    """The row with its own column of durations obeyed, if it changes a protocol's condition."""
    for name, cell in row.details.items():
        is_in_seconds = re.fullmatch(r"(?i)duration[\W_]*(s|secs?|seconds)?\W*", name)
        if is_in_seconds and not row["end"] and row.key("condition") in conditions:
            return row.with_cell("duration", cell)
    return row


def _apply_changes(rows: Sequence[Row], changes: Sequence[Row]) -> list[Row]:
    """The rows, each filled in by its condition's change, and then any new conditions."""
    result = list(rows)
    for condition in dict.fromkeys(change.key("condition") for change in changes):
        own = [change for change in changes if change.key("condition") == condition]
        places = [n for n, row in enumerate(rows) if row.key("condition") == condition]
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


class Course(NamedTuple):
    """One recording's tags and stretches. Those of one `order` should have as many tags."""

    tags: Sequence[Tag]
    stretches: Sequence[Stretch]
    order: str


def find_odd_counts(counts: Sequence[tuple[Hashable, int]]) -> dict[int, int]:
    """The places of the counts that are not the commonest of their group, and that commonest."""
    groups: dict[Hashable, Counter[int]] = defaultdict(Counter)
    for group, count in counts:
        groups[group][count] += 1
    usual = {group: found.most_common(1)[0][0] for group, found in groups.items()}
    return {n: usual[group] for n, (group, count) in enumerate(counts) if count != usual[group]}


def check_courses(courses: Sequence[Course]) -> list[list[str]]:
    """For each recording, warnings of unusual tags and of unusual lengths of stretches."""
    found: list[list[str]] = [[] for _ in courses]
    for own, course in zip(found, courses, strict=True):
        for number, (first, second) in enumerate(pairwise(course.tags), 1):
            apart_s = second.time_s - first.time_s
            if apart_s < _DOUBLE_PRESS_S and not (first.name or second.name):
                own.append(f"Tags {number} and {number + 1} are only {apart_s:.1f} s apart.")
    counts = [(each.order, len(each.tags)) for each in courses]
    for place, usual in find_odd_counts(counts).items():
        order, count = counts[place]
        if 2 * counts.count((order, usual)) > sum(each.order == order for each in courses):
            found[place].append(f"Its number of tags is {count}, where most have {usual}.")
    lengths_s: dict[tuple[str, int], dict[int, float]] = defaultdict(dict)
    for place, course in enumerate(courses):
        seen: Counter[str] = Counter()
        for each in sorted(course.stretches, key=lambda each: each.start_s):
            seen[name := each.condition or each.label] += 1
            lengths_s[name, seen[name]][place] = each.end_s - each.start_s
    for (name, _), own_s in lengths_s.items():
        usual_s = median(own_s.values())
        for place, length_s in own_s.items() if len(own_s) >= _LEAST_COMPARED else ():
            if not usual_s / _ODD_RATIO <= length_s <= usual_s * _ODD_RATIO:
                found[place].append(
                    f"{name!r} lasts {length_s:.0f} s, where the median is {usual_s:.0f} s."
                )
    return found
