"""Local times to elapsed time, across the changes of the clock in spring and autumn.

A date-time without a zone stays so. Its `fold` is 1 in the second pass of a repeated hour.

With a `timezone` such as `Europe/Paris`:

- Stamps of a table or a Polar file that skip or repeat the hour give the time that truly passed.
- Stamps that run straight through the change are read as they are, with a warning. If the labels
  come from that clock too, give its offset (`+01:00`) as the `timezone`.
- A recording that lies wholly in the repeated hour, or an EDF or WFDB start in it, is taken to be
  in the first pass, with a warning.
- A `start` or `end` in the repeated hour takes the reading that fits the recording. If several fit,
  an error asks for the offset, as in `2024-10-27 02:30:00+01:00`. One in the skipped hour is an
  error.

Without a `timezone`, a skipped hour is a gap with a warning, and a repeated one is an error.
"""

from collections.abc import Iterable
from datetime import UTC, datetime, timedelta, tzinfo
from zoneinfo import ZoneInfo

import numpy as np
from jaxtyping import Bool

from jaxstress.data.sensors import Column
from jaxstress.errors import InputError, warn

ZONE_REMEDY = "If the clock was changed there, name its zone with --timezone, or in a study.csv."
HOUR_S = 3600.0

# Clocks change on a quarter of an hour.
_QUARTER_S = 900
# A phone's stamps, and rows out of order, step back by less than this.
_JITTER_S = 10.0


def read_zone(text: str) -> tzinfo | None:
    """The zone written as `Europe/Paris` or `+01:00`. None for no text."""
    try:
        if text.startswith(("+", "-")):
            return datetime.strptime(text, "%z").tzinfo
        return ZoneInfo(text) if text else None
    except (ValueError, KeyError, OSError) as fault:
        raise InputError(f"{text!r} is not a time zone. Write Europe/Paris or +01:00.") from fault


def count_elapsed(
    wall_s: Column, started: datetime, zone: tzinfo | None, name: str
) -> tuple[Column, datetime]:
    """The seconds that truly passed, from those that a local clock showed since `started`.

    `started` comes back with its `fold` set.
    """
    if started.tzinfo is not None:
        return wall_s, started
    known = np.isfinite(wall_s)
    hour = started.replace(minute=0, second=0, microsecond=0)
    shown_s = wall_s[known] + (started - hour).total_seconds()
    if zone is None:
        warn_of_lost_hour(shown_s, name)
        return wall_s, started
    before_s, after_s = _look_up_offsets_s(shown_s, hour, zone)
    is_second = _find_second_pass(shown_s, before_s - after_s, name)
    offsets_s = np.where(is_second, after_s, before_s)
    if _ignores_change(shown_s, offsets_s) or (before_s < after_s).any():
        warn(
            f"{name}: its times run straight through the change of the clock in {zone}, so they "
            "are read as those of a clock that was not changed. Check the labels after the change."
        )
        return wall_s, started
    true_s = wall_s.copy()
    true_s[known] -= offsets_s - offsets_s[0]
    return true_s, started.replace(fold=int(is_second[0]))


def settle_start(started: datetime | None, zone: tzinfo | None, name: str) -> datetime | None:
    """A start from a file's header, with a warning if its hour is repeated or skipped."""
    return started and count_elapsed(np.zeros(1), started, zone, name)[1]


def warn_of_lost_hour(shown_s: Column, name: str) -> None:
    """Warn if local times in no known zone, counted from a whole hour, skip one hour."""
    skips = (np.abs(np.diff(shown_s) - HOUR_S) < 60) & (shown_s[1:] % HOUR_S < 60)
    if skips.any():
        warn(f"{name}: its times skip one hour, which is read as a gap. {ZONE_REMEDY}")


def list_instants(time: datetime, zone: tzinfo | None) -> list[datetime]:
    """The instants that a typed time may mean: two in the hour that autumn repeats."""
    if time.tzinfo is not None or zone is None:
        return [time]
    first, second = (time.replace(tzinfo=zone, fold=fold) for fold in (0, 1))
    repeated_s = _get_offset_s(first) - _get_offset_s(second)
    # The instant of the change itself goes by both names.
    just_before = (first - timedelta.resolution).replace(fold=1) if repeated_s < 0 else first
    if _get_offset_s(just_before) != _get_offset_s(first):
        raise InputError(
            f"{time} does not exist in {zone}, where the clock skips that hour. Correct it, or "
            f"write it with its offset, as {first.isoformat(' ')}."
        )
    return [first, second] if repeated_s > 0 else [first]


def measure_seconds(first: datetime, second: datetime, zone: tzinfo | None, name: str) -> float:
    """The true seconds between two date-times. One without a zone is in `zone`, or else UTC."""
    if zone is None and (first.tzinfo is None) != (second.tzinfo is None):
        warn(
            f"{name}: some times have a zone and some have none, so those are read as UTC. "
            "If they are local, give --timezone, or add a timezone column to study.csv."
        )
    first, second = (each.replace(tzinfo=each.tzinfo or zone or UTC) for each in (first, second))
    shown = second.replace(tzinfo=None) - first.replace(tzinfo=None)
    return shown.total_seconds() - _get_offset_s(second) + _get_offset_s(first)


def add_seconds(time: datetime, seconds: float, zone: tzinfo | None) -> datetime:
    """The date-time that the same clock shows after that many true seconds."""
    if not seconds:
        return time
    local = time.replace(tzinfo=time.tzinfo or zone or UTC)
    try:
        moved = local.astimezone(UTC) + timedelta(seconds=seconds)
        return moved.astimezone(local.tzinfo).replace(tzinfo=time.tzinfo)
    except OverflowError:
        raise InputError(
            f"{seconds:g} s from {time} is outside the calendar. Check the dates and offsets."
        ) from None


def in_zone(time: datetime | None, zone: tzinfo | None) -> datetime | None:
    """The same instant on the clock of `zone`. A date-time without a zone is in it already."""
    if time is None or zone is None:
        return time
    try:
        return time.astimezone(zone) if time.tzinfo else time.replace(tzinfo=zone)
    except OverflowError:
        raise InputError(f"{time} is outside the calendar in {zone}. Check the date.") from None


def iso_times(started: datetime, times_s: Iterable[float], *, precise: bool = False) -> list[str]:
    """The date-times at those seconds after `started`, on its clock, in ISO 8601.

    They have milliseconds if `started` has, or if they are to be `precise`.
    """
    digits = "milliseconds" if precise or started.microsecond else "seconds"
    return [add_seconds(started, time_s, None).isoformat(timespec=digits) for time_s in times_s]


def _get_offset_s(time: datetime) -> float:
    return (time.utcoffset() or timedelta()).total_seconds()


def _look_up_offsets_s(shown_s: Column, hour: datetime, zone: tzinfo) -> tuple[Column, Column]:
    """Each row's offset from UTC under the rule before a change, and under that after it.

    The two differ only in an hour that is skipped or repeated.
    """
    quarters, rows = np.unique(shown_s // _QUARTER_S, return_inverse=True)
    try:
        times = [hour + timedelta(seconds=_QUARTER_S * each) for each in quarters.tolist()]
    except OverflowError:
        raise InputError("its times run outside the calendar. Look for a stray one.") from None
    before_s, after_s = (
        np.array([_get_offset_s(time.replace(tzinfo=zone, fold=fold)) for time in times])
        for fold in (0, 1)
    )
    return before_s[rows], after_s[rows]


def _find_second_pass(shown_s: Column, repeated_s: Column, name: str) -> Bool[np.ndarray, " row"]:
    """The rows that were stamped after the clock was put back.

    pandas' `ambiguous="infer"` takes any shared or jittered stamp for the change, and refuses a
    recording that starts, ends or pauses in the repeated hour.
    """
    is_second = np.zeros(len(shown_s), bool)
    if not len(rows := np.flatnonzero(repeated_s > 0)):
        return is_second
    steps_s = np.diff(shown_s[rows], prepend=shown_s[rows[0]])
    if steps_s.min() < -_JITTER_S:
        is_second[rows[steps_s.argmin() :]] = True
    elif len(rows) == len(shown_s):
        warn(f"{name}: lies in an hour that happens twice, and is taken to be in the first.")
    elif rows[-1] < len(shown_s) - 1:
        # No step back, so the clock changed while nothing was recorded: in the longest pause.
        around = shown_s[max(rows[0] - 1, 0) : rows[-1] + 2]
        pause = np.diff(around).argmax() if rows[0] else 0
        is_second[rows[pause:]] = True
    return is_second


def _ignores_change(shown_s: Column, offsets_s: Column) -> bool:
    """Whether the stamps go on without a pause where the clock should have been put back."""
    steps_s = np.diff(shown_s)
    at_change_s = steps_s[np.diff(offsets_s) < 0]
    return any(0 <= step_s <= max(_JITTER_S, 2 * np.median(steps_s)) for step_s in at_change_s)
