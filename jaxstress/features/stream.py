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

from collections.abc import Mapping
from typing import Any, NamedTuple

import chex
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxstress.dsp.masked import Masked, nothing
from jaxstress.features.gaps import Gaps
from jaxstress.features.kind import Kind, Observation, Recent, Samples, Valid, remember
from jaxstress.features.kinds import KINDS, find_helpers
from jaxstress.features.schema import HISTORY_SLICES, LOOK_BACKS_S, SLICE_S, Feature
from jaxstress.features.screening import find_gaps, share_outside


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

    `table` holds every measure at every look-back, flattened; `place_features` says where.
    `signs` are named by the kind's `all_signs`.
    """

    table: Masked
    present: Bool[Array, "*slice"]
    events: Mapping[str, Masked]
    signs: Float[Array, "*slice sign"]
    traits: Mapping[str, Masked]


def place_features(kind: Kind, look_back_s: float) -> dict[Feature, int]:
    """The features in order, each with its place in `Output.table`."""
    places: dict[Feature, int] = {}
    for row, (name, unit, look_backs_s, log_scale, relative, *_) in enumerate(kind.measures):
        for column in map(LOOK_BACKS_S.index, look_backs_s):
            span_s = float(min(LOOK_BACKS_S[column], look_back_s))
            feature = Feature(f"{name}_{span_s:g}s", unit, span_s, log_scale, relative)
            places.setdefault(feature, row * len(LOOK_BACKS_S) + column)
    return places


def init(kind: Kind, look_back_s: float) -> State:
    """The state before a sensor's first slice, for features of at most that look-back."""
    age_s = SLICE_S * np.arange(HISTORY_SLICES, 0, -1)
    recent = age_s <= np.minimum(LOOK_BACKS_S, look_back_s)[:, None]
    detectors = kind.init()
    record = jax.eval_shape(lambda: _observe(kind, detectors, kind.gap, None)[1].record)
    history = jax.tree.map(lambda leaf: np.zeros((HISTORY_SLICES, *leaf.shape), leaf.dtype), record)
    gaps = Gaps.init(HISTORY_SLICES, kind.slice_samples)
    return jax.device_put(State(detectors, history, recent, gaps))  # type: ignore[arg-type]


def step(
    kind: Kind, state: State, samples: Samples, helper: Samples | None = None
) -> tuple[State, Output]:
    """Take one slice at `kind.rate_hz`, and the `helper`'s at its own rate.

    Where the sensor is absent, every feature is missing.
    """
    samples = jnp.asarray(samples, jnp.float32)
    detectors, seen, valid = _observe(kind, state.detectors, samples, helper)
    own = (seen.signs[name] for name in kind.signs)
    signs = jnp.array([valid.mean(), *own, *share_outside(kind, samples)], jnp.float32)
    output = Output(nothing(0), seen.usable, dict(seen.events), signs, dict(seen.traits))
    if not kind.measures:
        return state._replace(detectors=detectors), output
    history, gaps = remember(state.history, seen.record), state.gaps.after(valid)
    rows = _measure_look_backs(kind, history, state.recent, gaps)
    table = jax.tree.map(lambda *each: jnp.concatenate(each), *rows).only_if(seen.usable)
    return State(detectors, history, state.recent, gaps), output._replace(table=table)


def step_sensors(
    kinds: Mapping[str, Kind], states: Mapping[str, State], slices: Mapping[str, Samples]
) -> tuple[dict[str, State], dict[str, Output]]:
    """Step several sensors, by their names. One without a slice has a gap."""
    helpers, stepped, outputs = find_helpers({n: kind.name for n, kind in kinds.items()}), {}, {}
    for name, kind in kinds.items():
        if name in slices:
            hint = f"A slice of {name} must be [sample, channel]: 6 s at {kind.rate_hz} Hz."
            chex.assert_shape(slices[name], kind.slice_shape, custom_message=hint)
        helper = slices.get(helpers.get(name, ""))
        stepped[name], outputs[name] = step(kind, states[name], slices.get(name, kind.gap), helper)
    return stepped, outputs


def measure(kind: Kind, history: Any, recent: Recent, gaps: Gaps) -> list[Masked]:
    """Each of the kind's measures over the `recent` slices of a history of any length."""
    measured = kind.measure(history, recent, gaps)
    met = {
        need: gaps.share_of_signal(need.span_s, recent) >= need.share if need.share else True
        for need in dict.fromkeys(each.needs for each in kind.measures)
    }
    return [measured[each.name].only_if(met[each.needs]) for each in kind.measures]


def _measure_look_backs(kind: Kind, history: Any, recent: Array, gaps: Gaps) -> list[Masked]:
    """Each measure by look-back. A `costly` one is taken at the longest, and repeated."""
    rows = jax.vmap(lambda one: measure(kind, history, one, gaps))(recent)
    if not any(each.costly for each in kind.measures):
        return rows
    longest = measure(kind, history, recent[-1], gaps)
    return [
        Masked(*(jnp.full(len(recent), part) for part in last)) if each.costly else row
        for each, row, last in zip(kind.measures, rows, longest, strict=True)
    ]


def _observe(
    kind: Kind, detectors: Any, samples: Samples, helper: Samples | None
) -> tuple[Any, Observation, Valid]:
    """Screen a slice and its helper's, and take them through the kind's filters and detectors."""
    (samples, valid), helping = find_gaps(kind, samples), []
    if kind.helper:
        its = KINDS[kind.helper]
        helping = [find_gaps(its, jnp.asarray(its.gap if helper is None else helper, jnp.float32))]
    return *kind.observe(detectors, samples, valid[:, 0], *helping), valid[:, 0]
