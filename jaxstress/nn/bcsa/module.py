"""Bidirectional cross- and self-attention over sensors (Powell 2024, section 4.4)."""

from functools import partial
from typing import Any, NamedTuple

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxstress.caches.protocol import Variant
from jaxstress.caches.score import Score
from jaxstress.errors import InputError, choose
from jaxstress.nn.bcsa.predictors.base import Predictor
from jaxstress.nn.bcsa.predictors.memoryless import LogitVote
from jaxstress.nn.bcsa.stack import Branches, Presence, Sequences, Stack
from jaxstress.nn.network import Network, Output
from jaxstress.nn.noise import Noise, perturbation
from jaxstress.numerics import random_weights

# A cache with no bound must fill up in training, and go on once it is full.
UNBOUNDED_SEQUENCE = 64


class Cache(NamedTuple):
    """All that the model remembers between slices."""

    encoder: Any
    predictor: Any


class BCSA(Network):
    """Bidirectional cross- and self-attention: Powell's modular stress detector.

    Each sensor's features are scaled and embedded. That branch attends to every other sensor's
    recent slices and then to its own, and a predictor fuses the branches. Any subset of the
    sensors will do. The blocks' weights are plain dicts under `params/stacks_<n>/blocks`, stacked
    on the leading axes `[round, branch]`, so that one scan runs them all.

    Attributes:
        classes: The number of logits.
        widths: How many columns each sensor has.
        variant: The attention, which the settings call `cache`. It has the sizes `embed`, `heads`
            and `context`.
        predictor: The class of `Predictor` that fuses the branches.
        hidden: The width of a block's feed-forward layer.
        modules: How many stacks of blocks lie on top of each other.
        blocks: `both`, or only the `self` or the `cross` attention.
        tuned: False makes a CPU run the plain definition, as other platforms do. It is slower
            there, and gives the same results up to rounding.

    Example:
        >>> network = BCSA(classes=2, widths=(3, 4), variant=Score(embed=8, heads=2, context=5))
        >>> inputs = jnp.ones((8, 20, 7))  # [sequence, slice, column]
        >>> variables = network.init(jax.random.key(0), inputs)
        >>> network.apply(variables, inputs).logits.shape
        (8, 20, 2)
    """

    variant: Variant = Score()
    predictor: type[Predictor] = LogitVote
    hidden: int = 32
    modules: int = 1
    blocks: str = "both"
    tuned: bool = True

    _adds_noise = True

    def __post_init__(self) -> None:
        if not (isinstance(self.variant, Variant) and isinstance(self.predictor, type)):
            raise InputError("Give BCSA an object and a class: variant=KV(), predictor=Kalman.")
        if self.variant.embed % self.variant.heads:
            raise InputError(f"heads must divide embed in {self.variant}.")
        choose("choice of blocks", self.blocks, dict.fromkeys(("both", "self", "cross")))
        super().__post_init__()

    def setup(self) -> None:
        sensors, embed = len(self.widths), self.variant.embed
        spread = np.repeat(np.sqrt(sum(self.widths) / np.array(self.widths, "f")), self.widths)
        self.kernel = self.param(
            "kernel", lambda key: random_weights(key, (embed, len(spread))) * spread
        )
        self.bias = self.param("bias", nn.initializers.zeros, (sensors, embed))
        fields = (sensors, self.variant, self.hidden, self.blocks, self.tuned)
        self.stacks = [Stack(*fields) for _ in range(self.modules)]
        self.fusion = self.predictor(sensors, embed, self.classes, name="predictor")

    @property
    def reach(self) -> int | None:
        stack = Stack(len(self.widths), self.variant, self.hidden, self.blocks, parent=None)
        before: int | None = None if self.predictor.remembers else 0
        for _ in range(self.modules):
            before = None if before is None else stack.reach(before)
        return None if before is None else before + 1

    @property
    def pinned(self) -> int:
        return self.variant.pinned

    @property
    def sequence_slices(self) -> int:
        reach = self.variant.reach
        return UNBOUNDED_SEQUENCE if reach is None or None in reach else 0

    def parallel(
        self,
        inputs: Float[Array, "sequence slice column"],
        present: Bool[Array, "sequence slice sensor"],
        noise: Noise | None,
    ) -> Output:
        scores = self.scale(inputs, present)
        if noise is not None:
            scores += perturbation(noise, inputs.shape).T
        # By default an accelerator multiplies with too few bits for training to match streaming.
        with jax.default_matmul_precision("highest"):
            branches = self._encode(self._embed(scores), present, noise)
            return self.fusion(branches, present)._replace(embeddings=branches)

    def init_cache(self) -> Cache:
        return Cache(self._init_encoder(), self.fusion.init_cache())

    def step(
        self,
        cache: Cache,
        inputs: Float[Array, "*stream column"],
        present: Bool[Array, "*stream sensor"],
    ) -> tuple[Cache, Output]:
        fuse: Any = self.fusion.step
        if present.ndim > 1:
            alone = self.fusion.clone(parent=None)
            fuse = partial(alone.apply, self.fusion.variables, method="step")
            fuse = jax.vmap(fuse, (-1, 0, 0), (-1, 0))
        with jax.default_matmul_precision("highest"):
            embedded = self._embed(self.scale(inputs, present))
            encoder, branches, attention = self._encode_slice(cache.encoder, embedded, present)
            predictor, output = fuse(cache.predictor, branches, present)
        return Cache(encoder, predictor), output._replace(attention=attention, embeddings=branches)

    def _prepare(self) -> None:
        for stack in self.stacks:
            stack.prepare()

    def _encode(self, branches: Sequences, present: Presence, noise: Noise | None) -> Sequences:
        for stack in self.stacks:
            if noise is not None:
                noise = noise._replace(key=jax.random.fold_in(noise.key, 2))
            branches = stack(branches, present, noise)
        return branches

    def _init_encoder(self) -> Any:
        return tuple(stack.init_cache() for stack in self.stacks)

    def _encode_slice(
        self, cache: Any, branches: Branches, present: Bool[Array, "*stream sensor"]
    ) -> tuple[Any, Branches, Array | None]:
        states: list[Any] = []
        weights: list[Any] = []
        for stack, state in zip(self.stacks, cache, strict=True):
            state, branches, attention = stack.step(state, branches, present)
            states.append(state)
            weights.append(attention)
        return tuple(states), branches, None if weights[0] is None else jnp.stack(weights, -6)

    def _embed(self, scores: Float[Array, "*batch column"]) -> Float[Array, "*batch sensor embed"]:
        """Each sensor's own columns, through its part of the kernel."""
        return jnp.einsum("mec,...c->...me", self.kernel * self.owns[:, None], scores) + self.bias
