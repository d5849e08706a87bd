"""From what LSL streams deliver to a sensor's samples: in its unit, evenly spaced, on one clock."""

import time
import warnings
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxstress.data.columns import clock
from jaxstress.data.columns.units import convert, judged_unit, tidy_unit
from jaxstress.data.recording import Signal
from jaxstress.data.sensors import SENSOR_TYPES
from jaxstress.dsp.resample import Samples
from jaxstress.errors import InputError, warn
from jaxstress.live.lsl_names import AXES, Channels
from jaxstress.live.timeline import TRUSTED_S

# A stream that starts further than this from LSL's clock is stamped by another.
FAR_S = 600.0
_SAME_CLOCK_S = 5.0
_UNIX_TIME_S = 1e9
_JUDGED_OVER_S = 10.0
_AXES_WAIT_S = 60.0
# Chained beats that fall further behind their stamps have lost one, and would miss their slice.
_BEAT_SLACK_S = 1.5
_BEAT_SILENCE_S = 10.0

Times = Float[np.ndarray, " sample"]


class Chunk(NamedTuple):
    times_s: Times
    values: Samples

    def then(self, later: "Chunk") -> "Chunk":
        return Chunk(np.r_[self.times_s, later.times_s], np.r_[self.values, later.values])

    def between(self, low_s: float, high_s: float = np.inf) -> "Chunk":
        kept = (low_s < self.times_s) & (self.times_s <= high_s)
        return Chunk(self.times_s[kept], self.values[kept])


_EMPTY = Chunk(np.empty(0), np.empty((0, 1)))


@dataclass
class Clocks:
    """Moves streams onto LSL's clock. Those of one host in Unix time all move alike."""

    now_s: Callable[[], float]
    _unix_s: dict[str, float] = field(default_factory=dict)

    def shift_s(self, stamps_s: Times, correction_s: float, host: str) -> float:
        """What to add to a stream's stamps, from its first ones. Zero if it is on LSL's clock."""
        now_s, first_s, last_s = self.now_s(), float(stamps_s[0]), float(stamps_s[-1])
        if abs(first_s + correction_s - now_s) < FAR_S:
            return 0.0
        if first_s < _UNIX_TIME_S:
            return now_s - last_s
        if not abs(first_s + self._unix_s.get(host, np.inf) - now_s) < FAR_S:
            is_in_step = abs(first_s - (wall_s := time.time())) < _SAME_CLOCK_S
            self._unix_s[host] = now_s - (wall_s if is_in_step else last_s)
        return self._unix_s[host]


class Feed:
    """One sensor's chunks to runs of samples. With no regular rate, they are beat intervals."""

    def __init__(self, name: str, channels: Channels, rate_hz: float, jitter_s: float) -> None:
        self.rate_hz = rate_hz or clock.INTERVAL_RATE_HZ
        self._name, self._kind, self._unit = name, channels.kind, channels.unit
        self._is_regular, self._jitter_s = bool(rate_hz), jitter_s
        self._first = np.empty((0, SENSOR_TYPES[self._kind].channels))
        self._is_judged = bool(SENSOR_TYPES[self._kind].sizes) and not channels.unit
        self._is_checked = False
        self._axes, self._are_in_step = dict.fromkeys(AXES, _EMPTY), False
        self._beat, self._next_s = _EMPTY, -np.inf

    def take(self, chunk: Chunk, axis: str = "") -> list[Signal]:
        """The runs that a chunk completes. With `axis`, it holds only that one."""
        times_s, values = self._with_other_axes(chunk, axis) if axis else chunk
        if not self._is_regular:  # Some senders fill a packet that has no beat with 0 or -1.
            times_s, values = times_s[values[:, 0] > 0], values[values[:, 0] > 0]
        if not len(times_s):
            return []
        values = self._in_own_unit(values)
        if not self._is_regular:
            beats = zip(times_s, values[:, 0], strict=True)
            return [run for beat in beats if np.isfinite(beat[1]) for run in self._up_to(*beat)]
        # A burst may share one stamp, so the sample that waited least times its run.
        steps_s, step_s = np.diff(times_s), 1 / self.rate_hz
        slack_s = max(self._jitter_s, step_s / 2)
        breaks = np.flatnonzero((steps_s > step_s + slack_s) | (steps_s < -slack_s)) + 1
        return [
            Signal(self._kind, run, self.rate_hz, min(at_s - step_s * np.arange(len(run))))
            for run, at_s in zip(np.split(values, breaks), np.split(times_s, breaks), strict=True)
        ]

    def _in_own_unit(self, values: Samples) -> Samples:
        """An unstated unit is judged from all of the first seconds. Doubts are voiced once."""
        if self._is_judged:
            self._first = np.r_[self._first, values[values.any(axis=1)]]
            own = tidy_unit(SENSOR_TYPES[self._kind].unit)
            self._unit = judged_unit(self._first, self._kind) or self._unit or own
            self._is_judged = len(self._first) < _JUDGED_OVER_S * self.rate_hz
        with warnings.catch_warnings(action="ignore" if self._is_checked else None):
            self._is_checked = True
            try:
                return convert(values, self._kind, self._unit, self._name)[0]
            except InputError as fault:
                warn(str(fault))
                return np.full_like(values, np.nan)

    def _with_other_axes(self, chunk: Chunk, axis: str) -> Chunk:
        """The samples that all three axes have reached, at the times of the first."""
        # A stamp beyond the latest is wrong, and the other axes would never reach it.
        near_s = chunk.times_s[-1] - _AXES_WAIT_S, chunk.times_s[-1] + TRUSTED_S
        self._axes[axis] = self._axes[axis].then(chunk).between(*near_s)
        axes, reach_s = list(self._axes.values()), 0.5 / self.rate_hz
        if not all(len(each.times_s) for each in axes):
            return _EMPTY
        # Once the axes are in step, stamps that only jitter do not part them.
        slack_s = max(self._jitter_s, reach_s) if self._are_in_step else reach_s
        if np.ptp(starts_s := [each.times_s[0] for each in axes]) > slack_s:
            axes = [each.between(max(starts_s) - reach_s) for each in axes]
        count = min(len(each.times_s) for each in axes)
        apart_s = np.ptp([each.times_s[:count] for each in axes], axis=0)
        count = int(np.r_[apart_s > max(self._jitter_s, reach_s), True].argmax())
        self._are_in_step = count > 0
        rest = [Chunk(each.times_s[count:], each.values[count:]) for each in axes]
        self._axes = dict(zip(AXES, rest, strict=True))
        return Chunk(axes[0].times_s[:count], np.hstack([each.values[:count] for each in axes]))

    def _up_to(self, stamp_s: float, interval_s: float) -> list[Signal]:
        """The held intervals from the last beat to this one."""
        if stamp_s < self._next_s - TRUSTED_S:  # This stamp or the one before is wrong.
            self._beat, self._next_s = _EMPTY, -np.inf
        beats = self._beat.then(Chunk(np.array([stamp_s]), np.array([[interval_s]])))
        beats_s = clock.chain_beats(beats.times_s, beats.values[:, 0], _BEAT_SLACK_S)
        self._beat = Chunk(beats_s[-1:], beats.values[-1:])
        if beats_s[-1] - self._next_s > _BEAT_SILENCE_S:
            self._next_s = beats_s[-1]
        if beats_s[-1] < self._next_s:
            return []
        held = clock.hold_intervals(beats_s - self._next_s, beats.values)
        run = Signal(self._kind, held, self.rate_hz, float(self._next_s))
        self._next_s = run.end_s
        return [run]
