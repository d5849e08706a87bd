"""Losses: functions of a network's output and a batch, which give one number."""

from collections.abc import Callable
from dataclasses import dataclass

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Shaped

from jaxstress.evaluation.objectives import Objective, focal_loss
from jaxstress.nn.network import Output
from jaxstress.training.batches import Batch

Loss = Callable[..., Float[Array, ""]]


def cross_entropy(output: Output, batch: Batch) -> Float[Array, ""]:
    """The mean cross-entropy of a batch's scored slices: the default loss of `fit`.

    Args:
        output: With logits `[sequence, slice, class]`.
        batch: With `targets` and `scored`, both `[sequence, slice]`.

    Example:
        >>> batch = Batch(None, None, jnp.array([[0, 1]]), jnp.array([[True, True]]), None)
        >>> round(float(cross_entropy(Output(jnp.zeros((1, 2, 2))), batch)), 3)  # log 2
        0.693
    """
    # Any other target would cost nothing.
    known = (batch.targets >= 0) & (batch.targets < output.logits.shape[-1])
    losses = focal_loss(output.logits, batch.targets) * jnp.where(known, 1, jnp.nan)
    return weighted_mean(losses, batch.scored)


@dataclass(frozen=True, eq=False)
class BalancedLoss:
    """The objective's loss with a weight per slice, of the decision and of each sensor's head.

    The heads' losses are averaged, or with `sums_branches` added up.
    """

    objective: Objective
    weights: Float[Array, " slice"]
    gamma: ArrayLike = 0.0
    branch_weight: ArrayLike = 0.0
    sums_branches: bool = False

    def __call__(self, output: Output, batch: Batch) -> Float[Array, ""]:
        weight = batch.scored * self.weights[batch.rows]
        losses = self.objective.loss(output.logits, batch.targets, self.gamma)
        loss = weighted_mean(losses, weight * batch.present.any(-1))
        if output.branches is None:
            return loss
        losses = self.objective.loss(output.branches, batch.targets[..., None], self.gamma)
        axis = (0, 1) if self.sums_branches else None
        branches = weighted_mean(losses, weight[..., None] * batch.present, axis).sum()
        return loss + self.branch_weight * branches


def weighted_mean(
    values: Shaped[Array, "*#any"],
    weight: Shaped[Array, "*#any"],
    axis: tuple[int, ...] | None = None,
) -> Array:
    """Zero where no value has any weight."""
    return (values * weight).sum(axis) / jnp.maximum(weight.sum(axis), 1e-6)
