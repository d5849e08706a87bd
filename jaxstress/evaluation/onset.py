"""How early alarms sound, and how often wrongly."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import takewhile
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jaxstress.evaluation.alarms import Alarm, States
from jaxstress.features.schema import SLICE_S
from jaxstress.features.wear.reasons import OK

THRESHOLDS = (0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 0.95)
# The rate at which a sweep compares delays.
FALSE_ALARMS_PER_HOUR, MOST_ALARMED = 5.0, 0.25
# An alarm ends below this share of its threshold, which puts the default alarm on the curve.
RELEASE_SHARE = Alarm.off / Alarm.on


class Watch(NamedTuple):
    """One continuous recording. `calm` marks slices labelled as anything but stress."""

    stress: Float[np.ndarray, " slice"]
    calm: Bool[np.ndarray, " slice"]
    episodes_s: Sequence[tuple[float, float]]
    states: States | None = None  # all OK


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
        rare = takewhile(
            lambda each: (
                each.false_alarms_per_hour <= false_alarms_per_hour
                and each.alarmed_share <= MOST_ALARMED
            ),
            self.curve[::-1],
        )
        return [None, *rare][-1]


def alarms(
    stress: Float[np.ndarray, " slice"], threshold: float, states: States | None = None
) -> Bool[np.ndarray, " slice"]:
    on, states = np.zeros(len(stress), bool), np.full(len(stress), OK) if states is None else states
    for episode in Alarm(threshold, threshold * RELEASE_SHARE).episodes(stress, states):
        on[episode] = True
    return on


def measure_onset(watches: Sequence[Watch]) -> Onset | None:
    """The alarm's delays and false alarms at each threshold, or None without calm time."""
    episodes = sum(len(watch.episodes_s) for watch in watches)
    calm_hours = sum(int(watch.calm.sum()) for watch in watches) * SLICE_S / 3600
    if not calm_hours:
        return None
    curve = tuple(
        _measure_point(watches, threshold, episodes, calm_hours) for threshold in THRESHOLDS
    )
    return Onset(episodes, calm_hours, curve)


def _measure_point(
    watches: Iterable[Watch], threshold: float, episodes: int, calm_hours: float
) -> OnsetPoint:
    delays_s, false_alarms, alarmed = [], 0, 0
    for watch in watches:
        on = alarms(watch.stress, threshold, watch.states)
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
