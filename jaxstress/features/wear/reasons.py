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
from typing import Any

import numpy as np
from jaxtyping import Bool, Int

from jaxstress.data.sensors import SENSOR_TYPES
from jaxstress.features.schema import Sensor

STATES = ("ok", "active", "poor-signal", "unfamiliar", "not-worn")
OK, ACTIVE, POOR_SIGNAL, UNFAMILIAR, NOT_WORN = range(len(STATES))
# The reason of a sensor that has sent nothing so far, and the names that tables show.
LACKING, NAMES = -1, np.array([*STATES, ""], object)

# In NumPy for a table, or in JAX for the pipeline.
Reasons = Int[Any, "*slice sensor"]
Present = Bool[Any, "*slice sensor"]


def are_usable(reasons: Reasons) -> Present:
    """Mark the sensors whose signal is sound, at rest or in exercise."""
    return (reasons == OK) | (reasons == ACTIVE)


def choose_sensors(present: Present, reasons: Reasons) -> Present:
    """Keep the usable sensors. Where there is none, a model still gets what was measured."""
    usable = present & are_usable(reasons)
    return usable | (present & ~usable.any(-1, keepdims=True))


def state_of(reasons: Reasons, sensors: Sequence[Sensor]) -> Int[Any, "*slice"]:
    """The slice's state. One sensor that is `OK` is enough, unless it measures only movement."""
    xp = reasons.__array_namespace__()
    is_motion = np.array([SENSOR_TYPES[each.kind].is_motion for each in sensors])
    has_others = ((reasons != LACKING) & ~is_motion).any(-1, keepdims=True)
    is_ok = ((reasons == OK) & ~(is_motion & has_others)).any(-1)
    worst = xp.maximum(reasons.max(-1), POOR_SIGNAL)
    return xp.where((reasons == ACTIVE).any(-1), ACTIVE, xp.where(is_ok, OK, worst))
