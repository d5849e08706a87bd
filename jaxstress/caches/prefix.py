"""`prefix`: the function of `score`, in time that grows with the context and not with its square.

A query's output is its weighted sum of the window's values over its sum of weights. Both sums have
a part from later keys, which grows by a term a slice, and a part from earlier keys, which loses
one. So when a query arrives, its sums back to each earlier key are all written down. No term is
ever subtracted, and scores are bounded, so float32 is enough.
"""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxstress.caches.bidirectional import Bidirectional, Weights, attention_pool, attention_weights
from jaxstress.caches.kv import KVCache
from jaxstress.caches.protocol import Flag, Params, Token
from jaxstress.caches.window import exponentiate, push, reciprocal

# Each head's weighted values, and then the sum of the weights.
Sums = Float[Array, "head sum slot *stream"]


class Window(NamedTuple):
    """What every step rewrites. `later` is each query's sums over the keys that came after it."""

    queries: Float[Array, "head size slot *stream"]
    sources: KVCache
    later: Sums


class Prefixes(NamedTuple):
    """The state of `Prefix`. In the ring `earlier`, a query's row sums its last 1, 2... keys."""

    window: Window
    earlier: Float[Array, "query keys head sum *stream"]
    newest: Int[Array, "*stream"]


# The window, and one of each query's earlier sums or all those of the new query.
Part = tuple[Window, Sums]


@dataclass(frozen=True)
class Prefix(Bidirectional):
    """The weights and outputs of `Score`, with a step that touches one row of its large state.

    It keeps each query's partial sums, so a step's time grows with the context and not with its
    square.
    """

    def init(self) -> Prefixes:
        vectors = jnp.zeros((self.heads, self.head_size, self.context))
        sources = KVCache(vectors, vectors, jnp.zeros(self.context, bool))
        sums = (self.heads, self.head_size + 1)
        window = Window(vectors, sources, jnp.zeros((*sums, self.context)))
        return Prefixes(window, jnp.zeros((self.context, self.context, *sums)), jnp.int32(0))

    def step(
        self, params: Params, state: Prefixes, query_input: Token, source_input: Token, valid: Flag
    ) -> tuple[Prefixes, Token]:
        part = self._read_ring(state)
        part, output = self._advance(params, part, query_input, source_input, valid)
        return self._write_ring(state, part), output

    def weights(self, params: Params, state: Prefixes, query_input: Token) -> Weights:
        keys, _, valid = state.window.sources
        return attention_weights(params, state.window.queries, keys, valid) * valid[:, None]

    def _read_ring(self, state: Prefixes) -> Part:
        """The window, and each query's sums over the earlier keys that the next window holds."""
        ages = np.arange(self.context)
        needed = state.earlier[(state.newest + 1 - ages) % self.context, ages[::-1]]
        return state.window, jnp.moveaxis(needed, 0, -1)

    def _advance(
        self, params: Params, part: Part, query_input: Token, source_input: Token, valid: Flag
    ) -> tuple[Part, Token]:
        """The new window with the new query's row of the ring, and the attention's output."""
        window, earlier = part
        query, key, value = self.project(params, query_input, source_input)
        queries, sources = push(window.queries, query), window.sources.push(key, value, valid)
        terms = jnp.append(sources.values, jnp.ones((self.heads, 1, self.context)), 1)

        to_older, from_older = (params["distance"][:, self.context - 1 :: way] for way in (1, -1))
        row = exponentiate(jnp.einsum("hd,hdk->hk", query, sources.keys) + to_older) * sources.valid
        column = exponentiate(jnp.einsum("hdq,hd->hq", queries, key) + from_older) * valid

        is_new = np.arange(self.context) == 0
        own = jax.lax.associative_scan(jnp.add, row[:, None] * terms, axis=2)
        later = push(window.later, jnp.zeros_like(terms[..., 0]))
        later += (column * ~is_new)[:, None] * terms[..., :1]
        sums = later + jnp.where(is_new, own[..., -1:], earlier)
        output = attention_pool(params, sums[:, :-1] * reciprocal(sums[:, -1:]), sources.valid)
        return (Window(queries, sources, later), own), output

    def _write_ring(self, state: Prefixes, part: Part) -> Prefixes:
        """The new state, in which the new query's row has replaced the oldest one."""
        (window, own), newest = part, (state.newest + 1) % self.context
        return Prefixes(window, state.earlier.at[newest].set(jnp.moveaxis(own, -1, 0)), newest)
