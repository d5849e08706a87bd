"""`int8`: `kv` with keys and values stored as 8-bit integers, and a scale per head and slice.

A sum's last bit depends on its order, which differs between `step` and `parallel`, and next to a
rounding tie that bit would move a stored integer by one. So all that comes before the rounding is
exact in float32: projections are done in fixed point, and scales are powers of two.
"""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxstress.caches.kv import KVCache, NewestQuery, attend
from jaxstress.caches.protocol import Flag, Params, Token
from jaxstress.caches.window import push
from jaxstress.numerics import straight_through

# Products are multiples of 2^-18, so float32's 24 bits hold their sums exactly up to 64.
INPUT_STEP = 2.0**-7
WEIGHT_STEP = 2.0**-11
EXPONENT_BITS = 0x7F800000


class Quantised(NamedTuple):
    codes: Int[Array, "head size *slot"]  # int8
    scales: Float[Array, "head 1 *slot"]  # bfloat16, which holds a power of two exactly

    def restore(self) -> Float[Array, "head size *slot"]:
        return self.codes * self.scales.astype(jnp.float32)


class Int8Cache(NamedTuple):
    keys: Quantised
    values: Quantised
    valid: Bool[Array, "slot *stream"]


def quantise(vectors: Float[Array, "head size *slot"]) -> Quantised:
    """Codes and scales, at which the largest entry of each head gets a code of 64 to 127."""
    vectors = jax.lax.stop_gradient(vectors)
    peak = jnp.maximum(jnp.abs(vectors).max(1, keepdims=True), INPUT_STEP * WEIGHT_STEP)
    scales = (peak.astype(jnp.float32).view(jnp.int32) & EXPONENT_BITS).view(jnp.float32) / 64
    codes = jnp.clip(jnp.round(vectors / scales), -127, 127)
    return Quantised(codes.astype(jnp.int8), scales.astype(jnp.bfloat16))


@dataclass(frozen=True)
class Int8(NewestQuery):
    """`KV` with 8-bit keys and values. Gradients pass straight through the rounding.

    Each head and slice has a scale, which is a power of two, and projections are in fixed point. So
    streaming and training round equal inputs alike. Inside a model, a block's inputs can differ in
    their last bit between the two, which on rare slices moves a stored integer by one.
    """

    def project(self, params: Params, query_input: Array, source_input: Array) -> tuple[Array, ...]:
        params, source_input = to_fixed_point(params, source_input)
        return super().project(params, query_input, source_input)

    def init(self) -> Int8Cache:
        keys, values = map(quantise, jnp.zeros((2, self.heads, self.head_size, self.context)))
        return Int8Cache(keys, values, jnp.zeros(self.context, bool))

    def step(
        self, params: Params, state: Int8Cache, query_input: Token, source_input: Token, valid: Flag
    ) -> tuple[Int8Cache, Token]:
        query, key, value = self.project(params, query_input, source_input)
        fresh = (quantise(key), quantise(value))
        keys, values = jax.tree.map(push, state[:2], fresh)
        state = Int8Cache(keys, values, push(state.valid, valid))
        return state, attend(params, query, self._read(state))

    def _round_trip(self, vectors: Array) -> Array:
        return straight_through(quantise(vectors).restore(), vectors)

    def _read(self, state: Int8Cache) -> KVCache:
        return KVCache(state.keys.restore(), state.values.restore(), state.valid)


def to_fixed_point(params: Params, sources: Array) -> tuple[Params, Array]:
    """The weights of keys and values, and their inputs, rounded so that products are exact."""

    def round_to(step: float, values: Array) -> Array:
        return straight_through(jnp.round(values / step) * step, values)

    rounded = {name: round_to(WEIGHT_STEP, params[name]) for name in ("key", "value")}
    return params | rounded, round_to(INPUT_STEP, sources)
