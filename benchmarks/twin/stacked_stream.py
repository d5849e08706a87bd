"""A step of many streams through `torch-stacked`, with the streams as the last axis.

Whatever does not wait for a round is done before them.
"""

from collections.abc import Sequence

import numpy as np
import torch
from jaxtyping import Float
from torch import Tensor, nn

from benchmarks.twin.blocks import MASKED
from benchmarks.twin.stacked import (
    Blocked,
    Scores,
    Stacked,
    Tokens,
    Weights,
    Window,
    dense,
    finish,
    vote,
)
from jaxstress.caches.window import SCORE_LIMIT
from jaxstress.features.schema import Z_LIMIT
from jaxstress.nn.bcsa.module import BCSA
from jaxstress.nn.network import Variables, scaler_of


class StackedStream(nn.Module):
    """A step for the engines of the latency lab. Packing so large a state would only cost time.

    The state is which slots are valid, the keys and values of the cross- and of the self-attention,
    and then each round's queries and scores.
    """

    def __init__(self, network: BCSA, variables: Variables, device: str) -> None:
        super().__init__()
        model = Stacked(network, variables["params"]).requires_grad_(False).to(device)
        self.variant, self.partners, self.sensors = model.variant, model.partners, len(model.widths)
        self.embedding, self.head, self.weights = model.embedding(), model.head(), model.weights()
        self.cross_kernel = self.weights.key_value[:-1].flatten(0, 1)
        self.cross_partners = self.partners[:-1].flatten()
        self.mean, self.gain, self.owner = (
            torch.tensor(np.array(each), device=device)
            for each in (*scaler_of(variables), network.owns.argmax(0))
        )

    def make_arguments(self, streams: int) -> list[Tensor]:
        """The first state of so many streams, and inputs of zeros."""
        sensors, embed, context = self.sensors, self.variant.embed, self.variant.context
        shapes = [(sensors, sensors), ((sensors - 1) * sensors, 2 * embed), (sensors, 2 * embed)]
        shapes += [(sensors, embed), (sensors, self.variant.heads, context)] * sensors
        slots, *rest = (self.mean.new_zeros(*shape, context, streams) for shape in shapes)
        return [slots.bool(), *rest, self.mean.new_zeros(streams, len(self.mean) + sensors)]

    def forward(self, *arguments: Tensor) -> list[Tensor]:
        slots, cross, own, *rounds, packed = arguments
        values, present = packed[:, : -self.sensors], packed[:, -self.sensors :].T > 0
        scores = ((values - self.mean) * self.gain).clamp(-Z_LIMIT, Z_LIMIT).T
        scores = torch.where(values.T.isfinite() & present[self.owner], scores, 0.0)
        branches = dense(scores[None], *self.embedding).view(self.sensors, -1, len(packed))
        slots = _push(slots, present & present[self.partners])
        blocked, active = torch.where(slots, 0.0, MASKED), slots.any(2, keepdim=True)
        cross = _push(cross, dense(branches[self.cross_partners], self.cross_kernel))
        pairs, states = [*cross.split(self.sensors)], []
        for turn, weights in enumerate(self.weights.rounds()):
            if turn == self.sensors - 1:
                pairs.append(own := _push(own, dense(branches, weights.key_value)))
            keys, values = pairs[turn].unflatten(1, (2, self.variant.heads, -1)).unbind(1)
            *state, attended = _attend(
                weights, rounds[2 * turn :], branches, keys, values, blocked[turn]
            )
            states += state
            branches = finish(weights, branches, attended, active[turn])
        chances = vote(self.head, branches, present).T.softmax(-1)
        return [each.contiguous() for each in (slots, cross, own, *states, chances)]


def _attend(
    weights: Weights,
    state: Sequence[Tensor],
    branches: Tokens,
    keys: Window,
    values: Window,
    blocked: Blocked,
) -> tuple[Tensor, Scores, Tokens]:
    """A round's new queries and exponentiated scores, and the attention's output."""
    kept = _push(state[0], dense(branches, weights.query))
    queries = kept.view(keys.shape)
    row = (queries[:, :, :, :1] * keys).sum(2, keepdim=True) + weights.distance[:, :, :1]
    column = (queries[:, :, :, 1:] * keys[:, :, :, :1]).sum(2) + weights.distance[:, :, 1:, 0]
    row, column = (each.clamp(-SCORE_LIMIT, SCORE_LIMIT).exp() for each in (row, column))
    scores = torch.cat([row, _push(state[1][:, :, :-1], column)], 2)

    mask = (blocked == 0).float()[:, None]
    factor = 1 / (scores * mask[:, :, None]).sum(3).clamp(min=1e-30)
    logits = (weights.pool * values).sum(2) * mask
    shares = (((scores * logits[:, :, None]).sum(3) * factor).sum(1) + blocked).softmax(1)
    key_weights = (scores * (shares[:, None] * factor)[:, :, :, None]).sum(2) * mask
    return kept, scores, (key_weights[:, :, None] * values).sum(3).flatten(1, 2)


def _push(window: Float[Tensor, "*item slot stream"], item: Tensor) -> Tensor:
    return torch.cat([item.unsqueeze(-2), window[..., :-1, :]], -2)
