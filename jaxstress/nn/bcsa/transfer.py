"""A trained BCSA's weights, moved into one with other sensors, features or classes."""

from typing import Any

import jax
import numpy as np
from jaxtyping import Int

from jaxstress.nn.bcsa.module import BCSA
from jaxstress.nn.bcsa.stack import Stack
from jaxstress.nn.network import Variables, variable_shapes

# For each of the new network's things, its place in the trained one, or -1.
Places = Int[np.ndarray, " _new"]


def transferred(
    trained: BCSA,
    variables: Variables,
    new: BCSA,
    sensors: Places,
    columns: Places,
    classes: Places,
) -> Variables:
    """Variables of the `new` network, with NaN where the trained one has nothing to give.

    A block goes with its pair of sensors. A known sensor's new feature starts with no weight.
    """
    old, shapes = jax.tree.map(np.asarray, variables["params"]), variable_shapes(new)
    found = jax.tree.map(lambda leaf: np.full(leaf.shape, np.nan, leaf.dtype), shapes)
    params, of_known = found["params"], (sensors >= 0).repeat(new.widths)
    kernel = _take_rows(old["kernel"].T, columns).T
    params["kernel"] = np.where(of_known, np.nan_to_num(kernel), kernel)
    params["bias"] = _take_rows(old["bias"], sensors)
    pairs = _pairs(trained, new, sensors)
    for name in (f"stacks_{number}" for number in range(new.modules)):
        params[name] = jax.tree.map(
            lambda leaf: _take_rows(leaf.reshape(-1, *leaf.shape[2:]), pairs), old[name]
        )
    for name in ("kernel", "bias"):
        heads = _take_rows(old["predictor"][name], sensors).swapaxes(0, 1)
        params["predictor"][name] = _take_rows(heads, classes).swapaxes(0, 1)
    scaler = jax.tree.map(lambda leaf: _take_rows(np.asarray(leaf), columns), variables["scaler"])
    return {**found, "scaler": scaler}


def _pairs(trained: BCSA, new: BCSA, sensors: Places) -> Int[np.ndarray, "round branch"]:
    """The place of each new block among the trained ones, end to end."""
    before, after = (
        Stack(len(each.widths), each.variant, each.hidden, each.blocks, parent=None).partners
        for each in (trained, new)
    )
    # One more row and column stand for the sensor -1.
    places = np.full((len(trained.widths) + 1,) * 2, -1)
    places[np.arange(before.shape[1]), before] = np.arange(before.size).reshape(before.shape)
    return places[sensors, sensors[after]]


def _take_rows(rows: np.ndarray, places: Any) -> np.ndarray:
    """The rows at these places, and NaN for the place -1."""
    return np.concatenate([rows, np.full_like(rows[:1], np.nan)])[places]
