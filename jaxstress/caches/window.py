"""The sliding window and the masked softmax that variants share. Slot 0 is the newest slice."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Shaped

# Bounded scores can be exponentiated without subtracting a row's maximum, which would change with
# every slice. Squares of exp(±30) still fit float32, as the softmax's gradient needs.
SCORE_LIMIT = 30.0


def push(window: Shaped[Array, "*window"], item: Shaped[Array, "*item"], axis: int = -1) -> Array:
    """Put `item` in slot 0 of `axis`, and drop the oldest slot."""
    kept = jax.lax.slice_in_dim(window, 0, -1, axis=axis)
    return jnp.concatenate([jnp.expand_dims(item, axis), kept], axis)


def softmax(scores: Float[Array, "*row slot"], valid: Bool[Array, "*#row slot"]) -> Array:
    """The softmax of the valid slots' bounded scores. With no valid slot, all weights are zero."""
    return normalise(exponentiate(scores) * valid)


def exponentiate(scores: Float[Array, "*any"]) -> Float[Array, "*any"]:
    return jnp.exp(jax.lax.clamp(-SCORE_LIMIT, scores, SCORE_LIMIT))


def normalise(weights: Float[Array, "*any"], axis: int = -1) -> Float[Array, "*any"]:
    """Scale non-negative weights to sum to one. Weights that are all zero stay zero."""
    return weights * reciprocal(weights.sum(axis, keepdims=True))


def reciprocal(total: Float[Array, "*any"]) -> Float[Array, "*any"]:
    """One over a sum of weights, or one if there are none."""
    return 1 / jnp.where(total > 0, total, 1.0)


def windows(
    values: Shaped[Array, "*item slice sequence"], context: int
) -> Shaped[Array, "*item slot slice sequence"]:
    """Every slice's window, as `push` would fill it from zeros."""
    *items, slices, sequences = values.shape
    padded = jnp.concatenate([values, jnp.zeros((*items, context, sequences), values.dtype)], -2)
    # Copies laid end to end, and cut one slice shorter, each lag the one before by a slice.
    # Indexing would do too, but on a GPU its gradient is summed in no fixed order.
    copies = jnp.tile(padded, (context, 1))[..., :-context, :]
    return copies.reshape(*items, context, -1, sequences)[..., :slices, :]


def at_every_slice(function: Callable[..., Array]) -> Callable[..., Array]:
    """A function of one slice, mapped over arrays that end in `[slice, sequence]`."""
    return jax.vmap(jax.vmap(function, -1, -1), -1, -1)
