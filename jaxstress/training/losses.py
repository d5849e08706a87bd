"""Losses, which make one number of a network's output and a batch, and their curves in training."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Shaped

from jaxstress.evaluation.objectives import Objective, focal_loss
from jaxstress.nn.network import Output
from jaxstress.training.batches import Batch

# The loss over the course of training is gathered on the device, in a fixed number of points.
CURVE_POINTS = 30
CURVE_PARTS = ("training", "validation")
CURVE_COLUMNS = ("stage", "part", "point", "step", "loss")
CURVES_SHAPE = (len(CURVE_PARTS), CURVE_POINTS, 3)

# For each part and point, the sums of the steps, of the losses, and of ones.
Sums = Float[Any, "part point 3"]
Values = Shaped[Array, "*#any"]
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


def weighted_mean(values: Values, weight: Values, axis: tuple[int, ...] | None = None) -> Array:
    """The mean of the values by weight, or zero where none has any."""
    return (values * weight).sum(axis) / jnp.maximum(weight.sum(axis), 1e-6)


def add_to_curve(sums: Sums, part: str, step: Array, steps: ArrayLike, loss: Array) -> Sums:
    """Add the loss of the `step`th of those `steps`, counted from 1."""
    point = (step - 1) * CURVE_POINTS // jnp.maximum(steps, 1)
    return sums.at[CURVE_PARTS.index(part), point].add(jnp.stack([step, loss, 1]), mode="drop")


def tabulate_curves(sums: Sums, stage: int) -> Float[np.ndarray, "row 5"]:
    """The `CURVE_COLUMNS` of the points that training reached. A part indexes `CURVE_PARTS`."""
    part, point = np.nonzero(sums[..., 2])
    means = sums[part, point, :2] / sums[part, point, 2:]
    return np.column_stack([np.full(len(part), stage), part, point, means]).astype(float)
