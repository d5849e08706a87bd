"""`linear` and `delta`: linear attention, whose memory is a decaying matrix from keys to values.

In an `einsum`, h is a head, k a place in a key, and v a place in a value.
"""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from jaxstress.caches.protocol import Flag, Params, Token, Variant
from jaxstress.errors import InputError

EPSILON = 1e-6  # an empty or faded memory reads as zero

Matrix = Float[Array, "head key_size value_size"]


class Memory(NamedTuple):
    """Decaying sums over all valid slices."""

    pairs: Float[Array, "head key_size value_size *stream"]
    keys: Float[Array, "head key_size *stream"]


@dataclass(frozen=True)
class Linear(Variant):
    """Linear attention, whose state is decaying sums of a size that no context changes.

    It follows Katharopoulos et al. (2020), with a learned decay for each head. The context only
    sets the decays that training starts from. It has no attention weights to read out.
    """

    @property
    def reach(self) -> None:
        return None

    def init_params(self, key: PRNGKeyArray) -> Params:
        """Projections, and decays whose mean lags spread from half of `context` to twice it."""
        mean_lags = self.context * np.geomspace(0.5, 2, self.heads)
        return super().init_params(key) | {"decay": jnp.asarray(np.log(mean_lags), jnp.float32)}

    def init(self) -> Memory:
        shape = (self.heads, self.head_size)
        return Memory(jnp.zeros((*shape, self.head_size)), jnp.zeros(shape))

    def step(
        self, params: Params, state: Memory, query_input: Token, source_input: Token, valid: Flag
    ) -> tuple[Memory, Token]:
        query, key, value = self.project(params, query_input, source_input)
        query, key = jax.nn.elu(query) + 1, (jax.nn.elu(key) + 1) * valid
        decay = jax.nn.sigmoid(params["decay"])

        pairs = decay[:, None, None] * state.pairs + jnp.einsum("hk,hv->hkv", key, value)
        keys = decay[:, None] * state.keys + key
        total = jnp.einsum("hk,hk->h", query, keys) + EPSILON
        output = jnp.einsum("hk,hkv->hv", query, pairs) / total[:, None]
        return Memory(pairs, keys), output.ravel()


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

    def init(self) -> Matrix:
        return jnp.zeros((self.heads, self.head_size, self.head_size))

    def step(
        self, params: Params, state: Matrix, query_input: Token, source_input: Token, valid: Flag
    ) -> tuple[Matrix, Token]:
        query, key, value = self.project(params, query_input, source_input)
        query, key = to_unit_length(query), to_unit_length(key)
        keep, write = jnp.split(jax.nn.sigmoid(params["gates"] @ source_input + params["bias"]), 2)

        faded = keep[:, None, None] * state
        correction = write[:, None] * (value - jnp.einsum("hk,hkv->hv", key, faded))
        state = jnp.where(valid, faded + jnp.einsum("hk,hv->hkv", key, correction), state)
        return state, jnp.einsum("hk,hkv->hv", query, state).ravel()


def to_unit_length(vectors: Float[Array, "head size *any"]) -> Array:
    return vectors * jax.lax.rsqrt((vectors**2).sum(1, keepdims=True) + 1e-6)
