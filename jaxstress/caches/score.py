"""`score`: the sliding attention-score cache. Each slice adds one row and one column."""

from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxstress.backend.loops import takes_streams
from jaxstress.backend.products import contract, per_token
from jaxstress.caches.bidirectional import Bidirectional, pooled
from jaxstress.caches.protocol import Flag, Params, Token
from jaxstress.caches.window import exponentiate, normalise, push


class ScoreCache(NamedTuple):
    """The state of `Score`. Slots lead, so that a slice's entries lie side by side."""

    queries: Float[Array, "slot head size *stream"]
    keys: Float[Array, "slot head size *stream"]
    values: Float[Array, "slot head size *stream"]
    scores: Float[Array, "query key head *stream"]  # already exponentiated
    valid: Bool[Array, "slot *stream"]


@dataclass(frozen=True)
class Score(Bidirectional):
    """Powell's sliding cache of attention scores, which computes one new row and column a slice.

    Position is a bias on the distance between slices, so a cached score never goes stale.

    A block keeps the queries, keys and values of its window of S slices, and their S × S scores.
    Every query attends to every key, and the S outputs are attention-pooled to one.

    Example:
        >>> cache = Score(embed=8, heads=2, context=5)
        >>> params, one = cache.init_params(jax.random.key(0)), jnp.ones(8)
        >>> state, output = cache.step(params, cache.init(), one, one, jnp.array(True))
        >>> state.scores.shape, output.shape
        ((5, 5, 2), (8,))
    """

    def init(self) -> ScoreCache:
        queries, keys, values = jnp.zeros((3, self.context, self.heads, self.head_size))
        scores = jnp.zeros((self.context, self.context, self.heads))
        return ScoreCache(queries, keys, values, scores, jnp.zeros(self.context, bool))

    @takes_streams
    def step(
        self,
        params: Params,
        state: ScoreCache,
        query_input: Token,
        source_input: Token,
        valid: Flag,
    ) -> tuple[ScoreCache, Token]:
        query, key, value = self.project(params, query_input, source_input)
        queries, keys = push(state.queries, query, 0), push(state.keys, key, 0)
        values, slots = push(state.values, value, 0), push(state.valid, valid, 0)

        distance = per_token(params["distance"].T, valid.shape)
        to_older, from_older = distance[self.context - 1 :], distance[: self.context - 1][::-1]
        row = exponentiate(contract(query, keys, 2) + to_older)
        column = exponentiate(contract(queries[1:], key, 2) + from_older)
        scores = jnp.concatenate([row[None], push(state.scores[:-1], column, 1)])

        by_head, slots_last = jnp.moveaxis(scores, 2, 0), jnp.moveaxis(values, 0, 2)
        output = pooled(params, by_head, slots_last, slots)
        return ScoreCache(queries, keys, values, scores, slots), output

    @takes_streams
    def weights(
        self, params: Params, state: ScoreCache, query_input: Token
    ) -> Float[Array, "head query key *stream"]:
        by_head = jnp.moveaxis(state.scores, 2, 0)
        return normalise(by_head * state.valid, axis=2) * state.valid[:, None]
