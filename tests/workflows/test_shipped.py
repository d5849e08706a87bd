"""The shipped models, and the page about recordings without labels."""

from dataclasses import replace
from datetime import UTC, datetime
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest

from jaxstress import (
    Detector,
    InputError,
    Signal,
    Study,
    evaluate,
    load_model,
    measure_baseline,
    overview,
    predict,
    simulate,
)
from jaxstress.analysis.diary import Window
from jaxstress.pipeline.loading import SHIPPED
from jaxstress.settings.files import read_settings
from jaxstress.settings.flat import resolve_defaults
from jaxstress.workflows.reports import pick_shipped_model
from tests.cli.builders import call, e4_files
from tests.data.builders import write
from tests.live.builders import assert_same, detector_for, recording
from tests.workflows.builders_saved import only

pytestmark = pytest.mark.filterwarnings("ignore::jaxstress.InputWarning")

EXPERIMENTS = Path(__file__).parents[2] / "experiments"
PERMITTED = {"Stress-Predict", "Campanella", "Hongn", "Non-EEG", "eegmat", "GUDB"}
(PERSON,) = simulate(subjects=1, minutes=30, seed=3)


@pytest.mark.parametrize("name", SHIPPED)
def test_a_shipped_model_is_small_and_comes_from_its_experiment_and_permitted_data(name):
    model, (kind, _, at_rest) = load_model(name), name.partition(":")[2].partition("-")
    assert sum(each.stat().st_size for each in SHIPPED[name].rglob("*")) < 500_000
    assert set(model.provenance["data"].split(" + ")) <= PERMITTED
    wanted = resolve_defaults(read_settings(EXPERIMENTS / f"pretrained-{kind}.toml"))
    assert model.settings == replace(
        wanted, calibration=60 * bool(at_rest), sensors=model.settings.sensors
    )


def test_an_unknown_name_lists_the_shipped_ones():
    with pytest.raises(InputError, match="Did you mean pretrained:wrist"):
        load_model("pretrained:wirst")


def test_a_faster_heart_is_likelier_stress_and_a_baseline_moves_the_bar():
    def beating(bpm):
        return recording(ibi=Signal("ibi", 60 / bpm + np.arange(480) // 4 % 2 / 100, 4))

    slow, fast = (predict("pretrained:heart", beating(bpm)).p_stress[10:] for bpm in (65, 100))
    assert slow.max() < 0.4 and fast.min() > 0.6
    baseline = measure_baseline("pretrained:heart", beating(100))
    used_to_it = predict("pretrained:heart", beating(100), baseline=baseline)
    assert used_to_it.p_stress[10:].max() < 0.5


def test_a_changed_shipped_model_keeps_its_change_with_a_baseline_or_is_refused(tmp_path):
    def changed(name):
        return load_model(name).with_cache(context=2).with_thresholds({"alarm_on": 0.6})

    worn = recording(
        ibi=Signal("ibi", 0.9 - np.arange(480) / 1500 + np.arange(480) // 4 % 2 / 50, 4)
    )
    model, baseline = changed("pretrained:heart"), measure_baseline("pretrained:heart", worn)
    wanted = predict(changed("pretrained:heart-rest"), worn, baseline=baseline).p_stress
    assert (
        wanted - predict("pretrained:heart", worn, baseline=baseline).p_stress
    ).abs().max() > 1e-3
    np.testing.assert_array_equal(predict(model, worn, baseline=baseline).p_stress, wanted)
    detector_for(model, worn, baseline=baseline).save(tmp_path / "state")
    used = Detector.restore(model, tmp_path / "state").model
    assert (used.settings.context, used.thresholds.alarm_on) == (2, 0.6)

    for other in (
        replace(model, variables=jax.tree.map(lambda leaf: leaf * 2, model.variables)),
        replace(model, settings=replace(model.settings, look_back=30)),
    ):
        with pytest.raises(InputError, match="without calibration"):
            predict(other, worn, baseline=baseline)


def test_a_detector_with_a_baseline_is_restored_under_the_plain_name(tmp_path):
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


def test_the_model_that_fits_is_picked():
    def picked(*kinds):
        study = Study.of([recording(**{kind: Signal(kind, np.ones(60), 4) for kind in kinds})])
        return pick_shipped_model(study).provenance["shipped"]

    assert [picked("eda", "ecg"), picked("ibi", "temp")] == ["pretrained:wrist", "pretrained:heart"]
    with pytest.raises(InputError, match="No shipped model fits"):
        picked("resp")


def test_hours_bouts_and_windows_follow_the_clock_and_the_predictions():
    """From 09:52, with the band off from 10:05 to 10:10."""
    signals = {name: PERSON.signals[name] for name in ("wrist_eda", "wrist_temp")}
    is_off = (abs(np.arange(7200) / 240 - 15.5) < 2.5)[:, None]
    for name, value in (("wrist_eda", 0), ("wrist_temp", 22)):
        signals[name] = replace(signals[name], values=np.where(is_off, value, signals[name].values))
    day = replace(PERSON, signals=signals, started=datetime(2025, 3, 1, 9, 52, tzinfo=UTC))
    tables = overview(day, windows="late=10:12-10:20,night=23:00-02:00")
    rows = predict("pretrained:wrist", day)

    assert tables["wear"].start.str[11:16].tolist() == ["09:52", "10:10"]
    assert tables["wear"].duration_s.sum() == 6 * (rows.state != "not-worn").sum()
    early, late = tables["hourly"].to_dict("records")
    assert (early["worn_min"], late["start"]) == (8, "2025-03-01T10:00:00+00:00")
    assert pd.isna([early["stress_share"], early["episodes"], early["conductance_us"]]).all()
    scorable = rows[80:][rows.state[80:] == "ok"]
    assert late["scorable_min"] == pytest.approx(len(scorable) / 10)
    assert late["stress_share"] == pytest.approx((scorable.predicted == "stress").mean())
    assert late["conductance_us"] == pytest.approx(
        signals["wrist_eda"].values[1920:][~is_off[1920:]].mean(), rel=0.02
    )
    first, *labelled = tables["windows"].to_dict("records")
    assert (first["window"], first["start_s"], first["duration_s"]) == ("late", 1200, 480)
    assert [each["window"] for each in labelled] == [each.label for each in day.stretches]


@pytest.mark.parametrize("text", ["exam", "exam=9-10", "=09:00-10:00", "exam=09:00-25:00"])
def test_a_bad_window_is_refused(text):
    with pytest.raises(InputError, match="NAME=HH:MM-HH:MM"):
        Window.of(text)


def test_the_command_writes_a_page_with_its_tables_and_keeps_text_as_text(tmp_path):
    export = write(tmp_path / "<b>", e4_files(only(PERSON, "wrist_eda", "wrist_temp")))
    for _ in range(2):
        assert (
            call("report", export, "--out", export / "day.html", "--windows", "<i>=00:00-23:59")
            == 0
        )
    page = (export / "day.html").read_text()
    assert "&lt;b&gt;" in page and "&lt;i&gt;" in page and "<b>" not in page and "<img" in page
    assert pd.read_csv(export / "wear.csv").duration_s.tolist() == [1800]
    assert pd.read_csv(export / "hourly.csv").worn_min.sum() == 30


def test_a_page_keeps_a_users_table(tmp_path):
    person, own = only(PERSON, "wrist_eda", "wrist_temp"), tmp_path / "windows.csv"
    own.write_text("exam,09:00,10:30\n")
    with pytest.raises(InputError, match=r"windows\.csv is not an unchanged file"):
        overview(person, tmp_path / "monday.html")
    assert [*tmp_path.iterdir()] == [own] and own.read_text() == "exam,09:00,10:30\n"


def test_the_wrist_model_holds_on_studies_that_it_never_saw(real_data):
    calm = dict.fromkeys(("baseline", "amusement", "meditation"), "non-stress")
    for study, classes, least in (("WESAD", calm, 0.85), ("UBFC-Phys", {}, 0.68)):
        run = evaluate("pretrained:wrist", real_data / study, classes=classes)
        assert run.withheld.as_calm["balanced_accuracy"].mean > least
        assert not run.data.origin.seen_subjects
