"""The pauses of a recording whose file stores its segments end to end."""

import math
from collections.abc import Iterator, Mapping
from datetime import datetime
from itertools import pairwise, repeat

import numpy as np

from jaxstress.data.devices.assembly import UNKNOWN_PAUSE_S, Contents, Run
from jaxstress.errors import InputError

MAX_PAUSES = 10_000
# Dates come from the computer's clock, which drifts from the amplifier's.
_SHORTEST_PAUSE_S = 0.1
_MOST_DRIFT_S = 1.0
_MOST_SAMPLES_OF_GAP = 30_000_000

# The length of each pause, or NaN if it is unknown, by the seconds of samples before it.
Pauses = Mapping[float, float]
# The date of each segment, if it has one, by the seconds of samples before it.
Starts = dict[float, datetime | None]


def measure_pauses(starts: Starts, rate_hz: float) -> Pauses:
    """The pauses between segments, from the date of each."""
    pauses = {}
    for (before_s, before), (at_s, date) in pairwise(sorted({0.0: None, **starts}.items())):
        pause_s = (date - before).total_seconds() - (at_s - before_s) if date and before else np.nan
        if not -_MOST_DRIFT_S < pause_s < _MOST_SAMPLES_OF_GAP / rate_hz:
            pauses[at_s] = np.nan
        elif pause_s > _SHORTEST_PAUSE_S:
            pauses[at_s] = pause_s
    return pauses


def insert_pauses(contents: Contents, pauses: Pauses) -> Contents:
    """The contents with a gap for each pause, and later tags moved along with their samples.

    If a pause has no known length, no date fits all the samples.
    """
    if len(pauses) > MAX_PAUSES:
        raise InputError(f"marks over {MAX_PAUSES:,} pauses, which is the limit. Split it.")
    places_s, lengths_s = [*pauses], np.array([*pauses.values()])
    shifts_s = np.r_[0, np.nan_to_num(lengths_s, nan=UNKNOWN_PAUSE_S).cumsum()]

    def split(run: Run) -> Iterator[Run]:
        firsts = [math.ceil(round(at_s * run.rate_hz, 6)) for at_s in places_s]
        starts_s = np.r_[0, firsts] / run.rate_hz + shifts_s
        return map(Run, np.split(run.values, firsts), repeat(run.rate_hz), starts_s)

    channels = [each._replace(runs=[*split(*each.runs)]) for each in contents.channels]
    tags = [
        tag._replace(time_s=tag.time_s + shifts_s[np.searchsorted(places_s, tag.time_s, "right")])
        for tag in contents.tags
    ]
    untimed_s = (places_s + shifts_s[:-1])[np.isnan(lengths_s)].tolist()
    return Contents(channels, None if untimed_s else contents.started, tags, untimed_s)
