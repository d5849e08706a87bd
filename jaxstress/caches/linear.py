"""`linear`: linear attention (Katharopoulos et al., 2020) with a learned decay for each head."""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from jaxstress.backend.loops import takes_streams
from jaxstress.backend.products import contract
from jaxstress.caches.protocol import Flag, Params, Token, Tokens, Valid, Variant, scan_slices

EPSILON = 1e-6  # an empty or faded memory reads as zero


class Memory(NamedTuple):
    """Decaying sums over all valid slices."""

    pairs: Float[Array, "head key_size value_size *sequence"]
    keys: Float[Array, "head key_size *sequence"]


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
        """The heads start with mean lags spread from half of `context` to twice it."""
        mean_lags = self.context * np.geomspace(0.5, 2, self.heads)
        return super().init_params(key) | {"decay": jnp.asarray(np.log(mean_lags), jnp.float32)}

    def init(self) -> Memory:
        shape = (self.heads, self.head_size)
        return Memory(jnp.zeros((*shape, self.head_size)), jnp.zeros(shape))

    @takes_streams
    def step(
        self, params: Params, state: Memory, query_input: Token, source_input: Token, valid: Flag
    ) -> tuple[Memory, Token]:
        query, key, value = self.project(params, query_input, source_input)
        state = _write(params, state, _positive(key) * valid, value)
        return state, _read(state, _positive(query)).reshape(query_input.shape)

    def parallel(
        self, params: Params, query_input: Tokens, source_input: Tokens, valid: Valid
    ) -> Tokens:
        """Only the recurrence is scanned."""

        def advance(memory: Memory, query: Array, key: Array, value: Array) -> tuple[Memory, Array]:
            memory = _write(params, memory, key, value)
            return memory, _read(memory, query)

        query, key, value = self.project(params, query_input, source_input)
        terms = (_positive(query), _positive(key) * valid, value)
        return scan_slices(advance, self.init(), *terms).reshape(query_input.shape)


def _positive(features: Float[Array, "*any"]) -> Float[Array, "*any"]:
    return jax.nn.elu(features) + 1


def _write(
    params: Params,
    memory: Memory,
    key: Float[Array, "head size *sequence"],
    value: Float[Array, "head size *sequence"],
) -> Memory:
    decay = jax.lax.expand_dims(jax.nn.sigmoid(params["decay"]), range(1, key.ndim))
    pairs = decay[:, None] * memory.pairs + key[:, :, None] * value[:, None]
    return Memory(pairs, decay * memory.keys + key)


def _read(
    memory: Memory, query: Float[Array, "head size *sequence"]
) -> Float[Array, "head size *sequence"]:
    total = (query * memory.keys).sum(1, keepdims=True)
    return contract(query[:, :, None], memory.pairs, 1) / (total + EPSILON)
