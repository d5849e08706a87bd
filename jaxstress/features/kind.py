"""A kind of sensor: what it provides, its history of slices, and the screening of its samples.

Implausible samples are gaps, which still tell their side: a conductance of zero shows a band that
is off, and a temperature of 90 another unit. So in a slice, -inf is a sample that was too low, and
inf one too high. They pass through resampling as huge marks, which spoil each output they touch.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from enum import Enum, auto
from types import MappingProxyType
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxstress.dsp.masked import Masked
from jaxstress.features.gaps import Gaps, Need
from jaxstress.features.schema import SLICE_S

Samples = Float[Array, "sample channel"]
Valid = Bool[Array, " sample"]
Recent = Bool[Array, " slice"]
HostSamples = Float[np.ndarray, "*slice sample channel"]
AnyArray = TypeVar("AnyArray", np.ndarray, Array)
Tree = TypeVar("Tree")

MARK = 1e36
# No kind has plausible values this large.
_SPOILT = 1e13


class Over(Enum):
    """How a measure is taken over a whole condition, which may come in several spans."""

    ALL = auto()  # once, from all its samples or events
    MINUTE = auto()  # as `ALL`, for a total, which is then given per minute
    SPAN = auto()  # the mean over spans, since the step between two is no trend
    LONG_SPAN = auto()  # the same over spans of a minute or more, for a spectrum
    WINDOW = auto()  # the mean over the look-backs that fit in a span


class Measure(NamedTuple):
    """A quantity that becomes one feature for each of its look-backs, taken from `LOOK_BACKS_S`.

    It is missing where gaps leave less than it `needs`. One whose only look-back is a slice is
    taken `over` a condition as the mean of its slices.
    """

    name: str
    unit: str
    look_backs_s: tuple[int, ...]
    log_scale: float | None = None
    needs_baseline: bool = False
    needs: Need = Need()
    over: Over = Over.ALL


class Observation(NamedTuple):
    """What one slice adds.

    `record` is any pytree of arrays, which joins the history. All zeros must mean "nothing seen".
    `usable` says whether the sensor counts as present.
    `events` are those confirmed in this slice, in seconds from its start; they may be negative.
    `signs` are the few numbers that a slice's state is judged by, whatever its features are.
    """

    record: Any
    usable: Bool[Array, ""]
    events: Mapping[str, Masked]
    signs: Mapping[str, Array] = MappingProxyType({})


@dataclass(frozen=True, eq=False)
class Spec:
    """The facts of one kind of sensor: the `SPEC` of the module that has its name.

    Signals of at least `min_rate_hz` are resampled to `rate_hz`, and samples outside `plausible`
    become gaps. With a `helper`, `observe` also gets the `Masked` slice of the sensor of that kind
    at the same site. Where there is none, that slice is a gap.

    Over a condition, a sensor that gives none of its `vital` measures gives none at all. Where a
    sample tells of the time before it, `inherited(values, rate_hz)` counts those at the start of a
    cut signal that tell of the time before the cut.
    """

    rate_hz: int
    min_rate_hz: float
    plausible: tuple[float, float]
    channels: int = 1
    helper: str = ""
    signs: tuple[str, ...] = ()
    of_quality: tuple[str, ...] = ()  # the measures that describe the signal, and not the body
    vital: tuple[str, ...] = ()
    inherited: Callable[[Float[np.ndarray, "sample channel"], float], int] | None = None

    @property
    def all_signs(self) -> tuple[str, ...]:
        """The `signs`, and the shares of a slice's samples that are valid, too low and too high."""
        return ("valid", *self.signs, "low", "high")

    @property
    def slice_samples(self) -> int:
        return round(self.rate_hz * SLICE_S)

    @property
    def slice_shape(self) -> tuple[int, int]:
        return self.slice_samples, self.channels

    @property
    def gap(self) -> Float[Any, "sample channel"]:
        """A slice without a sample."""
        return np.full(self.slice_shape, np.nan, np.float32)


@dataclass(frozen=True, eq=False, kw_only=True)
class Kind(Spec):
    """One kind of sensor: its `Spec`, with the `MEASURES` and the functions of its module.

    `observe(state, samples, valid)` takes one slice through the filters and detectors, whose state
    starts as `init()`. `measure(history, recent, gaps)` gets the last records stacked, oldest
    first, and gives every measure over the slices that `recent` marks.
    """

    name: str
    measures: tuple[Measure, ...]
    init: Callable[[], Any]
    observe: Callable[..., tuple[Any, Observation]]
    measure: Callable[[Any, Recent, Gaps], Mapping[str, Masked]]


def remember(history: Tree, record: Tree) -> Tree:
    """Drop the oldest slice of the history, and append the record."""
    return jax.tree.map(lambda old, new: jnp.concatenate([old[1:], new[None]]), history, record)


def within(valid: Bool[Array, "slice entry"], recent: Recent) -> Bool[Array, " slice*entry"]:
    """Which entries of a flattened history are valid and inside the look-back."""
    return (valid & recent[:, None]).ravel()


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
