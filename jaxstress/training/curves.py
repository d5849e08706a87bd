"""The loss over the course of training, gathered on the device in a fixed number of points."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

POINTS = 30
PARTS = ("training", "validation")
COLUMNS = ("stage", "part", "point", "step", "loss")

# For each part and point, the sums of the steps, of the losses, and of ones.
Sums = Float[Array, "part point 3"]


def empty() -> Sums:
    return jnp.zeros((len(PARTS), POINTS, 3))


def noted(sums: Sums, part: str, step: Array, steps: ArrayLike, loss: Array) -> Sums:
    """The sums with the loss of the `step`th of those `steps`, counted from 1."""
    point = (step - 1) * POINTS // jnp.maximum(steps, 1)
    return sums.at[PARTS.index(part), point].add(jnp.stack([step, loss, 1]), mode="drop")


def rows(sums: Float[np.ndarray, "part point 3"], stage: int) -> Float[np.ndarray, "row 5"]:
    """The `COLUMNS` of the points that training reached. A part is an index of `PARTS`."""
    part, point = np.nonzero(sums[..., 2])
    means = sums[part, point, :2] / sums[part, point, 2:]
    return np.column_stack([np.full(len(part), stage), part, point, means]).astype(float)
