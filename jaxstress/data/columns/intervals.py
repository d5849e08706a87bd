"""Beat intervals, listed or stamped, to the series that holds the last completed one.

The series has 16 Hz, and is NaN from 2.5 s after a beat. Missed beats give a warning. Intervals
that are stamped by packet are timed by their sum, which is set again after a loss. Those that a
`blocker` or `artifact` column flags are gaps.

One column with no header holds intervals if the file's name has `rr`, `nn`, `ibi`, `ppi`, `hrv` or
`interval`. It is also taken so, with a warning, if there is no `--rate` and the numbers vary as
intervals do.
"""

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float

from jaxstress.data.columns import clock
from jaxstress.data.columns.channels import Layout
from jaxstress.data.columns.events import is_marked
from jaxstress.data.columns.names import BLOCKER
from jaxstress.data.sensors import Column
from jaxstress.data.signals import Signal
from jaxstress.errors import InputError, warn

Intervals = Float[np.ndarray, "beat 1"]
Flags = Bool[np.ndarray, " beat"]

_USUAL_S = (0.25, 2.5)
_BEATS_TO_COMPARE = 60
_EXACT_S = 0.03
_LEAST_COVERED = 0.9


def hold_listed(intervals_s: Intervals, is_blocked: Flags | bool = False) -> Signal:
    """The series of intervals that follow each other from time 0. Blocked ones are gaps."""
    if not (intervals_s > 0).all():
        raise InputError(
            "an interval is missing or not positive, so later beats have no time. "
            "Add a time column."
        )
    return hold(np.cumsum(intervals_s), intervals_s, is_blocked)


def hold_stamped(
    intervals_s: Intervals, times_s: Float[np.ndarray, " beat"], is_blocked: Flags | bool = False
) -> Signal:
    """The series of intervals at their stamps, or at their sum if packets were stamped."""
    if _arrive_in_packets(intervals_s, times_s):
        times_s = clock.chain_beats(times_s, intervals_s[:, 0])
    return hold(times_s, intervals_s, is_blocked)


def hold(
    beats_s: Float[np.ndarray, " beat"], intervals_s: Intervals, is_blocked: Flags | bool
) -> Signal:
    """The series of intervals that end at these times."""
    ratios = intervals_s / np.median(intervals_s)
    if np.count_nonzero((ratios < 1 / 200) | (ratios > 200)) > max(1, len(ratios) / 100):
        raise InputError(
            "its intervals mix seconds and milliseconds, or points mark their thousands. "
            "Write them all alike, as 1015."
        )
    valid_s = np.where(np.reshape(is_blocked, (-1, 1)), np.nan, intervals_s)
    return Signal("ibi", clock.hold_intervals(beats_s, valid_s), clock.INTERVAL_RATE_HZ)


def warn_of_missed_beats(
    intervals_s: Intervals, times_s: Float[np.ndarray, " beat"], name: str
) -> None:
    """Warn if intervals leave time over between stamps that are too close to show as a gap."""
    is_filled = np.isfinite(intervals_s[:, 0])
    steps_s, lengths_s = np.diff(times_s[is_filled]), intervals_s[is_filled, 0][1:]
    is_close = steps_s <= _USUAL_S[1]
    covered_s, passed_s = lengths_s[is_close].sum(), steps_s[is_close].sum()
    if covered_s < _LEAST_COVERED * passed_s:
        warn(
            f"{name}: its intervals add up to {covered_s / passed_s:.0%} of the time that passes, "
            "so beats are missing and RMSSD and the like will be wrong. Export every beat."
        )


def find_blocked(frame: pd.DataFrame, layout: Layout) -> Bool[np.ndarray, " row"]:
    """The rows whose interval the device flagged as invalid."""
    flags = [is_marked(frame.iloc[:, index]) for index in layout.with_role(BLOCKER)]
    return np.any([np.zeros(len(frame), bool), *flags], axis=0)


def are_repeated(intervals_s: Intervals) -> bool:
    """Whether rows sample the latest interval, and are not one for each beat."""
    return bool(np.mean(np.diff(intervals_s[:, 0]) == 0) >= 0.5)


def are_in_range(values: Column) -> bool:
    """Whether nearly all numbers could be beat intervals, in seconds or in milliseconds."""
    low, high = _USUAL_S
    return any(np.mean((low * per <= values) & (values <= high * per)) > 0.9 for per in (1, 1000))


def vary_like_beats(values: Column) -> bool:
    """Whether numbers change as intervals do: not smoothly as a wave, nor in an ECG's spikes."""
    if len(values) < 20:
        return False
    steps = np.abs(np.diff(values))
    step, bend = np.median(steps), np.median(np.abs(np.diff(values, 2)))
    is_lively = 0.003 < step / np.median(values) < 0.15
    return bool(is_lively and bend > 0.7 * step and np.mean(steps > 6 * step) < 0.04)


def _arrive_in_packets(intervals_s: Intervals, times_s: Float[np.ndarray, " beat"]) -> bool:
    steps_s, lengths_s = np.diff(times_s), intervals_s[1:, 0]
    if not len(steps_s) or np.mean(np.abs(steps_s - lengths_s) < _EXACT_S) > 0.9:
        return False
    count = min(_BEATS_TO_COMPARE, len(steps_s))
    sums_s = np.r_[0, np.cumsum(lengths_s)]
    spans_s = times_s[count:] - times_s[:-count]
    fill_the_time = abs(np.median(spans_s / (sums_s[count:] - sums_s[:-count])) - 1) < 0.05
    share_stamps = np.mean(steps_s < _EXACT_S) > 0.01 and not are_repeated(intervals_s)
    return bool(fill_the_time or share_stamps)
