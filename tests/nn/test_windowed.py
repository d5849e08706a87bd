"""Networks on pytrees of raw samples, beside windows cut by hand."""

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import optax
from hypothesis import given
from hypothesis import strategies as st

import jaxstress
from jaxstress.features import Signals
from jaxstress.nn import Network, Output, Windowed, stream
from jaxstress.training import Data, Fold, fit, initialise
from jaxstress.training.batches import Lengths, Listed, cut_batch
from tests.workflows.builders import small_study

SLICES, SEGMENT = 20, np.repeat([0, 1], 10)


class Sum(Windowed):
    """Its one logit is the sum of the window."""

    def decide_windows(self, windows, present, noise):
        return Output(jnp.nansum(windows["eda"], (1, 2))[:, None])


@given(st.sampled_from([1.0, 6.0, 7.5, 20.0]), st.integers(0, 2**16))
def test_in_a_stream_and_in_a_batch_a_window_is_its_recordings_last_seconds(window_s, seed):
    network, rng = Sum(1, (1,), (("eda", "eda"),), window_s), np.random.default_rng(seed)
    samples = rng.random((SLICES, 24, 1), np.float32)
    inputs = Signals(np.zeros((SLICES, 1), np.float32), {"eda": samples})
    data = Data(inputs, np.ones((SLICES, 1), bool), np.zeros(SLICES, int), SEGMENT)
    expected = [
        samples[10 * SEGMENT[row] : row + 1].ravel()[-round(4 * window_s) :].sum()
        for row in range(SLICES)
    ]
    variables = initialise(network, data, Fold(data.present[:, 0], jax.random.key(0)))
    _, output = stream(network, variables, None, inputs, data.present, data.starts)
    np.testing.assert_allclose(output.logits[:, 0], expected, 1e-5)

    every, lengths = jnp.arange(SLICES), Lengths.of(network)
    batch = cut_batch(data, Listed.of(every >= 0), every, 0 * every, lengths)
    logits = network.apply(variables, batch.inputs, batch.present).logits
    assert logits.shape == (SLICES, 1, 1)  # the earlier slices cost no outputs
    np.testing.assert_allclose(logits.ravel(), expected, 1e-5)


class Level(Windowed):
    window_s: float = 12

    @nn.compact
    def decide_windows(self, windows, present, noise):
        rise = jnp.nanmean(jnp.maximum(jnp.diff(windows["wrist_eda"], axis=1), 0), 1)
        return Output(nn.Dense(self.classes)(jnp.nan_to_num(jnp.log(rise + 1e-4) + 6)))


def test_a_users_network_on_samples_goes_through_loso():
    settings = jaxstress.Settings(model=Level, features="samples", sensors="eda", learning_rate=0.1)
    assert jaxstress.loso(small_study(), settings).metrics["auroc"].mean > 0.7


class OnDict(Network):
    def blank_inputs(self):
        return {"wave": np.zeros((5, 2), np.float32), "age": np.float32(0)}

    def init_cache(self):
        return ()

    @nn.compact
    def step(self, cache, inputs, present):
        return cache, Output(nn.Dense(self.classes)(jnp.append(inputs["wave"], inputs["age"])))


def test_fit_takes_any_pytree():
    rng, network = np.random.default_rng(0), OnDict(2, (1,))
    inputs = {"wave": rng.normal(size=(1000, 5, 2)), "age": rng.normal(size=1000)}
    targets = (inputs["wave"][:, 3, 1] > inputs["age"]).astype(int)
    data = Data(inputs, np.ones((1000, 1), bool), targets, np.zeros(1000, int))
    fold = Fold(np.arange(1000) < 750, jax.random.key(0))
    variables = initialise(network, data, fold)
    variables = fit(network, variables, data, fold, optimiser=optax.adam(0.05), steps=60).variables
    _, output = stream(network, variables, None, inputs, data.present)
    assert (output.logits.argmax(-1) == targets)[750:].mean() > 0.9
