"""An alarm with hysteresis: its episodes, how early it sounds, and how often wrongly."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxstress.errors import InputError
from jaxstress.features.schema import SLICE_S
from jaxstress.features.states import NOT_WORN, OK, Thresholds

LAPSE_S = 120.0

Levels = Float[np.ndarray, " slice"]
States = Int[np.ndarray, " slice"]
Mask = Bool[np.ndarray, " slice"]

THRESHOLDS = (0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 0.95)
# The rate at which a sweep compares delays.
FALSE_ALARMS_PER_HOUR, MOST_ALARMED = 5.0, 0.25
# An alarm ends below this share of its threshold, which puts the default alarm on the curve.
RELEASE_SHARE = Thresholds.alarm_off / Thresholds.alarm_on


class AlarmState(NamedTuple):
    """Whether it is `on`, and counts of slices.

    Attributes:
        silent: Those in a row that gave no answer.
        pending: The answers in a row that call for a change.
        answers: Those since the band was put on, or since the last lapse.
    """

    on: Any = False
    silent: Any = 0
    pending: Any = 0
    answers: Any = 0


@dataclass(frozen=True)
class Alarm:
    """Goes on when a probability reaches `on`, and stays on until it falls below `off`.

    Either must hold for `hold_s`, and it goes on no sooner than `warm_up_s` after the band. Only a
    slice whose state is `OK` gives an answer. The alarm also goes off after `LAPSE_S` without one,
    and as soon as the band is not worn.
    """

    on: float = Thresholds.alarm_on
    off: float = Thresholds.alarm_off
    hold_s: float = Thresholds.alarm_hold_s
    warm_up_s: float = Thresholds.alarm_warm_up_s

    @classmethod
    def of(cls, limits: Thresholds, on: float | None = None, off: float | None = None) -> "Alarm":
        """The alarm of a model's `limits`, but for the levels that are given."""
        on = float(limits.alarm_on if on is None else on)
        off = float(limits.alarm_off if off is None else off)
        if not 0 < off <= on <= 1:
            raise InputError(
                f"An alarm cannot go on at {on} and off below {off}. Give probabilities with "
                "0 < off <= on <= 1."
            )
        return cls(on, off, limits.alarm_hold_s, limits.alarm_warm_up_s)

    def step(self, before: AlarmState, probability: Any, state: Any) -> AlarmState:
        """Take one slice, in JAX's arrays or in plain numbers. NaN is no answer."""
        answers = (state == OK) & (probability >= 0)
        silent = (before.silent + 1) * (1 - answers)
        goes_on = (silent * SLICE_S < LAPSE_S) & (state != NOT_WORN)
        count = (before.answers + answers) * goes_on
        is_high = (probability >= self.on) & (count * SLICE_S >= self.warm_up_s)
        calls = (before.on & (probability < self.off)) | ((before.on ^ True) & is_high)
        pending = (before.pending + answers) * goes_on * (calls | (silent > 0))
        changes = pending * SLICE_S >= self.hold_s
        return AlarmState((before.on ^ changes) & goes_on, silent, pending * (1 - changes), count)

    def follow(self, levels: Levels, states: States) -> Mask:
        """Whether it is on at each slice of one recording."""
        alarm, pairs = AlarmState(), zip(levels.tolist(), states.tolist(), strict=True)
        return np.array([(alarm := self.step(alarm, *pair)).on for pair in pairs], bool)

    def episodes(self, levels: Levels, states: States) -> list[range]:
        """The episodes of one recording."""
        return find_episodes(self.follow(levels, states), (states == OK) & np.isfinite(levels))


def find_episodes(on: Mask, answers: Mask) -> list[range]:
    """Find each time that an alarm was on, from its first slice to the last that gave an answer."""
    edges = np.flatnonzero(np.diff(on, prepend=False, append=False))
    answered = np.flatnonzero(answers)
    lasts = answered[np.searchsorted(answered, edges[1::2]) - 1]
    return [*map(range, edges[::2], lasts + 1)]


class Watch(NamedTuple):
    """One continuous recording. `calm` marks slices labelled as anything but stress."""

    stress: Levels
    calm: Mask
    episodes_s: Sequence[tuple[float, float]]
    states: States | None = None  # all OK
    limits: Thresholds = Thresholds()  # the model's, which say how long an alarm waits

    def mark_alarms(self, threshold: float) -> Mask:
        """Mark the episodes of an alarm at this threshold."""
        alarm = Alarm.of(self.limits, threshold, threshold * RELEASE_SHARE)
        on = np.zeros(len(self.stress), bool)
        states = np.full(len(on), OK) if self.states is None else self.states
        for episode in alarm.episodes(self.stress, states):
            on[episode] = True
        return on


@dataclass(frozen=True)
class OnsetPoint:
    """`caught` and `already_on` are shares of the episodes; the delay is over those caught.

    An alarm that was already on when the stressor began counts as caught, with no delay.
    `alarmed_share` is the share of calm time under alarm, without which an alarm that never
    ends would look perfect. Without an episode, only that and the false alarms are measured.
    `fresh` counts the episodes that began with the alarm off. Only those show how fast it is.
    """

    threshold: float
    caught: float | None
    already_on: float | None
    median_delay_s: float | None
    false_alarms_per_hour: float
    alarmed_share: float
    fresh: int = 0
    fresh_caught: float | None = None
    fresh_delay_s: float | None = None


@dataclass(frozen=True)
class Onset:
    episodes: int
    calm_hours: float
    curve: tuple[OnsetPoint, ...]

    def at(self, false_alarms_per_hour: float) -> OnsetPoint | None:
        """The lowest threshold from which on false alarms are no more frequent than that.

        Nor may they fill over `MOST_ALARMED` of calm time, as one endless alarm would.
        """
        lowest = None
        for point in reversed(self.curve):
            is_rare = point.false_alarms_per_hour <= false_alarms_per_hour
            if not (is_rare and point.alarmed_share <= MOST_ALARMED):
                break
            lowest = point
        return lowest


def measure_onset(watches: Sequence[Watch]) -> Onset | None:
    """The alarm's delays and false alarms at each threshold, or None without calm time."""
    calm_hours = sum(int(watch.calm.sum()) for watch in watches) * SLICE_S / 3600
    if not calm_hours:
        return None
    curve = tuple(_measure_point(watches, threshold, calm_hours) for threshold in THRESHOLDS)
    return Onset(sum(len(watch.episodes_s) for watch in watches), calm_hours, curve)


def _measure_point(watches: Sequence[Watch], threshold: float, calm_hours: float) -> OnsetPoint:
    episodes = sum(len(watch.episodes_s) for watch in watches)
    delays_s, false_alarms, alarmed = [], 0, 0
    for watch in watches:
        on = watch.mark_alarms(threshold)
        # A slice's verdict is known only once the slice has ended.
        known_s = (np.arange(len(on)) + 1) * SLICE_S
        false_alarms += int((np.diff(on, prepend=False) & on & watch.calm).sum())
        alarmed += int((on & watch.calm).sum())
        for start_s, end_s in watch.episodes_s:
            sounding_s = known_s[on & (known_s > start_s - SLICE_S) & (known_s <= end_s)]
            delays_s += [max(float(first_s) - start_s, 0.0) for first_s in sounding_s[:1]]
    fresh, later_s = episodes - delays_s.count(0), [each for each in delays_s if each]
    return OnsetPoint(
        threshold=threshold,
        caught=len(delays_s) / episodes if episodes else None,
        already_on=delays_s.count(0) / episodes if episodes else None,
        median_delay_s=float(np.median(delays_s)) if delays_s else None,
        false_alarms_per_hour=false_alarms / calm_hours,
        alarmed_share=alarmed * SLICE_S / 3600 / calm_hours,
        fresh=fresh,
        fresh_caught=len(later_s) / fresh if fresh else None,
        fresh_delay_s=float(np.median(later_s)) if later_s else None,
    )
