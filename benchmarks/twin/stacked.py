"""`torch-stacked`: all branches at once, with tokens as the last axis. Slot 0 is the newest.

At a head size of four, multiply-and-add across tokens beats batched matrix products.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch
from jaxtyping import Bool, Float
from torch import Tensor, nn
from torch.nn import functional

from benchmarks.twin.blocks import MASKED
from jaxstress.nn.bcsa.module import BCSA, Stack

Tokens = Float[Tensor, "branch embed token"]
Window = Float[Tensor, "branch head size slot token"]
Scores = Float[Tensor, "branch head query key token"]
Blocked = Float[Tensor, "branch slot token"]


class Weights(NamedTuple):
    """The blocks of one round, or with one more leading axis of all, shaped to broadcast."""

    query: Tensor
    key_value: Tensor
    distance: Tensor
    pool: Tensor
    attention_scale: Tensor
    attention_bias: Tensor
    expand: Tensor
    expand_bias: Tensor
    contract: Tensor
    contract_bias: Tensor
    output_scale: Tensor
    output_bias: Tensor

    def rounds(self) -> list["Weights"]:
        return [Weights(*each) for each in zip(*(leaf.unbind() for leaf in self), strict=True)]


class Stacked(nn.Module):
    """One BCSA module and the mean of logits, on z-scored features."""

    def __init__(
        self, model: BCSA, params: dict[str, Any], run_round: Callable[..., Tokens] | None = None
    ) -> None:
        super().__init__()
        self.widths, self.variant = model.widths, model.variant
        self.run_round = run_round or parallel_round
        blocks = params["stacks_0"]["blocks"]
        leaves = {f"{layer}_{name}": x for layer in blocks for name, x in blocks[layer].items()}
        leaves |= {f"predictor_{name}": leaf for name, leaf in params["predictor"].items()}
        leaves |= {"kernel": params["kernel"], "bias": params["bias"]}
        self.leaves = nn.ParameterDict({k: torch.tensor(np.array(x)) for k, x in leaves.items()})
        sensors, slots = len(self.widths), torch.arange(self.variant.context)
        self.register_buffer("partners", torch.tensor(Stack(sensors, self.variant, 0).partners))
        self.register_buffer("offsets", slots - slots[:, None] + slots[-1])
        owns = torch.eye(sensors).repeat_interleave(torch.tensor(self.widths), 1)
        self.register_buffer("owns", owns[:, None])

    def weights(self) -> Weights:
        leaves = self.leaves
        return Weights(
            leaves["attention_query"] * self.variant.head_size**-0.5,
            torch.cat([leaves["attention_key"], leaves["attention_value"]], 2),
            leaves["attention_distance"][..., self.offsets, None],
            leaves["attention_pool"][..., None, None],
            leaves["attention_norm_scale"][..., None],
            leaves["attention_norm_bias"][..., None],
            leaves["expand_kernel"],
            leaves["expand_bias"][..., None],
            leaves["contract_kernel"],
            leaves["contract_bias"][..., None],
            leaves["output_norm_scale"][..., None],
            leaves["output_norm_bias"][..., None],
        )

    def embedding(self) -> tuple[Tensor, Tensor]:
        """One block-diagonal layer in place of one per sensor."""
        kernel = (self.leaves["kernel"] * self.owns).flatten(0, 1)
        return kernel[None], self.leaves["bias"].view(1, -1, 1)

    def head(self) -> tuple[Tensor, Tensor]:
        return self.leaves["predictor_kernel"], self.leaves["predictor_bias"][..., None]

    def forward(
        self, scores: Float[Tensor, "run slice column"], present: Bool[Tensor, "run slice sensor"]
    ) -> Float[Tensor, "run slice class"]:
        (runs, slices, sensors), context = present.shape, self.variant.context
        scores, present = (each.permute(2, 1, 0).flatten(1) for each in (scores, present))
        inputs = branches = dense(scores[None], *self.embedding()).view(sensors, -1, runs * slices)
        slots = _windows(present & present[self.partners], context, runs)
        blocked, active = torch.where(slots, 0.0, MASKED), slots.any(2, keepdim=True)
        for turn, weights in enumerate(self.weights().rounds()):
            sources = (branches if turn == sensors - 1 else inputs).roll(-turn - 1, 0)
            branches = self.run_round(weights, branches, sources, blocked[turn], active[turn], runs)
        return vote(self.head(), branches, present).view(-1, slices, runs).permute(2, 1, 0)


def parallel_round(
    weights: Weights, branches: Tokens, sources: Tokens, blocked: Blocked, active: Tensor, runs: int
) -> Tokens:
    """The `score` function on whole runs. It is the unit that `torch-compile` trains with."""
    heads, context = weights.distance.shape[1:3]
    queries = _windows(dense(branches, weights.query), context, runs).unflatten(1, (heads, -1))
    pairs = _windows(dense(sources, weights.key_value), context, runs)
    keys, values = pairs.unflatten(1, (2, heads, -1)).unbind(1)
    attended = pool(weights, all_scores(queries, keys), values, blocked)
    return finish(weights, branches, attended, active)


def all_scores(queries: Window, keys: Window) -> Scores:
    return (queries.unsqueeze(4) * keys.unsqueeze(3)).sum(2)


def pool(weights: Weights, scores: Scores, values: Window, blocked: Blocked) -> Tokens:
    """Both softmaxes are linear in the values, so single queries' outputs are never formed."""
    attention = (scores + weights.distance + blocked[:, None, None]).softmax(3)
    value_logits = (weights.pool * values).sum(2, keepdim=True)
    shares = ((attention * value_logits).sum((1, 3)) + blocked).softmax(1)
    key_weights = (attention * shares[:, None, :, None]).sum(2, keepdim=True)
    return (key_weights * values).sum(3).flatten(1, 2)


def finish(weights: Weights, branches: Tokens, attended: Tokens, active: Tensor) -> Tokens:
    output = _layer_norm(branches + attended, weights.attention_scale, weights.attention_bias)
    hidden = dense(output, weights.expand, weights.expand_bias).relu_()
    output = output + dense(hidden, weights.contract, weights.contract_bias)
    output = _layer_norm(output, weights.output_scale, weights.output_bias)
    return torch.where(active, output, branches)


def vote(
    head: tuple[Tensor, Tensor], branches: Tokens, present: Bool[Tensor, "sensor token"]
) -> Float[Tensor, "class token"]:
    return (dense(branches, *head) * present[:, None]).sum(0) / present.sum(0).clamp(min=1)


def dense(inputs: Tokens, kernel: Tensor, bias: Tensor | None = None) -> Tokens:
    return torch.bmm(kernel, inputs) if bias is None else torch.baddbmm(bias, kernel, inputs)


def _layer_norm(inputs: Tokens, scale: Tensor, bias: Tensor) -> Tokens:
    centred = inputs - inputs.mean(1, keepdim=True)
    gain = ((centred * centred).mean(1, keepdim=True) + 1e-5).rsqrt()
    return torch.addcmul(bias, centred * gain, scale)


def _windows(tokens: Tensor, context: int, runs: int) -> Tensor:
    """`[..., token]` to `[..., slot, token]`, with zeros before a run's start."""
    count, lead = tokens.shape[-1], (context - 1) * runs
    padded = functional.pad(tokens, (lead, 0))
    return torch.stack([padded[..., at : at + count] for at in range(lead, -1, -runs)], -2)
