"""Each sensor's reason, slice by slice, as `init` and `step`: the same offline and live.

The sensors of one band vote on whether it is worn, and their votes add up over a few slices. It
runs on plain numbers on the host, where a slice takes less time than a call of JAX would.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from jaxstress.data.sensors import BAND, site_of
from jaxstress.features.kinds.builtin import KINDS
from jaxstress.features.schema import SensorFeatures
from jaxstress.features.states.reasons import (
    ACTIVE,
    LACKING,
    NOT_WORN,
    OK,
    POOR_SIGNAL,
    UNFAMILIAR,
    given,
)
from jaxstress.features.states.thresholds import Thresholds
from jaxstress.features.states.votes import NO_MEMORY, RULES, Vote, abstain

# The odds stay within this, so that hours of wear do not delay a removal.
MAX_LOG_ODDS = 4.0

# By sensor: the log odds that its band is worn, whether it has sent, and its rule's memory.
State = Sequence[Sequence[float]]


@dataclass(frozen=True)
class Judge:
    """For sensors of these `kinds`, by name, in the order of the rows that it takes."""

    kinds: Mapping[str, str]
    thresholds: Thresholds

    def init(self) -> State:
        return [(0.0, 0.0, *NO_MEMORY)] * len(self.kinds)

    def step(
        self, state: State, signs: Sequence[float], present: Sequence[bool]
    ) -> tuple[State, list[int]]:
        """`signs` are those of all sensors, end to end."""
        memories, votes, otherwise = [], [], []
        for (rule, names, own), old, is_present in zip(self._rules, state, present, strict=True):
            named = dict(zip(names, signs[own], strict=True))
            memory, vote = rule(old[2:], named, is_present, self.thresholds)
            outside = named["low"] + named["high"]
            has_sent = bool(old[1] or named["valid"] + outside)
            memories.append((float(has_sent), *memory))
            votes.append(vote)
            # Out of all range, it is in another unit, unless that is how it reads off the skin.
            is_odd = vote.is_odd or (outside > 0.5 and vote.contact >= 0)
            otherwise.append(UNFAMILIAR if is_odd else POOR_SIGNAL if has_sent else LACKING)
        odds = [each[0] for each in state]
        for band in self._bands:
            total = odds[band[0]] + sum(votes[n].contact for n in band)
            for n in band:
                odds[n] = min(max(total, -MAX_LOG_ODDS), MAX_LOG_ODDS)
        limit = -self.thresholds.not_worn
        reasons = [
            NOT_WORN if worn < limit and other != LACKING else OK if vote.usable else other
            for worn, vote, other in zip(odds, votes, otherwise, strict=True)
        ]
        states = [(worn, *memory) for worn, memory in zip(odds, memories, strict=True)]
        return states, self._with_exercise(reasons, votes)

    def _with_exercise(self, reasons: list[int], votes: Sequence[Vote]) -> list[int]:
        """Exercise needs an accelerometer, and is likelier at a high heart rate."""
        usable = [vote for vote, reason in zip(votes, reasons, strict=True) if reason == OK]
        rhythm = max((each.rhythm for each in usable), default=0.0)
        effort = max((each.effort for each in usable), default=0.0)
        is_active = rhythm * (1 + effort) > self.thresholds.active
        return [ACTIVE if is_active and each == OK else each for each in reasons]

    @cached_property
    def _rules(self) -> list[tuple]:
        """Each sensor's rule, the names of its signs, and their places."""
        rules, end = [], 0
        for kind in self.kinds.values():
            names = KINDS[kind].all_signs
            rules.append((RULES.get(kind, abstain), names, slice(end, end := end + len(names))))
        return rules

    @cached_property
    def _bands(self) -> list[list[int]]:
        bands: dict[tuple[str, bool], list[int]] = {}
        for number, (name, kind) in enumerate(self.kinds.items()):
            key = (site_of(name, kind), True) if kind in BAND else (name, False)
            bands.setdefault(key, []).append(number)
        return [*bands.values()]


def judged(
    sensors: Mapping[str, SensorFeatures], thresholds: Thresholds, hindsight: bool = False
) -> dict[str, SensorFeatures]:
    """One recording's sensors with their `reasons`, and `present` where a model is given them.

    With `hindsight`, a band is off from when its odds began to fall. That uses later samples, so
    it is for describing a recording, and never for a model's input.
    """
    if not sensors:
        return {}
    judge = Judge({name: each.kind for name, each in sensors.items()}, thresholds)
    signs = np.column_stack([sign for each in sensors.values() for sign in each.signs.values()])
    present = np.column_stack([each.present for each in sensors.values()])
    state, rows = judge.init(), []
    odds: list[float] = []
    for own, is_present in zip(signs.tolist(), present.tolist(), strict=True):
        state, row = judge.step(state, own, is_present)
        rows.append(row)
        odds += [each[0] for each in state] if hindsight else ()
    reasons = np.array(rows, np.int8)
    if hindsight:
        falling = np.diff(np.reshape(odds, reasons.shape), axis=0, prepend=0) < 0
        for n in reversed(range(len(reasons) - 1)):
            reasons[n, falling[n] & (reasons[n + 1] == NOT_WORN)] = NOT_WORN
    columns = zip(sensors.items(), given(present, reasons).T, reasons.T, strict=True)
    return {name: replace(each, present=used, reasons=own) for (name, each), used, own in columns}
