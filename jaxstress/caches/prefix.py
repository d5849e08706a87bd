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

from jaxstress.backend.primitives import unfused
from jaxstress.backend.products import contract
from jaxstress.caches.bidirectional import Bidirectional, all_scores, pool_logits
from jaxstress.caches.kv import KVCache
from jaxstress.caches.protocol import Flag, Params, Token
from jaxstress.caches.window import exponentiate, normalise, push, reciprocal

# Each head's weighted values, and then the sum of the weights.
Sums = Float[Array, "head sum slot"]


class Window(NamedTuple):
    """What every step rewrites. `later` is each query's sums over the keys that came after it."""

    queries: Float[Array, "head size slot"]
    sources: KVCache
    later: Sums


class PrefixCache(NamedTuple):
    """`earlier` is a ring: a query's row holds its sums over the last 1, 2... keys up to itself."""

    window: Window
    earlier: Float[Array, "query keys head sum"]
    newest: Int[Array, ""]


class Work(NamedTuple):
    """`earlier` comes in as what each older query needs, and goes out as the new query's row."""

    window: Window
    earlier: Sums


@dataclass(frozen=True)
class Prefix(Bidirectional):
    """The weights and outputs of `Score`, with a step that touches one row of its large state.

    It keeps each query's partial sums, so a step's time grows with the context and not with its
    square.
    """

    def init(self) -> PrefixCache:
        vectors = jnp.zeros((self.heads, self.head_size, self.context))
        sources = KVCache(vectors, vectors, jnp.zeros(self.context, bool))
        sums = (self.heads, self.head_size + 1)
        window = Window(vectors, sources, jnp.zeros((*sums, self.context)))
        return PrefixCache(window, jnp.zeros((self.context, self.context, *sums)), jnp.int32(0))

    def step(
        self,
        params: Params,
        state: PrefixCache,
        query_input: Token,
        source_input: Token,
        valid: Flag,
    ) -> tuple[PrefixCache, Token]:
        work, output = self.work(params, self.take_out(state), query_input, source_input, valid)
        return self.put_back(state, work), output

    def take_out(self, state: PrefixCache) -> Work:
        ages = np.arange(self.context)
        needed = state.earlier[(state.newest + 1 - ages) % self.context, ages[::-1]]
        return Work(state.window, jnp.moveaxis(needed, 0, -1))

    def work(
        self, params: Params, state: Work, query_input: Token, source_input: Token, valid: Flag
    ) -> tuple[Work, Token]:
        query, key, value = self.project(params, query_input, source_input)
        queries, sources = (
            push(state.window.queries, query),
            state.window.sources.pushed(key, value, valid),
        )
        terms = unfused(
            jnp.concatenate([sources.values, jnp.ones((self.heads, 1, self.context))], 1)
        )
        to_older, from_older = (params["distance"][:, self.context - 1 :: way] for way in (1, -1))
        row = exponentiate(contract(query[..., None], sources.keys, 1) + to_older) * sources.valid
        column = exponentiate(contract(queries, key[..., None], 1) + from_older) * valid
        is_new = np.arange(self.context) == 0
        own = jax.lax.associative_scan(jnp.add, unfused(row)[:, None] * terms, axis=2)
        later = (
            push(state.window.later, 0 * terms[..., 0])
            + unfused(column * ~is_new)[:, None] * terms[..., :1]
        )
        sums = unfused(later + jnp.where(is_new, own[..., -1:], state.earlier))
        outputs = unfused(sums[:, :-1] * reciprocal(sums[:, -1:]))
        shares = normalise(
            exponentiate(pool_logits(params, outputs).sum(0)) * sources.valid, axis=0
        )
        return Work(Window(queries, sources, later), own), contract(
            outputs, unfused(shares), 2
        ).ravel()

    def put_back(self, state: PrefixCache, work: Work) -> PrefixCache:
        newest = (state.newest + 1) % self.context
        row = jnp.moveaxis(work.earlier, -1, 0)
        return PrefixCache(work.window, state.earlier.at[newest].set(row), newest)

    def weights(
        self, params: Params, state: PrefixCache | Work, query_input: Token
    ) -> Float[Array, "head query key"]:
        keys, _, valid = state.window.sources
        return (
            normalise(all_scores(params, state.window.queries, keys) * valid, axis=2)
            * valid[:, None]
        )
