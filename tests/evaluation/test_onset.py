from dataclasses import astuple

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jaxstress.evaluation.alarms import THRESHOLDS, Watch, measure_onset


def watch(stress, *episodes_s):
    start_s = 6 * np.arange(len(stress))
    calm = np.ones(len(stress), bool)
    for begin_s, end_s in episodes_s:
        calm &= (start_s + 6 <= begin_s) | (start_s >= end_s)
    return Watch(np.array(stress, float), calm, episodes_s)


def at_half(*watches):
    return measure_onset(watches).curve[THRESHOLDS.index(0.5)]


@given(
    st.lists(st.sampled_from([0, 0.01, 0.25, 0.35, 1, *THRESHOLDS[3:]]), max_size=60),
    st.sampled_from(THRESHOLDS),
)
def test_alarms_equal_a_plain_loop(stress, threshold):
    on = False
    expected = [on := each >= threshold * (3 / 7 if on else 1) for each in stress]
    assert watch(stress).mark_alarms(threshold).tolist() == expected


def test_an_alarm_holds_until_well_below_its_threshold_and_across_a_gap():
    stress = np.array([0.4, 0.5, 0.4, 0.22, 0.21, 0.4, 0.9, np.nan, 0.4])
    assert np.flatnonzero(watch(stress).mark_alarms(0.5)).tolist() == [1, 2, 3, 6, 7, 8]


def test_three_episodes_by_hand():
    late = watch([0, 0.9, 0, 0, 0, 0, 0.9, 0.9, 0, 0], (24, 48))  # false at 12 s, true at 42 s
    early = watch([0, 0, 0.9, 0.9, 0.9, 0.9], (24, 36))
    missed = watch([0, 0, 0, 0.4, 0.4, 0], (18, 30))
    onset = measure_onset([late, early, missed])
    assert (onset.episodes, onset.calm_hours) == (3, pytest.approx(14 * 6 / 3600))
    expected = (0.5, 2 / 3, 1 / 3, (18 + 0) / 2, 2 / onset.calm_hours, 3 / 14)
    assert astuple(at_half(late, early, missed))[:6] == pytest.approx(expected)


def test_the_delay_runs_to_the_end_of_the_slice_that_sounds():
    assert at_half(watch([0, 0, 1, 1], (14, 24))).median_delay_s == 4


@pytest.mark.parametrize("stress", [[1, 0, 0, 0, 0], [0, 0, 0, 0, 1]])
def test_an_alarm_outside_the_episode_catches_nothing(stress):
    point = at_half(watch(stress, (12, 24)))
    assert (point.caught, point.median_delay_s) == (0, None)
    assert point.false_alarms_per_hour == pytest.approx(3600 / 18)


def test_nothing_is_measured_without_calm_time():
    assert measure_onset([watch([0, 1], (0, 12))]) is None


def test_without_an_episode_only_false_alarms_are_measured():
    assert astuple(at_half(watch([0, 1])))[:6] == pytest.approx((0.5, None, None, None, 300, 0.5))


def test_only_episodes_that_begin_with_the_alarm_off_show_a_delay():
    stress, calm = np.zeros(600), np.ones(600, bool)
    stress[95:120], stress[203:220], stress[500:550:10] = 0.85, 0.85, 0.45
    episodes_s = [(600, 720), (1200, 1320), (1800, 1920)]
    for start_s, end_s in episodes_s:
        calm[start_s // 6 : end_s // 6] = False
    point = measure_onset([Watch(stress, calm, episodes_s)]).at(false_alarms_per_hour=2)
    assert (point.threshold, point.fresh, point.fresh_caught, point.fresh_delay_s) == (
        0.5,
        2,
        0.5,
        24,
    )
