"""What the detector says of one slice."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from datetime import datetime
from itertools import compress

from jaxstress.data.columns.zones import iso_times
from jaxstress.features.states import LACKING, STATES
from jaxstress.pipeline import stages
from jaxstress.pipeline.model import Model


@dataclass(frozen=True)
class Decision:
    """The slice from `start_s` seconds after the detector's origin.

    Trust it only if its `state` is `ok`, and not `not-worn`, `poor-signal`, `active` or
    `unfamiliar`. `reasons` has such a word for each sensor that has sent, and `sensors` are those
    that decided, by the model's names. With none, `predicted` is None and each value of `p` is
    NaN. Without an answer in state `ok`, `alarm` stays as it was for two minutes at most, and goes
    off if the band is not worn. Without a class to watch, it is None. For the stress index,
    `predicted` is the number and `p` is empty. `time` is the slice's start in ISO 8601, where there
    is a clock: a detector that is pushed Unix times gives it in UTC.
    """

    start_s: float
    predicted: str | float | None
    p: Mapping[str, float]
    sensors: tuple[str, ...]
    alarm: bool | None
    time: str | None = None
    state: str = "ok"
    reasons: Mapping[str, str] = field(default_factory=dict)


def add_time(decision: Decision, origin: datetime | None) -> Decision:
    """Give the decision its `time`, if the date-time that `start_s` counts from is known."""
    return replace(decision, time=iso_times(origin, [decision.start_s])[0]) if origin else decision


def name_decision(model: Model, start_s: float, found: stages.Decision, alarms: bool) -> Decision:
    """Put names in the place of the pipeline's numbers."""
    names, objective = [each.name for each in model.sensors], model.objective
    sensors = tuple(compress(names, found.sensors.tolist()))
    predicted = objective.name_targets(objective.decide(found.p[None])).item() if sensors else None
    p = dict(zip(model.classes, found.p.tolist(), strict=True)) if len(model.classes) > 1 else {}
    reasons = zip(names, found.reasons.tolist(), strict=True)
    named = {name: STATES[reason] for name, reason in reasons if reason != LACKING}
    alarm = bool(found.alarm) if alarms else None
    return Decision(start_s, predicted, p, sensors, alarm, None, STATES[found.state], named)
