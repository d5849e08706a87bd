"""Checks that each recording's tags and stretches follow the protocol as the others' do."""

from collections import Counter, defaultdict
from collections.abc import Hashable, Iterator, Sequence
from itertools import pairwise
from statistics import median
from typing import NamedTuple

from jaxstress.data.signals import Stretch, Tag

_DOUBLE_PRESS_S = 2.0
_ODD_RATIO = 1.5
_LEAST_COMPARED = 3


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
    found = [list(_find_double_presses(each.tags)) for each in courses]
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


def _find_double_presses(tags: Sequence[Tag]) -> Iterator[str]:
    for number, (first, second) in enumerate(pairwise(tags), 1):
        apart_s = second.time_s - first.time_s
        if apart_s < _DOUBLE_PRESS_S and not (first.name or second.name):
            yield f"Tags {number} and {number + 1} are only {apart_s:.1f} s apart."
