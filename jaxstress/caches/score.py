"""`score`: Algorithm 1 of Powell (2024), the sliding cached multi-head attention.

In an `einsum`, h is a head, d a place in the head, q a query's slot and k a key's.
"""

from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxstress.caches.bidirectional import Bidirectional, Weights, attention_pool, distances
from jaxstress.caches.protocol import Flag, Params, Token
from jaxstress.caches.window import exponentiate, normalise, push


class ScoreCache(NamedTuple):
    """The state of `Score`: the four caches of Algorithm 1, and which slots are valid."""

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

    def step(
        self,
        params: Params,
        state: ScoreCache,
        query_input: Token,
        source_input: Token,
        valid: Flag,
    ) -> tuple[ScoreCache, Token]:
        # Step 1: linear projections.
        query, key, value = self.project(params, query_input, source_input)

        # Step 2: append the projections to the cache.
        queries, keys = push(state.queries, query, 0), push(state.keys, key, 0)
        values, slots = push(state.values, value, 0), push(state.valid, valid, 0)

        # Step 3: score the new query and the new key, retrieve the other scores, take the softmax.
        bias, places = params["distance"].T, distances(self.context)
        row = exponentiate(jnp.einsum("hd,khd->kh", query, keys) + bias[places[0]])
        column = exponentiate(jnp.einsum("qhd,hd->qh", queries[1:], key) + bias[places[1:, 0]])
        scores = jnp.concatenate([row[None], push(state.scores[:-1], column, 1)])
        weights = normalise(scores * slots[:, None], axis=1)

        # Step 4: the attention's output for each query.
        outputs = jnp.einsum("qkh,khd->hdq", weights, values)

        # Step 5: attention pooling. The block applies the dropout of step 6.
        output = attention_pool(params, outputs, slots)
        return ScoreCache(queries, keys, values, scores, slots), output

    def weights(self, params: Params, state: ScoreCache, query_input: Token) -> Weights:
        scores = jnp.einsum("qkh->hqk", state.scores)
        return normalise(scores * state.valid) * state.valid[:, None]
