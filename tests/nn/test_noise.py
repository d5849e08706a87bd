import jax
import numpy as np
import pytest

from jaxstress.nn.layers import dropout_mask, jitter


def test_jitter_is_standard():
    noise = jitter(jax.random.key(0), (999, 101))
    assert (noise.mean(), noise.std()) == pytest.approx((0, 1), abs=0.01)


@pytest.mark.parametrize("rate", [0.0, 0.3, 0.7])
def test_dropout_drops_its_share_and_keeps_the_mean(rate):
    mask = np.asarray(dropout_mask(jax.random.key(0), (999, 101), rate))
    assert ((mask == 0).mean(), mask.mean()) == pytest.approx((rate, 1), abs=0.015)
