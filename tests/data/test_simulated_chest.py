import numpy as np
import pytest
from scipy.signal import find_peaks, welch

from jaxstress.data.simulate import simulate
from jaxstress.data.simulated_body import record_chest, simulate_body


@pytest.fixture(scope="module")
def body_and_chest():
    rng = np.random.default_rng(1)
    body = simulate_body(rng, [], 120, 1.0)
    return body, {name: signal.values for name, signal in record_chest(rng, body).items()}


def test_the_chest_adds_six_sensors_and_leaves_the_wrist_alone():
    (wrist,), (both,) = simulate(1, 1), simulate(1, 1, chest=True)
    added = [signal for name, signal in both.signals.items() if name not in wrist.signals]
    assert [(signal.rate_hz, signal.end_s) for signal in added] == 6 * [(700, 60)]
    for name, signal in wrist.signals.items():
        np.testing.assert_array_equal(both.signals[name].values, signal.values)


def test_r_peaks_fall_on_the_bodys_beats_and_shrink_as_it_breathes_in(body_and_chest):
    body, chest = body_and_chest
    ecg = chest["chest_ecg"][:, 0]
    peaks = find_peaks(ecg, prominence=0.5, width=(None, 30), distance=200)[0]
    np.testing.assert_allclose(peaks / 700, body.beats_s, atol=0.005)
    heights = ecg[peaks] - ecg[peaks - 50]
    assert np.corrcoef(heights, chest["chest_resp"][peaks, 0])[0, 1] < -0.8


def test_the_other_signals_are_plausible(body_and_chest):
    _, chest = body_and_chest
    frequencies_hz, power = welch(chest["chest_emg"][:, 0], 700)
    assert 60 < np.average(frequencies_hz, weights=power) < 150
    assert np.linalg.norm(chest["chest_acc"], axis=1).mean() == pytest.approx(1, abs=0.02)
    assert 31 < chest["chest_temp"].mean() < 37
    assert chest["chest_eda"].min() > 0.5
