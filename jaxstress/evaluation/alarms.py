"""An alarm with hysteresis, and the episodes during which it is on."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxstress.errors import InputError
from jaxstress.features.schema import SLICE_S
from jaxstress.features.wear.reasons import NOT_WORN, OK
from jaxstress.features.wear.thresholds import Thresholds

LAPSE_S = 120.0

Levels = Float[np.ndarray, " slice"]
States = Int[np.ndarray, " slice"]


class AlarmState(NamedTuple):
    """Whether it is `on`, and how many slices in a row were `silent`, or gave no answer."""

    on: Any = False
    silent: Any = 0


@dataclass(frozen=True)
class Alarm:
    """Goes on when a probability reaches `on`, and stays on until it falls below `off`.

    Only a slice whose state is `OK` gives an answer. The alarm also goes off after `LAPSE_S`
    without one, and as soon as the band is not worn.
    """

    on: float = Thresholds.alarm_on
    off: float = Thresholds.alarm_off

    @classmethod
    def of(cls, usual: Thresholds, on: float | None = None, off: float | None = None) -> "Alarm":
        """At a model's `usual` levels, but for those that are given."""
        on = float(usual.alarm_on if on is None else on)
        off = float(usual.alarm_off if off is None else off)
        if not 0 < off <= on <= 1:
            raise InputError(
                f"An alarm cannot go on at {on} and off below {off}. Give probabilities with "
                "0 < off <= on <= 1."
            )
        return cls(on, off)

    def step(self, before: AlarmState, probability: Any, state: Any) -> AlarmState:
        """Take one slice, in JAX's arrays or in plain numbers. NaN is no answer."""
        answers = (state == OK) & (probability >= 0)
        silent = (before.silent + 1) * (1 - answers)
        waits = (silent > 0) & (silent * SLICE_S < LAPSE_S) & (state != NOT_WORN)
        stays_on = before.on & (waits | (answers & (probability >= self.off)))
        return AlarmState(stays_on | (answers & (probability >= self.on)), silent)

    def follow(self, levels: Levels, states: States) -> Bool[np.ndarray, " slice"]:
        """Whether it is on at each slice of one recording."""
        alarm, pairs = AlarmState(), zip(levels.tolist(), states.tolist(), strict=True)
        return np.array([(alarm := self.step(alarm, *pair)).on for pair in pairs], bool)

    def episodes(self, levels: Levels, states: States) -> list[range]:
        """The episodes of one recording."""
        return find_episodes(self.follow(levels, states), (states == OK) & np.isfinite(levels))


def find_episodes(
    on: Bool[np.ndarray, " slice"], answers: Bool[np.ndarray, " slice"]
) -> list[range]:
    """Find each time that an alarm was on, from its first slice to the last that gave an answer."""
    edges = np.flatnonzero(np.diff(on, prepend=False, append=False))
    answered = np.flatnonzero(answers)
    lasts = answered[np.searchsorted(answered, edges[1::2]) - 1]
    return [*map(range, edges[::2], lasts + 1)]
