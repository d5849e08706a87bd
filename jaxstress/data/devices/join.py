"""Several devices' recordings joined on one clock.

In a `study.csv`, write their paths with ` + ` between them. Each keeps its rates, and they are
aligned by their clocks, or by times of day. Drift between clocks is not corrected. A file with no
clock starts with the first file. `ecg.csv + eda.csv@12.5` starts the second 12.5 s after the first,
whatever their clocks say. `rate` can be one for each file, as `256 + 4`.
"""

from collections.abc import Sequence
from dataclasses import replace
from datetime import tzinfo

from jaxstress.data.columns import zones
from jaxstress.data.columns.channels import find_free_name
from jaxstress.data.recording import Recording
from jaxstress.data.signals import Signal, Tag
from jaxstress.errors import InputError, warn

_DAY_S = 86_400
# Time columns that begin this close begin together.
_TOGETHER_S = 1.0


def join(
    parts: Sequence[Recording],
    offsets_s: Sequence[float | None],
    name: str,
    zone: tzinfo | None,
    *,
    share_count: bool = False,
) -> Recording:
    """Align devices by their offsets from the first, or else by their clocks.

    With `share_count`, time columns that count seconds have one zero, as those of one file do.
    """
    if len(parts) == 1:
        return parts[0]
    notes = [f"{part.name}: {note}" for part in parts for note in part.notes]
    starts_s = [0.0]
    clock = parts[0].started
    for part, offset_s in zip(parts[1:], offsets_s[1:], strict=True):
        if offset_s is None and clock and part.started:
            offset_s = zones.measure_seconds(clock, part.started, zone, name)
        elif offset_s is None:
            offset_s = _compare_stamps(parts[0], part, name, zone, share_count)
        if offset_s is None:
            notes.append(f"{part.name} is taken to start with {parts[0].name}: one has no clock.")
        starts_s.append(offset_s or 0.0)
        if clock is None and part.started:
            clock = zones.add_seconds(part.started, -starts_s[-1], zone)
    _check_overlap(parts, starts_s)
    first_s = min(starts_s)
    signals: dict[str, Signal] = {}
    tags: list[Tag] = []
    for part, start_s in zip(parts, starts_s, strict=True):
        for sensor, signal in part.signals.items():
            if (free := find_free_name(sensor, signals)) != sensor:
                notes.append(f"{part.name}: {sensor} is named {free}, as that name is taken.")
            signals[free] = replace(signal, start_s=signal.start_s + start_s - first_s)
        tags += [tag._replace(time_s=tag.time_s + start_s - first_s) for tag in part.tags]
    started = zones.add_seconds(clock, first_s, zone) if clock else None
    return Recording(name, name, signals, (), tuple(notes), started, tags=tags)


def _compare_stamps(
    first: Recording, part: Recording, name: str, zone: tzinfo | None, share_count: bool
) -> float | None:
    """The seconds from one start to another, if their times tell although one has no dates."""
    first_s, part_s = _find_time_of_day_s(first, zone), _find_time_of_day_s(part, zone)
    if first_s is not None and part_s is not None:
        offset_s, is_shared = (part_s - first_s + _DAY_S / 2) % _DAY_S - _DAY_S / 2, True
        if zone is None and any(each.started and each.started.tzinfo for each in (first, part)):
            warn(
                f"{name}: times of day are read in the zone of the other file, which is often UTC. "
                "If they are local, give --timezone, or add a timezone column to study.csv."
            )
    elif first.first_stamp and part.first_stamp:
        offset_s, is_shared = part.first_stamp.time_s - first.first_stamp.time_s, share_count
    else:
        return None
    if is_shared and -part.duration_s < offset_s < first.duration_s:
        return offset_s
    if abs(offset_s) > _TOGETHER_S:
        warn(
            f"{name}: the times of {part.name} begin {offset_s:g} s from those of {first.name}, "
            "but both are taken to start together. In a study.csv, FILE@SECONDS gives the offset."
        )
    return None


def _find_time_of_day_s(part: Recording, zone: tzinfo | None) -> float | None:
    """The seconds since midnight at its start. A column that begins at 0:00:00 is a stopwatch."""
    if shown := zones.in_zone(part.started, zone):
        return (shown - shown.replace(hour=0, minute=0, second=0, microsecond=0)).total_seconds()
    stamp = part.first_stamp
    return stamp.time_s if stamp and stamp.is_time_of_day and stamp.time_s > _TOGETHER_S else None


def _check_overlap(parts: Sequence[Recording], starts_s: Sequence[float]) -> None:
    ordered = sorted(zip(starts_s, parts, strict=True), key=lambda pair: pair[0])
    end_s = ordered[0][0]
    for start_s, part in ordered:
        if start_s > end_s:
            raise InputError(
                f"{part.name} starts {start_s - end_s:,.0f} s after {ordered[0][1].name} has "
                "ended. Check that they come from one session, and the time zones of their clocks."
            )
        end_s = max(end_s, start_s + part.duration_s)
