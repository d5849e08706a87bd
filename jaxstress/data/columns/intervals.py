"""Beat intervals, listed or stamped, to a series that holds the last completed one.

The series has 16 Hz, and is NaN from 2.5 s after a beat.

- A cell may hold several intervals, as `708,707`, `708 707` or `[708, 707]`.
- Intervals that are stamped by packet are timed by their sum, which is set again after a loss and
  never runs more than 2.5 s ahead of the stamps.
- Stamps that show a missed beat give a gap, so that no measure takes its neighbours for successive.
- Intervals that add up to 1.024 or 0.256 times the time that passes are in 1/1024 s or 1/256 s.
  Those that add up to over 1.3 times count beats twice, and are refused.
- Those that a `blocker`, `artifact` or `offline` column flags are gaps.

One column with no header holds intervals if the file's name has `rr`, `nn`, `ibi`, `ppi`, `hrv` or
`interval`. It is also taken so, with a warning, if there is no `--rate` and the numbers vary as
intervals do.
"""

import numpy as np
import pandas as pd
from jaxtyping import Bool, Int
from scipy.ndimage import minimum_filter1d

from jaxstress.data.columns import clock
from jaxstress.data.formats.text import parse_numbers
from jaxstress.data.recording import Signal
from jaxstress.data.sensors import Column, Values
from jaxstress.errors import InputError

_SHORTEST_BEAT_S = 0.25
_BEATS_TO_COMPARE = 60
_EXACT_S = 0.03
# Bluetooth's unit and Hexoskin's, as the share of the time that they fill if read as milliseconds.
_TICK_COVERS = (1.024, 0.256)

Flags = Bool[np.ndarray, " beat"] | bool
Rows = Int[np.ndarray, " beat"]


def parse_cells(column: pd.Series) -> tuple[Column, Rows]:
    """Each interval in a column and its row, with NaN for the 0 or -1 that marks no beat."""
    rows = np.arange(len(column))
    if not pd.api.types.is_numeric_dtype(column):
        cells = column.astype("string").set_axis(rows).str.strip("[]() ,;|")
        for mark in (r",?\s+|[;|] *", ","):
            # Where a mark groups digits or marks decimals, the parts are no intervals.
            parts = cells.str.extract(rf"^([\d.,]+?)(?:{mark})([\d.,]+?)(?:{mark}|$)").dropna()
            pairs = parts.replace(",", ".", regex=True).apply(pd.to_numeric, errors="coerce")
            numbers = pairs.to_numpy(float, na_value=np.nan)
            if len(pairs) and fit_beats(numbers.ravel()) and fit_beats(numbers[:, 1]):
                cells = cells.str.split(mark, regex=True).explode()
        rows = cells.index.to_numpy()
        column = cells.set_axis(column.index[rows])
    values = parse_numbers(column)
    return np.where(values > 0, values, np.nan), rows


def hold_listed(intervals_s: Values, is_blocked: Flags = False) -> Signal:
    """The series of intervals that follow each other from time 0. Blocked ones are gaps."""
    if not (intervals_s > 0).all():
        raise InputError(
            "an interval is missing or not positive, so later beats have no time. "
            "Add a time column."
        )
    return hold_beats(np.cumsum(intervals_s), intervals_s[:, 0], is_blocked)


def hold_stamped(intervals_s: Column, stamps_s: Column, is_blocked: Flags = False) -> Signal:
    """The series of intervals at their stamps, or at their sum if packets were stamped."""
    # Rows that repeat an interval sample it, unless they share stamps that cannot time the beats.
    if (is_sampled := are_repeated(intervals_s)) and not np.diff(stamps_s).all():
        is_sampled, is_new = False, np.diff(intervals_s, prepend=0) != 0
        is_blocked = np.broadcast_to(is_blocked, len(is_new))[is_new]
        intervals_s, stamps_s = intervals_s[is_new], stamps_s[is_new]
    steps_s, cover = np.diff(stamps_s), _measure_cover(intervals_s, stamps_s)
    if len(steps_s) > 2 * _BEATS_TO_COMPARE and not is_sampled and np.ptp(steps_s) > 0.1:
        ticks = next((each for each in _TICK_COVERS if abs(cover / each - 1) < 0.008), 1.0)
        intervals_s, cover = intervals_s / ticks, cover / ticks
    if _measure_cover(intervals_s * (np.diff(intervals_s, prepend=0) != 0), stamps_s) > 1.3:
        raise InputError(
            f"its intervals add up to {cover:.1f} times the time that passes, so it counts beats "
            "more than once. Keep the rows of one channel or light, and check the unit of time."
        )
    is_exact = np.count_nonzero(np.abs(steps_s - intervals_s[1:]) < _EXACT_S) >= 0.9 * len(steps_s)
    share_stamps = not is_exact and np.mean(steps_s < _EXACT_S) > 0.01
    if not is_exact and not is_sampled and (share_stamps or abs(cover - 1) < 0.05):
        stamps_s = time_packets(intervals_s, stamps_s)
    return hold_beats(stamps_s, intervals_s, is_blocked)


def time_packets(intervals_s: Column, stamps_s: Column) -> Column:
    """The times of beats that arrive in packets. A delay that later stamps make up is no loss."""
    sums_s, firsts = np.cumsum(intervals_s), _find_packets(stamps_s)
    late_s = np.repeat((stamps_s - sums_s)[firsts], np.diff(firsts, append=len(sums_s)))
    lost_s = minimum_filter1d(
        late_s, clock.STAMPS_TO_CATCH_UP, mode="nearest", origin=-(clock.STAMPS_TO_CATCH_UP // 2)
    )
    lost_s[0] = late_s[0]
    latest_s = sums_s + late_s + clock.LONGEST_BEAT_S
    return np.maximum.accumulate(clock.chain_beats(sums_s + lost_s, intervals_s, latest_s=latest_s))


def hold_beats(beats_s: Column, intervals_s: Column, is_blocked: Flags = False) -> Signal:
    """The series of intervals that end at these times. Time that none accounts for is a gap."""
    valid_s = np.where(is_blocked, np.nan, intervals_s)
    ratios = valid_s / np.median(intervals_s)
    if np.count_nonzero((ratios < 1 / 200) | (ratios > 200)) > max(1, len(ratios) / 100):
        raise InputError(
            "its intervals mix seconds and milliseconds, or points mark their thousands. "
            "Write them all alike, as 1015."
        )
    due_s = beats_s[:-1] + intervals_s[1:]
    missed = np.flatnonzero(beats_s[1:] - due_s > 2 / clock.INTERVAL_RATE_HZ)
    beats_s = np.insert(beats_s, missed + 1, due_s[missed])
    held = clock.hold_intervals(beats_s, np.insert(valid_s, missed + 1, np.nan)[:, None])
    return Signal("ibi", held, clock.INTERVAL_RATE_HZ)


def are_repeated(intervals_s: Column) -> bool:
    """Whether rows sample the latest interval, and are not one for each beat."""
    return bool(np.count_nonzero(np.diff(intervals_s) == 0) > 0.45 * len(intervals_s))


def fit_beats(values: Column) -> bool:
    """Whether nearly all numbers could be beat intervals, in seconds or in milliseconds."""
    low, high = _SHORTEST_BEAT_S, clock.LONGEST_BEAT_S
    return any(np.mean((low * per <= values) & (values <= high * per)) > 0.9 for per in (1, 1000))


def vary_like_beats(values: Column) -> bool:
    """Whether numbers change as intervals do: not smoothly as a wave, nor in an ECG's spikes."""
    if len(values) < 20:
        return False
    steps = np.abs(np.diff(values))
    step, bend = np.median(steps), np.median(np.abs(np.diff(values, 2)))
    is_lively = 0.003 < step / np.median(values) < 0.15
    return bool(is_lively and bend > 0.7 * step and np.mean(steps > 6 * step) < 0.04)


def _find_packets(stamps_s: Column) -> Rows:
    """The first beat of each packet, whose beats are stamped together."""
    return np.flatnonzero(np.diff(stamps_s, prepend=-np.inf) >= _EXACT_S)


def _measure_cover(intervals_s: Column, stamps_s: Column) -> float:
    """The share of the time that intervals fill in a typical minute. 1 if stamps cannot tell."""
    firsts, sums_s = _find_packets(stamps_s), np.cumsum(intervals_s)
    ahead = np.searchsorted(firsts, firsts + np.clip(len(stamps_s) // 2, 1, _BEATS_TO_COMPARE))
    starts, ends = firsts[ahead < len(firsts)], firsts[ahead[ahead < len(firsts)]]
    covers = (sums_s[ends] - sums_s[starts]) / (stamps_s[ends] - stamps_s[starts])
    return float(np.median(covers)) if len(covers) > 2 else 1.0
