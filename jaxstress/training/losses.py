"""Losses, which make one number of a network's output and a batch, and their curves in training."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int, Shaped

from jaxstress.evaluation.objectives import Objective, focal_loss
from jaxstress.nn.network import Output
from jaxstress.training.batches import Batch

# The loss over the course of training is gathered on the device, in a fixed number of points.
CURVE_POINTS = 30
CURVE_PARTS = ("training", "validation")
CURVE_COLUMNS = ("stage", "part", "point", "step", "loss")
CURVES_SHAPE = (len(CURVE_PARTS), CURVE_POINTS, 2)

# For each part and point, the sums of the losses and of ones.
Sums = Float[Any, "part point 2"]
Values = Shaped[Array, "*#any"]
Loss = Callable[..., Float[Array, ""]]


class Losses(NamedTuple):
    """The course of training, in 30 points that each cover as many steps.

    Attributes:
        step: `[point]`, the last step of each.
        training: `[point]`, the mean loss of its batches. NaN where training did not get to.
        validation: `[point]`, the mean loss of the checks within it. NaN without any.
    """

    step: Int[Any, "*fold point"]
    training: Float[Any, "*fold point"]
    validation: Float[Any, "*fold point"]


def cross_entropy(output: Output, batch: Batch) -> Float[Array, ""]:
    """The mean cross-entropy of a batch's scored slices, by their weights: `fit`'s default loss.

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
    return weighted_mean(losses, batch.scored if batch.weights is None else batch.weights)


@dataclass(frozen=True, eq=False)
class BalancedLoss:
    """The objective's loss by the batch's weights, of the decision and of each sensor's head.

    The heads' losses are averaged, or with `sums_branches` added up.
    """

    objective: Objective
    gamma: ArrayLike = 0.0
    branch_weight: ArrayLike = 0.0
    sums_branches: bool = False

    def __call__(self, output: Output, batch: Batch) -> Float[Array, ""]:
        losses = self.objective.loss(output.logits, batch.targets, self.gamma)
        loss = weighted_mean(losses, batch.weights * batch.present.any(-1))
        if output.branches is None:
            return loss
        losses = self.objective.loss(output.branches, batch.targets[..., None], self.gamma)
        axis = (0, 1) if self.sums_branches else None
        branches = weighted_mean(losses, batch.weights[..., None] * batch.present, axis).sum()
        return loss + self.branch_weight * branches


def weighted_mean(values: Values, weight: Values, axis: tuple[int, ...] | None = None) -> Array:
    """The mean of the values by weight, or zero where none has any."""
    return (values * weight).sum(axis) / jnp.maximum(weight.sum(axis), 1e-6)


def add_to_curve(sums: Sums, part: str, step: Array, steps: ArrayLike, loss: Array) -> Sums:
    """Add the loss of the `step`th of those `steps`, counted from 1."""
    point = (step - 1) * CURVE_POINTS // jnp.maximum(steps, 1)
    return sums.at[CURVE_PARTS.index(part), point].add(jnp.stack([loss, 1]), mode="drop")


def average_curves(sums: Sums, steps: Any) -> Losses:
    """The losses of these sums, in NumPy or JAX."""
    xp, points = sums.__array_namespace__(), np.arange(1, CURVE_POINTS + 1)
    means = sums[..., 0] / xp.where(sums[..., 1] > 0, sums[..., 1], np.nan)
    return Losses(-(-points * steps // CURVE_POINTS), *means)


def tabulate_curves(losses: Losses, stage: int) -> Float[np.ndarray, "row 5"]:
    """The `CURVE_COLUMNS` of the points that training reached. A part indexes `CURVE_PARTS`."""
    part, point = np.nonzero(np.isfinite(means := np.stack(losses[1:])))
    columns = (np.full(len(part), stage), part, point, losses.step[point], means[part, point])
    return np.column_stack(columns).astype(float)
