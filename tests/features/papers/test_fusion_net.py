import neurokit2 as nk
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import signal, stats
from sklearn.mixture import GaussianMixture

from jaxstress.features.papers.conductance import (
    decompose,
    find_responses,
    mark_improbable,
    remove_artefacts,
)
from jaxstress.features.papers.heart import (
    clean_pulse,
    find_intervals_ms,
    find_systoles_s,
    measure_variability,
)
from tests.features.signals import windowed

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
TIME_S = np.arange(240) / 4
KINDS = ("eda", "bvp", "temp")


def features_of(kind, window_s=60):
    return windowed(kind, "fusion-net", window=window_s)


def measured(kind, window):
    chosen = features_of(kind)
    (row,) = chosen.measure(window[None, :, None], chosen.kind.rate_hz)
    return dict(zip((each.name for each in chosen.features), row, strict=True))


def conductance(onsets_s=(12, 27, 44), heights=(0.5, 0.3, 0.4)):
    since_s = np.maximum(TIME_S[:, None] - onsets_s, 0)
    shapes = np.exp(-since_s / 2) - np.exp(-since_s / 0.7)
    smooth = signal.lfilter(np.ones(6) / 6, 1, shapes, axis=0)
    return 3 + 0.002 * TIME_S + smooth / smooth.max(0) @ heights


def beats(seed=0):
    return np.cumsum(np.random.default_rng(seed).uniform(0.75, 0.85, 72))


def test_there_are_as_many_features_as_in_the_paper():
    assert [len({each.name for each in features_of(k).features}) for k in KINDS] == [36, 30, 6]


def test_scaled_eda_runs_from_0_to_1_whatever_its_level_and_gain():
    chosen = windowed("eda", "fusion-net-scaled")
    windows = np.stack([conductance(), 5 + 3 * conductance(), np.full(240, 2.0)])[..., None]
    first, second, flat = chosen.measure(windows, 4)
    np.testing.assert_allclose(first, second, atol=0.01)
    np.testing.assert_allclose([first[1:3], flat[1:3]], [[0, 1], [0, 0]])  # min and max


def test_temperature_of_a_ramp():
    ramp = 30 + TIME_S / 100
    expected = {"mean": ramp.mean(), "sd": ramp.std(), "min": 30, "max": 30.5975}
    assert measured("temp", ramp) == pytest.approx(expected | {"range": 0.5975, "slope": 0.6})


def test_the_split_is_that_of_cvxeda():
    pytest.importorskip("cvxopt")
    level = conductance()
    scaled = (level - level.min()) / np.ptp(level)
    theirs = nk.eda_phasic(scaled, 4, method="cvxeda") * np.ptp(level)
    tonic, phasic = decompose(level, 4)
    np.testing.assert_allclose(tonic, theirs["EDA_Tonic"] + level.min(), atol=0.005)
    assert np.corrcoef(phasic, theirs["EDA_Phasic"])[0, 1] > 0.999


def test_responses_are_those_of_neurokit():
    phasic = conductance(heights=(0.5, 0.02, 0.4)) - 3 - 0.003 * TIME_S
    theirs, ours = nk.eda_findpeaks(phasic, 4), find_responses(phasic)
    assert ours.shape == (2, 2)
    assert np.array_equal(ours, [theirs["SCR_Onsets"], theirs["SCR_Peaks"]])


def test_skin_responses_keep_their_size_in_microsiemens():
    level = conductance()
    found, doubled = measured("eda", level), measured("eda", 2 * level)
    assert found["scr_count"] == 3
    assert found["scr_amplitude_sum"] == pytest.approx(1.2, rel=0.15)
    assert found["tonic_mean"] == pytest.approx(3.06, abs=0.05)
    assert found["phasic_integral"] == pytest.approx((level - 3.06).sum() / 4, rel=0.3)
    powers = {"µS": 1, "µS/min": 1, "µS/s": 1, "µS/s²": 1, "µS s/min": 1, "µS²": 2, "1": 0}
    for each in features_of("eda").features:
        if each.unit in powers:
            assert doubled[each.name] == pytest.approx(2 ** powers[each.unit] * found[each.name])


def test_wavelets_shrink_a_knock_and_leave_a_slow_wave():
    wave = 3 + 0.2 * np.sin(TIME_S / 2)
    clean, knocked = remove_artefacts(np.stack([wave, wave + 2 * (TIME_S == 30)]))
    np.testing.assert_allclose(clean, wave, atol=1e-9)
    assert np.abs(knocked - wave).max() < 0.3


def test_the_threshold_is_the_quantile_of_a_fitted_mixture():
    rng = np.random.default_rng(0)
    sample = np.concatenate([rng.normal(0, 0.1, 1400), rng.normal(0, 1, 600)])
    mixture = GaussianMixture(2, random_state=0, means_init=[[0], [0]], tol=1e-5)
    draws = mixture.fit(sample[:, None]).sample(200_000)[0]
    limit = np.quantile(np.abs(draws), 0.99)
    assert mark_improbable(limit * np.array([-1.05, -0.95, 0.95, 1.05]), sample).tolist() == [
        1,
        0,
        0,
        1,
    ]


def test_beats_are_found_through_drift_and_a_spike():
    time_s, truth_s = np.arange(3840) / 64, beats()
    pulse = np.exp(-(((time_s[:, None] - truth_s) / 0.15) ** 2)).sum(1) + np.sin(time_s / 3)
    pulse[round(64 * truth_s[30])] += 100
    found_s = find_systoles_s(clean_pulse(pulse[None], 64)[0], 64)
    np.testing.assert_allclose(found_s[: len(truth_s)], truth_s, atol=0.04)
    assert measured("bvp", pulse)["hr_mean"] == pytest.approx(75, abs=1.5)


def test_a_missed_beat_and_a_pause_are_interpolated():
    beats_s = np.cumsum([0, 0.8, 0.8, 1.6, 0.9, 0.9, 5, 0.7])
    np.testing.assert_allclose(find_intervals_ms(beats_s), [800, 800, 850, 900, 900, 800, 700])
    assert not len(find_intervals_ms(beats_s[:5]))


def test_variability_agrees_with_neurokit_and_scipy():
    peaks = np.round(1000 * beats()).astype(int)
    nn = np.diff(peaks).astype(float)
    ours, count = measure_variability(nn, 1), len(nn)
    theirs = nk.hrv_time(peaks, 1000).iloc[0]
    relative = 2 * np.diff(nn) / (nn[1:] + nn[:-1])
    of_pairs = np.sqrt((count - 2) / (count - 1))
    expected = {
        "nn_mean": theirs["HRV_MeanNN"],
        "nn_sd": theirs["HRV_SDNN"] * np.sqrt((count - 1) / count),
        "rmssd": theirs["HRV_RMSSD"],
        "sdsd": theirs["HRV_SDSD"] * of_pairs,
        "nn50": theirs["HRV_pNN50"] * count / 100,
        "nn20": theirs["HRV_pNN20"] * count / 100,
        "nn_skewness": stats.skew(nn),
        "nn_kurtosis": stats.kurtosis(nn),
        "relative_rr_kurtosis": stats.kurtosis(relative),
    }
    assert {name: ours[name] for name in expected} == pytest.approx(expected)
    assert ours["sd1"] ** 2 + ours["sd2"] ** 2 == pytest.approx(nn[1:].var() + nn[:-1].var())
    assert ours["triangular_index"] == pytest.approx(theirs["HRV_HTI"], rel=0.3)


def test_a_sine_puts_its_variance_in_its_band():
    found = measure_variability(500 + 20 * np.sin(2 * np.pi * 0.1 * np.arange(120) / 2), 1)
    assert found["lf_power"] == pytest.approx(20**2 / 2, rel=0.05)
    assert found["lf_normalised"] > 0.99
    assert np.isnan(measure_variability(np.arange(800.0, 810), 0.15)["vlf_power"])


@pytest.mark.parametrize("kind", KINDS)
def test_flat_and_mostly_missing_windows_give_no_invented_features(kind):
    flat = np.full(len(features_of(kind).init()), 31.3)
    found = measured(kind, flat)
    if kind == "bvp":
        assert np.isnan(list(found.values())).all()
    else:
        assert (found["mean"], found["sd"]) == pytest.approx((31.3, 0), abs=1e-9)
    if kind == "eda":
        assert found["scr_count"] == 0
        assert np.isnan([found["scr_peak_mean"], found["tonic_time_correlation"]]).all()
    flat[len(flat) // 10 : -len(flat) // 10] = np.nan
    assert np.isnan(list(measured(kind, flat).values())).all()


@given(st.sampled_from(KINDS), st.sampled_from([6, 7.3, 20, 120]), st.integers(0, 2**16))
def test_rows_depend_on_no_later_slice_however_poor_the_signal(kind, window_s, seed):
    rng, chosen = np.random.default_rng(seed), features_of(kind, window_s)
    size = chosen.kind.slice_samples
    values = 20 + np.round(rng.normal(0, rng.choice([0.05, 1]), 6 * size).cumsum())
    for start in rng.integers(0, len(values), 3):
        values[start : start + rng.integers(size)] = np.nan
    slices, present = values.reshape(6, size, 1), np.ones(6, bool)
    _, together = chosen.step(chosen.init(), [slices], present)
    window = chosen.init()
    for index, expected in enumerate(together):
        window, (row,) = chosen.step(window, [slices[index : index + 1]], present[:1])
        np.testing.assert_allclose(row, expected, rtol=1e-5, atol=1e-7)
