"""`delta`: the gated delta rule (Yang, Kautz and Hatamizadeh, 2025)."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from jaxstress.backend.loops import takes_streams
from jaxstress.backend.primitives import unfused
from jaxstress.backend.products import contract, per_token, product
from jaxstress.caches.protocol import Flag, Params, Token, Tokens, Valid, Variant, scan_slices
from jaxstress.errors import InputError

Memory = Float[Array, "head key_size value_size *stream"]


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

    @takes_streams
    def step(
        self, params: Params, state: Memory, query_input: Token, source_input: Token, valid: Flag
    ) -> tuple[Memory, Token]:
        state, output = _update(state, *self._terms(params, query_input, source_input, valid))
        return state, output.reshape(query_input.shape)

    def parallel(
        self, params: Params, query_input: Tokens, source_input: Tokens, valid: Valid
    ) -> Tokens:
        terms = self._terms(params, query_input, source_input, valid)
        return scan_slices(_update, self.init(), *terms).reshape(query_input.shape)

    def _terms(
        self, params: Params, queries: Array, sources: Array, valid: Array
    ) -> tuple[Array, ...]:
        """Query and key of length one, value, and the shares to keep and to write."""
        query, key, value = self.project(params, queries, sources)
        query, key = (
            each * jax.lax.rsqrt((each * each).sum(1, keepdims=True) + 1e-6)
            for each in (query, key)
        )
        gates = product(params["gates"], sources) + per_token(params["bias"], valid.shape)
        keep, write = jnp.split(jax.nn.sigmoid(gates), 2)
        return query, key, value, jnp.where(valid, keep, 1), write * valid


def _update(
    memory: Memory, query: Array, key: Array, value: Array, keep: Array, write: Array
) -> tuple[Memory, Float[Array, "head value_size *stream"]]:
    recalled = keep[:, None] * contract(key[:, :, None], memory, 1)
    correction = unfused(write[:, None] * (value - recalled))
    memory = unfused(keep[:, None, None] * memory + key[:, :, None] * correction[:, None])
    return memory, contract(query[:, :, None], memory, 1)
