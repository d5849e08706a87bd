"""The tracked heart rate, against known rates and against a simultaneous ECG."""

import numpy as np
import pandas as pd
import pytest
from scipy import io, signal

from jaxstress import Signal, extract_features
from jaxstress.features.kinds import find_helpers
from tests.features.signals import pulse_wave, recording, times_s

RATE = "heart_rate_6s"


def run_with_rising_pulse(pace_hz, duration_s=180):
    """From 90 to 135 bpm. After half a minute, a movement twice as strong sets in."""
    fine_s, coarse_s = times_s(duration_s, 64), times_s(duration_s, 32)
    bpm = 90 + fine_s / 4
    beats_s = np.interp(np.arange(1, bpm.sum() // 3840), np.cumsum(bpm) / 3840, fine_s)

    def swing(time_s):
        return (time_s > 30) * np.sin(2 * np.pi * pace_hz * time_s)

    acc = np.outer(swing(coarse_s), [0.5, 0.2, 0.1]) + np.array([0, 0, 1])
    pulse = pulse_wave(beats_s, duration_s) + 40 * swing(fine_s)
    return Signal("bvp", pulse, 64), Signal("acc", acc, 32), bpm.reshape(-1, 384).mean(1)


@pytest.mark.parametrize("pace_hz", [1.1, 2.75])
def test_an_accelerometer_at_the_same_site_takes_the_movement_out(pace_hz):
    bvp, acc, bpm = run_with_rising_pulse(pace_hz)
    near, far = (
        extract_features(recording(wrist_bvp=bvp, **{name: acc}))
        for name in ("wrist_acc", "chest_acc")
    )
    assert abs(near[f"wrist_bvp.{RATE}"] - bpm).max() < 5
    assert (
        abs(far[f"wrist_bvp.{RATE}"] - bpm)[:5].max()
        < 3
        < abs(far[f"wrist_bvp.{RATE}"] - bpm).mean()
    )
    # The strongest rhythm is the arm's, so no beats count.
    assert near["wrist_bvp.rmssd_60s"][15:].isna().all()
    assert list(near)[-2:] == [f"wrist_bvp.{RATE}", "wrist_bvp.heart_rate_uncertainty_6s"]


def test_sensors_are_paired_by_what_their_names_have_before_the_kind():
    kinds = {"bvp": "bvp", "acc": "acc", "left_wrist_bvp_2": "bvp", "left_wrist_acc": "acc"}
    assert find_helpers(kinds | {"ear_bvp": "bvp"}) == {
        "bvp": "acc",
        "left_wrist_bvp_2": "left_wrist_acc",
    }


@pytest.mark.parametrize("high_hz", [4, 30])
def test_noise_has_no_rate_and_is_uncertain(high_hz):
    band = signal.butter(2, (0.5, high_hz), "band", fs=64, output="sos")
    noise = signal.sosfilt(band, np.random.default_rng(0).normal(size=64 * 1200))
    clean, noisy = (
        extract_features(recording(bvp=Signal("bvp", each, 64)))
        for each in (pulse_wave(np.arange(0, 60, 0.8), 60), noise)
    )
    assert noisy[f"bvp.{RATE}"].notna().mean() < 0.03
    assert clean[f"bvp.{RATE}"].to_numpy() == pytest.approx(75, abs=1)
    uncertainty = "bvp.heart_rate_uncertainty_6s"
    assert noisy[uncertainty].median() > 1.5 * clean[uncertainty].median()


def test_on_a_treadmill_the_rate_follows_the_ecg_of_people_who_did_not_shape_it(real_data):
    errors = []
    for number in range(13, 25):
        found = io.loadmat(real_data / f"BAMI-1/Subject_{number}.mat")
        acc = Signal("acc", (found["sigAcc"].T - 32768.0) / 4096, 50)
        truth = pd.Series(found["bpmECG"].ravel()).groupby(found["timeECG"].ravel() // 6).mean()
        for channel in found["sigPPG"]:
            table = extract_features(recording(bvp=Signal("bvp", 1.0 * channel, 50), acc=acc))
            errors.append(abs(table[f"bvp.{RATE}"] - truth)[truth.index.intersection(table.index)])
    errors = pd.concat(errors)
    assert errors.mean() < 2.2 and (errors <= 5).mean() > 0.93


@pytest.mark.parametrize("number", [1, 2, 3])
def test_at_rest_the_rate_and_the_intervals_agree_with_the_ecg(number, real_data):
    signals = pd.read_csv(real_data / f"bidmc/bidmc_0{number}_Signals.csv", skipinitialspace=True)
    kinds = {"bvp": "PLETH", "ecg": "II"}
    table = extract_features(recording(**{k: Signal(k, signals[c], 125) for k, c in kinds.items()}))
    for name, limit in ((RATE, 0.6), ("nn_mean_60s", 1), ("rmssd_60s", 20)):
        errors = abs(table[f"bvp.{name}"] - table[f"ecg.{name}"])
        assert errors.mean() < limit and errors.notna().mean() > 0.9
