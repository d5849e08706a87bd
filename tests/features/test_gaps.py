"""Regular short gaps leave each feature near its value without them, or missing."""

from dataclasses import replace
from functools import cache

import jax
import numpy as np
import pandas as pd
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

from jaxstress import Signal, read_study
from jaxstress.features.extract import extract_signal
from jaxstress.features.gaps import Gaps
from jaxstress.features.kinds import KINDS
from jaxstress.features.sets import Streamed
from tests.features.signals import conductance, features, pulse_wave, times_s, windowed, windows_of

DURATION_S = 576
WINDOWED = [("fusion-net", kind) for kind in ("bvp", "eda", "temp")] + [
    (name, kind) for name in ("qsi", "indices") for kind in ("bvp", "ecg", "eda")
]
# Near zero by nature, or set by a few events, so that no share of their value is a fair bound.
ERRATIC = "skewness|kurtosis|beat_age|relative_rr_me|(velocity|acceleration)_mean|onset|phasic_min"


@cache
def lively(kind):
    """A signal in which each of the kind's features has something to measure."""
    rng, rate_hz = np.random.default_rng(0), KINDS[kind].rate_hz
    time_s, beat = times_s(DURATION_S, rate_hz), np.arange(760)
    noise = rng.normal(size=len(time_s))
    lengths_s = 0.8 + 0.06 * np.sin(1.3 * beat) + 0.04 * np.sin(0.45 * beat)
    beats_s = (lengths_s + rng.normal(0, 0.015, len(beat))).cumsum()
    breath = np.sin(2 * np.pi * np.cumsum(0.26 + 0.04 * np.sin(0.21 * time_s)) / rate_hz)
    onsets_s = rng.uniform(5, 11, 66).cumsum()

    def bumps(at_s, width_s):
        return np.exp(-(((time_s - at_s[np.searchsorted(at_s, time_s - 0.3)]) / width_s) ** 2))

    values = {
        "acc": lambda: 0.5 + 0.1 * (np.sin(9 * time_s) + 0.2 * noise)[:, None] * [1, 2, 3],
        "bvp": lambda: pulse_wave(beats_s, DURATION_S) + noise,
        "ecg": lambda: bumps(beats_s, 0.015) * (1 + 0.1 * breath) + 0.01 * noise,
        "eda": lambda: conductance(onsets_s, rng.uniform(0.2, 0.4, 66), DURATION_S) + time_s / 200,
        "eeg": lambda: np.sin(63 * time_s) + noise,
        "emg": lambda: noise * (1 + 6 * bumps(rng.uniform(1, 2, 500).cumsum(), 0.1)),
        "fnirs": lambda: 9 + pulse_wave(beats_s, DURATION_S, 10) / 80 + breath + np.sin(time_s / 2),
        "ibi": lambda: np.diff(beats_s, prepend=0)[np.searchsorted(beats_s, time_s)],
        "resp": lambda: breath + 0.01 * noise,
        "temp": lambda: 33 + 0.3 * np.sin(time_s / 40) + 0.01 * noise,
    }
    return Signal(kind, values[kind](), rate_hz)


def blanked(signal, gap_s, period_s, phase_s=0.0):
    time_s = np.arange(len(signal.values))[:, None] / signal.rate_hz
    return replace(
        signal, values=np.where((time_s - phase_s) % period_s < gap_s, np.nan, signal.values)
    )


def table(signal, name=None):
    """The rows with a full look-back. Of the slower, windowed features, every fourth."""
    found = extract_signal(signal, int(len(signal.values) / signal.rate_hz // 6), Streamed())
    if name:
        chosen = windowed(signal.kind, name, window=60)
        some = found.present & (np.arange(len(found.present)) % 4 == 0)
        found = replace(found, features=chosen.features, values=windows_of(chosen, signal, some))
    return pd.DataFrame(found.values[10:], columns=[each.name for each in found.features])


@cache
def whole(kind, name):
    return table(lively(kind), name)


@pytest.mark.parametrize(("name", "kind"), [(None, kind) for kind in KINDS] + WINDOWED)
@settings(max_examples=5)
@given(st.floats(0.3, 2), st.floats(6, 20), st.floats(0, 6))
@example(2, 6, 0)
@example(2, 6, 2)
def test_each_feature_stays_near_its_value_or_is_missing(name, kind, gap_s, period_s, phase_s):
    expected = whole(kind, name)
    found = table(blanked(lively(kind), gap_s, period_s, phase_s), name)
    both = (found - expected).notna()
    # A change well below its log scale is none to a model.
    least = pd.Series({each.name: each.log_scale or 0 for each in Streamed().features(kind)})
    size = np.fmax(expected[both].abs().mean(), least.reindex(expected.columns))
    bias = (found - expected).mean().abs() / size
    judged = bias[(both.sum() >= 0.3 * expected.count()) & ~bias.index.str.contains(ERRATIC)]
    # The edges of gaps leak a strong rhythm into EEG's lowest band: by 36% at 1 s in every 12 s.
    bound = np.where(judged.index.str.startswith("delta"), 1 / 2, 1 / 3)
    assert judged[judged > bound].to_dict() == {}


@pytest.mark.parametrize("phase_s", [0, 2, 5])
@pytest.mark.parametrize(
    ("kind", "names"),
    [
        ("bvp", ["peak_rate_60s", "fall_rate_30s", "pulse_rate_60s", "hr_mean_60s", "quality_60s"]),
        ("ecg", ["hr_mean_60s", "rmssd_60s"]),
        ("eda", ["phasic_sd_60s", "tonic_mean_60s"]),
        ("emg", ["peak_count_60s", "peak_amplitude_sum_60s"]),
        ("ibi", ["nn50_60s"]),
    ],
)
def test_the_main_features_outlast_the_loss_of_a_third_of_the_signal(kind, names, phase_s):
    found = table(blanked(lively(kind), 2, 6, phase_s))[names]
    assert found.notna().to_numpy().mean() > 0.95
    np.testing.assert_allclose(found.mean(), whole(kind, None)[names].mean(), rtol=0.15)


@pytest.mark.parametrize("phase_s", [0, 2])
def test_gaps_make_no_pulse_of_noise(phase_s):
    noise = Signal("bvp", np.random.default_rng(0).normal(size=64 * DURATION_S), 64)
    found = table(blanked(noise, 2, 6, phase_s))
    assert found[["pulse_rate_60s", "hr_mean_60s"]].notna().to_numpy().mean() < 0.05


def test_a_long_gap_does_not_lower_a_windows_count_of_responses():
    found = table(blanked(lively("eda"), 20, 60), "fusion-net")
    expected = whole("eda", "fusion-net")
    assert found.scr_count.mean() == pytest.approx(expected.scr_count.mean(), rel=0.15)


def test_the_time_before_the_first_sample_is_no_gap():
    late = np.r_[np.full(64, np.nan), lively("bvp").values[: 59 * 64, 0]]
    counts = features("bvp", late, 64)[0].peak_rate_60s * np.arange(1, 11) / 10
    np.testing.assert_allclose(counts, counts.round(), atol=1e-3)


@given(st.integers(0, 2**16), st.floats(0, 8))
def test_the_shares_are_those_of_a_count_by_hand(seed, span_s):
    rng = np.random.default_rng(seed)
    valid = (rng.random(240) > 0.08) & (np.arange(240) >= rng.integers(60))
    gaps, after = Gaps.init(10, 24), jax.jit(Gaps.after)
    for part in valid.reshape(10, 24):
        gaps = after(gaps, part)
    since, back, every = valid[valid.argmax() :], int(4 * np.float32(span_s)), np.ones(10, bool)
    clear = sum(since[max(end - back, 0) : end + 1].all() for end in range(len(since)))
    assert gaps.share_of_time(span_s, every) == pytest.approx(clear / len(since), abs=1e-6)
    assert gaps.share_of_signal(span_s, every) == pytest.approx(clear / since.sum(), abs=1e-6)


def test_a_real_wrist_pulse_keeps_its_counts_and_quality(real_data):
    pulse = read_study(real_data / "WESAD").loaders[0]().signals["wrist_bvp"]
    names = ["peak_rate_60s", "fall_rate_60s", "quality_60s"]
    found = table(blanked(pulse, 2, 6))[names].mean()
    np.testing.assert_allclose(found, table(pulse)[names].mean(), rtol=0.08)
