"""From each sensor's reason to the slice's state, and to the sensors that a model is given.

The sensors that are `not-worn`, `poor-signal` or `unfamiliar` are masked, and the others decide. If
none is left, the model still gets what was measured, so there is a probability. An accelerometer
alone makes no slice `ok`, unless it is the only sensor.

States:
    ok: At least one sensor of the body's own signals is usable.
    not-worn: The band is off, or an ECG lead shows no heartbeat.
    poor-signal: No such sensor is usable: there is a gap, or a pulse wave without a pulse.
    active: The person is exercising.
    unfamiliar: The signals are far from the training data, as with a wrong unit or site.
"""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxstress.data.sensors import SENSOR_TYPES
from jaxstress.features.schema import Sensor, counts_by_sensor
from jaxstress.features.states.thresholds import Thresholds

# The last name is for a sensor that has sent nothing so far.
NAMES = np.array(["ok", "active", "poor-signal", "unfamiliar", "not-worn", ""], object)
OK, ACTIVE, POOR_SIGNAL, UNFAMILIAR, NOT_WORN, LACKING = *range(len(NAMES) - 1), -1

Reasons = Int[np.ndarray, "*slice sensor"]
Present = Bool[np.ndarray, "*slice sensor"]


def are_usable(reasons: Reasons) -> Present:
    return (reasons == OK) | (reasons == ACTIVE)


def given(present: Present, reasons: Reasons) -> Present:
    """The usable sensors. Where there is none, a model still gets what was measured."""
    usable = present & are_usable(reasons)
    return np.where(usable.any(-1, keepdims=True), usable, present)


def state_of(reasons: Reasons, sensors: Sequence[Sensor]) -> Int[np.ndarray, "*slice"]:
    """One sensor that is `OK` is enough, but movement cannot stand in for the body's signals."""
    is_motion = np.array([SENSOR_TYPES[each.kind].is_motion for each in sensors])
    has_others = ((reasons != LACKING) & ~is_motion).any(-1, keepdims=True)
    is_ok = ((reasons == OK) & ~(is_motion & has_others)).any(-1)
    worst = np.maximum(reasons.max(-1), POOR_SIGNAL)
    return np.where((reasons == ACTIVE).any(-1), ACTIVE, np.where(is_ok, OK, worst))


def with_unfamiliar(
    reasons: Reasons,
    scores: Float[np.ndarray, "*slice column"],
    widths: Sequence[int],
    thresholds: Thresholds,
) -> Reasons:
    """`scores` are the model's inputs in SDs of its training data, NaN where missing."""
    far = counts_by_sensor(abs(scores) > thresholds.unfamiliar_z, widths)
    known = counts_by_sensor(np.isfinite(scores), widths)
    is_far = far > thresholds.unfamiliar_share * np.maximum(known, 1)
    return np.where((reasons == OK) & is_far, UNFAMILIAR, reasons).astype(reasons.dtype)
