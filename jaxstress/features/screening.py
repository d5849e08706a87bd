"""Implausible samples are gaps, which still tell whether they were too low or too high.

A conductance of zero shows a band that is off, and a temperature of 90 shows another unit. So in a
resampled slice, their NaNs have bits of their own, as R's NA does. Resampling would smear such
samples, so they pass through it as huge marks, which spoil every output that they touch.
"""

from typing import TypeVar

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxstress.dsp.masked import Masked
from jaxstress.features.kind import Kind, Samples

HostSamples = Float[np.ndarray, "*slice sample channel"]
AnyArray = TypeVar("AnyArray", np.ndarray, Array)

MARK = 1e36
# No kind has plausible values this large.
_SPOILT = 1e13
# The bits of the NaNs for too low and too high. Copies keep them, and so does float64.
_SIDES = np.array([0x7FE00000, 0x7FD00000], np.uint32)


def find_gaps(kind: Kind, samples: Samples) -> Masked:
    """Mark a slice's samples that are plausible in every channel, and put zeros for the others."""
    valid = _is_plausible(kind, samples).all(-1, keepdims=True)
    return Masked(jnp.where(valid, samples, 0), valid)


def share_outside(kind: Kind, samples: Samples) -> tuple[Float[Array, ""], Float[Array, ""]]:
    """Give the shares of a slice that are too low and too high, whether raw or resampled."""
    bits, (low, high) = samples.view(jnp.uint32), kind.plausible
    below, above = (samples < low) | (bits == _SIDES[0]), (samples > high) | (bits == _SIDES[1])
    return below.mean(dtype=jnp.float32), above.mean(dtype=jnp.float32)


def screen(kind: Kind, values: AnyArray) -> AnyArray:
    """Put NaN for the implausible samples, in NumPy or JAX."""
    return values.__array_namespace__().where(_is_plausible(kind, values), values, np.nan)


def mark_implausible(kind: Kind, values: HostSamples) -> HostSamples:
    """Put marks for a signal's implausible samples, before resampling. Infinity is a plain gap."""
    if (inside := _is_plausible(kind, values)).all():
        return values
    marks = np.where(values < kind.plausible[0], -MARK, MARK)
    return np.where(inside, values, np.where(np.isfinite(values), marks, np.nan))


def resolve_marks(kind: Kind, values: HostSamples) -> HostSamples:
    """Turn resampled values into float32, with its side's NaN for each that a mark has spoilt.

    Any other value is made of plausible samples, so it stays in range though a filter overshoots.
    """
    if _is_plausible(kind, values).all():
        return values.astype(np.float32)
    gaps, sound = _SIDES.view(np.float32)[(values > 0) * 1], values.clip(*kind.plausible)
    return np.where(abs(values) > _SPOILT, gaps, sound.astype(np.float32))


def _is_plausible(kind: Kind, values: AnyArray) -> AnyArray:
    low, high = kind.plausible
    return (values >= low) & (values <= high)
