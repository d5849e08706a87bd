"""The shipped models."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from experiments import daily_life
from jaxstress import (
    Detector,
    InputError,
    Signal,
    evaluate,
    load_model,
    measure_baseline,
    predict,
)
from jaxstress.features.kinds import KINDS
from jaxstress.pipeline.loading import SHIPPED
from jaxstress.settings.files import read_settings
from jaxstress.settings.flat import resolve_defaults
from tests.live.builders import assert_same, detector_for, recording, signal

pytestmark = pytest.mark.filterwarnings("ignore::jaxstress.InputWarning")

WRIST = "pretrained:wrist"
EXPERIMENTS = Path(__file__).parents[2] / "experiments"
PERMITTED = {"Stress-Predict", "Campanella", "Hongn", "Non-EEG", "SocialAnxiety", "eegmat", "GUDB"}


@pytest.mark.parametrize("name", SHIPPED)
def test_a_shipped_model_is_small_and_comes_from_its_experiment_and_permitted_data(name):
    model, kind = load_model(name), name.partition(":")[2]
    assert sum(each.stat().st_size for each in SHIPPED[name].rglob("*")) < 500_000
    assert set(model.provenance["data"].split(" + ")) <= PERMITTED
    wanted = resolve_defaults(read_settings(EXPERIMENTS / f"pretrained-{kind}.toml"))
    assert model.settings == wanted and len(model.fingerprints) > 100
    for sensor in model.deciding:
        assert sensor.kind not in ("acc", "temp")
        assert not any(f.name.startswith(KINDS[sensor.kind].of_quality) for f in sensor.features)


def test_an_unknown_name_lists_the_shipped_ones():
    with pytest.raises(InputError, match="Did you mean pretrained:wrist"):
        load_model("pretrained:wirst")


def beating(*bpms):
    """Two minutes of intervals at each rate."""
    rates = np.repeat(bpms, 480)
    return recording(ibi=Signal("ibi", 60 / rates + np.arange(len(rates)) // 4 % 2 / 100, 4))


@pytest.mark.parametrize("own_bpm", [55, 72, 95])
def test_stress_is_a_rise_above_ones_own_heart_rate(own_bpm):
    rows = predict("pretrained:heart", beating(own_bpm, own_bpm, own_bpm + 15))
    assert rows.p_stress[30:40].max() < 0.5 and rows.p_stress[50:].min() > 0.65
    assert not rows.alarm[:44].any() and rows.alarm[55:].all()


def test_a_baseline_shows_stress_that_was_there_from_the_start():
    baseline = measure_baseline("pretrained:heart", beating(60))
    assert predict("pretrained:heart", beating(75, 75)).p_stress[20:].max() < 0.5
    rows = predict("pretrained:heart", beating(75, 75), baseline=baseline)
    assert rows.p_stress[10:].min() > 0.65 and rows.alarm.argmax() == 23  # after the warm-up


def test_too_little_physiology_is_withheld_and_a_pulse_alone_is_enough():
    band = recording(**{name: signal(name, 32) for name in load_model(WRIST).kinds})
    for sensors in ("temp", "acc", "temp,acc"):
        rows = predict(WRIST, band, sensors=sensors)
        assert set(rows.state) == {"poor-signal"} and rows.p_stress.isna().all()
    assert set(predict(WRIST, band, sensors="bvp").state[5:]) == {"ok"}
    drift = np.random.default_rng(0).normal(size=120 * 32).cumsum()
    lost = replace(band, signals=band.signals | {"wrist_bvp": Signal("bvp", drift, 32)})
    assert (predict(WRIST, lost, sensors="bvp,temp,acc").state == "ok").mean() < 0.1


def test_the_heart_model_tells_exercise_and_its_recovery_by_an_accelerometer():
    times_s = np.arange(32 * 600)[:, None] / 32
    steps = [0, 0, 1] + 0.5 * np.sin(2 * np.pi * 2.5 * times_s) * (times_s < 240)
    jogging = beating(140, 140, 120, 100, 80)
    jogging = replace(jogging, signals=jogging.signals | {"chest_acc": Signal("acc", steps, 32)})
    states = predict("pretrained:heart", jogging).state
    assert set(states[10:58]) == {"active"} and set(states[75:]) == {"ok"}


def test_a_detector_with_a_baseline_is_restored_with_it(tmp_path):
    worn, name = (
        recording(ibi=Signal("ibi", 0.8 + np.arange(480) // 4 % 2 / 50, 4)),
        "pretrained:heart",
    )
    baseline, values = measure_baseline(name, worn), worn.signals["ibi"].values
    detector = detector_for(name, worn, baseline=baseline)
    decisions = detector.push("ibi", values[:200])
    detector.save(tmp_path / "state")
    decisions += Detector.restore(name, tmp_path / "state").push("ibi", values[200:])
    assert_same(decisions, predict(name, worn, baseline=baseline))


def test_the_wrist_model_holds_on_studies_that_it_never_saw(real_data):
    calm = dict.fromkeys(("baseline", "amusement", "meditation"), "non-stress")
    for study, classes, least in (("WESAD", calm, 0.87), ("UBFC-Phys", {}, 0.7)):
        run = evaluate("pretrained:wrist", real_data / study, classes=classes)
        assert run.withheld.as_calm["balanced_accuracy"].mean > least
        assert not run.data.origin.seen_subjects


def test_ordinary_work_is_seldom_stress_however_busy(real_data):
    work, stillest, busiest, _ = map(
        daily_life.summarise, daily_life.list_nurses_work(real_data).values()
    )
    assert work["ok"] >= 0.6 and work["of_ok"] <= 0.25
    assert abs(busiest["of_ok"] - stillest["of_ok"]) <= 0.15


def test_ordinary_days_are_seldom_stress_and_nights_hardly_ever(real_data):
    days, nights = map(daily_life.summarise, daily_life.list_days_and_nights(real_data).values())
    assert min(days["ok"], nights["ok"]) >= 0.6
    assert days["of_ok"] <= 0.3 and nights["of_ok"] <= 0.05


def test_exercise_is_seldom_called_stress(real_data):
    exercise = daily_life.list_cycling(real_data) | daily_life.list_treadmill(real_data)
    shares = map(daily_life.summarise, exercise.values())
    assert max(each["of_all"] for each in shares) <= 0.15
