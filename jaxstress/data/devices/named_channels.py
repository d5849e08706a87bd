"""A recording from channels that each have a name, a unit and a rate, as binary formats hold."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from datetime import datetime
from typing import NamedTuple

import numpy as np
from jaxtyping import Int, Real

from jaxstress.data.columns import clock, zones
from jaxstress.data.columns.channels import Hints, check_waveform, lay_out
from jaxstress.data.columns.names import LABEL, TAG, plain_name
from jaxstress.data.columns.presets import with_preset
from jaxstress.data.columns.units import convert
from jaxstress.data.recording import Recording
from jaxstress.data.signals import Signal, Stretch, Tag, split_stretches
from jaxstress.errors import InputError, warn

# How far a sample may be put from its time, so that runs which follow each other leave no gap.
_SLACK_S = 0.05
_LONGEST_OVERLAP_S = 2.0
_SHORT_AXES = {"ax": "acc_x", "ay": "acc_y", "az": "acc_z"}
# EDF scales even whole numbers.
_CODE_DECIMALS = 2


class Run(NamedTuple):
    """Evenly spaced samples with no pause among them."""

    values: Real[np.ndarray, " sample"]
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
    """What a file holds. Runs and tags count their seconds from `started`."""

    channels: Sequence[Channel]
    started: datetime | None = None
    tags: Sequence[Tag] = ()
    notes: Sequence[str] = ()


def read_contents(contents: Contents, subject: str, name: str, hints: Hints) -> Recording:
    """The sensors among the channels, in their kinds' units and timed from the first sample."""
    if hints.rate_hz and not hints.shared:
        warn(f"{name}: states its own rates, so the rate of {hints.rate_hz:g} Hz is ignored.")
    channels = contents.channels
    headers = [channel.header for channel in channels]
    layout = lay_out(headers, with_preset(hints, headers, _make_preset(channels, headers)))
    signals, notes = {}, [*layout.notes, *contents.notes]
    for sensor, group in layout.sensors.items():
        meaning = layout.meanings[group[0]]
        if (
            signal := _join_axes(sensor, meaning.role, [channels[index] for index in group])
        ) is None:
            warn(f"{name}: {sensor} holds no samples, so it is left out.")
            continue
        values, converted = convert(signal.values, meaning.role, meaning.unit, sensor)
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
    tags = [tag._replace(time_s=tag.time_s - first_s) for tag in tags if np.isfinite(tag.time_s)]
    if started := zones.settle_start(contents.started, hints.zone, name):
        started = zones.add_seconds(started, first_s, hints.zone)
    return Recording(subject, name, signals, stretches, tuple(notes), started, tags=tags)


def find_code_onsets(codes: Real[np.ndarray, " sample"]) -> Int[np.ndarray, " onset"]:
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


def _splice(
    sensor: str, runs: Sequence[Run], rate_hz: float, start_s: float
) -> Real[np.ndarray, " sample"]:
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
    for values, rate_hz, start_s in channel.runs:
        codes = np.round(np.nan_to_num(values))
        yield from (
            Tag(start_s + at / rate_hz, f"{codes[at]:.10g}") for at in find_code_onsets(codes)
        )


def _read_stretches(channel: Channel, first_s: float) -> list[Stretch]:
    """The spans in which a channel of labels keeps one number."""
    stretches = []
    for values, rate_hz, start_s in channel.runs:
        codes = np.round(values, _CODE_DECIMALS) + 0.0
        labels = {code: f"{code:g}" for code in np.unique(codes[np.isfinite(codes)])}
        edges_s = start_s - first_s + np.arange(len(codes) + 1) / rate_hz
        stretches += split_stretches(codes, edges_s, labels)
    return stretches
