"""`anchor`: `kv` with one more slot, which holds the mean key and value of the stream's start."""

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray

from jaxstress.caches.kv import KVCache, NewestQuery, attend
from jaxstress.caches.protocol import Flag, Params, Token, Tokens, Valid
from jaxstress.caches.window import at_every_slice

PINNED_SLICES = 20  # two minutes


class Summary(NamedTuple):
    """Sums over the valid slices of the stream's start."""

    key_sum: Float[Array, "head size *token"]
    value_sum: Float[Array, "head size *token"]
    slices: Int[Array, "*token"]


class Anchored(NamedTuple):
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

    def init(self) -> Anchored:
        shape = (self.heads, self.head_size)
        summary = Summary(jnp.zeros(shape), jnp.zeros(shape), jnp.zeros((), jnp.int32))
        return Anchored(super().init(), summary, age=jnp.zeros((), jnp.int32))

    def step(
        self, params: Params, state: Anchored, query_input: Token, source_input: Token, valid: Flag
    ) -> tuple[Anchored, Token]:
        query, key, value = self.project(params, query_input, source_input)
        window = state.window.push(key, value, valid)

        early = state.age < self.pinned
        pin = valid & early
        summary = Summary(*map(jnp.add, state.summary, (key * pin, value * pin, pin)))
        age = state.age + (early & (valid | (state.age > 0)))

        state = Anchored(window, summary, age)
        return state, attend(params, query, self._read(state))

    def parallel(
        self, params: Params, query_input: Tokens, source_input: Tokens, valid: Valid
    ) -> Tokens:
        query, key, value = self.project(params, query_input, source_input)
        parts = self._windows(key, value, valid), self._summaries(key, value, valid)
        return at_every_slice(partial(attend, params))(query, _append_means(*parts))

    def _read(self, state: Anchored) -> KVCache:
        return _append_means(state.window, state.summary)

    def _summaries(self, key: Array, value: Array, valid: Valid) -> Summary:
        """The summary at every slice of whole sequences."""
        pin = valid & (jnp.arange(len(valid))[:, None] - valid.argmax(0) < self.pinned)
        return Summary(*(part.cumsum(-2) for part in (key * pin, value * pin, pin)))


def _append_means(window: KVCache, summary: Summary) -> KVCache:
    """The window, with the summary's means as its last slot."""
    count = jnp.maximum(summary.slices, 1)
    return KVCache(
        jnp.append(window.keys, (summary.key_sum / count)[:, :, None], 2),
        jnp.append(window.values, (summary.value_sum / count)[:, :, None], 2),
        jnp.append(window.valid, summary.slices[None] > 0, 0),
    )
