"""Trained models streamed again under views: masks of their sensors and features."""

from collections.abc import Iterable, Iterator
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Bool, Float, Int

from jaxstress.nn.network import Network, Output, Variables, variable_shapes
from jaxstress.nn.stepping import init_cache, init_streams, prepared, step_streams
from jaxstress.training.devices import Devices, Group

# Each view is a stream, and so many fill a processor's vector units.
VIEWS_AT_ONCE = 32
MAX_MAPPED_CONTEXT = 20
COPIES = 4  # of the caches and the results, at the most


class Views(NamedTuple):
    """One fold's weights, the slices to stream, and what each view sees of them."""

    variables: Variables
    inputs: Float[np.ndarray, "slice column"]
    segment: Int[np.ndarray, " slice"]
    present: Bool[np.ndarray, "view slice sensor"]
    columns: Bool[np.ndarray, "view column"]


class Viewed(NamedTuple):
    """`attention` is the first module's mean in the first view. It is empty if there is none."""

    probabilities: Float[Any, "view slice class"]
    attention: Float[Any, " weight"]


def stream_views(
    devices: Devices, network: Network, folds: Iterable[Views], slices: int
) -> Iterator[Viewed]:
    """For each fold in turn. None has more than `slices` slices."""
    cache = jax.eval_shape(partial(init_cache, network), variable_shapes(network))
    floats = sum(leaf.size for leaf in jax.tree.leaves(cache))
    floats += slices * (len(network.widths) + network.classes)
    for group in devices.groups(folds, COPIES * 4 * VIEWS_AT_ONCE * max(floats, 1)):
        yield from _stream_group(devices, network, group, slices)


def _stream_group(
    devices: Devices, network: Network, group: Group[Views], slices: int
) -> list[Viewed]:
    folds = group.members
    views = len(folds[0].columns)

    def padded(array: Any) -> np.ndarray:
        return np.pad(array, [(0, slices - len(array))] + [(0, 0)] * (array.ndim - 1))

    fixed = group.split(
        (v.variables, padded(v.inputs), padded(v.segment), np.int32(len(v.segment))) for v in folds
    )
    parts = []
    for first in range(0, views, VIEWS_AT_ONCE):
        chosen = np.arange(first, first + VIEWS_AT_ONCE) % views
        masks = ((padded(v.present[chosen].swapaxes(0, 1)), v.columns[chosen]) for v in folds)
        parts.append(group.fetch(devices.map(_stream, network, (), *fixed, *group.split(masks))))
    return [
        Viewed(np.concatenate([rows for rows, _ in own])[:views, : len(fold.segment)], own[0][1])
        for fold, *own in zip(folds, *parts, strict=True)
    ]


def _stream(
    network: Network,
    _: tuple[()],
    variables: Variables,
    inputs: Float[Array, "slice column"],
    segment: Int[Array, " slice"],
    slices: Int[Array, ""],
    present: Bool[Array, "slice view sensor"],
    columns: Bool[Array, "view column"],
) -> tuple[Float[Array, "view slice class"], Float[Array, " weight"]]:
    empty, starts = (
        init_streams(network, variables, len(columns)),
        jnp.diff(segment, prepend=-1) != 0,
    )

    variables = prepared(network, variables)

    @jax.jit
    def one_slice(row: Any, cache: Any) -> tuple[Any, Array, Array]:
        cache = jax.lax.cond(starts[row], lambda: empty, lambda: cache)
        seen = jnp.where(columns, inputs[row], jnp.nan)
        cache, output = step_streams(network, variables, cache, seen, present[row])
        return cache, jax.nn.softmax(output.logits), _mapped(output)

    def store(row: Array, carry: tuple[Any, Array, Array]) -> tuple[Any, Array, Array]:
        cache, chances, attention = one_slice(row, carry[0])
        return cache, carry[1].at[row].set(chances), carry[2] + attention / slices

    chances, attention = optax.tree.zeros_like(jax.eval_shape(one_slice, slices, empty)[1:])
    start = (empty, jnp.zeros((len(inputs), *chances.shape)), attention)
    _, rows, attention = jax.lax.fori_loop(0, slices, store, start)
    return rows.swapaxes(0, 1), attention


def _mapped(output: Output) -> Float[Array, " weight"]:
    if output.attention is None or output.attention.shape[-1] > MAX_MAPPED_CONTEXT:
        return jnp.zeros(0)
    return output.attention[0, 0].mean(2).ravel()
