"""The QSI thesis's features, against known beats and closed forms."""

import numpy as np
import pytest
from scipy import signal

from jaxstress.features.papers import qsi
from jaxstress.models.estimators import mean_arrival_s
from tests.features.signals import windowed

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")

_STEPS = np.arange(62)
BEATS_S = 0.6 + np.cumsum(0.78 + 0.04 * np.sin(1.2 * _STEPS) + 0.02 * np.sin(0.5 * _STEPS))
ARRIVAL_S = 0.25


def waves(rate_hz, *parts):
    """Gaussians, as (delay, width, height), after each beat."""
    since = np.arange(50 * rate_hz)[:, None] / rate_hz - BEATS_S
    return sum(high * np.exp(-0.5 * ((since - at) / sd) ** 2).sum(1) for at, sd, high in parts)


def pulse():
    """It drifts, and its height changes fivefold."""
    time = np.arange(50 * 64) / 64
    beats = waves(64, (ARRIVAL_S, 0.08, 1), (ARRIVAL_S + 0.28, 0.1, 0.3))
    return beats * (3 + 2 * np.sin(time / 3)) + time


def ecg():
    return waves(256, (0, 0.012, 1), (0.03, 0.012, -0.2), (0.25, 0.05, 0.3))


def measured(kind, values, features="qsi"):
    chosen = windowed(kind, features)
    row = chosen.measure(values[None, :, None], chosen.kind.rate_hz)[0]
    return dict(zip([each.name for each in chosen.features], row, strict=True))


def test_beats_are_found_where_they_are():
    found = qsi.systolic_peaks_s(qsi.demodulate(pulse()[None], 64)[0], 64)
    assert found[found > 1] == pytest.approx(BEATS_S + ARRIVAL_S, abs=0.012)
    for polarity in (1, -1):
        found = qsi.r_peaks_s(qsi.qrs_energy(polarity * ecg()[None], 256)[0], 256)
        assert found == pytest.approx(BEATS_S, abs=0.005)


@pytest.mark.parametrize(("kind", "make"), [("bvp", pulse), ("ecg", ecg)])
def test_heart_features_are_those_of_the_known_intervals(kind, make):
    found, nn_ms = measured(kind, make()), 1000 * np.diff(BEATS_S)
    assert found["hr"] == pytest.approx(60_000 / nn_ms.mean(), rel=0.01)
    assert found["sdnn"] == pytest.approx(nn_ms.std(), rel=0.05)
    assert found["rmssd"] == pytest.approx(np.sqrt(np.mean(np.diff(nn_ms) ** 2)), rel=0.05)
    assert found["pnn20"] == pytest.approx(100 * np.mean(abs(np.diff(nn_ms)) > 20), abs=5)
    assert found["lf_power"] == pytest.approx(20**2 / 2, rel=0.2)
    assert found["hf_power"] == pytest.approx(40**2 / 2, rel=0.3)


def test_missed_and_false_beats_are_corrected():
    beats_s = np.sort([*np.delete(0.8 * np.arange(50), [5, 7, 9]), 20.4, 21.2, 22.0])
    assert qsi.correct_intervals_ms(beats_s) == pytest.approx([800] * 49)


def test_eda_features_of_a_ramp_and_of_a_wave():
    time = np.arange(200) / 4
    ramp = 2 + time / 50
    found = measured("eda", ramp)
    assert [found["tonic_max"], found["tonic_sd"]] == pytest.approx([ramp[-1], ramp.std()], 1e-3)
    assert found["phasic_max"] == found["phasic_area"] == pytest.approx(0, abs=1e-6)
    level = ramp + 0.1 * np.sin(2 * np.pi * 0.14 * time) + 0.1 * np.sin(2 * np.pi * time)
    hz, density = signal.periodogram(level, 4, "hann", detrend="linear")
    power = measured("eda", level)["sympathetic_power"]
    assert power == pytest.approx(density[(hz >= 0.045) & (hz <= 0.25)].sum() * hz[1])
    assert power == pytest.approx(0.1**2 / 2, rel=0.02)


def test_the_terms_of_the_indices():
    heart, wrist = measured("ecg", ecg(), "indices"), measured("bvp", pulse(), "indices")
    ages = [np.array([v for n, v in each.items() if "age" in n]) for each in (heart, wrist)]
    assert mean_arrival_s(*ages) == pytest.approx(ARRIVAL_S, abs=0.01)
    assert heart["extended_hf_power"] == pytest.approx(40**2 / 2, rel=0.3)
    assert measured("temp", 30 + np.arange(200) / 400, "indices") == {
        "gradient": pytest.approx(0.01)
    }


@pytest.mark.parametrize("features", ["qsi", "indices"])
@pytest.mark.parametrize(("kind", "rate_hz"), [("bvp", 64), ("ecg", 256), ("eda", 4)])
def test_short_flat_and_gappy_windows_are_measured_or_missing(kind, rate_hz, features):
    rng = np.random.default_rng(0)
    flat, noise = np.full(50 * rate_hz, 0.7), rng.uniform(1, 2, 50 * rate_hz)
    time = np.arange(len(flat)) / rate_hz
    assert np.isnan(measured(kind, flat, features).get("hr", np.nan))
    for values in (flat, noise, flat + (time > 20), flat + (time == 20), 1 + time):
        for gap in (time < 0, time < 44, time < 47, time < 49.5, time % 10 < 4, time > 30):
            row = measured(kind, np.where(gap, np.nan, values), features)
            assert not np.isinf(list(row.values())).any()
