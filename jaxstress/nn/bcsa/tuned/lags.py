"""Whole sequences beside their own earlier and later slices: the windows of training.

A token is a (slice, sequence), and tokens lie on the last axis, slice by slice. So a lag is a
shift of that axis, by a number of tokens, and what is shifted in is zero. Each function is a
primitive whose gradient is another of them, so that no shifted copy is ever stored.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Shaped

from jaxstress.backend.primitives import bilinear_map, linear_map, unfused
from jaxstress.nn.bcsa.tuned.products import multiply_add

Lags = range  # in tokens. A negative lag looks ahead.
Vectors = Float[Array, "*#head size token"]
ByLag = Float[Array, "*#head lag token"]


def tokens(values: Shaped[Array, "*item slice sequence"]) -> Shaped[Array, "*item token"]:
    return jax.lax.collapse(values, -2)


def lags_of(context: int, valid: Bool[Array, "slice sequence"]) -> Lags:
    """The lag of each slot of a window, among these sequences."""
    return range(0, context * valid.shape[1], valid.shape[1])


def lagged(values: Float[Array, "*item token"], lags: Lags) -> Float[Array, "*item lag token"]:
    """`values[..., token - lag]` for each lag."""
    return _LAGGED(values, lags=lags)


def lagged_dots(queries: Vectors, keys: Vectors, lags: Lags) -> ByLag:
    """Each token's query times the key at each lag."""
    return _DOTS(queries, keys, lags=lags)


def lagged_sum(weights: ByLag, values: Vectors, lags: Lags) -> Vectors:
    """The values at all lags, summed by each token's weights."""
    return _SUM(weights, values, lags=lags)


def shift_rows(values: ByLag, lags: Lags) -> ByLag:
    """`values[..., n, token - lags[n]]`: each row moved by its own lag."""
    return _SHIFT_ROWS(values, lags=lags)


def key_weights(shares: ByLag, scores: Float[Array, "*#head band token"], lags: Lags) -> ByLag:
    """The weight of each key of a token's window: its scores, summed by their queries' shares.

    Both are held by query. `shares` has a row for each slot that the query takes in later windows,
    and `scores` has the `lagged_dots` from `-lags[-1]` to `lags[-1]`.
    """
    return _KEY_WEIGHTS(shares, scores, lags=lags)


def _read(
    values: Shaped[Array, "*item row token"], rows: np.ndarray, lags: np.ndarray | Lags
) -> Shaped[Array, "..."]:
    """`values[..., row, token - lag]` for two arrays that broadcast. XLA fuses it with its use."""
    rows, lags = np.broadcast_arrays(rows, lags)
    *items, count = values.shape
    margins = [max(int(each), 0) for each in (lags.max(), -lags.min())]
    before, after = (jnp.zeros((*items, each), values.dtype) for each in margins)
    parts = [unfused(each) for each in (before, values, after) if each.size]
    padded = unfused(jnp.concatenate(parts, -1))
    starts = np.stack([rows, margins[0] - lags], -1).astype(np.uint32)
    lead = values.ndim - 2
    axes = jax.lax.GatherDimensionNumbers(
        (*range(lead), lead + rows.ndim), (lead,), (lead, lead + 1)
    )
    return jax.lax.gather(padded, starts, axes, (*items[:-1], 1, count), mode="promise_in_bounds")


def _lagged(values: Array, lags: Lags) -> Array:
    return _read(values[..., None, :], np.zeros(1), lags)


def _shift_rows(values: Array, lags: Lags) -> Array:
    return _read(values, np.arange(len(lags)), lags)


def _opposite(lags: Lags) -> Lags:
    return range(-lags.start, -lags.stop, -lags.step)


def _dots(queries: Array, keys: Array, lags: Lags) -> Array:
    terms = (unfused(queries)[..., None, :], _lagged(keys, lags))
    return unfused(multiply_add(*terms, (-3,)).squeeze(-3))


def _sum(weights: Array, values: Array, lags: Lags) -> Array:
    terms = (weights[..., None, :, :], _lagged(values, lags))
    return unfused(multiply_add(*terms, (-2,)).squeeze(-2))


def _spread(weights: Array, values: Array, lags: Lags) -> Array:
    """The transpose of `lagged_sum`: each token's value, sent back to its lags by weight."""
    return lagged_sum(shift_rows(weights, _opposite(lags)), values, _opposite(lags))


def _key_weights(shares: Array, scores: Array, lags: Lags) -> Array:
    slots = np.arange(len(lags))
    terms = _read(scores, slots[:, None] - slots + slots[-1], lags)
    return unfused(
        multiply_add(terms, _shift_rows(shares, lags)[..., None, :, :], (-2,)).squeeze(-2)
    )


def _shares_gradient(gradient: Array, scores: Array, _: object, lags: Lags) -> Array:
    slots = np.arange(len(lags))
    later = _read(gradient, slots, -np.array(lags)[:, None])
    terms = _read(scores, slots - slots[:, None] + slots[-1], np.zeros(1))
    return unfused(multiply_add(later, terms, (-2,)).squeeze(-2))


def _scores_gradient(gradient: Array, shares: Array, _: object, lags: Lags) -> Array:
    queries = np.arange(len(lags))
    keys = np.arange(-queries[-1], len(lags))[:, None] + queries
    inside = (keys >= 0) & (keys < len(lags))
    later = _read(gradient, keys * inside, _opposite(lags)) * inside[..., None]
    return unfused(multiply_add(later, shares[..., None, :, :], (-2,)).squeeze(-2))


_SHIFT_ROWS = linear_map(
    "shift_rows", _shift_rows, lambda rows, lags: shift_rows(rows, _opposite(lags))
)
_LAGGED = linear_map(
    "lagged", _lagged, lambda rows, lags: shift_rows(rows, _opposite(lags)).sum(-2)
)
_KEY_WEIGHTS = bilinear_map("key_weights", _key_weights, _shares_gradient, _scores_gradient)
_DOTS = bilinear_map(
    "lagged_dots",
    _dots,
    lambda gradient, keys, _, lags: lagged_sum(unfused(gradient), keys, lags),
    lambda gradient, queries, _, lags: _spread(gradient, queries, lags),
)
_SUM = bilinear_map(
    "lagged_sum",
    _sum,
    lambda gradient, values, _, lags: lagged_dots(gradient, values, lags),
    lambda gradient, weights, _, lags: _spread(weights, gradient, lags),
)
