"""Algorithm 1 of Powell (2024) without its cache, which `score.py` adds.

Every query of the window attends to every key, and the outputs are attention-pooled to one.
In an `einsum`, h is a head, d a place in the head, q a query's slot and k a key's.
"""

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from jaxstress.caches.protocol import Flag, Params, Reach, Token, Tokens, Valid, Variant
from jaxstress.caches.window import at_every_slice, push, softmax, windows

Slots = Float[Array, "head size slot"]
ValidSlots = Bool[Array, " slot"]
Weights = Float[Array, "head query key"]


def attend(params: Params, queries: Slots, keys: Slots, values: Slots, valid: ValidSlots) -> Token:
    """The attention's output for one window: steps 3 to 5 of Algorithm 1."""
    weights = attention_weights(params, queries, keys, valid)
    outputs = jnp.einsum("hqk,hdk->hdq", weights, values)
    return attention_pool(params, outputs, valid)


def attention_weights(params: Params, queries: Slots, keys: Slots, valid: ValidSlots) -> Weights:
    """Each query's softmax over the valid keys, with a bias for how far apart the two lie."""
    scores = jnp.einsum("hdq,hdk->hqk", queries, keys)
    return softmax(scores + params["distance"][:, distances(len(valid))], valid)


def attention_pool(params: Params, outputs: Slots, valid: ValidSlots) -> Token:
    """The mean of the valid queries' outputs, weighted by how well each matches a learned one."""
    shares = softmax(jnp.einsum("hd,hdq->q", params["pool"], outputs), valid)
    return jnp.einsum("q,hdq->hd", shares, outputs).ravel()


def distances(context: int) -> np.ndarray:
    """For each query and key, the place of their bias in `distance`, whose middle is zero apart."""
    slots = np.arange(context)
    return context - 1 + slots - slots[:, None]


@dataclass(frozen=True)
class Bidirectional(Variant):
    """The weights and training path of Algorithm 1. Subclasses choose what to keep of a slice."""

    @property
    def reach(self) -> Reach:
        return Reach(queries=self.context - 1, sources=self.context - 1)

    def init_params(self, key: PRNGKeyArray) -> Params:
        return super().init_params(key) | {
            "distance": jnp.zeros((self.heads, 2 * self.context - 1)),
            "pool": jnp.zeros((self.heads, self.head_size)),
        }

    def adopt(self, params: Params, trained: Variant) -> Params:
        spare = trained.context - self.context
        if spare <= 0 or not isinstance(trained, Bidirectional):
            return params
        return params | {"distance": params["distance"][..., spare:-spare]}

    def parallel(
        self, params: Params, query_input: Tokens, source_input: Tokens, valid: Valid
    ) -> Tokens:
        arrays = (*self.project(params, query_input, source_input), valid)
        slots = (windows(each, self.context) for each in arrays)
        return at_every_slice(partial(attend, params))(*slots)


class Inputs(NamedTuple):
    """The state of `Recompute`."""

    query: Float[Array, "embed slot *stream"]
    source: Float[Array, "embed slot *stream"]
    valid: Bool[Array, "slot *stream"]


@dataclass(frozen=True)
class Recompute(Bidirectional):
    """The function of `Score` without its cache: it scores the last inputs anew at every slice."""

    def init(self) -> Inputs:
        query, source = jnp.zeros((2, self.embed, self.context))
        return Inputs(query, source, jnp.zeros(self.context, bool))

    def step(
        self, params: Params, state: Inputs, query_input: Token, source_input: Token, valid: Flag
    ) -> tuple[Inputs, Token]:
        state = Inputs(*map(push, state, (query_input, source_input, valid)))
        queries, keys, values = self.project(params, state.query, state.source)
        return state, attend(params, queries, keys, values, state.valid)

    def weights(self, params: Params, state: Inputs, query_input: Token) -> Weights:
        queries, keys, _ = self.project(params, state.query, state.source)
        return attention_weights(params, queries, keys, state.valid) * state.valid[:, None]


class WholeWindow(Recompute):
    """The encoder's attention: each sequence is one window, and its outputs are not pooled."""

    def parallel(
        self, params: Params, query_input: Tokens, source_input: Tokens, valid: Valid
    ) -> Tokens:
        queries, keys, values = self.project(params, query_input, source_input)
        weights = jax.vmap(partial(attention_weights, params), -1, -1)(queries, keys, valid)
        return jnp.einsum("hqk...,hdk...->hdq...", weights, values).reshape(query_input.shape)

    def active(self, valid: Valid) -> Valid:
        return jnp.broadcast_to(valid.any(0), valid.shape)
