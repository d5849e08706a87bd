"""`delta`: the gated delta rule (Yang, Kautz and Hatamizadeh, 2025).

In an `einsum`, h is a head, k a place in a key, and v a place in a value.
"""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from jaxstress.caches.protocol import Flag, Params, Token, Variant
from jaxstress.errors import InputError

Memory = Float[Array, "head key_size value_size"]


@dataclass(frozen=True)
class Delta(Variant):
    """A matrix from keys to values, in which each slice corrects what its key recalls.

    This is the gated delta rule (Yang, Kautz and Hatamizadeh, 2025). Each slice decides how much it
    writes, and how much of the whole it forgets. The state's size does not depend on the context,
    and there are no attention weights to read out.

    Attributes:
        decay: The share of the memory that a slice keeps, before training changes that.
    """

    decay: float = 0.95

    def __post_init__(self) -> None:
        if not 0 < self.decay < 1:
            raise InputError(f"decay must be between 0 and 1, not {self.decay}.")

    @property
    def reach(self) -> None:
        return None

    def init_params(self, key: PRNGKeyArray) -> Params:
        starts = np.repeat([np.log(self.decay / (1 - self.decay)), -1], self.heads)
        gates = {"gates": jnp.zeros((2 * self.heads, self.embed)), "bias": jnp.asarray(starts, "f")}
        return super().init_params(key) | gates

    def init(self) -> Memory:
        return jnp.zeros((self.heads, self.head_size, self.head_size))

    def step(
        self, params: Params, state: Memory, query_input: Token, source_input: Token, valid: Flag
    ) -> tuple[Memory, Token]:
        query, key, value = self.project(params, query_input, source_input)
        query, key = to_unit_length(query), to_unit_length(key)
        keep, write = jnp.split(jax.nn.sigmoid(params["gates"] @ source_input + params["bias"]), 2)

        faded = keep[:, None, None] * state
        correction = write[:, None] * (value - jnp.einsum("hk,hkv->hv", key, faded))
        state = jnp.where(valid, faded + jnp.einsum("hk,hv->hkv", key, correction), state)
        return state, jnp.einsum("hk,hkv->hv", query, state).ravel()


def to_unit_length(vectors: Float[Array, "head size *any"]) -> Array:
    return vectors * jax.lax.rsqrt((vectors**2).sum(1, keepdims=True) + 1e-6)
