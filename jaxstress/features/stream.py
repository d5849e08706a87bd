"""One sensor's features as `init` and `step`, a slice at a time: the same offline and live.

A row uses no sample later than its slice, so cutting a recording short changes no earlier row. The
filters and features are those of Tables 4.1 and 4.2 of Powell (2024), run causally, with a few
additions. Near a recording's start, and around gaps, a feature uses the part of its look-back that
exists. Filters remember a little more than the look-back. Standard deviations divide by the count.

EDA, temperature and acceleration are measured alike at the chest and at the wrist, so that a
feature means the same at both. Powell smooths the chest's at 700 Hz instead, with Savitzky–Golay
filters of 11 samples (31 for acceleration) and a 5 Hz low-pass for EDA. Here the resampler's
low-pass, at 1.8 Hz or for acceleration 14.4 Hz, takes their place. It is narrower, so levels agree,
while spreads and extremes leave out faster noise.
"""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxstress.dsp.masked import Masked, nothing
from jaxstress.features.gaps import Gaps
from jaxstress.features.kinds.builtin import KINDS
from jaxstress.features.kinds.kind import HISTORY_SLICES, Kind, Recent, Samples, Valid, remember
from jaxstress.features.schema import LOOK_BACKS_S, SLICE_S, Feature


class State(NamedTuple):
    """What one sensor's `step` remembers.

    `recent` marks the slices in each look-back. It is data, so a new one compiles nothing.
    """

    detectors: Any
    history: Any
    recent: Bool[Array, "look_back slice"]
    gaps: Gaps


class Output(NamedTuple):
    """What `step` finds in a slice.

    `table` holds every measure at every look-back, flattened; `layout` picks the features.
    `signs` are the share of valid samples, and then the kind's own.
    """

    table: Masked
    present: Bool[Array, "*slice"]
    events: Mapping[str, Masked]
    signs: Float[Array, "*slice sign"]


def layout(kind: Kind, look_back_s: float) -> dict[Feature, int]:
    """The features in order, each with its place in `Output.table`."""
    places: dict[Feature, int] = {}
    for row, (name, unit, look_backs_s, log_scale, relative, *_) in enumerate(kind.measures):
        for column in map(LOOK_BACKS_S.index, look_backs_s):
            span_s = float(min(LOOK_BACKS_S[column], look_back_s))
            feature = Feature(f"{name}_{span_s:g}s", unit, span_s, log_scale, relative)
            places.setdefault(feature, row * len(LOOK_BACKS_S) + column)
    return places


def split_gaps(values: Any) -> tuple[Any, Any]:
    """Resampled `[*sample, channel]` as `step` takes them: finite float32, and a mask."""
    xp = values.__array_namespace__()
    valid = xp.isfinite(values).all(-1)
    return xp.where(valid[..., None], values, 0).astype(np.float32), valid


def init(kind: Kind, look_back_s: float) -> State:
    age_s = SLICE_S * np.arange(HISTORY_SLICES, 0, -1)
    recent = age_s <= np.minimum(LOOK_BACKS_S, look_back_s)[:, None]
    detectors = kind.init()
    silence = (*split_gaps(np.zeros(kind.slice_shape)), *_helping(kind, None))
    record = jax.eval_shape(lambda *given: kind.observe(*given)[1].record, detectors, *silence)
    history = jax.tree.map(lambda leaf: np.zeros((HISTORY_SLICES, *leaf.shape), leaf.dtype), record)
    gaps = Gaps.init(HISTORY_SLICES, kind.slice_samples)
    return jax.device_put(State(detectors, history, recent, gaps))  # type: ignore[arg-type]


def step(
    kind: Kind, state: State, samples: Samples, valid: Valid, helper: tuple[Any, Any] | None = None
) -> tuple[State, Output]:
    """Takes one slice at `kind.rate_hz`, and the `helper`'s samples and mask at its own rate.

    Where the sensor is absent, every feature is missing.
    """
    detectors, seen = kind.observe(state.detectors, samples, valid, *_helping(kind, helper))
    signs = jnp.array([valid.mean(), *(seen.signs[name] for name in kind.signs)], jnp.float32)
    output = Output(nothing(0), seen.usable, dict(seen.events), signs)
    if not kind.measures:
        return state._replace(detectors=detectors), output
    history, gaps = remember(state.history, seen.record), state.gaps.after(valid)
    rows = jax.vmap(lambda recent: measure(kind, history, recent, gaps))(state.recent)
    table = Masked(
        jnp.concatenate([row.value for row in rows]),
        jnp.concatenate([row.valid for row in rows]) & seen.usable,
    )
    return State(detectors, history, state.recent, gaps), output._replace(table=table)


def step_all(
    kinds: Sequence[Kind],
    helpers: Sequence[int | None],
    look_backs_s: Sequence[float],
    states: Sequence[State],
    slices: Sequence[Samples],
) -> tuple[list[State], Float[Array, " column"], Bool[Array, " sensor"], Float[Array, " sign"]]:
    """`step` for several sensors, with NaN for gaps and for missing features."""
    given, rows = [split_gaps(jnp.asarray(samples)) for samples in slices], []
    sensors = zip(kinds, helpers, look_backs_s, states, given, strict=True)
    for kind, helper, look_back_s, state, own in sensors:
        state, output = step(kind, state, *own, None if helper is None else given[helper])
        rows.append((state, picked(kind, look_back_s, output.table), output.present, output.signs))
    stepped, values, present, signs = zip(*rows, strict=True)
    return [*stepped], jnp.concatenate(values), jnp.stack(present), jnp.concatenate(signs)


def picked(kind: Kind, look_back_s: float, table: Masked) -> Any:
    """The `[*slice, feature]` in an `Output.table`, NaN where missing, in NumPy or JAX."""
    places = np.array([*layout(kind, look_back_s).values()], int)
    return table.value.__array_namespace__().where(table.valid, table.value, np.nan)[..., places]


def measure(kind: Kind, history: Any, recent: Recent, gaps: Gaps) -> list[Masked]:
    """Each of the kind's measures over the `recent` slices of a history of any length."""
    measured = kind.measure(history, recent, gaps)
    met = {
        need: gaps.share_of_signal(need.span_s, recent) >= need.share if need.share else True
        for need in dict.fromkeys(each.needs for each in kind.measures)
    }
    return [measured[each.name].only_if(met[each.needs]) for each in kind.measures]


def _helping(kind: Kind, helper: tuple[Any, Any] | None) -> tuple[Masked, ...]:
    """The further arguments of the kind's `observe`."""
    if not kind.helper:
        return ()
    samples, valid = helper or split_gaps(jnp.full(KINDS[kind.helper].slice_shape, jnp.nan))
    return (Masked(samples, valid[:, None]),)
