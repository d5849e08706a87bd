from functools import reduce

import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import zscore

from jaxstress.features.calibration import Calibration, Rest
from jaxstress.features.schema import Feature, Sensor
from jaxstress.features.transform import to_model_inputs

SENSORS = [Sensor("eda", "eda", tuple(Feature(name, "", 6) for name in "abcd"))]


def baseline_of(rest, method="z-score", sensors=SENSORS):
    moments = reduce(Rest.add, rest, Rest.empty(rest.shape[1]))
    return Calibration(6 * len(rest), method).summarise(moments, sensors)


@given(st.integers(0, 2**16), st.floats(1e-4, 1e4))
def test_rest_becomes_its_own_z_scores_in_any_unit(seed, unit):
    rest = unit * np.random.default_rng(seed).normal(1, 1, (10, 4))
    rest[0, 1] = np.nan
    seen = to_model_inputs(rest, SENSORS, baseline_of(rest))
    np.testing.assert_allclose(seen, zscore(rest, nan_policy="omit"), atol=1e-4)


def test_features_that_stood_still_or_were_missing_do_not_blow_up():
    rest = np.array([[30, 0, 5, np.nan], [30, 0, np.nan, np.nan]])
    seen = to_model_inputs(np.array([33.0, 2, 6, 1]), SENSORS, baseline_of(rest))
    np.testing.assert_allclose(seen, [10, 2, np.nan, np.nan], rtol=1e-5)


def test_the_method_level_subtracts_rates_and_means_and_leaves_responses():
    names = ("heart_rate_6s", "mean_6s", "scr_amplitude_mean_60s", "slope_60s")
    features = tuple(Feature(name, "", 6) for name in names)
    sensors = [Sensor(name, "eda", features) for name in ("worn", "off")]
    rest = np.array([[60, 1, 2, np.nan] + [np.nan] * 4, [70, 3, 4, np.nan] + [np.nan] * 4])
    baseline = baseline_of(rest, "level", sensors)
    np.testing.assert_array_equal(baseline.mean, [65, 2, 0, 0] + [np.nan] * 4)
