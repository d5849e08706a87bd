"""The page about recordings without labels."""

from dataclasses import replace
from datetime import UTC, datetime
from unittest.mock import Mock

import numpy as np
import pandas as pd
import pytest

from jaxstress import (
    InputError,
    InputWarning,
    Signal,
    Study,
    extract_features,
    load_model,
    measure_baseline,
    overview,
    predict,
    simulate,
)
from jaxstress.analysis.diary import Window
from jaxstress.workflows.reports import choose_shipped
from tests.cli.builders import call, e4_files
from tests.data.builders import write
from tests.live.builders import recording
from tests.workflows.builders_saved import only

pytestmark = pytest.mark.filterwarnings("ignore::jaxstress.InputWarning")

(PERSON,) = simulate(subjects=1, minutes=30, seed=3)
BAND = only(PERSON, "wrist_eda", "wrist_temp")
CHICAGO = "America/Chicago"


def at(source, subject, name, *utc):
    return replace(
        source, subject=subject, name=name, started=datetime(*utc, tzinfo=UTC), stretches=()
    )


def strap(bpm=70):
    return recording(ibi=Signal("ibi", 60 / bpm + np.arange(7200) // 4 % 2 / 100, 4))


@pytest.mark.parametrize(
    ("kinds", "name"),
    [
        ("bvp eda ecg", "wrist"),
        ("bvp ecg", "heart"),
        ("eda ecg", "heart"),
        ("ibi temp", "heart"),
        *((kind, "wrist") for kind in ("bvp", "eda", "temp", "acc")),
    ],
)
def test_the_model_that_fits_is_picked(kinds, name):
    worn = recording(**{kind: Signal(kind, np.ones(60), 4) for kind in kinds.split()})
    assert choose_shipped(Study.of([worn]), ()).provenance["shipped"] == f"pretrained:{name}"


def test_a_study_that_no_model_fits_is_refused():
    with pytest.raises(InputError, match="No shipped model fits"):
        overview(recording(resp=Signal("resp", np.ones(60), 4)))


def test_bands_and_straps_each_get_their_model_and_a_row_says_which(tmp_path):
    belt = recording(resp=Signal("resp", np.ones(600), 10))
    worn = {"ann": BAND, "bob": strap(), "cy": belt}
    study = Study.of(at(each, name, name, 2025, 3, 1, 9) for name, each in worn.items())
    daily = overview(study, tmp_path / "page.html")["daily"].set_index("subject")

    assert dict(daily.model) == {"ann": "pretrained:wrist", "bob": "pretrained:heart", "cy": ""}
    for name in ("ann", "bob"):
        rows = predict(daily.model[name], worn[name]).query("state == 'ok'")
        assert daily.p_stress[name] == pytest.approx(rows.p_stress.mean(), abs=1e-5)
    assert daily.heart_rate_bpm["bob"] == pytest.approx(69.6, abs=0.2)
    assert daily.why_blank["bob"] == "conductance, skin, movement: not measured"
    assert daily.why_blank["cy"] == "the model takes none of its sensors"
    page = (tmp_path / "page.html").read_text()
    assert "scored by pretrained:heart" in page and "<details open" not in page
    assert page.index("By person and day") < page.index("<details") < page.index("<img")
    assert len(overview(study, sensors=["eda", "ibi"])["daily"]) == 3


@pytest.mark.parametrize("model", [None, "pretrained:wrist"])
def test_each_recording_is_read_once(model):
    worn = {"ann": BAND, "bob": strap(), "cy": BAND}
    loaders = [Mock(return_value=at(each, n, n, 2025, 3, 1, 9)) for n, each in worn.items()]
    assert overview(Study("three", loaders), model=model)["daily"].subject.nunique() == 3
    assert [each.call_count for each in loaders] == [1, 1, 1]


def test_the_shipped_models_share_the_features_that_one_pass_measures():
    assert load_model("pretrained:wrist").feature_set == load_model("pretrained:heart").feature_set


def test_a_baseline_for_two_models_and_a_sensor_that_nobody_has_are_refused():
    study = Study.of([at(BAND, "ann", "band", 2025, 3, 1), at(strap(), "ann", "strap", 2025, 3, 2)])
    with pytest.raises(InputError, match="need two"):
        overview(study, baseline=measure_baseline("pretrained:wrist", BAND))
    for sensors in (["nose"], ["eda", "nose"]):
        with pytest.raises(InputError, match="matches 'nose'"):
            overview(study, sensors=sensors)


def test_a_day_is_local_and_sums_its_recordings_but_counts_shared_time_once():
    """In Chicago, 05:50 UTC is 23:50 of the day before."""
    days = [
        at(BAND, "ann", "late", 2025, 3, 2, 5, 50),
        at(BAND, "ann", "noon", 2025, 3, 2, 18),
        at(strap(), "ann", "chest", 2025, 3, 2, 18, 20),
        at(BAND, "ann", "early", 2025, 3, 1, 15),
    ]
    daily = overview(Study.of(days), timezone=CHICAGO)["daily"]
    assert daily.date.tolist() == ["2025-03-01", "2025-03-02"]
    assert daily.recorded_min.tolist() == [30 + 10, 20 + 50]
    assert daily.recording.tolist() == ["early; late", "late; noon; chest"]
    eda = BAND.signals["wrist_eda"].values
    assert daily.conductance_us[0] == pytest.approx(np.r_[eda, eda[:2400]].mean(), rel=0.01)
    assert daily.heart_rate_bpm.notna().tolist() == [False, True]


def test_recordings_without_a_clock_are_days_of_their_own_and_have_no_windows(tmp_path):
    both = [replace(BAND, name=f"/secret/{name}", started=None, stretches=()) for name in "ab"]
    tables = overview(Study.of(both), tmp_path / "page.html", windows="night=00:00-06:00")
    assert tables["daily"].date.tolist() == ["day 1 of /secret/a", "day 1 of /secret/b"]
    assert "secret" not in (tmp_path / "page.html").read_text()
    assert tables["daily"].recorded_min.tolist() == [30, 30] and tables["windows"].empty


def test_a_false_start_stops_nothing():
    brief = at(recording(wrist_eda=Signal("eda", np.ones(8), 4)), "ann", "brief", 2025, 3, 1, 8)
    with pytest.warns(InputWarning, match="brief of ann is shorter"):
        tables = overview(Study.of([brief, at(BAND, "ann", "whole", 2025, 3, 1, 9)]))
    assert tables["daily"].recording.tolist() == ["whole"]


def test_the_heart_rate_is_the_tracked_one_where_a_pulse_gives_no_beats():
    times_s, noise = np.arange(64 * 600) / 64, np.random.default_rng(0).normal(size=64 * 600)
    wave = np.sin(2 * np.pi * 1.5 * times_s) + np.convolve(noise, 0.6 * np.hanning(13), "same")
    worn = recording(wrist_bvp=Signal("bvp", wave, 64))
    assert extract_features(worn)["wrist_bvp.hr_mean_60s"].isna().mean() > 0.8
    assert overview(worn)["daily"].heart_rate_bpm[0] == pytest.approx(90, abs=2)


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
    assert early["why_blank"] == "worn for 8 of the 15 min needed"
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


def test_the_command_measures_a_baseline_for_the_shipped_model_that_fits(tmp_path):
    export = write(tmp_path / "e4", e4_files(BAND))
    assert call("report", export, "--baseline", export, "--out", tmp_path / "day.html") == 0
    baseline = measure_baseline("pretrained:wrist", export)
    rows = predict("pretrained:wrist", export, baseline=baseline)
    expected = rows.p_stress[rows.state == "ok"].mean()
    assert pd.read_csv(tmp_path / "daily.csv").p_stress[0] == pytest.approx(expected, abs=1e-5)
