"""Our primitives and their derivatives, beside plain arithmetic that JAX differentiates."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxstress.nn.bcsa.tuned import lags, products

BACK, BOTH_WAYS, TOKENS = range(0, 6, 2), range(-4, 6, 2), 8


def shifted(values, by):
    return values @ np.eye(values.shape[-1], k=by)


def lagged(values, each):
    return jnp.stack([shifted(values, lag) for lag in each], -2)


def key_weights(shares, scores):
    def term(query, key):
        return shifted(shares[..., query, :] * scores[..., key - query + 2, :], BACK[query])

    return jnp.stack([sum(term(query, key) for query in range(3)) for key in range(3)], -2)


CASES = {
    "dots": (
        partial(lags.lagged_dots, lags=BOTH_WAYS),
        lambda a, b: (a[:, :, None] * lagged(b, BOTH_WAYS)).sum(1),
        [(2, 3, TOKENS), (2, 3, TOKENS)],
    ),
    "sum": (
        partial(lags.lagged_sum, lags=BACK),
        lambda w, v: (w[:, None] * lagged(v, BACK)).sum(2),
        [(2, 3, TOKENS), (2, 4, TOKENS)],
    ),
    "key_weights": (
        partial(lags.key_weights, lags=BACK),
        key_weights,
        [(2, 3, TOKENS), (2, 5, TOKENS)],
    ),
    "past_the_start": (
        lambda a, b: lags.lagged(a, range(0, 20, 5)) * products.per_token(b, (TOKENS,)),
        lambda a, b: lagged(a, range(0, 20, 5)) * b[..., None],
        [(2, TOKENS), (2, 4)],
    ),
    "one_token": (products.product, jnp.matmul, [(3, 5), (5,)]),
    "few_terms": (products.product, jnp.matmul, [(3, 5), (5, 32)]),
    "many_terms": (products.product, jnp.matmul, [(3, 40), (40, 7)]),
    "broadcast": (
        partial(products.contract, axis=1),
        lambda a, b: (a * b).sum(1),
        [(2, 3, 1, 4), (3, 5, 4)],
    ),
}


@pytest.mark.parametrize("name", CASES)
def test_values_and_derivatives_of_both_modes_also_under_vmap(name):
    *both, shapes = CASES[name]
    rng = np.random.default_rng(0)
    first, seconds = (rng.normal(size=each).astype("f") for each in (shapes[0], (2, *shapes[1])))

    def everything(function, first, seconds):
        many = jax.vmap(function, (None, 0))
        gradients = jax.grad(lambda *arrays: jnp.sin(many(*arrays)).sum(), (0, 1))
        return many(first, seconds), jax.jvp(gradients, (first, seconds), (first, -seconds))

    def ours_and_plain(*arrays):
        found = everything(both[0], *arrays)
        with jax.default_matmul_precision("highest"):
            return found, everything(both[1], *arrays)

    found, expected = jax.jit(ours_and_plain)(first, seconds)
    jax.tree.map(partial(np.testing.assert_allclose, rtol=1e-3, atol=1e-3), found, expected)


@pytest.mark.parametrize("axes", [(-1,), (-2,), (-3, -1)])
def test_a_sum_of_products_as_a_matrix_product(axes):
    rng = np.random.default_rng(0)
    first, second = rng.normal(size=(2, 3, 4, 1)), rng.normal(size=(2, 1, 4, 5))
    found = jax.jit(partial(products._matrix_product, axes=axes))(first, second)
    np.testing.assert_allclose(found, (first * second).sum(axes, keepdims=True), atol=1e-5)
