"""What all predictors share: a linear head per branch, and ways to ignore absent branches."""

from typing import Any, ClassVar

import flax.linen as nn
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxstress.nn.bcsa.block import dense
from jaxstress.nn.network import Output
from jaxstress.numerics import random_weights

Branches = Float[Array, "*batch sensor embed"]
Logits = Float[Array, "*batch sensor class"]
Present = Bool[Array, "*batch sensor"]
Fused = Float[Array, "*batch class"]


class Predictor(nn.Module):
    """BCSA's last part: a linear head per sensor's branch, and a rule that fuses the branches.

    One without memory writes `fuse`. One that `remembers` earlier slices writes `init_cache`,
    `step`, and a `__call__` over `[sequence, slice, sensor, embed]` that equals scanning `step`.
    Absent branches must have no say. One that `needs_classes` cannot predict the stress index.

    Example:
        >>> class Loudest(Predictor):
        ...     def fuse(self, branches, logits, present):
        ...         return jnp.where(present[..., None], logits, -30).max(-2)
        >>> jaxstress.check_network(BCSA(classes=2, widths=(3, 4), predictor=Loudest))
    """

    sensors: int
    embed: int
    classes: int

    remembers: ClassVar[bool] = False
    needs_classes: ClassVar[bool] = False

    def setup(self) -> None:
        shape = (self.sensors, self.classes, self.embed)
        self.heads = {
            "kernel": self.param("kernel", lambda key: 0.3 * random_weights(key, shape)),
            "bias": self.param("bias", nn.initializers.zeros, shape[:2]),
        }

    def branch_logits(self, branches: Branches) -> Logits:
        """Each branch through its own head."""
        return jax.vmap(dense, (0, -2), -2)(self.heads, branches)

    def fuse(self, branches: Branches, logits: Logits, present: Present) -> Fused:
        """The decision's logits, from each branch's embedding and own logits."""
        raise NotImplementedError(f"{type(self).__name__} must define fuse")

    def __call__(self, branches: Branches, present: Present) -> Output:
        logits = self.branch_logits(branches)
        return Output(self.fuse(branches, logits, present), logits)

    def init_cache(self) -> Any:
        return ()

    def step(self, cache: Any, branches: Branches, present: Present) -> tuple[Any, Output]:
        return cache, self(branches, present)


def sum_of_present(
    values: Float[Array, "*batch sensor item"], present: Present
) -> Float[Array, "*batch item"]:
    return jnp.where(present[..., None], values, 0).sum(-2)


def mean_of_present(
    values: Float[Array, "*batch sensor item"], present: Present
) -> Float[Array, "*batch item"]:
    return sum_of_present(values, present) / jnp.maximum(present.sum(-1, keepdims=True), 1)


def weighted_mean_of_present(
    values: Float[Array, "*batch sensor item"],
    scores: Float[Array, "*#batch sensor"],
    present: Present,
) -> Float[Array, "*batch item"]:
    """The mean of the present branches, weighted by the softmax of their scores."""
    weights = jax.nn.softmax(jnp.where(present, scores, -1e30))
    return sum_of_present(weights[..., None] * values, present)
