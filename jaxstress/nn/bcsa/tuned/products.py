"""Sums of products of small arrays, in the form that a CPU computes fastest.

The last axis is where many tokens lie. A sum is a loop of multiplications and additions, which
vector units run across the tokens. It is a matrix product only where each array has an axis that
the other lacks.
"""

import math
from string import ascii_letters

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Shaped

from jaxstress.backend.primitives import bilinear_map, linear_map, unfused

SAFE_FLOATS = 2**15  # of a sum's result
# XLA keeps a sum of up to so many terms in registers, and stores the parts of a longer one.
UNROLLED_TERMS = 32

Axes = tuple[int, ...]  # negative, so that they hold under `vmap`


def contract(first: Shaped[Array, "*#any"], second: Shaped[Array, "*#any"], axis: int) -> Array:
    """`(first * second).sum(axis)`, with the two broadcast against each other."""
    rank, kind = max(first.ndim, second.ndim), jnp.result_type(first, second, float)
    both = (jax.lax.broadcast_to_rank(jnp.asarray(each, kind), rank) for each in (first, second))
    return _contract(*both, axes=(axis % rank - rank,)).squeeze(axis)


def product(
    matrix: Float[Array, "output input"], inputs: Float[Array, "input *token"]
) -> Float[Array, "output *token"]:
    """A matrix times each token."""
    if inputs.ndim == 1:
        return contract(matrix.T, unfused(inputs)[:, None], 0)
    tokens = jax.lax.collapse(inputs, 1)
    return contract(matrix[..., None], tokens, 1).reshape(len(matrix), *inputs.shape[1:])


def per_token(weights: Float[Array, "*weight"], tokens: tuple[int, ...]) -> Array:
    """The weights again for each token, on further axes of this shape."""
    if not tokens:
        return weights
    return _repeat(weights, count=math.prod(tokens)).reshape(*weights.shape, *tokens)


def multiply_add(first: Array, second: Array, axes: Axes) -> Array:
    """`contract` as a loop, with the summed axes kept. For use inside a primitive.

    Under a plain `jax.jit` on a CPU, jaxlib 0.10.2 sums a large product wrongly if it fuses a
    broadcast with it. It fuses nothing through `reduce_precision`, which here changes no bit.
    """
    shape = jnp.broadcast_shapes(first.shape, second.shape)
    if math.prod(shape) < SAFE_FLOATS * math.prod(shape[axis] for axis in axes):
        return (first * second).sum(axes, keepdims=True)
    first, second = (_keep_apart(jnp.broadcast_to(each, shape)) for each in (first, second))
    return _keep_apart(first * second).sum(axes, keepdims=True)


def _matrix_product(first: Array, second: Array, axes: Axes) -> Array:
    shape = [*jnp.broadcast_shapes(first.shape, second.shape)]
    for axis in axes:
        shape[axis] = 1
    one, other, result = (
        "".join(letter for letter, size in zip(ascii_letters, sizes, strict=False) if size != 1)
        for sizes in (first.shape, second.shape, shape)
    )
    both = (first.squeeze(), second.squeeze())
    return jnp.einsum(f"{one},{other}->{result}", *both, precision="highest").reshape(shape)


def _sum_products(first: Array, second: Array, axes: Axes) -> Array:
    """`contract` with the summed axes kept, as a loop or as a matrix product."""
    share_tokens = -1 not in axes and first.shape[-1] == second.shape[-1] > 1
    own = {(one == 1, other == 1) for one, other in zip(first.shape, second.shape, strict=True)}
    if not axes or share_tokens or not own >= {(True, False), (False, True)}:
        return multiply_add(first, second, axes)
    first, second, terms = unfused(first), unfused(second), math.prod(first.shape[a] for a in axes)
    if -1 not in axes and terms <= UNROLLED_TERMS:
        summed = multiply_add(first, second, axes)
        return unfused(summed.squeeze(axes)).reshape(summed.shape)
    return unfused(_matrix_product(first, second, axes))


def _gradient(gradient: Array, other: Array, shape: tuple[int, ...], axes: Axes) -> Array:
    whole = jnp.broadcast_shapes(gradient.shape, other.shape)
    spread = tuple(axis for axis in range(-len(shape), 0) if shape[axis] == 1 != whole[axis])
    return _contract(other, gradient, axes=spread) if spread else other * gradient


def _sum_tokens(gradient: Float[Array, "*weight token"], count: int) -> Float[Array, "*weight"]:
    """The sum over tokens, as a product with ones: XLA does not vectorise a last axis's sum."""
    return jnp.matmul(
        unfused(gradient), unfused(jnp.ones(count, gradient.dtype)), precision="highest"
    )


def _keep_apart(array: Float[Array, "*any"]) -> Float[Array, "*any"]:
    bits = jnp.finfo(array.dtype)
    return jax.lax.reduce_precision(array, bits.nexp, bits.nmant)


_contract = bilinear_map("contract", _sum_products, _gradient, _gradient)
_repeat = linear_map(
    "repeat",
    lambda each, count: jnp.broadcast_to(each[..., None], (*each.shape, count)),
    _sum_tokens,
)
