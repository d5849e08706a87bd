"""All of BCSA's step around an attention, in PyTorch, with the weights of the JAX network."""

from collections.abc import Sequence
from functools import partial
from operator import itemgetter
from typing import Any

import jax
import numpy as np
import torch
from jaxtyping import Float
from torch import Tensor
from torch.fx.experimental.proxy_tensor import make_fx
from torch.nn.functional import layer_norm

from jaxstress.features.schema import Z_LIMIT
from jaxstress.lab.twin.attentions import Attention, Flag, Token
from jaxstress.nn.bcsa.block import NORM_EPSILON
from jaxstress.nn.bcsa.module import BCSA
from jaxstress.nn.network import Variables, scaler_of

State = Float[Tensor, " state"]
Packed = Float[Tensor, " input"]
# Inductor fuses these with their neighbours, where a small matrix product is a slow library call.
_AS_SUMS = {torch.ops.aten.bmm.default: lambda a, b: (a[:, :, None] * b.mT[:, None]).sum(-1)}


class Twin:
    """A network of one module and the mean of logits, from features and presence to probabilities.

    Each tensor of a call costs time, so the whole state is one, and so are the inputs.
    """

    def __init__(self, network: BCSA, variables: Variables, attention: Attention, on: str) -> None:
        def move(tree: Any) -> Any:
            return jax.tree.map(lambda leaf: torch.tensor(np.array(leaf), device=on), tree)

        self.variant, self.sensors = network.variant, len(network.widths)
        self.attention = partial(attention, self.variant)
        self.params, self.scaler = move((variables["params"], scaler_of(variables)))
        self.kernel, self.owner = move(
            (variables["params"]["kernel"] * network.owns[:, None], network.owns.argmax(0))
        )
        # A block's state, and for how many slices it has been idle.
        leaves, self.tree = jax.tree.flatten((self.variant.init(), np.int32(self.variant.context)))
        of_round = [leaf.expand(self.sensors, *leaf.shape) for leaf in move(leaves)]
        self.parts = of_round * self.sensors

    def trace(self) -> tuple[torch.nn.Module, list[Tensor]]:
        """The step as a graph of plain operations, and its first arguments."""
        state = _pack(self.parts)
        arguments = [state, state.new_zeros(len(self.owner) + self.sensors)]
        return make_fx(partial(Twin.step, self), _AS_SUMS)(*arguments), arguments

    def step(self, state: State, packed: Packed) -> tuple[State, Float[Tensor, " class"]]:
        """Take one slice, and give the new state and the probabilities."""
        values, present = packed[: -self.sensors], packed[-self.sensors :] > 0
        scores = ((values - self.scaler[0]) * self.scaler[1]).clamp(-Z_LIMIT, Z_LIMIT)
        scores = torch.where(values.isfinite() & present[self.owner], scores, 0)
        branches = inputs = (self.kernel * scores).sum(-1) + self.params["bias"]

        parts = zip(state.split([each.numel() for each in self.parts]), self.parts, strict=True)
        old, new = [part.view(like.shape).to(like.dtype) for part, like in parts], list[Tensor]()
        for turn in range(self.sensors):
            blocks = jax.tree.map(itemgetter(turn), self.params["stacks_0"]["blocks"])
            sources = branches if turn == self.sensors - 1 else inputs.roll(-turn - 1, 0)
            valid = present & present.roll(-turn - 1)
            own = old[len(new) :][: len(old) // self.sensors]
            own, branches = torch.vmap(self._step_block)(blocks, own, branches, sources, valid)
            new += own

        logits = torch.vmap(_dense)(self.params["predictor"], branches) * present[:, None]
        return _pack(new), (logits.sum(0) / present.sum().clamp(min=1)).softmax(0)

    def _step_block(
        self, params: Any, leaves: Sequence[Tensor], branch: Token, source: Token, valid: Flag
    ) -> tuple[list[Tensor], Token]:
        """The twin of `apply_block`."""
        state, idle = jax.tree.unflatten(self.tree, leaves)
        idle = torch.where(valid, 0, idle + 1).clamp(max=self.variant.context)
        state, attended = self.attention(params["attention"], state, branch, source, valid)
        mixed = _normalise(params["attention_norm"], branch + attended)
        update = _dense(params["contract"], _dense(params["expand"], mixed).relu())
        output = _normalise(params["output_norm"], mixed + update)
        return jax.tree.leaves((state, idle)), output.where(idle < self.variant.context, branch)


def _pack(parts: Sequence[Tensor]) -> State:
    return torch.cat([each.flatten().float() for each in parts])


def _dense(params: Any, inputs: Float[Tensor, " input"]) -> Float[Tensor, " output"]:
    return params["kernel"] @ inputs + params["bias"]


def _normalise(params: Any, inputs: Token) -> Token:
    return layer_norm(inputs, inputs.shape, eps=NORM_EPSILON) * params["scale"] + params["bias"]
