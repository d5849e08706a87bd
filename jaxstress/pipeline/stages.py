"""The stages from a slice of samples to a decision, in their order.

    measure:  screening -> filters and detectors -> features and signs
    decide:   wear -> reference, calibration or familiarity -> network -> alarm

`Detector` calls `step` by its clock, and `export` serialises it. `predict` and `evaluate` scan the
same first half a sensor at a time, so that its results can be stored, and then scan `decide`.
"""

from collections.abc import Iterable, Mapping
from itertools import compress
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from jaxstress.errors import InputError, choose
from jaxstress.evaluation.alarms import Alarm, AlarmState
from jaxstress.features import calibration, judge, reference, stream
from jaxstress.features.schema import SLICE_S, count_by_sensor, spread_over_columns
from jaxstress.features.screening import screen
from jaxstress.features.sets import title_of
from jaxstress.features.states import (
    NAMES,
    OK,
    UNFAMILIAR,
    Present,
    Reasons,
    Thresholds,
    are_usable,
    choose_sensors,
    decide_state,
)
from jaxstress.features.transform import Baseline, Signals, to_model_inputs
from jaxstress.nn import stepping
from jaxstress.nn.network import Output, scaler_of
from jaxstress.pipeline.model import Model

Slices = Mapping[str, Float[ArrayLike, "sample channel"]]
NO_CLASS = -1


class State(NamedTuple):
    """All that the pipeline remembers of one stream: a pytree of arrays whose shapes never change.

    Attributes:
        features: Each sensor's filters, detectors and last minute. Only `measure` uses them.
        thresholds: The model's, which `with_thresholds` changes. They can differ between streams.
        watched: The class that the alarm follows, or -1 for none.
        slices: How many have been decided.
        wear: The odds that each band is worn, and what its sensors' rules remember.
        calibration: For a calibrated model, the person's baseline, or their rest so far.
        reference: For a model that has one, what is usual for the person.
        cache: The network's.
        alarm: Whether it is on, and what it is waiting for.
    """

    features: dict[str, stream.State]
    thresholds: Float[Array, " threshold"]
    watched: Int[Array, ""]
    slices: Int[Array, ""]
    wear: judge.State
    calibration: calibration.State | None
    reference: reference.State | None
    cache: Any
    alarm: AlarmState


class Measurement(NamedTuple):
    """What `measure` finds in a slice, and `decide` takes.

    Attributes:
        values: The model's `columns` in their units, NaN where missing.
        present: For each of its `sensors`, whether that gave a signal.
        signs: By sensor and by name, the few numbers that its state is judged by.
        samples: For a network on raw samples, each sensor's, with NaN for the implausible ones.
    """

    values: Float[Any, "*batch column"]
    present: Bool[Any, "*batch sensor"]
    signs: dict[str, dict[str, Float[Any, "*batch"]]]
    samples: dict[str, Float[Any, "*batch sample channel"]]


class Decision(NamedTuple):
    """What the pipeline says of a slice. Trust it only if its `state` is 0 and `p` is not NaN.

    Attributes:
        p: The probability of each of the model's `classes`, or the stress index as one number from
            0 to 100. NaN if no sensor decided, as while a baseline is being measured.
        state: 0 for `ok`, and then `active`, `poor-signal`, `unfamiliar` and `not-worn`.
        alarm: Whether that is on.
        reasons: Such a state for each of the model's `sensors`, or -1 if it has sent nothing yet.
        sensors: Which of them decided.
    """

    p: Float[Any, "*batch class"]
    state: Int[Any, "*batch"]
    alarm: Bool[Any, "*batch"]
    reasons: Int[Any, "*batch sensor"]
    sensors: Bool[Any, "*batch sensor"]


# A slice as the network is to see it: the state after it, its inputs, who decides, and why.
Related = tuple[State, Float[Array, " column"], Present, Reasons]


def init(
    model: Model,
    *,
    baseline: Float[Any, " statistic"] | None = None,
    alarm_on: float | None = None,
    alarm_off: float | None = None,
    watch: str | None = None,
) -> State:
    """Make the state before a stream's first slice.

    Args:
        model: From `load_model` or `train`. Its thresholds go into the state.
        baseline: The person's, from `measure_baseline`. A reference starts from it. Without one, a
            calibrated model measures it on the first usable slices, which get no answer.
        alarm_on, alarm_off: The probabilities at which the alarm goes on, and below which it goes
            off. Default: the model's.
        watch: The class that the alarm follows. Default: that of stress, or the stress index.

    Example:
        >>> int(init(jaxstress.load_model("pretrained:wrist")).slices)
        0
    """
    state = init_deciding(model, baseline, alarm_on, alarm_off, watch)
    return state._replace(features=_init_features(model))


def step(
    model: Model, state: State, slices: Slices, at_rest: Bool[ArrayLike, ""] = True
) -> tuple[State, Decision]:
    """Take one slice of raw samples to a decision: `measure`, and then `decide`.

    Args:
        model: A pytree, so it can be an argument of `jit` or be closed over.
        state: From `init`, or from the step before.
        slices: `[sample, channel]` for each of the model's sensors, as `features.cut` gives them.
            NaN is a gap, and so is a sensor that is left out.
        at_rest: Whether the slice may count towards a baseline that is still being measured.

    Example:
        >>> model = jaxstress.load_model("pretrained:wrist")
        >>> off_the_wrist = {"wrist_eda": jnp.zeros((10, 24, 1))}  # [slice, sample, channel]
        >>> advance = jax.tree_util.Partial(pipeline.step, model)
        >>> state, decisions = jax.lax.scan(advance, pipeline.init(model), off_the_wrist)
        >>> name_states(decisions.state[-1])
        'not-worn'
    """
    if not model.feature_set.is_streamed:
        raise InputError(
            f"The {title_of(model.feature_set)} features are computed in NumPy, so they cannot be "
            "part of a pure step. Put them into the result of measure, and give that to decide."
        )
    return decide(model, *measure(model, state, slices), at_rest)


def measure(model: Model, state: State, slices: Slices) -> tuple[State, Measurement]:
    """Screen and filter a slice, and compute its features: the first half of `step`.

    Args:
        model: If its features are computed in NumPy, the `values` are NaN, for you to replace.
        state: From `init`, or from the step before.
        slices: As for `step`.

    Example:
        >>> model = jaxstress.load_model("pretrained:heart")
        >>> state, found = measure(model, pipeline.init(model), {"ibi": jnp.ones((192, 1))})
        >>> found.values.shape, found.present.tolist()
        ((6,), [False, True, False])
    """
    for name in slices:
        choose("sensor of this model called", name, model.kinds)
    return _measure(model, state, {n: jnp.asarray(each, jnp.float32) for n, each in slices.items()})


@jax.jit
def _measure(model: Model, state: State, slices: dict[str, Array]) -> tuple[State, Measurement]:
    kinds = {name: each.kind for name, each in model.extractors.items()}
    kept = kinds if model.feature_set.keeps_samples else {}
    streams, outputs = stream.step_sensors(kinds, state.features, slices)
    measurement = Measurement(
        jnp.concatenate([model.extractors[n].read(each.table) for n, each in outputs.items()]),
        jnp.stack([each.present for each in outputs.values()]),
        {n: dict(zip(kinds[n].all_signs, each.signs, strict=True)) for n, each in outputs.items()},
        {n: screen(kind, slices.get(n, kind.gap)) for n, kind in kept.items()},
    )
    return state._replace(features=streams), measurement


def decide(
    model: Model, state: State, measurement: Measurement, at_rest: Bool[ArrayLike, ""] = True
) -> tuple[State, Decision]:
    """Judge the sensors, run the network on the usable ones, and alarm: the second half of `step`.

    Args:
        model: Any, whatever its features.
        state: From `init`, or from the step before.
        measurement: From `measure`.
        at_rest: As for `step`.

    Example:
        >>> model = jaxstress.load_model("pretrained:heart")
        >>> state, found = measure(model, pipeline.init(model), {"ibi": jnp.ones((192, 1))})
        >>> state, decision = decide(model, state, found)
        >>> decision.p.shape, decision.sensors.tolist()
        ((2,), [False, True, False])
    """
    state, (decision, _) = decide_with_output(model, state, measurement, at_rest)
    return state, decision


def name_states(codes: Int[ArrayLike, "*batch"]) -> Any:
    """Give the words for a decision's `state` or its `reasons`, on the host.

    Args:
        codes: One, or an array of them. The reason of a sensor that has sent nothing is "".

    Example:
        >>> name_states(np.array([0, 4, -1])).tolist()
        ['ok', 'not-worn', '']
    """
    return NAMES[np.asarray(codes)]


@jax.jit
def decide_with_output(
    model: Model, state: State, measurement: Measurement, at_rest: Bool[ArrayLike, ""]
) -> tuple[State, tuple[Decision, Output]]:
    """`decide`, which also gives the network's whole output."""
    wanted = (bool(model.calibration), model.settings.reference, len(model.sensors))
    if wanted != (bool(state.calibration), bool(state.reference), len(state.wear.log_odds)):
        raise InputError("The state is that of another model. Make it with init(model).")
    limits, decides = Thresholds(*state.thresholds), np.array(model.widths, bool)
    wear, reasons = judge.step(
        _list_kinds(model), limits, state.wear, measurement.signs, measurement.present
    )
    present = choose_sensors(measurement.present & decides, reasons)
    measurement = measurement._replace(values=jnp.float32(measurement.values), present=present)
    relate = _refer if state.reference else _calibrate if state.calibration else _check_familiarity
    state, inputs, present, reasons = relate(model, state, measurement, reasons, at_rest)

    inputs = jnp.where(spread_over_columns(present, model.widths), inputs, jnp.nan).astype(float)
    given = Signals(inputs, measurement.samples) if measurement.samples else inputs
    cache, output = stepping.step(
        model.network, model.variables, state.cache, given, present[decides]
    )
    p = jnp.where(present.any(), model.objective.estimate(output.logits), jnp.nan)

    slice_state = decide_state(reasons, model.sensors)
    level = jnp.where(state.watched == NO_CLASS, jnp.nan, p[state.watched] / model.objective.top)
    rule = Alarm(limits.alarm_on, limits.alarm_off, limits.alarm_hold_s, limits.alarm_warm_up_s)
    alarm = rule.step(state.alarm, level, slice_state)
    state = state._replace(slices=state.slices + 1, wear=wear, cache=cache, alarm=alarm)
    return state, (Decision(p, slice_state, alarm.on, reasons, present), output)


def _refer(model: Model, state: State, found: Measurement, reasons: Reasons, _: Any) -> Related:
    """Set the features against the person's reference, and move that on."""
    assert state.reference
    usable, reasons = reference.keep_usable(found.values, model.sensors, reasons)
    by_name = dict(zip(_list_kinds(model), reasons, strict=True))
    activity = reference.read_activity(found.signs, by_name)
    person, usual = reference.step(state.reference, usable, activity)
    inputs = to_model_inputs(found.values, model.sensors, Baseline(usual))
    return state._replace(reference=person), inputs, choose_sensors(found.present, reasons), reasons


def _calibrate(
    model: Model, state: State, found: Measurement, reasons: Reasons, at_rest: Any
) -> Related:
    """Set the features against the person's baseline, or count them towards it."""
    assert model.calibration and state.calibration
    baseline, resting = state.calibration.baseline, are_usable(reasons) & at_rest
    resting &= np.array(model.widths, bool)
    rest = model.calibration.step(model.sensors, state.calibration, found.values, resting)
    present = found.present & ~calibration.find_lacking(baseline, model.widths)
    inputs = to_model_inputs(found.values, model.sensors, baseline)
    return state._replace(calibration=rest), inputs, present, reasons


def _check_familiarity(
    model: Model, state: State, found: Measurement, reasons: Reasons, _: Any
) -> Related:
    """Take the features as they are, and mask the sensors that lie far from the training data.

    Changes from a person's own values need no such test. They have no unit or site to get wrong,
    and may rightly be large.
    """
    inputs = to_model_inputs(found.values, model.sensors)
    is_far = _find_unfamiliar(model, Thresholds(*state.thresholds), inputs, state.slices)
    reasons = jnp.where(is_far & (reasons == OK), UNFAMILIAR, reasons)
    return state, inputs, choose_sensors(found.present, reasons), reasons


def init_deciding(
    model: Model,
    baseline: Float[Any, " statistic"] | None = None,
    alarm_on: float | None = None,
    alarm_off: float | None = None,
    watch: str | None = None,
) -> State:
    """`init` without the `features`, which is all that `decide` needs."""
    if model.pretext:
        raise InputError(
            "The model was pretrained without labels, and decides nothing yet. Fine-tune it: give "
            "it to train or loso as --start-from."
        )
    alarm = Alarm.of(model.thresholds, alarm_on, alarm_off)
    limits = vars(model.thresholds) | {"alarm_on": alarm.on, "alarm_off": alarm.off}
    classes = {name: place for place, name in enumerate(model.classes)}
    watched = choose("class", watch, classes) if watch else classes.get(model.watched, NO_CLASS)
    if baseline is not None and not model.takes_baseline:
        raise InputError("The model is without calibration or a reference. Give it no baseline.")
    if model.calibration and not isinstance(baseline, jax.core.Tracer | None):
        baseline = model.calibration.check(baseline, len(model.columns))
    return State(
        features={},
        thresholds=jnp.float32([*limits.values()]),
        watched=jnp.int32(watched),
        slices=jnp.int32(0),
        wear=init_wear(model),
        calibration=how.init(len(model.columns), baseline) if (how := model.calibration) else None,
        reference=reference.init(model.sensors, baseline) if model.settings.reference else None,
        cache=_init_cache(model.network, model.variables),
        alarm=AlarmState(jnp.bool(False), *np.zeros(3, np.int32)),
    )


def init_wear(model: Model) -> judge.State:
    """The part of the first state that depends on the model's witnesses too."""
    return judge.init(_list_kinds(model))


def check_baseline(model: Model, state: State, sensors: Iterable[str]) -> None:
    """Refuse a sensor that the state's baseline has nothing of, unless it is to be measured."""
    if state.calibration and not state.calibration.missing:
        lacking = calibration.find_lacking(jax.device_get(state.calibration.baseline), model.widths)
        names = {each.name for each in compress(model.sensors, lacking) if each.features}
        for name in names.intersection(sensors):
            raise InputError(
                f"The baseline has nothing of {name}. Measure it again with that sensor, or leave "
                "the sensor out."
            )


# Compiled, so that a model's second stream starts without tracing its stages again.
_init_cache = jax.jit(stepping.init_cache, static_argnums=0)


@jax.jit
def _init_features(model: Model) -> dict[str, stream.State]:
    return {n: stream.init(each.kind, each.look_back_s) for n, each in model.extractors.items()}


def _list_kinds(model: Model) -> dict[str, str]:
    """The kind of each of the model's sensors, the untrained ones too."""
    return {sensor.name: sensor.kind for sensor in model.sensors}


def _find_unfamiliar(
    model: Model, limits: Thresholds, inputs: Float[Array, " column"], slices: Int[Array, ""]
) -> Bool[Array, " sensor"]:
    """Mark the sensors whose inputs of a whole look-back lie far from the training data."""
    if (scaler := scaler_of(model.variables)) is None:
        return jnp.zeros(len(model.sensors), bool)
    look_backs_s = np.array([each.look_back_s for s in model.sensors for each in s.features])
    scores = jnp.where(
        look_backs_s <= (slices + 1) * SLICE_S, (inputs - scaler[0]) * scaler[1], jnp.nan
    )
    far = count_by_sensor(abs(scores) > limits.unfamiliar_z, model.widths)
    known = count_by_sensor(jnp.isfinite(scores), model.widths)
    return far > limits.unfamiliar_share * jnp.maximum(known, 1)
