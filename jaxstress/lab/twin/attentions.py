"""The steps of built-in variants in PyTorch. Each is what a user writes for a variant of their own.

A twin has the arguments and the results of its variant's `step`, with tensors for arrays.
"""

from collections.abc import Callable, Mapping
from typing import Any

import torch
from jaxtyping import Bool, Float
from torch import Tensor
from torch.nn.functional import elu

from jaxstress.caches.bidirectional import Recompute
from jaxstress.caches.kv import KV
from jaxstress.caches.linear import EPSILON, Delta, Linear
from jaxstress.caches.protocol import Variant
from jaxstress.caches.score import Score
from jaxstress.caches.window import SCORE_LIMIT

Params = Mapping[str, Tensor]
Token = Float[Tensor, " embed"]
Flag = Bool[Tensor, ""]
Attention = Callable[[Any, Params, Any, Token, Token, Flag], tuple[Any, Token]]


def step_score(
    variant: Score, params: Params, state: Any, branch: Token, source: Token, valid: Flag
) -> tuple[Any, Token]:
    """The twin of `score`."""
    newest = (*_project(variant, params, branch, source), valid)
    held = (state.queries, state.keys, state.values, state.valid)
    queries, keys, values, slots = (_push(*each, 0) for each in zip(held, newest, strict=True))
    later, earlier = params["distance"].T.split([variant.context - 1, variant.context])
    row = _exponentiate((queries[0] * keys).sum(-1) + earlier)
    column = _exponentiate((queries[1:] * keys[0]).sum(-1) + later.flip(0))
    scores = torch.cat([row[None], _push(state.scores[:-1], column, 1)])
    return state._make((queries, keys, values, scores, slots)), _pool(params, scores, values, slots)


def step_recompute(
    variant: Recompute, params: Params, state: Any, branch: Token, source: Token, valid: Flag
) -> tuple[Any, Token]:
    """The twin of `recompute`."""
    state = state._make(map(_push, state, (branch, source, valid)))
    projected = _project(variant, params, state.query, state.source)
    queries, keys, values = (each.movedim(-1, 0) for each in projected)
    bias = params["distance"].T.unfold(0, variant.context, 1).flip(0).mT
    scores = _exponentiate((queries[:, None] * keys).sum(-1) + bias)
    return state, _pool(params, scores, values, state.valid)


def step_kv(
    variant: KV, params: Params, state: Any, branch: Token, source: Token, valid: Flag
) -> tuple[Any, Token]:
    """The twin of `kv`."""
    query, key, value = _project(variant, params, branch, source)
    keys, values, slots = map(_push, state, (key, value, valid))
    weights = _exponentiate((query[..., None] * keys).sum(1) + params["distance"]) * slots
    output = (weights[:, None] * values).sum(-1) * _invert(weights.sum(-1, keepdim=True))
    return state._make((keys, values, slots)), output.flatten()


def step_linear(
    variant: Linear, params: Params, state: Any, branch: Token, source: Token, valid: Flag
) -> tuple[Any, Token]:
    """The twin of `linear`."""
    query, key, value = _project(variant, params, branch, source)
    query, key, decay = elu(query) + 1, (elu(key) + 1) * valid, params["decay"].sigmoid()[:, None]
    pairs = decay[..., None] * state.pairs + key[..., None] * value[:, None]
    keys = decay * state.keys + key
    output = (query[..., None] * pairs).sum(1) / ((query * keys).sum(1, keepdim=True) + EPSILON)
    return state._make((pairs, keys)), output.flatten()


def step_delta(
    variant: Delta, params: Params, state: Tensor, branch: Token, source: Token, valid: Flag
) -> tuple[Tensor, Token]:
    """The twin of `delta`."""
    *vectors, value = _project(variant, params, branch, source)
    query, key = (v[..., None] * ((v * v).sum(1)[:, None, None] + EPSILON).rsqrt() for v in vectors)
    keep, write = (params["gates"] @ source + params["bias"]).sigmoid().view(2, -1, 1, 1)
    faded = keep * state
    correction = write * (value - (key * faded).sum(1))[:, None]
    state = torch.where(valid, faded + key * correction, state)
    return state, (query * state).sum(1).flatten()


TWINS: Mapping[type[Variant], Attention] = {
    Score: step_score,
    Recompute: step_recompute,
    KV: step_kv,
    Linear: step_linear,
    Delta: step_delta,
}


def _project(variant: Variant, params: Params, branch: Tensor, source: Tensor) -> list[Tensor]:
    """Query, key and value, split into heads."""
    query = params["query"] @ branch * variant.head_size**-0.5
    projected = (query, params["key"] @ source, params["value"] @ source)
    return [each.unflatten(0, (variant.heads, -1)) for each in projected]


def _push(window: Tensor, item: Tensor, axis: int = -1) -> Tensor:
    """The window with the item in slot 0, and without its oldest slot."""
    return torch.cat([item.unsqueeze(axis), window.narrow(axis, 0, window.size(axis) - 1)], axis)


def _exponentiate(scores: Tensor) -> Tensor:
    return scores.clamp(-SCORE_LIMIT, SCORE_LIMIT).exp()


def _invert(total: Tensor) -> Tensor:
    """One over a sum of weights, which may be zero."""
    return 1 / total.clamp(min=1e-30)


def _pool(
    params: Params,
    scores: Float[Tensor, "query key head"],
    values: Float[Tensor, "slot head size"],
    slots: Bool[Tensor, " slot"],
) -> Token:
    """The softmax over keys and the pooling over queries, without any single query's output."""
    mask = slots.float()[:, None]
    factor = _invert((scores * mask).sum(1))
    logits = (params["pool"] * values).sum(-1) * mask
    shares = _exponentiate(((scores * logits).sum(1) * factor).sum(1, keepdim=True)) * mask
    weights = (scores * (shares * _invert(shares.sum()) * factor)[:, None]).sum(0) * mask
    return (weights[..., None] * values).sum(0).flatten()
