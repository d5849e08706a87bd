"""Where a signal had gaps, and how much of a look-back they leave to measure on.

A gap hides more than its own length: a beat, a breath or a skin response is seen only if the
signal is unbroken all through it. The time before a sensor's first sample is no gap.

NaN and implausible samples are gaps, and filters resume at the level of the first sample after one.
A sensor is absent from a slice of which less than half is valid, and all its features are then
missing. A sensor that is absent throughout gives a warning.

Each count and sum is divided by the share of its events that the gaps let through. It is missing if
that is under 40%, or for `peak_rate` and `fall_rate` under 20%. Some other measures need a share of
the valid time to come well after any gap, and are missing without that.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxstress.dsp import masked
from jaxstress.dsp.masked import Masked
from jaxstress.features.schema import SLICE_S

MAX_TICKS = 120
_NOT_STARTED, _NEVER_BROKEN_S = -1.0, 1000.0


class Need(NamedTuple):
    """A measure's need that `share` of the valid time comes `span_s` or more after the last gap."""

    span_s: float = 0.0
    share: float = 0.0


# The rhythm of the gaps themselves would show in a spectrum of slow waves.
FEW_GAPS = Need(15.0, 0.6)
# A filter of slow waves takes seconds to settle after each gap.
SETTLED = Need(3.0, 0.6)


class Gaps(NamedTuple):
    """The time since the last gap, at evenly spaced ticks of the slices in the history."""

    unbroken_s: Float[Array, "slice tick"]

    @classmethod
    def init(cls, slices: int, slice_samples: int) -> "Gaps":
        ticks = max(n for n in range(1, MAX_TICKS + 1) if slice_samples % n == 0)
        return cls(jnp.full((slices, ticks), _NOT_STARTED, jnp.float32))

    def after(self, valid: Bool[Array, " sample"]) -> "Gaps":
        """Drop the oldest slice, and append one with these valid samples."""
        last_s, ticks = self.unbroken_s[-1, -1], self.unbroken_s.shape[1]
        number, step_s = np.arange(1, len(valid) + 1, dtype=np.float32), SLICE_S / len(valid)
        started = (last_s >= 0) | (number >= jnp.where(valid, number, jnp.inf).min())
        in_tick = jnp.where(started & ~valid, number, 0).reshape(ticks, -1).max(1)
        latest = jnp.where(np.tri(ticks, dtype=bool), in_tick, 0).max(1)
        carried_s = jnp.where(last_s >= 0, jnp.minimum(last_s, _NEVER_BROKEN_S), _NEVER_BROKEN_S)
        ends = slice(len(valid) // ticks - 1, None, len(valid) // ticks)
        unbroken_s = step_s * (number[ends] - latest) + jnp.where(latest > 0, 0, carried_s)
        newest = jnp.where(started[ends], unbroken_s, _NOT_STARTED)
        return Gaps(jnp.vstack([self.unbroken_s[1:], newest]))

    def until(self, end_s: float) -> "Gaps":
        """Count the time after a signal's end, in seconds from the oldest slice, as no gap."""
        slices, ticks = self.unbroken_s.shape
        ends_s = SLICE_S * np.arange(1, slices * ticks + 1).reshape(slices, ticks) / ticks
        xp = self.unbroken_s.__array_namespace__()
        return Gaps(xp.where(ends_s > end_s + 1e-6, _NOT_STARTED, self.unbroken_s))

    @property
    def untouched(self) -> Bool[Array, " slice"]:
        """The slices without a gap."""
        return (self.unbroken_s[:, -1] >= SLICE_S) | (self.unbroken_s[:, -1] < 0)

    def share_of_time(self, span_s: Array | float, slices: Bool[Array, " slice"]) -> Array:
        """Of events that last `span_s` and end in those slices, the share that no gap touches."""
        return self._share(span_s, (self.unbroken_s >= 0) & slices[:, None])

    def share_of_signal(self, span_s: Array | float, slices: Bool[Array, " slice"]) -> Array:
        """As `share_of_time`, of the events that end at a valid sample."""
        return self._share(span_s, (self.unbroken_s > 0) & slices[:, None])

    def _share(self, span_s: Array | float, ticks: Bool[Array, "slice tick"]) -> Float[Array, ""]:
        touched = (ticks & (self.unbroken_s <= span_s)).sum(dtype=jnp.float32)
        return 1 - masked.ratio(touched, ticks.sum(dtype=jnp.float32))


def extrapolate(count: Masked, seen_share: Array, least: float = 0.4) -> Masked:
    """Scale a count or a sum up to what it would be without gaps, from the share that was seen.

    Below the `least` share, it would rest on too few events, and is missing.
    """
    return Masked(masked.ratio(count.value, seen_share), count.valid & (seen_share >= least))
