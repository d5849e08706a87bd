"""Trained networks streamed over a table, as a live detector would see it: whole, or masked."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Bool, Float, Int

from jaxstress.evaluation.objectives import Objective
from jaxstress.nn import stepping
from jaxstress.nn.network import Inputs, Network, Output, Variables, take_rows, variable_shapes
from jaxstress.training.batches import Listed
from jaxstress.training.devices import Devices, Group

CHUNK_SLICES = 64
# Each view is a stream, and so many fill a processor's vector units.
VIEWS_AT_ONCE = 24
MAX_MAPPED_CONTEXT = 20
COPIES = 4  # of the caches and the results, at the most

# What to keep of one slice's output. It keys compiled programs, so equal ones must compare equal.
Read = Callable[[Output], Array]


@dataclass(frozen=True)
class ReadEstimates:
    """A `Read` of the probabilities, or of the index."""

    objective: Objective

    def __call__(self, output: Output) -> Float[Array, " class"]:
        return self.objective.estimate(output.logits)


def replay(
    reading: tuple[Network, Read],
    shared: tuple[Inputs, Bool[Array, "slice sensor"]],
    variables: Variables,
    wanted: Bool[Array, " slice"],
    segment: Int[Array, " slice"],
    sensors: Bool[Array, " sensor"],
) -> Float[Array, "_rank ..."]:
    """What is read from each wanted slice's output, in their order, then rows of padding.

    Each segment starts from an empty cache. The number of chunks is an input, so folds of all
    sizes share one program.
    """
    (network, read), (inputs, present), listed = reading, shared, Listed.of(wanted)
    order = jnp.pad(listed.order, (0, -len(wanted) % CHUNK_SLICES))
    starts = jnp.diff(segment[order], prepend=-1) != 0
    chunks, starts = (each.reshape(-1, CHUNK_SLICES) for each in (order, starts))

    def one_chunk(number: Array, carry: tuple[Any, Array]) -> tuple[Any, Array]:
        slices = (*take_rows((inputs, present & sensors), chunks[number]), starts[number])
        cache, output = stepping.stream(network, variables, carry[0], *slices)
        return cache, carry[1].at[number].set(jax.vmap(read)(output))

    empty = stepping.init_cache(network, variables)
    one_step = partial(stepping.step, network, variables, empty)
    shape = jax.eval_shape(lambda: read(one_step(take_rows(inputs, 0), sensors)[1])).shape
    start = (empty, jnp.zeros(chunks.shape + shape))
    _, rows = jax.lax.fori_loop(0, -(-listed.size // CHUNK_SLICES), one_chunk, start)
    return rows.reshape(-1, *shape)


class Views(NamedTuple):
    """A fold's weights, the slices to stream, and masks of their sensors and features."""

    variables: Variables
    inputs: Float[np.ndarray, "slice column"]
    segment: Int[np.ndarray, " slice"]
    present: Bool[np.ndarray, "view slice sensor"]
    columns: Bool[np.ndarray, "view column"]


class Viewed(NamedTuple):
    """A fold's results. `attention`, if any, is the first module's mean in the first view."""

    probabilities: Float[Any, "view slice class"]
    attention: Float[Any, " weight"]


def stream_views(
    devices: Devices, network: Network, folds: Iterable[Views], slices: int
) -> Iterator[Viewed]:
    """Stream each fold under its views. None has more than `slices` slices."""
    cache = jax.eval_shape(partial(stepping.init_cache, network), variable_shapes(network))
    floats = sum(leaf.size for leaf in jax.tree.leaves(cache))
    floats += slices * (len(network.widths) + network.classes)
    for group in devices.groups(folds, COPIES * 4 * VIEWS_AT_ONCE * max(floats, 1)):
        yield from _stream_group(devices, network, group, slices)


def _stream_group(devices: Devices, network: Network, group: Group, slices: int) -> list[Viewed]:
    folds = group.members
    views = len(folds[0].columns)

    def pad(array: Any) -> np.ndarray:
        return np.pad(array, [(0, slices - len(array))] + [(0, 0)] * (array.ndim - 1))

    fixed = group.split(
        (v.variables, pad(v.inputs), pad(v.segment), np.int32(len(v.segment))) for v in folds
    )
    parts = []
    for first in range(0, views, VIEWS_AT_ONCE):
        chosen = np.arange(first, first + VIEWS_AT_ONCE) % views
        masks = ((pad(v.present[chosen].swapaxes(0, 1)), v.columns[chosen]) for v in folds)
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
    empty = stepping.init_streams(network, variables, len(columns))
    starts = jnp.diff(segment, prepend=-1) != 0
    variables = stepping.prepare_variables(network, variables)

    @jax.jit
    def one_slice(row: Any, cache: Any) -> tuple[Any, Array, Array]:
        cache = jax.lax.cond(starts[row], lambda: empty, lambda: cache)
        seen = jnp.where(columns, inputs[row], jnp.nan)
        cache, output = stepping.step_streams(network, variables, cache, seen, present[row])
        return cache, jax.nn.softmax(output.logits), _average_attention(output)

    def store(row: Array, carry: tuple[Any, Array, Array]) -> tuple[Any, Array, Array]:
        cache, chances, attention = one_slice(row, carry[0])
        return cache, carry[1].at[row].set(chances), carry[2] + attention / slices

    chances, attention = optax.tree.zeros_like(jax.eval_shape(one_slice, slices, empty)[1:])
    start = (empty, jnp.zeros((len(inputs), *chances.shape)), attention)
    _, rows, attention = jax.lax.fori_loop(0, slices, store, start)
    return rows.swapaxes(0, 1), attention


def _average_attention(output: Output) -> Float[Array, " weight"]:
    if output.attention is None or output.attention.shape[-1] > MAX_MAPPED_CONTEXT:
        return jnp.zeros(0)
    return output.attention[0, 0].mean(2).ravel()
