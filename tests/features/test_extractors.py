import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from jaxstress import Signal
from jaxstress.features.extract import WindowExtractor, bridge_gaps
from jaxstress.features.kinds import KINDS
from jaxstress.features.schema import Feature
from tests.features.signals import windows_of


@given(st.integers(6, 70), st.integers(1, 80), st.integers(0, 2**16))
def test_each_row_measures_the_window_that_ends_with_its_slice(span_s, slices, seed):
    rng = np.random.default_rng(seed)
    values, present = rng.uniform(1, 5, slices * 24), rng.random(slices) < 0.8
    sums = (Feature("sum", "", span_s),)
    total = WindowExtractor(KINDS["eda"], sums, measure=lambda w, _: np.nansum(w, 1), computed=sums)
    found = windows_of(total, Signal("eda", values, 4), present)
    ends = 24 * np.arange(1, slices + 1)
    expected = [values[max(end - 4 * span_s, 0) : end].sum() for end in ends]
    np.testing.assert_allclose(found[:, 0], np.where(present, expected, np.nan), 1e-5)


def test_gaps_are_bridged_and_the_time_before_the_recording_is_cut():
    window = np.array([np.nan, 1, np.nan, 3, np.nan])[:, None]
    assert bridge_gaps(window)[:, 0].tolist() == [1, 2, 3, 3]
