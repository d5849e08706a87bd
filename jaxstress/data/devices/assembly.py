"""One recording on one clock, assembled from a file's named channels or from several devices.

In a `study.csv`, write the devices' paths with ` + ` between them. Each keeps its rates, and they
are aligned by their clocks, or by times of day. Drift between clocks is not corrected. A file with
no clock starts with the first file. `ecg.csv + eda.csv@12.5` starts the second 12.5 s after the
first, whatever their clocks say. `rate` can be one for each file, as `256 + 4`.
"""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from datetime import datetime, tzinfo
from typing import NamedTuple

import numpy as np
from jaxtyping import Int, Real

from jaxstress.data.columns import clock, units, zones
from jaxstress.data.columns.channels import Hints, check_waveform, lay_out, with_preset
from jaxstress.data.columns.names import LABEL, TAG, find_free_name, plain_name
from jaxstress.data.recording import Recording, Signal, Stretch, Tag, split_stretches
from jaxstress.errors import InputError, warn

# Stands in for a pause of unknown length. It is as long as a feature looks back by default.
UNKNOWN_PAUSE_S = 60.0
# How far a sample may be put from its time, so that runs which follow each other leave no gap.
_SLACK_S = 0.05
_LONGEST_OVERLAP_S = 2.0
_SHORT_AXES = {"ax": "acc_x", "ay": "acc_y", "az": "acc_z"}
# EDF scales even whole numbers.
_CODE_DECIMALS = 2
_DAY_S = 86_400
# Time columns that begin this close begin together.
_TOGETHER_S = 1.0

Samples = Real[np.ndarray, " sample"]


class Run(NamedTuple):
    """Evenly spaced samples with no pause among them."""

    values: Samples
    rate_hz: float
    start_s: float = 0.0


class Channel(NamedTuple):
    """A named series of samples. `means` is its `--columns` target, if the format knows it."""

    label: str
    unit: str
    runs: Sequence[Run]
    means: str = ""

    @property
    def header(self) -> str:
        return f"{self.label} [{self.unit}]".removesuffix(" []")


class Contents(NamedTuple):
    """What a file holds. Runs and tags count their seconds from `started`.

    `untimed_s` are the times at which a pause of unknown length begins.
    """

    channels: Sequence[Channel]
    started: datetime | None = None
    tags: Sequence[Tag] = ()
    untimed_s: Sequence[float] = ()


def read_contents(contents: Contents, subject: str, name: str, hints: Hints) -> Recording:
    """The sensors among the channels, in their kinds' units and timed from the first sample."""
    if hints.rate_hz and not hints.shared:
        warn(f"{name}: states its own rates, so the rate of {hints.rate_hz:g} Hz is ignored.")
    channels = contents.channels
    headers = [channel.header for channel in channels]
    layout = lay_out(headers, with_preset(hints, headers, _make_preset(channels, headers)))
    signals, notes = {}, list(layout.notes)
    for sensor, group in layout.sensors.items():
        meaning = layout.meanings[group[0]]
        axes = [channels[index] for index in group]
        if not (signal := _join_axes(sensor, meaning.role, axes)):
            warn(f"{name}: {sensor} holds no samples, so it is left out.")
            continue
        span_s = signal.end_s - signal.start_s
        values, converted = units.convert(signal.values, meaning.role, meaning.unit, sensor, span_s)
        signals[sensor] = replace(signal, values=values)
        check_waveform(sensor, signals[sensor])
        notes += converted
    first_s = min((signal.start_s for signal in signals.values()), default=0.0)
    signals = {key: replace(each, start_s=each.start_s - first_s) for key, each in signals.items()}
    if any(a.start_s > b.end_s for a in signals.values() for b in signals.values()):
        warn(f"{name}: one sensor starts after another has ended. Check their clocks.")
    labels = layout.with_role(LABEL)
    stretches = _read_stretches(channels[labels[0]], first_s) if labels else []
    tags = list(contents.tags)
    for index in layout.with_role(TAG):
        if layout.meanings[index].is_mapped or _holds_codes(channels[index]):
            tags += _read_triggers(channels[index])
        else:
            notes.append(f"{headers[index]} is ignored, as it holds no whole numbers.")
    # Only a tag can place a label after such a pause.
    tags = tags or [Tag(at_s + UNKNOWN_PAUSE_S, "new segment") for at_s in contents.untimed_s]
    tags = [tag._replace(time_s=tag.time_s - first_s) for tag in tags if np.isfinite(tag.time_s)]
    untimed_s = tuple(at_s - first_s for at_s in contents.untimed_s)
    notes += [f"The gap from {at_s:g} s is a pause of unknown length." for at_s in untimed_s]
    if started := zones.settle_start(contents.started, hints.zone, name):
        started = zones.add_seconds(started, first_s, hints.zone)
    return Recording(
        subject, name, signals, stretches, tuple(notes), started, tags=tags, untimed_s=untimed_s
    )


def find_code_onsets(codes: Samples) -> Int[np.ndarray, " onset"]:
    """The samples at which a trigger channel changes to a code other than 0."""
    return np.flatnonzero((codes[1:] != codes[:-1]) & (codes[1:] != 0)) + 1


def _make_preset(channels: Sequence[Channel], headers: Sequence[str]) -> dict[str, str]:
    names = dict(zip(map(plain_name, headers), headers, strict=True))
    axes = {names[name]: to for name, to in _SHORT_AXES.items() if names.keys() >= {*_SHORT_AXES}}
    pairs = zip(headers, channels, strict=True)
    return axes | {header: channel.means for header, channel in pairs if channel.means}


def _join_axes(sensor: str, kind: str, axes: Sequence[Channel]) -> Signal | None:
    filled = [[run for run in axis.runs if len(run.values)] for axis in axes]
    if not all(filled):
        return None
    if not all(0 < run.rate_hz < np.inf > abs(run.start_s) for runs in filled for run in runs):
        raise InputError(f"{sensor} has no valid rate or start. Export the file again.")
    rate_hz, *others_hz = map(_pick_rate_hz, filled)
    if not np.allclose(others_hz, rate_hz, rtol=0.01):
        raise InputError(f"the axes of {sensor} differ in rate. Map them to ignore.")
    start_s = min(run.start_s for runs in filled for run in runs)
    columns = [_splice(sensor, runs, rate_hz, start_s) for runs in filled]
    values = np.full((max(map(len, columns)), len(columns)), np.nan)
    for axis, column in enumerate(columns):
        values[: len(column), axis] = column
    values[np.isinf(values)] = np.nan
    return Signal(kind, values, rate_hz, float(start_s))


def _pick_rate_hz(runs: Iterable[Run]) -> float:
    """The rate of the middle sample, so that most samples stay as they are."""
    ordered = sorted(runs, key=lambda run: run.rate_hz)
    counts = np.cumsum([len(run.values) for run in ordered])
    return float(ordered[np.searchsorted(counts, counts[-1] / 2)].rate_hz)


def _splice(sensor: str, runs: Sequence[Run], rate_hz: float, start_s: float) -> Samples:
    """The runs on one grid from `start_s`, with NaN between them. A copy of a run counts once."""
    if len(runs) == 1 and runs[0][1:] == (rate_hz, start_s):
        return runs[0].values
    span_s = max(run.start_s + len(run.values) / run.rate_hz for run in runs) - start_s
    clock.check_length(span_s, rate_hz, sum(len(run.values) for run in runs))
    slack = max(0.5, _SLACK_S * rate_hz)
    grid, end = np.full(round(span_s * rate_hz + 2 * slack) + 2, np.nan), 0
    for values, own_hz, own_s in sorted(runs, key=lambda run: run.start_s):
        if abs((length := len(values) * rate_hz / own_hz) - len(values)) > slack:
            values = values[(np.arange(int(length)) * own_hz / rate_hz).astype(int)]
        exact = (own_s - start_s) * rate_hz
        first = end if abs(exact - end) <= slack else round(exact)
        shared = grid[first:end][: len(values)]
        is_copy = np.array_equal(shared, values[: len(shared)], equal_nan=True)
        if len(shared) > max(2, _LONGEST_OVERLAP_S * rate_hz) and not is_copy:
            raise InputError(
                f"{sensor} has two sets of samples for the time from {own_s - start_s:,.0f} s on. "
                "Keep the files of each device and session apart."
            )
        grid[first : first + len(values)] = values
        end = max(end, first + len(values))
    return grid[:end]


def _holds_codes(channel: Channel) -> bool:
    return not any((np.round(run.values, _CODE_DECIMALS) % 1 > 0).any() for run in channel.runs)


def _read_triggers(channel: Channel) -> Iterator[Tag]:
    """A tag where the code changes, which may be across a pause."""
    last = np.empty(0)
    for values, rate_hz, start_s in channel.runs:
        codes = np.r_[last, np.round(np.nan_to_num(values))]
        for at in find_code_onsets(codes):
            yield Tag(start_s + (at - len(last)) / rate_hz, f"{codes[at]:.10g}")
        last = codes[-1:]


def _read_stretches(channel: Channel, first_s: float) -> list[Stretch]:
    """The spans in which a channel of labels keeps one number."""
    stretches = []
    for values, rate_hz, start_s in channel.runs:
        codes = np.round(values, _CODE_DECIMALS) + 0.0
        labels = {code: f"{code:g}" for code in np.unique(codes[np.isfinite(codes)])}
        edges_s = start_s - first_s + np.arange(len(codes) + 1) / rate_hz
        stretches += split_stretches(codes, edges_s, labels)
    return stretches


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
    if paused := [part.name for part in parts if part.untimed_s]:
        raise InputError(
            f"{paused[0]} has a pause of unknown length, so no other file can be aligned with it. "
            "Save each of its segments as a file."
        )
    notes = [f"{part.name}: {note}" for part in parts for note in part.notes]
    starts_s = [0.0]
    first_started = parts[0].started
    for part, offset_s in zip(parts[1:], offsets_s[1:], strict=True):
        if offset_s is None and first_started and part.started:
            offset_s = zones.measure_seconds(first_started, part.started, zone, name)
        elif offset_s is None:
            offset_s = _compare_stamps(parts[0], part, name, zone, share_count)
        if offset_s is None:
            notes.append(f"{part.name} is taken to start with {parts[0].name}: one has no clock.")
        starts_s.append(offset_s or 0.0)
        if first_started is None and part.started:
            first_started = zones.add_seconds(part.started, -starts_s[-1], zone)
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
    started = zones.add_seconds(first_started, first_s, zone) if first_started else None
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
    overlaps = -part.duration_s < offset_s < first.duration_s
    if is_shared and overlaps:
        return offset_s
    # Counts that do not overlap are each device's own, and tell nothing.
    if abs(offset_s) > _TOGETHER_S and (is_shared or overlaps):
        raise InputError(
            f"the times of {part.name} begin {offset_s:g} s from those of {first.name}. In a "
            "study.csv, write FILE@SECONDS for its offset, or FILE@0 if they start together."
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
