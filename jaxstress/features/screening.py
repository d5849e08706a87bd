"""Implausible samples are gaps, which still tell whether they were too low or too high.

A conductance of zero shows a band that is off, and a temperature of 90 shows another unit. So in a
slice, -inf is a sample that was too low, and inf one that was too high. Resampling would smear such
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


def find_gaps(kind: Kind, samples: Samples) -> Masked:
    """Mark a slice's samples that are plausible in every channel, and put zeros for the others."""
    valid = _is_plausible(kind, samples).all(-1, keepdims=True)
    return Masked(jnp.where(valid, samples, 0), valid)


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
    """Put an infinity for each resampled value that a mark has spoilt.

    Any other value is made of plausible samples, so it stays in range though a filter overshoots.
    """
    if _is_plausible(kind, values).all():
        return values.copy()
    is_spoilt = abs(values) > _SPOILT
    return np.where(is_spoilt, np.copysign(np.inf, values), values.clip(*kind.plausible))


def _is_plausible(kind: Kind, values: AnyArray) -> AnyArray:
    low, high = kind.plausible
    return (values >= low) & (values <= high)
