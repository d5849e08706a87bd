from functools import partial

import jax
import numpy as np
import pytest

from jaxstress.nn.network import variable_shapes
from jaxstress.training.adversary import Adversary, ramp, reverse_gradient
from jaxstress.training.recipe import begin
from tests.training.builders import first_fold, train


def test_the_reversal_keeps_values_and_turns_gradients_on_ganins_schedule():
    value, gradient = jax.value_and_grad(lambda x: reverse_gradient(x, 0.3) ** 2)(2.0)
    assert (value, gradient) == pytest.approx((4, -1.2))
    progress = np.linspace(0, 1, 7)
    np.testing.assert_allclose(ramp(progress), 2 / (1 + np.exp(-10 * progress)) - 1, atol=1e-6)


@pytest.mark.parametrize(
    ("kind", "widths"), [("eda", (256, 128)), ("bvp", (64,)), ("ecg", (64,)), ("temp", (64,))]
)
def test_discriminators_have_the_sizes_of_table_2_3(kind, widths):
    key = jax.random.key(0)
    shapes = jax.eval_shape(Adversary((kind,), 5).init, key, np.zeros((3, 1, 1, 16)), 1.0, key)
    kernels = [layer["kernel"].shape for layer in shapes["params"].values()]
    assert kernels == list(zip((16, *widths), (*widths, 5), strict=True))


def test_bcsa_returns_no_discriminator_and_is_told_nothing_of_other_subjects():
    program, shared, own = first_fold(dann=1)
    assert program.adversary is not None
    trained, *_ = jax.eval_shape(partial(train, program), shared, own)
    assert jax.tree.structure(trained) == jax.tree.structure(variable_shapes(program.network))
    assert set(own.subject[own.train]) == {1, 2, 3}
    assert not own.subject[~own.train].any()


def test_without_dann_nothing_of_it_reaches_the_program():
    program, shared, own = first_fold()
    start = jax.eval_shape(partial(begin, program), shared, own, variable_shapes(program.network))
    assert (program.adversary, start.loss_params) == (None, None)
