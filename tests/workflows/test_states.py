"""States in `predict`, in the `Detector` and in a run."""

import json
from dataclasses import replace

import numpy as np
import pytest
from sklearn.metrics import balanced_accuracy_score

from jaxstress import Detector, loso, predict
from tests.live.builders import assert_same, detector_for, recording, signal, small_model
from tests.workflows.builders import LOGISTIC, changed, small_study

pytestmark = pytest.mark.filterwarnings("ignore::jaxstress.InputWarning")

EDA, TEMP = "wrist_eda", "wrist_temp"


def between(name, start_s, end_s, value, whole=None):
    whole = whole or signal(name, end_s=234)
    values = whole.values.copy()
    values[4 * start_s : 4 * end_s] = value
    return replace(whole, values=values)


def test_predict_and_a_restored_detector_agree_as_the_band_comes_off_and_on(tmp_path):
    worn = recording(wrist_eda=between(EDA, 60, 150, 0), wrist_temp=between(TEMP, 70, 150, 23))
    options = {"alarm_on": 1e-9, "alarm_off": 1e-9, "thresholds": {"not_worn": 3}}
    frame, decisions = predict(small_model(), worn, **options), []
    detector = detector_for(small_model(), worn, lag_s=100, **options)
    for part in (slice(400), slice(400, 700), slice(700, None)):
        decisions += [d for n, s in worn.signals.items() for d in detector.push(n, s.values[part])]
        detector.save(tmp_path / "state")
        detector = Detector.restore(small_model(), tmp_path / "state")
    assert_same(decisions, frame)
    found = [[d.state, d.alarm, d.reasons[EDA], d.reasons[TEMP]] for d in decisions]
    assert found == frame[["state", "alarm", f"{EDA}.reason", f"{TEMP}.reason"]].to_numpy().tolist()
    off = frame[frame.state == "not-worn"]
    assert 60 < off.start_s.min() < 100 and 140 < off.start_s.max() < 180
    assert off.p_stress.notna().all() and not off.alarm.any() and frame.alarm.iloc[[5, -1]].all()


def test_an_unfamiliar_sensor_is_masked_and_the_other_decides():
    hot = recording(wrist_eda=signal(EDA, end_s=234), wrist_temp=between(TEMP, 0, 234, 44))
    frame, alone = (predict(small_model(), hot, sensors=each) for each in ((), "eda"))
    assert set(frame[f"{TEMP}.reason"]) == {"unfamiliar"} and set(frame.state) == {"ok"}
    np.testing.assert_allclose(frame.p_stress, alone.p_stress, atol=1e-6)
    assert set(predict(small_model(), hot, sensors="temp").state) == {"unfamiliar"}
    assert set(
        predict(small_model(), hot, sensors="temp", thresholds="unfamiliar_z=inf").state
    ) == {"ok"}


def test_a_run_says_how_often_it_would_withhold_and_scores_both_ways(tmp_path):
    def taken_off(each):
        pairs = ((EDA, 0.02), (TEMP, 22))
        signals = {n: between(n, 360, 600, value, each.signals[n]) for n, value in pairs}
        return replace(each, signals=signals)

    run = loso(changed(small_study(), taken_off), LOGISTIC, out=tmp_path)
    rows, withheld = run.predictions, run.withheld
    assert (
        withheld.share
        == pytest.approx(withheld.by_state["not-worn"])
        == (rows.state != "ok").mean()
    )
    assert withheld.share > 0.1 and "movement" in run.controls

    def score(rows):
        return np.mean(
            [balanced_accuracy_score(r.label, r.predicted) for _, r in rows.groupby("subject")]
        )

    calm = rows.assign(predicted=rows.predicted.where(rows.state == "ok", "non-stress"))
    assert withheld.answered["balanced_accuracy"].mean == pytest.approx(
        score(rows[rows.state == "ok"])
    )
    assert withheld.as_calm["balanced_accuracy"].mean == pytest.approx(score(calm))
    assert (
        json.loads((tmp_path / "results.json").read_text())["withheld"]["share"] == withheld.share
    )
    assert "would withhold" in (tmp_path / "report.html").read_text()
