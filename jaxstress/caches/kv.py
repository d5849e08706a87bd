"""`kv`: the newest query against cached keys and values (encoder-decoder attention).

In an `einsum`, h is a head, d a place in the head, and k a key's slot.
"""

from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from jaxstress.caches.protocol import Flag, Params, Token, Tokens, Valid, Variant
from jaxstress.caches.window import at_every_slice, push, softmax, windows

Heads = Float[Array, "head size"]
SlotWeights = Float[Array, "head slot"]
NewestWeights = Float[Array, "head 1 key"]


class KVCache(NamedTuple):
    """The keys and values that a query can attend to."""

    keys: Float[Array, "head size slot *token"]
    values: Float[Array, "head size slot *token"]
    valid: Bool[Array, "slot *token"]

    def push(self, key: Heads, value: Heads, valid: Flag) -> "KVCache":
        return KVCache(*map(push, self, (key, value, valid)))


def attend(params: Params, query: Heads, cache: KVCache) -> Token:
    """Softmax attention of one query."""
    return jnp.einsum("hk,hdk->hd", key_weights(params, query, cache), cache.values).ravel()


def key_weights(params: Params, query: Heads, cache: KVCache) -> SlotWeights:
    """The query's softmax over the valid keys, with a bias for each one's distance."""
    return softmax(jnp.einsum("hd,hdk->hk", query, cache.keys) + params["distance"], cache.valid)


@dataclass(frozen=True)
class NewestQuery(Variant):
    """Attention of the newest query alone; subclasses choose how to store keys and values."""

    def init_params(self, key: PRNGKeyArray) -> Params:
        return super().init_params(key) | {"distance": jnp.zeros((self.heads, self.context))}

    def init(self) -> Any:
        """An empty window."""
        shape = (self.heads, self.head_size, self.context)
        return KVCache(jnp.zeros(shape), jnp.zeros(shape), jnp.zeros(self.context, bool))

    def adopt(self, params: Params, trained: Variant) -> Params:
        """Drop the biases of the slots that a shorter window lacks, and keep any beside it."""
        if self.context >= trained.context or not isinstance(trained, NewestQuery):
            return params
        dropped = np.arange(self.context, trained.context)
        return params | {"distance": jnp.delete(params["distance"], dropped, -1)}

    def parallel(
        self, params: Params, query_input: Tokens, source_input: Tokens, valid: Valid
    ) -> Tokens:
        query, key, value = self.project(params, query_input, source_input)
        caches = self._windows(self._round_trip(key), self._round_trip(value), valid)
        return at_every_slice(partial(attend, params))(query, caches)

    def weights(self, params: Params, state: Any, query_input: Token) -> NewestWeights:
        query = self.project(params, query_input, query_input)[0]
        return key_weights(params, query, self._read(state))[:, None]

    def _read(self, state: Any) -> KVCache:
        """The keys and values that a query finds in the state."""
        return state

    def _round_trip(self, vectors: Array) -> Array:
        """Keys or values as the cache gives them back."""
        return vectors

    def _windows(self, key: Array, value: Array, valid: Valid) -> KVCache:
        """The window at every slice of whole sequences."""
        return KVCache(*(windows(each, self.context) for each in (key, value, valid)))


@dataclass(frozen=True)
class KV(NewestQuery):
    """A cache of keys and values, to which only the newest query attends."""

    def step(
        self, params: Params, state: KVCache, query_input: Token, source_input: Token, valid: Flag
    ) -> tuple[KVCache, Token]:
        query, key, value = self.project(params, query_input, source_input)
        state = state.push(key, value, valid)
        return state, attend(params, query, state)
