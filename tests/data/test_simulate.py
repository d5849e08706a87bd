import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.signal import find_peaks
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import LeaveOneGroupOut, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from jaxstress.data.recording import Stretch
from jaxstress.data.simulate import simulate
from jaxstress.data.simulated_body import BODY_RATE_HZ, record_wrist, simulate_body
from jaxstress.errors import InputError


def plain_features(recording):
    """Pulse, skin and temperature over the minute before each labelled 6 s, without jaxstress."""
    bvp, eda, temp = (recording.signals[f"wrist_{k}"].values[:, 0] for k in ("bvp", "eda", "temp"))
    beats_s = find_peaks(bvp, distance=24, prominence=1.5 * np.median(np.abs(bvp)))[0] / 64
    for stretch in recording.stretches:
        for end_s in range(max(int(stretch.start_s) + 6, 60), int(stretch.end_s), 6):
            intervals_s = np.diff(beats_s[(end_s - 60 <= beats_s) & (beats_s < end_s)])
            minute = slice(4 * (end_s - 60), 4 * end_s)
            level = np.log(eda[minute])
            row = [
                np.median(intervals_s),
                np.median(np.abs(np.diff(intervals_s))),
                level.mean(),
                np.maximum(np.diff(level[::4]), 0).sum(),
                level[-1] - level[0],
                temp[minute][-1] - temp[minute][0],
            ]
            yield row, stretch.label == "stress", recording.subject


def plain_accuracy(study):
    rows, labels, subjects = zip(*(x for each in study for x in plain_features(each)), strict=True)
    model = make_pipeline(StandardScaler(), LogisticRegression())
    return cross_val_score(model, rows, labels, groups=subjects, cv=LeaveOneGroupOut()).mean()


def test_a_plain_classifier_beats_the_majority_but_is_far_from_perfect():
    assert 0.76 < plain_accuracy(simulate()) < 0.92


def test_the_study_says_that_it_is_simulated():
    study = simulate()
    assert study.simulated
    assert "simulated" in study.name
    assert set(study.tasks) == {"binary", "baseline-stress", "three-class", "stressors"}


def test_a_person_depends_only_on_the_seed_and_their_number():
    def second_pulse(subjects, seed):
        return simulate(subjects, 2, seed).loaders[1]().signals["wrist_bvp"].values

    np.testing.assert_array_equal(second_pulse(2, 5), second_pulse(9, 5))
    assert not np.allclose(second_pulse(2, 5), second_pulse(2, 6))


def test_the_order_of_conditions_varies():
    assert len({tuple(s.label for s in each.stretches) for each in simulate(minutes=1)}) == 6


@given(st.floats(1, 5), st.integers(0, 2**32))
def test_signals_are_plausible_and_cover_the_labels(minutes, seed):
    (recording,) = simulate(1, minutes, seed)
    signals = recording.signals
    assert [signal.rate_hz for signal in signals.values()] == [32, 64, 4, 4]
    assert {signal.end_s for signal in signals.values()} == {recording.stretches[-1].end_s}
    assert all(np.isfinite(signal.values).all() for signal in signals.values())
    assert signals["wrist_eda"].values.min() > 0.04
    assert 27 < signals["wrist_temp"].values.mean() < 38
    gravity_g = np.median(np.linalg.norm(signals["wrist_acc"].values, axis=1))
    assert gravity_g == pytest.approx(1, abs=0.05)


def test_the_response_comes_late_and_outlasts_the_stress():
    stress = [Stretch(60, 300, "stress")]
    rngs = np.random.default_rng(0).spawn(60)
    arousal = np.mean([simulate_body(rng, stress, 360, 1.0).arousal for rng in rngs], axis=0)
    at_onset, settled, after = (arousal[int(t * BODY_RATE_HZ)] for t in (64, 290, 304))
    assert at_onset < 0.1
    assert min(settled, after) > 0.9


def test_neurokit_finds_the_bodys_beats_in_the_pulse_wave():
    neurokit = pytest.importorskip("neurokit2")
    rng = np.random.default_rng(1)
    body = simulate_body(rng, [], 240, 1.0)
    bvp = record_wrist(rng, body)["wrist_bvp"].values[:, 0]
    peaks_s = neurokit.ppg_findpeaks(neurokit.ppg_clean(bvp, 64), 64)["PPG_Peaks"] / 64
    # The systolic peak follows the beat by the transit time and the wave's rise.
    misses_s = np.abs(peaks_s[:, None] - 0.37 - body.beats_s).min(axis=0)
    assert np.mean(misses_s < 0.05) > 0.9
    assert len(peaks_s) == pytest.approx(len(body.beats_s), rel=0.05)


@pytest.mark.parametrize(
    "settings", [{"subjects": 0}, {"minutes": 0}, {"minutes": 1e9}, {"seed": -1}]
)
def test_impossible_settings_are_refused(settings):
    with pytest.raises(InputError, match="Cannot simulate"):
        simulate(**settings)
