"""Another cache variant under weights that were trained with one."""

from typing import Any

import jax

from jaxstress.errors import InputError
from jaxstress.nn.bcsa.module import BCSA
from jaxstress.nn.network import Network, Variables, variable_shapes


def swapped(trained: Network, variables: Variables, wanted: Network) -> Variables:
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
    if not means_the_same or _shapes(params) != _shapes(variable_shapes(wanted)["params"]):
        raise InputError(
            f"The weights of {old} do not fit {new}. Choose a cache with "
            f"the same weights, and a context of at most {old.context}."
        )
    return {**variables, "params": params}


def _shapes(params: Any) -> Any:
    return jax.tree.map(lambda leaf: leaf.shape, params)
