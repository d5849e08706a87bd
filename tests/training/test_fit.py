"""`fit` on a linear network, whose steps can be worked out on paper."""

from dataclasses import fields
from functools import partial

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

from jaxstress import InputError
from jaxstress.evaluation.objectives import Classes
from jaxstress.nn import Memoryless, Output
from jaxstress.training import Data, Fold, fit, initialise
from jaxstress.training.batches import Lengths
from jaxstress.training.recipe import Inputs, Program, advance, begin, finish
from jaxstress.training.stages import Hyperparameters
from tests.training.builders import train

SLICES = 64
TRAIN = np.arange(SLICES) < 32


class Linear(Memoryless):
    """Logits of `kernel` times the input, plus `bias`. The `idle` weights get no gradient."""

    @nn.compact
    def decide(self, sensors, present, noise):
        kernel, bias = (self.param(name, nn.initializers.zeros, 2) for name in ("kernel", "bias"))
        self.param("idle", lambda _: {name: jnp.ones(()) for name in ("kernel", "bias", "scale")})
        return Output(kernel * sensors[0] + bias)


NETWORK = Linear(2, (1,))


def data_of(inputs, targets):
    inputs, targets = jnp.asarray(inputs, "float32")[:, None], jnp.asarray(targets, "int32")
    return Data(inputs, jnp.ones((SLICES, 1), bool), targets, jnp.zeros(SLICES, "int32"))


def problem(data, stop_on=None, **numbers):
    numbers = {each.name: 0.0 for each in fields(Hyperparameters)} | {"patience": 10**6} | numbers
    own = Inputs(
        train=TRAIN,
        scaled=TRAIN,
        validate=~TRAIN,
        hidden=np.zeros(SLICES, bool),
        segment=data.segment,
        targets=data.targets,
        subject=np.zeros(SLICES, np.int32),
        weights=np.ones(SLICES, np.float32),
        sensors=np.ones(1, bool),
        numbers=Hyperparameters(**numbers),
        key=np.zeros(2, np.uint32),
    )
    program = Program(NETWORK, Classes(("a", "b")), 8, Lengths.of(NETWORK), False, stop_on)
    return program, data[:2], jax.device_put(own)


def fresh():
    return NETWORK.init(jax.random.key(0), jnp.zeros((1, 1, 1)))


def cosine(rate, steps):
    return rate * (1 + np.cos(np.pi * np.arange(steps) / steps)) / 2


def test_the_rate_follows_a_cosine_and_decay_spares_biases_and_scales():
    data = data_of(np.zeros(SLICES), np.ones(SLICES))
    arguments = problem(data, steps=9, learning_rate=1e-3, weight_decay=50.0)
    params = jax.jit(train, static_argnums=0)(*arguments)[0]["params"]
    # Under a steady gradient, each of Adam's steps is as long as the rate.
    assert params["bias"][1] == pytest.approx(cosine(1e-3, 9).sum(), rel=1e-2)
    assert params["idle"]["kernel"] == pytest.approx(np.prod(1 - 50 * cosine(1e-3, 9)), rel=1e-5)
    assert params["idle"]["bias"] == params["idle"]["scale"] == 1


def overfitted_data():
    """A quarter of the validation slices go against the rule, so more confidence soon costs."""
    signs = np.resize([1, -1], SLICES)
    return data_of(signs, (signs > 0) ^ (np.arange(SLICES) >= 56))


def overfitting(stop_on, **numbers):
    return problem(overfitted_data(), stop_on, steps=300, learning_rate=0.01, **numbers)


def validation_loss(variables):
    data = overfitted_data()
    logits = NETWORK.apply(variables, data.inputs[None, 32:]).logits[0]
    return -jax.nn.log_softmax(logits)[np.arange(32), data.targets[32:]].mean()


def test_the_weights_are_those_of_the_best_check_and_patience_ends_the_training():
    arguments = overfitting("loss", patience=60)
    start, go = begin(*arguments, fresh()), jax.jit(partial(advance, *arguments))
    end = go(start, 300)
    kept, check, _ = finish(*arguments, end)

    at = {step: go(start, step).variables for step in range(20, int(end.step) + 1, 20)}
    best = min(at, key=lambda step: validation_loss(at[step]))
    assert 20 < best == check["step"] == end.step - 60 < 240
    assert check["loss"] == pytest.approx(float(validation_loss(kept)), rel=1e-5)
    np.testing.assert_equal(*jax.device_get((kept, at[best])))
    assert kept["params"]["kernel"][1] < end.variables["params"]["kernel"][1]


@pytest.mark.parametrize("stop_on", [None, "loss", "accuracy", "none"])
def test_pauses_change_no_result(stop_on):
    arguments = overfitting(stop_on, patience=50)
    start, go = begin(*arguments, fresh()), jax.jit(partial(advance, *arguments))
    paused = start
    for until in range(1, 310, 7):
        paused = go(paused, until)
    assert paused.done
    np.testing.assert_equal(*jax.device_get((paused, go(start, 300))))


def fitted(fold, **options):
    data = overfitted_data()
    return jax.jit(partial(fit, NETWORK, **options))(initialise(NETWORK, data, fold), data, fold)


def test_fit_takes_any_optimiser_and_loss_and_leaves_frozen_weights():
    def loss(output, batch):
        return (output.logits[..., 1] * (1 + batch.inputs[..., 0] ** 2)).mean()

    def trainable(params):
        return {name: name != "kernel" for name in params}

    options = {"optimiser": optax.sgd(0.1), "loss": loss, "steps": 7, "trainable": trainable}
    variables, step, validation, *_ = fitted(Fold(TRAIN, jax.random.key(0)), **options)
    # Every input is 1 or -1, so the second bias has a gradient of 2.
    np.testing.assert_allclose(variables["params"]["bias"], [0, -1.4], atol=1e-6)
    assert not variables["params"]["kernel"].any()
    assert (step, validation) == (7, None)


def test_fit_returns_what_stopping_at_its_best_step_gives():
    fold, optimiser = Fold(TRAIN, jax.random.key(0), ~TRAIN), optax.adam(0.01)
    best = fitted(fold, optimiser=optimiser, patience=60)
    assert 20 < best.step < 240
    assert best.validation_loss == pytest.approx(float(validation_loss(best.variables)), rel=1e-5)
    stopped = fitted(fold._replace(validate=None), optimiser=optimiser, steps=best.step)
    jax.tree.map(partial(np.testing.assert_allclose, atol=1e-6), best.variables, stopped.variables)


@pytest.mark.parametrize("wrap", [jax.jit, lambda function: function], ids=["traced", "eager"])
def test_a_loss_of_ones_own_trains_on_the_folds_slices_though_none_has_a_target(wrap):
    # Only the training slices have the mean 3.
    data, fold = (
        data_of(np.where(TRAIN, 3, 100), np.full(SLICES, -1)),
        Fold(TRAIN, jax.random.key(0)),
    )

    def squared_error(output, batch):
        return ((output.logits[..., 0] - batch.inputs[..., 0]) ** 2 * batch.scored).mean()

    def train_bias(data):
        start, optimiser = initialise(NETWORK, data, fold), optax.sgd(0.1)
        fitted = fit(NETWORK, start, data, fold, optimiser=optimiser, loss=squared_error, steps=100)
        return fitted.variables["params"]["bias"][0]

    assert wrap(train_bias)(data) == pytest.approx(3, abs=1e-3)


def test_the_default_loss_is_refused_without_a_target():
    data, fold = data_of(np.ones(SLICES), np.full(SLICES, -1)), Fold(TRAIN, jax.random.key(0))
    with pytest.raises(InputError, match="no training slice with a target"):
        fit(NETWORK, initialise(NETWORK, data, fold), data, fold, optimiser=optax.sgd(0.1))
