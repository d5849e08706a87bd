"""One sensor's raw samples, from their arrival to the close of their slice."""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxstress.dsp.resample import Resampler, ResamplerState, Samples
from jaxstress.features.kind import Kind
from jaxstress.features.schema import SLICE_S
from jaxstress.features.screening import mark_implausible, resolve_marks

# A Unix time in float64 is only good to a quarter of a microsecond.
_CLOCK_S = 1e-6
# In samples. Keeps rounding from moving a sample on a slice's edge to the slice before.
_SLACK = 1e-6


class BufferState(NamedTuple):
    values: Samples
    first_s: Float[np.ndarray, ""]
    base: Int[np.ndarray, ""]
    arrived: Int[np.ndarray, ""]


class Buffer:
    """One sensor's waiting samples.

    Sample `i` is at `first_s + i / rate_hz`, and `values[0]` is sample `base`.

    It has room for a slice, the lag, and what the resampler needs from before. `arrived` samples,
    gaps included, are in. Resampling waits for the close, so a small push costs one copy.
    """

    def __init__(self, kind: Kind, rate_hz: float, lag_s: float) -> None:
        self.kind, self.rate_hz = kind, rate_hz
        self._resampler = Resampler(rate_hz, kind.rate_hz)
        self._history = len(self._resampler.init(kind.channels).recent)
        room = self._history + math.ceil((SLICE_S + lag_s) * rate_hz) + 4
        self.values = np.full((room, kind.channels), np.nan)
        self.first_s, self.base, self.arrived = math.nan, 0, 0
        self._waiting = 0, np.empty((0, kind.channels))

    @property
    def state(self) -> BufferState:
        numbers = map(np.array, (self.first_s, self.base, self.arrived))
        return BufferState(self.values.copy(), *numbers)

    @state.setter
    def state(self, state: BufferState) -> None:
        self.values, self.first_s = np.array(state.values), float(state.first_s)
        self.base, self.arrived = int(state.base), int(state.arrived)

    @property
    def started(self) -> bool:
        return not math.isnan(self.first_s)

    @property
    def end_s(self) -> float:
        """When the next sample is due, counted from the origin."""
        return self._resampler.start_s + self.arrived / self.rate_hz if self.started else -math.inf

    def align(self, origin_s: float, slices: int) -> None:
        """Count slices from `origin_s`, of which `slices` are closed."""
        if self.started:
            start_s = self.first_s - origin_s
            whole_s = round(start_s * self.rate_hz) / self.rate_hz
            start_s = whole_s if abs(start_s - whole_s) < _CLOCK_S else start_s
            self._resampler = Resampler(self.rate_hz, self.kind.rate_hz, start_s)
            self._forget_before(slices)

    def index_at(self, time_s: float) -> int:
        """The sample that is nearest to a time."""
        return round((time_s - self.first_s) * self.rate_hz)

    def mask_last(self) -> None:
        """Makes a gap of the latest sample."""
        self.values[max(self.arrived - 1 - self.base, 0) :] = np.nan

    def first_of(self, number: int) -> int:
        """The first sample of a slice."""
        return math.ceil((number * SLICE_S - self._resampler.start_s) * self.rate_hz - _SLACK)

    def covers(self, number: int) -> bool:
        return self.started and self.arrived >= self.first_of(number + 1)

    def write(self, index: int, samples: Samples) -> None:
        """Keeps the samples from `index` on. Those beyond the room wait for slices to be taken."""
        place = self.values[index - self.base :][: len(samples)]
        place[:] = samples[: len(place)]
        rest = samples[len(place) :]
        self._waiting = index + len(place), rest if len(rest) else rest.copy()

    def take(self, number: int) -> Samples | None:
        """A slice at the kind's rate, or None if it has no samples. Take the slices in order."""
        low, high = self._oldest_for(number), self.first_of(number + 1) + 1
        if not self.started or high <= 0:
            return None
        raw = mark_implausible(self.kind, self.values[max(low - self.base, 0) : high - self.base])
        if low < 0:
            raw = np.concatenate([np.full((-low, self.kind.channels), np.nan), raw])
        size, history = self.kind.slice_samples, self._history
        if self.rate_hz == self.kind.rate_hz:  # Each output is the latest input.
            start = self._resampler.start_s * self.rate_hz
            first = math.floor(number * size - start + _SLACK) - low
            resampled = raw[first : first + size]
        else:
            state = ResamplerState(raw[:history], low + history, number * size)
            resampled = self._resampler.step(state, raw[history:])[1][:size]
        samples = resolve_marks(self.kind, resampled)
        self._forget_before(number + 1)
        self.write(*self._waiting)
        return samples

    def _oldest_for(self, number: int) -> int:
        return self.first_of(number) - 1 - self._history

    def _forget_before(self, number: int) -> None:
        base = max(self._oldest_for(number), 0)
        kept = self.values[base - self.base :]
        self.values[: len(kept)] = kept
        self.values[len(kept) :] = np.nan
        self.base = base
