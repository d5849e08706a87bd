"""The order of a person's recordings, and which one is each one's past."""

from collections.abc import Hashable, Iterator, Sequence, Set
from datetime import datetime
from typing import NamedTuple

from jaxstress.data.formats.dates import count_unix_s


class Sitting(NamedTuple):
    """Whose a recording is, when it was made, and the names of its sensors."""

    person: Hashable
    started: datetime | None = None
    duration_s: float = 0.0
    sensors: Set[str] = frozenset()


def order_recordings(sittings: Sequence[Sitting]) -> Iterator[tuple[int, int | None]]:
    """Give the recordings' places person by person, each with that of the last to end before it.

    They go as listed unless all of a person's have a clock. Sensors that start twice at one instant
    show a clock that was wiped.
    """
    places: dict[Hashable, list[int]] = {}
    for place, each in enumerate(sittings):
        places.setdefault(each.person, []).append(place)
    for own in places.values():
        starts_s = {n: count_unix_s(started) for n in own if (started := sittings[n].started)}
        distinct = {(start_s, *sorted(sittings[n].sensors)) for n, start_s in starts_s.items()}
        if len(distinct) < len(own):
            yield from zip(own, [None, *own], strict=False)
            continue
        ends_s = {n: starts_s[n] + sittings[n].duration_s for n in own}
        for place in sorted(own, key=starts_s.__getitem__):
            over = (n for n in own if ends_s[n] <= starts_s[place] and n != place)
            yield place, max(over, key=ends_s.__getitem__, default=None)
