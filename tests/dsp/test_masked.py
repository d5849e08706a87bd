import jax
import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from jaxstress.dsp import masked

summarise = jax.jit(masked.summarise, static_argnums=2)


@given(seed=st.integers(0, 1000), offset=st.sampled_from([0, -33, 1000]))
def test_summary_matches_scipy_on_the_valid_samples(seed, offset):
    random = np.random.default_rng(seed)
    values, valid = np.float32(offset + random.normal(size=50)), random.random(50) < 0.6
    kept = values[valid].astype(float)
    line = stats.linregress(np.flatnonzero(valid) / 4, kept)
    expected = kept.mean(), kept.std(), kept.min(), kept.max(), np.ptp(kept), line.slope
    summary = summarise(np.where(valid, values, 1e9), valid, 4)
    found = [summary[name] for name in ("mean", "sd", "min", "max", "range")]
    found += [summary["slope"] / 60, summary["time_correlation"]]
    np.testing.assert_allclose(found, [*expected, line.rvalue], rtol=1e-5, atol=1e-5)


def test_no_samples_give_zeros_and_a_constant_has_no_spread():
    values = np.full(50, 33.37, np.float32)
    assert not any(summarise(values, np.zeros(50, bool), 4).values())
    summary = summarise(values, np.ones(50, bool), 4)
    assert summary["sd"] == summary["slope"] == summary["time_correlation"] == 0
