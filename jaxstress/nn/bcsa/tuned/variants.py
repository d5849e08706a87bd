"""The built-in variants for a CPU, where that about doubles their speed. Others run as written."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxstress.backend.primitives import unfused
from jaxstress.caches import window
from jaxstress.caches.anchor import Anchor
from jaxstress.caches.bidirectional import Recompute, WholeWindow, distances
from jaxstress.caches.int8 import Int8, to_fixed_point
from jaxstress.caches.kv import KV
from jaxstress.caches.linear import Delta, to_unit_length
from jaxstress.caches.prefix import Prefix
from jaxstress.caches.protocol import Params, Tokens, Valid, Variant
from jaxstress.caches.score import Score, ScoreCache
from jaxstress.caches.window import exponentiate, normalise, reciprocal
from jaxstress.nn.bcsa.tuned import lags
from jaxstress.nn.bcsa.tuned.lags import lagged, lagged_dots, lagged_sum, lags_of, tokens
from jaxstress.nn.bcsa.tuned.products import contract, per_token, product


@dataclass(frozen=True)
class Form:
    """How the tuned stack runs a variant. This base calls the variant's own methods.

    A `step` takes one stream, or many on a last axis. It gets the part of the state that
    `take_out` gives, and only that part is copied: `put_back` updates the rest in place.
    """

    variant: Any

    def parallel(self, params: Params, queries: Tokens, sources: Tokens, valid: Valid) -> Tokens:
        return self.variant.parallel(params, unfused(queries), unfused(sources), valid)

    def step(self, params: Params, state: Any, query: Array, source: Array, valid: Array) -> Any:
        return _over_streams(partial(self.variant.step, params), state, query, source, valid)

    def take_out(self, state: Any) -> Any:
        return state

    def put_back(self, state: Any, part: Any) -> Any:
        return part

    def project(self, params: Params, queries: Array, sources: Array) -> tuple[Array, ...]:
        shape = (self.variant.heads, self.variant.head_size, *queries.shape[1:])
        query = product(params["query"] * self.variant.head_size**-0.5, queries)
        key, value = product(params["key"], sources), product(params["value"], sources)
        return query.reshape(shape), key.reshape(shape), value.reshape(shape)


class BidirectionalForm(Form):
    """Algorithm 1 over whole sequences. Windows overlap, so each pair of slices is scored once.

    Arrays are held by query, with a row for each slot that it takes in the windows to come.
    """

    def parallel(self, params: Params, queries: Tokens, sources: Tokens, valid: Valid) -> Tokens:
        context = self.variant.context
        query, key, value = map(tokens, self.project(params, queries, sources))
        back, mask = lags_of(context, valid), unfused(tokens(valid) * 1.0)
        both_ways = range(-back[-1], back.stop, back.step)
        scores = lagged_dots(query, key, both_ways) + per_token(params["distance"], mask.shape)
        scores = unfused(exponentiate(scores) * unfused(lagged(mask, both_ways)))
        # The lags at which a query in each slot finds that window's keys.
        key_slots = np.arange(-context + 1, context) + np.arange(context)[:, None]
        in_window: Any = ((key_slots >= 0) & (key_slots < context))[..., None]
        softmax_factor = unfused(reciprocal(contract(in_window, scores[:, None], 2)))
        logits = unfused(scores * lagged(_pool_logits(params, value), both_ways))
        head_logits = unfused(contract(in_window, logits[:, None], 2))
        shares = unfused(exponentiate(unfused((head_logits * softmax_factor).sum(0))) * mask)
        weights = lags.key_weights(unfused(shares * softmax_factor), scores, back)
        weights = unfused(weights * unfused(reciprocal(lags.shift_rows(shares, back).sum(0))))
        return lagged_sum(weights, value, back).reshape(queries.shape)


class ScoreForm(BidirectionalForm):
    """The step of `Score`."""

    def step(self, params: Params, state: Any, query: Array, source: Array, valid: Array) -> Any:
        query, key, value = self.project(params, query, source)
        queries, keys = _push(state.queries, query, 0), _push(state.keys, key, 0)
        values, slots = _push(state.values, value, 0), _push(state.valid, valid, 0)

        distance, middle = per_token(params["distance"].T, valid.shape), self.variant.context - 1
        row = exponentiate(contract(query, keys, 2) + distance[middle:])
        column = exponentiate(contract(queries[1:], key, 2) + distance[:middle][::-1])
        scores = jnp.concatenate([row[None], _push(state.scores[:-1], column, 1)])

        output = _pool(params, jnp.moveaxis(scores, 2, 0), jnp.moveaxis(values, 0, 2), slots)
        return ScoreCache(queries, keys, values, scores, slots), output


class RecomputeForm(BidirectionalForm):
    """The step of `Recompute`."""

    def step(self, params: Params, state: Any, query: Array, source: Array, valid: Array) -> Any:
        state = state._make(map(_push, state, (query, source, valid), (1, 1, 0)))
        queries, keys, values = self.project(params, state.query, state.source)
        return state, _pool(params, _all_scores(params, queries, keys), values, state.valid)


class WholeWindowForm(Form):
    """The attention of the encoder."""

    def parallel(self, params: Params, queries: Tokens, sources: Tokens, valid: Valid) -> Tokens:
        query, key, value = self.project(params, queries, sources)
        weights = normalise(_all_scores(params, query, key) * valid, axis=2)
        return contract(weights[:, None], value[:, :, None], 3).reshape(queries.shape)


class KVForm(Form):
    """`KV` over whole sequences, with no window ever stored."""

    def parallel(self, params: Params, queries: Tokens, sources: Tokens, valid: Valid) -> Tokens:
        query, key, value = map(tokens, self.project(params, queries, sources))
        key, value = self.variant._round_trip(key), self.variant._round_trip(value)
        back = lags_of(self.variant.context, valid)
        mask = unfused(lagged(tokens(valid) * 1.0, back))
        weights = _softmax(params, lagged_dots(query, key, back), mask)
        return lagged_sum(weights, value, back).reshape(queries.shape)


class Int8Form(KVForm):
    """`Int8` over whole sequences."""

    def project(self, params: Params, queries: Array, sources: Array) -> tuple[Array, ...]:
        params, sources = to_fixed_point(params, sources)
        return super().project(params, queries, sources)


class AnchorForm(Form):
    """`Anchor` over whole sequences, with no window ever stored."""

    def parallel(self, params: Params, queries: Tokens, sources: Tokens, valid: Valid) -> Tokens:
        query, key, value = self.project(params, queries, sources)
        *sums, slices = map(tokens, self.variant._summaries(key, value, valid))
        mean_key, mean_value = (unfused(each / jnp.maximum(slices, 1)) for each in sums)
        query, back = tokens(query), lags_of(self.variant.context, valid)
        scores = lagged_dots(query, tokens(key), back), contract(query, mean_key, 1)[:, None]
        mask = jnp.append(lagged(tokens(valid) * 1.0, back), slices[None] > 0, 0)
        weights = _softmax(params, unfused(jnp.concatenate(scores, 1)), unfused(mask))
        of_window = lagged_sum(weights[:, :-1], tokens(value), back)
        return (of_window + weights[:, -1:] * mean_value).reshape(queries.shape)


class DeltaForm(Form):
    """`Delta` over whole sequences, with only its recurrence in the loop over slices."""

    def parallel(self, params: Params, queries: Tokens, sources: Tokens, valid: Valid) -> Tokens:
        def advance(memory: Array, terms: list[Array]) -> tuple[Array, Array]:
            query, key, value, keep, write = terms
            recalled = keep[:, None] * contract(key[:, :, None], memory, 1)
            correction = unfused(write[:, None] * (value - recalled))
            memory = unfused(keep[:, None, None] * memory + key[:, :, None] * correction[:, None])
            return memory, contract(query[:, :, None], memory, 1)

        query, key, value = self.project(params, queries, sources)
        gates = product(params["gates"], sources) + per_token(params["bias"], valid.shape)
        keep, write = jnp.split(jax.nn.sigmoid(gates), 2)
        query, key = to_unit_length(query), to_unit_length(key)
        terms = (query, key, value, jnp.where(valid, keep, 1), write * valid)
        empty = jnp.zeros_like(value, shape=(*self.variant.init().shape, valid.shape[1]))
        outputs = jax.lax.scan(advance, empty, [jnp.moveaxis(each, -2, 0) for each in terms])[1]
        return jnp.moveaxis(outputs, 0, -2).reshape(queries.shape)


class PrefixForm(BidirectionalForm):
    """`Prefix`, whose ring stays outside the loop over rounds."""

    def step(self, params: Params, state: Any, query: Array, source: Array, valid: Array) -> Any:
        return _over_streams(partial(self.variant._advance, params), state, query, source, valid)

    def take_out(self, state: Any) -> Any:
        return self.variant._read_ring(state)

    def put_back(self, state: Any, part: Any) -> Any:
        return self.variant._write_ring(state, part)


FORMS: dict[type[Variant], type[Form]] = {
    Score: ScoreForm,
    Recompute: RecomputeForm,
    WholeWindow: WholeWindowForm,
    KV: KVForm,
    Int8: Int8Form,
    Anchor: AnchorForm,
    Delta: DeltaForm,
    Prefix: PrefixForm,
}


def tune(variant: Variant) -> Form:
    """The variant's form for a CPU. A subclass may change any method, so it inherits none."""
    return FORMS.get(type(variant), Form)(variant)


def _over_streams(step: Callable[..., Any], *arrays: Any) -> Any:
    """A step of one stream, for as many as the last array has flags."""
    return (jax.vmap(step, -1, -1) if arrays[-1].ndim else step)(*arrays)


def _push(slots: Array, item: Array, axis: int) -> Array:
    return unfused(window.push(slots, item, axis))


def _softmax(params: Params, scores: Float[Array, "head slot token"], mask: Array) -> Array:
    """The newest query's weights for its valid slots, with each one's bias for its distance."""
    weights = exponentiate(scores + per_token(params["distance"], mask.shape[1:])) * mask
    return unfused(normalise(unfused(weights), axis=1))


def _all_scores(params: Params, queries: Array, keys: Array) -> Float[Array, "head query key *_"]:
    """The exponentiated scores of every query of a window against every key."""
    bias = per_token(params["distance"][:, distances(keys.shape[2])], keys.shape[3:])
    return exponentiate(contract(queries[:, :, :, None], keys[:, :, None], 1) + bias)


def _pool_logits(params: Params, values: Float[Array, "head size *any"]) -> Array:
    return (per_token(params["pool"], values.shape[2:]) * values).sum(1)


def _pool(
    params: Params,
    scores: Float[Array, "head query key *token"],
    values: Float[Array, "head size slot *token"],
    valid: Bool[Array, "slot *token"],
) -> Float[Array, "embed *token"]:
    """The softmax over keys and the attention pooling over queries, from exponentiated scores.

    Both are linear in the values, so the outputs of single queries are never formed: the pool's
    logits are sums of the values' own, and its shares reweight the keys.
    """
    logits, mask = _pool_logits(params, values), unfused(valid.astype(scores.dtype))
    softmax_factor = unfused(reciprocal(contract(scores, mask, 2)))
    head_logits = unfused(contract(scores, unfused(logits * mask)[:, None], 2))
    query_logits = unfused((head_logits * softmax_factor).sum(0))
    shares = normalise(unfused(exponentiate(query_logits) * mask), axis=0)
    weights = unfused(contract(scores, unfused(shares * softmax_factor)[:, :, None], 1) * mask)
    return jax.lax.collapse(contract(weights[:, None], values, 2), 0, 2)
