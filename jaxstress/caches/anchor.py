"""`anchor`: `kv` with one more slot, which holds the mean key and value of the stream's start."""

from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray

from jaxstress.backend.loops import takes_streams
from jaxstress.backend.primitives import unfused
from jaxstress.caches.kv import KVCache, NewestQuery, attend
from jaxstress.caches.protocol import Flag, Params, Token, Tokens, Valid
from jaxstress.caches.window import tokens, valid_windows, windows

PINNED_SLICES = 20  # two minutes


class Summary(NamedTuple):
    key_sum: Float[Array, "head size *token"]
    value_sum: Float[Array, "head size *token"]
    slices: Int[Array, "*token"]


class AnchorCache(NamedTuple):
    window: KVCache
    summary: Summary
    age: Int[Array, "*token"]  # slices from the first valid one on, up to `pinned`


@dataclass(frozen=True)
class Anchor(NewestQuery):
    """`KV`, plus the mean key and value of the stream's first two minutes.

    Lets a query compare the present with how this person began, however long ago that was.

    It counts its 20 slices from a block's first valid one, and averages those that are valid. Its
    attention weights have one key more than the context, with the summary last.
    """

    @property
    def pinned(self) -> int:
        return PINNED_SLICES

    def init_params(self, key: PRNGKeyArray) -> Params:
        return super().init_params(key) | {"distance": jnp.zeros((self.heads, self.context + 1))}

    def init(self) -> AnchorCache:
        shape = (self.heads, self.head_size)
        summary = Summary(jnp.zeros(shape), jnp.zeros(shape), jnp.zeros((), jnp.int32))
        return AnchorCache(self._empty(), summary, age=jnp.zeros((), jnp.int32))

    @takes_streams
    def step(
        self,
        params: Params,
        state: AnchorCache,
        query_input: Token,
        source_input: Token,
        valid: Flag,
    ) -> tuple[AnchorCache, Token]:
        query, key, value = self.project(params, query_input, source_input)
        window = state.window.pushed(key, value, valid)

        early = state.age < self.pinned
        pin = valid & early
        summary = Summary(*map(jnp.add, state.summary, (key * pin, value * pin, pin)))
        age = state.age + (early & (valid | (state.age > 0)))

        output = attend(params, query, _beside(window, summary))
        return AnchorCache(window, summary, age), output.reshape(query_input.shape)

    def parallel(
        self, params: Params, query_input: Tokens, source_input: Tokens, valid: Valid
    ) -> Tokens:
        query, key, value = self.project(params, query_input, source_input)
        keys, values = windows(key, self.context), windows(value, self.context)
        window = KVCache(keys, values, valid_windows(valid, self.context))
        age = jnp.arange(len(valid))[:, None] - valid.argmax(0)
        pin = valid & (age < self.pinned)
        summary = Summary(*(tokens(part.cumsum(-2)) for part in (key * pin, value * pin, pin)))
        return attend(params, tokens(query), _beside(window, summary)).reshape(query_input.shape)

    def _attended(self, state: AnchorCache) -> KVCache:
        """The window's keys and values, newest first, and then the summary's."""
        return _beside(state.window, state.summary)


def _beside(window: KVCache, summary: Summary) -> KVCache:
    """The window with the summary's means as its last slot."""
    share = 1 / jnp.maximum(summary.slices, 1)
    means = (summary.key_sum * share, summary.value_sum * share, summary.slices > 0)
    return KVCache(*map(_appended, window, means, (2, 2, 0)))


def _appended(slots: Array, last: Array, axis: int) -> Array:
    return unfused(jnp.concatenate([slots, jnp.expand_dims(unfused(last), axis)], axis))
