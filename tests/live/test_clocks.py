"""Time stamps that stray or jump, wrong units, and silence."""

import warnings
from dataclasses import replace
from datetime import datetime
from functools import partial

import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from jaxstress import Detector, InputError, InputWarning, predict
from jaxstress.live.clock_warnings import ClockWarnings
from jaxstress.live.sources import cut_packets, merge_by_time
from jaxstress.live.timeline import Timeline
from jaxstress.workflows.inference import list_episodes
from tests.live.builders import assert_same, detector_for, recording, signal, small_model

EDA, TEMP = "wrist_eda", "wrist_temp"
UNIX_S = 1_700_000_000.123
ALWAYS_ON_ONCE_WARM = {"alarm_on": 1e-9, "alarm_off": 1e-9, "thresholds": {"alarm_warm_up_s": 30}}


def pushes_of(worn, shift_s=lambda name, time_s: 0):
    """Chunks of a second, in order, with shifted stamps. Gaps go unsent."""
    chunks = merge_by_time(cut_packets(name, each, 1.0) for name, each in worn.signals.items())
    return [(n, x, UNIX_S + t + shift_s(n, t)) for n, x, t in chunks if not np.isnan(x).all()]


def run(detector, pushes):
    """The decisions, and the warnings."""
    with warnings.catch_warnings(record=True, action="always") as caught:
        decisions = [each for push in pushes for each in detector.push(*push)] + detector.flush()
    return decisions, [str(each.message) for each in caught if each.category is InputWarning]


@pytest.mark.parametrize("names", [(EDA,), (EDA, TEMP)])
@pytest.mark.parametrize("off_s", [5, 45, 1000, 23 * 3600, 1e9, -90, -3600, -UNIX_S - 41])
def test_a_stray_stamp_costs_its_chunk_alone(names, off_s):
    model, worn = small_model(), recording()
    pushes = pushes_of(worn, lambda name, time_s: off_s * (name in names and time_s == 41))
    decisions, told = run(detector_for(model, worn), pushes)
    lost = {name: signal(name, gaps=[(41, name in names)]) for name in (EDA, TEMP)}
    assert_same(decisions, predict(model, recording(**lost)))
    assert len(told) == len(names) and all("did not bear that out" in each for each in told)


@pytest.mark.parametrize("at_s", [0, 119])
def test_a_stray_first_or_last_stamp_adds_no_empty_slices(at_s):
    pushes = pushes_of(recording(), lambda name, time_s: 3600 * (name == EDA and time_s == at_s))
    decisions, _ = run(detector_for(small_model(), recording()), pushes)
    assert [each.sensors for each in decisions] == [(EDA, TEMP)] * 20


@pytest.mark.parametrize("names", [(EDA,), (TEMP,), (EDA, TEMP)])
@pytest.mark.parametrize("off_s", [-UNIX_S, -80_000, -45, 2, 10, 25, 80_000, 1e9])
def test_a_wild_first_stamp_costs_its_chunk_at_most(names, off_s):
    model, worn = small_model(), recording()
    detector = detector_for(model, worn)
    pushes = pushes_of(worn, lambda name, time_s: off_s * (name in names and not time_s))
    decisions, told = run(detector, pushes)
    lost = {
        name: signal(name, gaps=[(0, any(name in t and "dropped" in t for t in told))])
        for name in (EDA, TEMP)
    }
    assert_same(decisions, predict(model, recording(**lost)))
    assert detector.origin_s == pytest.approx(UNIX_S, abs=1e-3)


@pytest.mark.parametrize("first_s", [0, UNIX_S - 80_000])
def test_a_wild_first_stamp_that_has_closed_a_slice_adds_no_empty_ones(first_s):
    model, worn = small_model(), recording(wrist_eda=signal(EDA))
    chunks = np.split(worn.signals[EDA].values, 12)
    pushes = [(EDA, x, UNIX_S + 10 * n if n else first_s) for n, x in enumerate(chunks)]
    assert_same(run(detector_for(model, worn), pushes)[0], predict(model, worn))


def test_a_clock_that_is_set_to_unix_time_later_on_costs_no_sample():
    model, worn = small_model(), recording()
    decisions, told = run(
        detector_for(model, worn), pushes_of(worn, lambda _, s: -UNIX_S * (s < 41))
    )
    assert_same(decisions, predict(model, worn))
    assert len(told) == 1 and "origin moves" in told[0]


@pytest.mark.parametrize(("per_s", "unit"), [(1e3, "ms"), (1e6, "µs"), (1e9, "ns")])
def test_stamps_in_a_smaller_unit_are_refused(per_s, unit):
    detector = Detector(small_model(), {EDA: 4})
    with pytest.raises(InputError, match=f"are in {unit}"):
        run(detector, [(EDA, np.ones(4), per_s * second) for second in range(3)])


def test_a_jump_forwards_is_a_gap_even_across_a_save(tmp_path):
    model = small_model()
    worn = recording(**{name: signal(name, end_s=240, gaps=[(40, 150)]) for name in (EDA, TEMP)})
    pushes, detector = pushes_of(worn), detector_for(model, worn)
    before = [each for push in pushes[:82] for each in detector.push(*push)]
    assert detector.time_s == pytest.approx(UNIX_S + 40, abs=1e-3)
    detector.save(tmp_path / "state")
    after, told = run(Detector.restore(model, tmp_path / "state"), pushes[82:])
    assert_same(before + after, predict(model, worn))
    assert len(told) == 1 and "jumped forwards by 150 s" in told[0]


@pytest.mark.parametrize("pause_s", [3600, 25 * 3600, 3 * 86_400, 400 * 86_400])
def test_an_alarm_lapses_in_a_pause_of_any_length(pause_s, tmp_path):
    model = small_model()
    worn = recording(**{name: signal(name, end_s=240, gaps=[(60, 120)]) for name in (EDA, TEMP)})
    pushes = pushes_of(worn, lambda _, time_s: (pause_s - 120) * (time_s >= 180))
    detector = detector_for(model, worn, **ALWAYS_ON_ONCE_WARM)
    before = [each for push in pushes[:120] for each in detector.push(*push)]
    detector.save(tmp_path / "state")
    after, _ = run(Detector.restore(model, tmp_path / "state"), pushes[120:])
    assert before[-1].alarm
    assert [each.alarm for each in after[-10:]] == [False] * 4 + [True] * 6
    stamps_s = [datetime.fromisoformat(each.time).timestamp() - UNIX_S for each in after]
    assert (stamps_s[0], stamps_s[-10]) == pytest.approx((60, 60 + pause_s), abs=6)
    if pause_s > 86_400:
        assert_same(before + after, predict(model, worn))


@pytest.mark.filterwarnings("ignore::jaxstress.InputWarning")
def test_an_alarm_lapses_in_a_pause_of_days_between_two_long_chunks():
    detector, minute = (
        Detector(small_model(), {EDA: 4}, **ALWAYS_ON_ONCE_WARM),
        signal(EDA).values[:240],
    )
    assert detector.push(EDA, minute, UNIX_S)[-1].alarm
    after = detector.push(EDA, minute, UNIX_S + 3 * 86_400) + detector.flush()
    assert [each.alarm for each in after if each.sensors] == [False] * 4 + [True] * 6


@pytest.mark.parametrize("from_s", [{EDA: 41, TEMP: 41}, {EDA: 41, TEMP: 70}, {TEMP: 41}])
@pytest.mark.parametrize("back_s", [60, 3600, 23 * 3600])
def test_a_clock_that_is_set_back_costs_no_sample(from_s, back_s):
    model, worn = small_model(), recording()
    detector = detector_for(model, worn)
    pushes = pushes_of(worn, lambda name, time_s: -back_s * (time_s >= from_s.get(name, np.inf)))
    decisions, told = run(detector, pushes)
    assert_same(decisions, predict(model, worn))
    assert f"jumped back by {back_s:,} s" in told[0]
    assert detector.origin_s == pytest.approx(UNIX_S - back_s, abs=1e-3)


def test_one_clock_that_jumps_forwards_does_not_silence_the_other_sensor():
    pushes = pushes_of(recording(), lambda name, time_s: 600 * (name == EDA and time_s >= 42))
    decisions, told = run(detector_for(small_model(), recording()), pushes)
    assert [each.sensors for each in decisions[-12:]] == [(EDA, TEMP)] * 12
    assert "jumped forwards" in told[0] and f"{TEMP} did not jump" in told[1]


@pytest.mark.filterwarnings("ignore::jaxstress.InputWarning")
@settings(max_examples=100)
@given(st.integers(0, 2**32), st.sampled_from([0, 2, 40]), st.sampled_from([None, UNIX_S]))
def test_any_stamps_give_each_slice_once_and_a_state_that_goes_on_alike(seed, lag_s, origin_s):
    rng, rates_hz = np.random.default_rng(seed), {"a": 4.0, "b": 7.3}

    def new():
        timeline = Timeline(lag_s, 0.1, origin_s)
        for name, rate_hz in rates_hz.items():
            timeline.connect(name, "eda", rate_hz)
        return timeline

    timeline, clock_s, numbers = new(), dict.fromkeys(rates_hz, UNIX_S), []
    for _ in range(40):
        name, values = str(rng.choice(["a", "b"])), rng.uniform(1, 2, (rng.choice([1, 9, 90]), 1))
        jump_s, stray_s = rng.choice([0, 0, 0, 1], 2) * rng.choice([3, 30, 300], 2) * rng.normal()
        time_s = clock_s[name] + jump_s
        clock_s[name] = time_s + len(values) / rates_hz[name]
        twin = new()
        twin.state = timeline.state
        flushes = rng.random() < 0.1
        ours, theirs = (
            [*each.push(name, values, time_s + stray_s), *(each.flush(None) if flushes else [])]
            for each in (timeline, twin)
        )
        jax.tree.map(partial(np.testing.assert_allclose, atol=1e-4), ours, theirs)
        numbers += [each.number for each in ours]
    assert numbers == list(range(len(numbers)))


def test_a_backlog_is_late_and_no_jump():
    def arrival_s(push):
        due_s = push[2] - UNIX_S
        return max(due_s, 97.5) if push[0] == TEMP and due_s > 11.5 else due_s

    model, pushes = small_model(), sorted(pushes_of(recording()), key=arrival_s)
    decisions, told = run(detector_for(model, recording()), pushes)
    late = recording(wrist_eda=signal(EDA), wrist_temp=signal(TEMP, gaps=[(12, 84)]))
    assert_same(decisions, predict(model, late))
    assert len(told) == 1 and "slice had closed" in told[0]


@pytest.mark.parametrize(("gap_s", "count"), [(114, 1), (120, 2)])
def test_the_alarm_lapses_in_silence_as_it_does_offline(gap_s, count, tmp_path):
    model, alarm = small_model(), {"alarm_on": 1e-9, "alarm_off": 1e-9}
    worn = recording(wrist_eda=signal(EDA, end_s=180, gaps=[(30, gap_s)]))
    values = worn.signals[EDA].values
    detector = detector_for(model, worn, **alarm)
    decisions = detector.push(EDA, values[:360])
    detector.save(tmp_path / "state")
    decisions += Detector.restore(model, tmp_path / "state").push(EDA, values[360:])
    assert [each.start_s for each in decisions if not each.alarm] == [144.0] * (count - 1)
    assert len(list_episodes(predict(model, worn, **alarm), "stress")) == count


@pytest.mark.parametrize(
    ("kind", "sample", "unit"),
    [
        ("eda", [2e-6], "S"),
        ("eda", [150], "kOhm"),
        ("eda", [5e5], "Ohm"),
        ("temp", [91.4], "°F"),
        ("temp", [306], "K"),
        ("temp", [3300], "another unit"),
        ("acc", [0, 600, 800], "mg"),
        ("acc", [0, 0, -9.8], "m/s²"),
        ("acc", [64, 0, 0], "1/64 g"),
        ("ibi", [800], "ms"),
    ],
)
def test_a_wrong_unit_is_named(kind, sample, unit):
    with pytest.warns(InputWarning, match=f"one seems to be in {unit} "):
        ClockWarnings().of_unit("one", kind, np.array([sample] * 4), 6.0, 0)


@pytest.mark.parametrize(("glitch_s", "warnings_given"), [(1, 0), (5, 0), (20, 1)])
def test_a_glitch_at_the_start_is_no_wrong_unit(glitch_s, warnings_given):
    values = signal(TEMP).values.copy()
    values[: 4 * glitch_s] = 382.18
    worn = recording(wrist_temp=replace(signal(TEMP), values=values))
    _, told = run(detector_for(small_model(), worn), pushes_of(worn))
    assert len(told) == warnings_given and all("another unit" in each for each in told)


def test_right_units_and_a_sensor_that_is_off_the_skin_raise_no_doubt(recwarn):
    right = {
        "eda": [0, 0.001, 40],
        "temp": [18, 37],
        "acc": [0, 1, 1.6],
        "ibi": [0.8],
        "bvp": [1e6],
    }
    for kind, levels in right.items():
        for level in (*levels, np.nan):
            ClockWarnings().of_unit(
                "one", kind, np.full((4, 3 if kind == "acc" else 1), level), 6.0, 0
            )
    assert not recwarn.list


def test_one_kind_of_warning_does_not_use_up_another():
    worn = recording(wrist_temp=replace(signal(TEMP), values=1.8 * signal(TEMP).values + 32))
    pushes = pushes_of(worn, lambda name, time_s: {5: -1, 9: 3600, 20: -1}.get(time_s, 0))[:30]
    _, told = run(detector_for(small_model(), worn), pushes)
    expected = ["repeat earlier times", "in °F", "did not bear that out"]
    assert len(told) == 3 and all(map(str.__contains__, told, expected))
