"""`torch-blocks`: BCSA as it is ordinarily written, with one module per block."""

from typing import Any

import numpy as np
import torch
from jaxtyping import Bool, Float
from torch import Tensor, nn
from torch.nn import functional

from jaxstress.nn.bcsa.module import BCSA

MASKED = -1e9

Tokens = Float[Tensor, "*batch embed"]


class Attention(nn.Module):
    """Attention within each slice's window, giving one token."""

    def __init__(self, embed: int, heads: int, context: int) -> None:
        super().__init__()
        self.heads, self.context, self.scale = heads, context, (embed // heads) ** -0.5
        self.query, self.key, self.value = (nn.Linear(embed, embed, bias=False) for _ in range(3))
        self.distance = nn.Parameter(torch.zeros(heads, 2 * context - 1))
        self.pool, slots = nn.Parameter(torch.zeros(embed)), torch.arange(context)
        self.register_buffer("offsets", slots[:, None] - slots + context - 1)

    def forward(self, branch: Tokens, source: Tokens, slots: Bool[Tensor, "*batch slot"]) -> Tokens:
        """The `score` function on whole runs."""
        queries = self._windows(self.query(branch))
        keys, values = self._windows(self.key(source)), self._windows(self.value(source))
        blocked = torch.where(slots, 0.0, MASKED)
        bias = self.distance[:, self.offsets] + blocked[..., None, None, :]
        outputs = bias.add(queries @ keys.mT, alpha=self.scale).softmax(-1) @ values
        outputs = outputs.transpose(-3, -2).flatten(-2)
        shares = (outputs @ self.pool + blocked).softmax(-1)
        return (shares[..., None] * outputs).sum(-2)

    def _windows(self, tokens: Tokens) -> Float[Tensor, "run slice head slot size"]:
        padded = functional.pad(tokens, (0, 0, self.context - 1, 0))
        return padded.unflatten(2, (self.heads, -1)).unfold(1, self.context, 1).mT


class Block(nn.Module):
    def __init__(self, attention: Attention, embed: int, hidden: int) -> None:
        super().__init__()
        self.attention = attention
        self.attention_norm, self.output_norm = nn.LayerNorm(embed), nn.LayerNorm(embed)
        self.expand, self.contract = nn.Linear(embed, hidden), nn.Linear(hidden, embed)

    def forward(self, branch: Tokens, source: Tokens, valid: Bool[Tensor, "run slice"]) -> Tokens:
        context = self.attention.context
        slots = functional.pad(valid, (context - 1, 0)).unfold(1, context, 1)
        output = self.attention_norm(branch + self.attention(branch, source, slots))
        output = self.output_norm(output + self.contract(self.expand(output).relu()))
        return torch.where(slots.any(-1, keepdim=True), output, branch)


class Blocks(nn.Module):
    """One BCSA module and the mean of logits, on z-scored features."""

    def __init__(self, model: BCSA, params: dict[str, Any]) -> None:
        super().__init__()
        variant, self.widths = model.variant, model.widths
        shape = (variant.embed, variant.heads, variant.context)
        self.embeddings = nn.ModuleList(nn.Linear(width, variant.embed) for width in self.widths)
        self.chains = nn.ModuleList(
            nn.ModuleList(
                Block(Attention(*shape), variant.embed, model.hidden) for _ in self.widths
            )
            for _ in self.widths
        )
        self.heads = nn.ModuleList(nn.Linear(variant.embed, model.classes) for _ in self.widths)
        self._load(params)

    def forward(
        self, scores: Float[Tensor, "run slice column"], present: Bool[Tensor, "run slice sensor"]
    ) -> Float[Tensor, "run slice class"]:
        parts, worn = scores.split(self.widths, -1), present.unbind(-1)
        embedded = [embed(part) for embed, part in zip(self.embeddings, parts, strict=True)]
        votes = []
        for own, (chain, head) in enumerate(zip(self.chains, self.heads, strict=True)):
            branch = embedded[own]
            for turn, block in enumerate(chain):
                other = (own + turn + 1) % len(worn)
                source = branch if other == own else embedded[other]
                branch = block(branch, source, worn[own] & worn[other])
            votes.append(head(branch) * worn[own][..., None])
        return sum(votes) / present.sum(-1, keepdim=True).clamp(min=1)

    def _load(self, params: dict[str, Any]) -> None:
        """Take the JAX model's weights."""
        kernels = np.split(params["kernel"], np.cumsum(self.widths)[:-1], axis=1)
        blocks = params["stacks_0"]["blocks"]
        state = {}
        for own in range(len(self.widths)):
            state[f"embeddings.{own}.weight"] = kernels[own]
            state[f"embeddings.{own}.bias"] = params["bias"][own]
            state[f"heads.{own}.weight"] = params["predictor"]["kernel"][own]
            state[f"heads.{own}.bias"] = params["predictor"]["bias"][own]
            for turn in range(len(self.widths)):
                for name, leaf in _named(blocks).items():
                    state[f"chains.{own}.{turn}.{name}"] = leaf[turn, own]
        for name, parameter in self.named_parameters():
            parameter.data = torch.tensor(np.array(state[name])).reshape(parameter.shape)


def _named(blocks: dict[str, Any]) -> dict[str, Any]:
    """Weights of the stacked blocks under the names that `Block` gives them."""
    names = {"kernel": "weight", "scale": "weight"}
    names |= {name: f"{name}.weight" for name in ("query", "key", "value")}
    return {
        f"{layer}.{names.get(name, name)}": np.asarray(leaf)
        for layer, leaves in blocks.items()
        for name, leaf in leaves.items()
    }
