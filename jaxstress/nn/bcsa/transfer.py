"""A trained network's weights, moved into one with other sensors, features, classes or cache."""

from typing import Any

import jax
import numpy as np
from jaxtyping import Int

from jaxstress.errors import InputError
from jaxstress.nn.bcsa.module import BCSA, Stack
from jaxstress.nn.network import Network, Variables, variable_shapes

# For each of the new network's things, its place in the trained one, or -1.
Places = Int[np.ndarray, " _new"]


def map_weights(
    old: BCSA, variables: Variables, new: BCSA, sensors: Places, columns: Places, classes: Places
) -> Variables:
    """Variables of the `new` network, with NaN where the `old` one has nothing to give.

    A block goes with its pair of sensors. A known sensor's new feature starts with no weight.
    """
    known, shapes = jax.tree.map(np.asarray, variables["params"]), variable_shapes(new)
    found = jax.tree.map(lambda leaf: np.full(leaf.shape, np.nan, leaf.dtype), shapes)
    params, of_known = found["params"], (sensors >= 0).repeat(new.widths)
    kernel = _take_rows(known["kernel"].T, columns).T
    params["kernel"] = np.where(of_known, np.nan_to_num(kernel), kernel)
    params["bias"] = _take_rows(known["bias"], sensors)
    pairs = _place_blocks(old, new, sensors)
    for name in (f"stacks_{number}" for number in range(new.modules)):
        blocks = jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:]), known[name])
        params[name] = jax.tree.map(lambda leaf: _take_rows(leaf, pairs), blocks)
    for name in ("kernel", "bias"):
        heads = _take_rows(known["predictor"][name], sensors).swapaxes(0, 1)
        params["predictor"][name] = _take_rows(heads, classes).swapaxes(0, 1)
    scaler = jax.tree.map(lambda leaf: _take_rows(np.asarray(leaf), columns), variables["scaler"])
    return {**found, "scaler": scaler}


def carry_weights(old: Network, variables: Variables, new: Network, keeps_head: bool) -> Variables:
    """`map_weights` for any network with the same columns, whose arrays go by their paths.

    Its head is the arrays whose shapes follow the number of classes.
    """
    other = old if keeps_head else old.clone(classes=old.classes + 1)
    shapes = dict(jax.tree.leaves_with_path(variable_shapes(other)))
    known = dict(jax.tree.leaves_with_path(variables))

    def carry(path: Any, leaf: Any) -> np.ndarray:
        fits = path in known and known[path].shape == shapes[path].shape == leaf.shape
        return np.asarray(known[path]) if fits else np.full(leaf.shape, np.nan, leaf.dtype)

    return jax.tree.map_with_path(carry, variable_shapes(new))


def _place_blocks(trained: BCSA, new: BCSA, sensors: Places) -> Int[np.ndarray, "round branch"]:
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


def swap_variant(trained: Network, variables: Variables, wanted: Network) -> Variables:
    """The variables of the `trained` network, for one that differs in its variant alone."""
    if not (isinstance(trained, BCSA) and isinstance(wanted, BCSA)):
        raise InputError("Only BCSA has a cache to swap.")
    params = dict(variables["params"])
    for name in (f"stacks_{number}" for number in range(trained.modules)):
        blocks = params[name]["blocks"]
        attention = wanted.variant.adopt(blocks["attention"], trained.variant)
        params[name] = {"blocks": blocks | {"attention": attention}}
    old, new = trained.variant, wanted.variant
    # Equal shapes can hide a bias for another slot, or for the recording's start.
    means_the_same = new.context <= old.context and new.pinned == old.pinned
    if not means_the_same or _get_shapes(params) != _get_shapes(variable_shapes(wanted)["params"]):
        raise InputError(
            f"The weights of {old} do not fit {new}. Choose a cache with "
            f"the same weights, and a context of at most {old.context}."
        )
    return {**variables, "params": params}


def _get_shapes(params: Any) -> Any:
    return jax.tree.map(lambda leaf: leaf.shape, params)
