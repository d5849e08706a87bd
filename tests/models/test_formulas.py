"""MSI and PSM, worked out by hand."""

import numpy as np
import pytest

from jaxstress import InputError, Settings
from jaxstress.evaluation.objectives import Index
from jaxstress.features.schema import SensorFeatures
from jaxstress.features.table import FeatureTable, RecordingFeatures
from jaxstress.models.estimators import mean_arrival_s, msi, psm
from jaxstress.settings.flat import feature_set
from jaxstress.settings.resolve import model_of
from jaxstress.training.learner import Trial, fit_estimators

SETTINGS = Settings(task="qsi", model="msi")
ECG = {"hr": [60, 80, 90], "sdnn": 50, "lf_hf_ratio": 2}


def table_of(**sensors):
    found = {}
    for name, terms in sensors.items():
        kind = name.split("_")[-1]
        features = feature_set(SETTINGS).features(kind)
        values = np.stack([np.resize(terms.get(f.name, np.nan), 3) for f in features], 1)
        found[name] = SensorFeatures(kind, features, values, np.ones(3, bool), {})
    return FeatureTable.join([RecordingFeatures(who, who, (), found, 3) for who in "ab"])


def test_msi_by_hand():
    # 0.303 - 0.15 + 0.056 = 0.209, times 60/60, 80/60 and 90/100
    assert msi(table_of(ecg=ECG))[:3, 0] == pytest.approx([0.209, 0.278667, 0.1881], 1e-5)


def test_psm_by_hand():
    table = table_of(
        chest_ecg={"extended_hf_power": 5000, "beat_age_0": 1.0, "beat_age_1": 2.0},
        chest_eda={"phasic_sd": 9},
        wrist_bvp={"hr": 70, "beat_age_0": 0.8, "beat_age_1": 1.7},
        wrist_eda={"phasic_sd": 0.3},
        wrist_temp={"gradient": -0.02},
    )
    assert psm(table) == pytest.approx(-0.01 + 28 + 0.001 + 0.015 + 0.003, abs=1e-6)


def test_a_pulse_without_its_r_peak_has_no_arrival_time():
    r_ages_s = np.array([1.0, 3.0, np.nan])
    assert mean_arrival_s(r_ages_s, np.array([0.8, 1.8, 2.7, 3.8, np.nan])) == pytest.approx(0.25)
    assert np.isnan(mean_arrival_s(r_ages_s, np.full(3, np.nan)))


def test_a_line_from_the_training_subjects_maps_the_formula_to_the_scale():
    table = table_of(ecg=ECG)
    test, nobody = table.subject == 1, np.zeros(len(table), bool)
    targets = np.where(test, -1, 400 * msi(table)[:, 0] - 50)
    trial = Trial(
        model_of(SETTINGS), Index(), 1, targets, ~test, nobody, test, nobody, table.recording
    )
    (outcome,) = fit_estimators(table, [trial])
    assert outcome.estimates[:, 0] == pytest.approx([33.6, 61.4667, 25.24], 1e-4)


def test_a_missing_sensor_or_term_is_named():
    with pytest.raises(InputError, match="msi needs a sensor of kind ecg, and has only wrist_bvp"):
        msi(table_of(wrist_bvp={}))
    with pytest.raises(InputError, match="psm needs a sensor of kind bvp"):
        psm(table_of(ecg=ECG))
    with pytest.raises(InputError, match=r"needs ecg\.sdnn"):
        msi(table_of(ecg=ECG).without(["sdnn"]))
