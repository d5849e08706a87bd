from dataclasses import replace

import numpy as np
import pytest
from scipy import signal

from jaxstress import InputError, Settings, Signal
from jaxstress.features.kinds import KINDS
from jaxstress.pipeline import featurise
from tests.features.signals import windowed, windows_of
from tests.workflows.builders import small_study

RAW, SLICES = Settings(features="raw"), 30


def noise(kind):
    return np.random.default_rng(0).normal(size=SLICES * KINDS[kind].slice_samples)


def rows(kind, values, rate=64):
    chosen = windowed(kind, "raw", raw_rate=rate)
    return windows_of(chosen, Signal(kind, values, KINDS[kind].rate_hz), np.ones(SLICES, bool))


@pytest.mark.parametrize(
    ("kind", "band"), [("ecg", (5, 15)), ("bvp", (0.5, 8)), ("resp", (0.1, 0.35))]
)
def test_a_settled_window_equals_filtering_the_whole_recording(kind, band):
    rate, values = KINDS[kind].rate_hz, noise(kind)
    whole = signal.lfilter(*signal.butter(2, band, "bandpass", fs=rate), values)
    expected = whole[-10 * rate :] / np.sqrt(np.mean(whole[-60 * rate :] ** 2))
    found = rows(kind, values, rate)[-1]
    # The start of the span, where the filter has not settled, counts towards the scale alone.
    gain = found @ expected / (expected @ expected)
    assert 0.5 < gain < 1.05
    np.testing.assert_allclose(found, gain * expected, atol=2e-3)


def test_eda_splits_into_tonic_and_phasic_microsiemens():
    values = 5 + 0.1 * noise("eda").cumsum() / 10
    phasic = signal.lfilter(*signal.butter(2, 0.05, "highpass", fs=4), values - values[0])
    # Resampling is causal, and so one input late.
    at = (170 + np.arange(640) / 64) * 4 - 1
    expected = [np.interp(at, np.arange(720), each) for each in (values - phasic, phasic)]
    np.testing.assert_allclose(rows("eda", values)[-1], np.concatenate(expected), atol=1e-4)


@pytest.mark.parametrize("kind", ["ecg", "bvp"])
def test_waves_ignore_the_devices_unit_and_offset(kind):
    np.testing.assert_allclose(
        rows(kind, 300 * noise(kind) + 900), rows(kind, noise(kind)), atol=1e-4
    )


@pytest.mark.parametrize("kind", ["ecg", "bvp", "eda", "resp", "temp"])
def test_windows_bridge_gaps_and_never_see_later_samples(kind):
    values, size = 30 + noise(kind), KINDS[kind].slice_samples
    values[3 * size + 2 : 3 * size + size // 4] = np.nan
    other = np.concatenate([values[: 12 * size], values[12 * size :][::-1]])
    found, changed = rows(kind, values), rows(kind, other)
    assert np.isfinite(found).all()
    assert np.array_equal(found[:12], changed[:12])
    assert not np.allclose(found[12], changed[12])


def test_size_limits(monkeypatch):
    with pytest.raises(InputError, match="15,360 samples, and the limit is 5,120"):
        windowed("bvp", "raw", window=60, raw_rate=256)
    monkeypatch.setattr(featurise, "MAX_TABLE_GB", 1e-3)
    with pytest.raises(InputError, match=r"raw features of .* exceed the limit"):
        featurise.extract_features(small_study(), replace(RAW, sensors=("eda",)))
