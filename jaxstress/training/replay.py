"""Scoring by streaming: `step` over whole recordings, as a live detector would see them."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxstress.evaluation.objectives import Objective
from jaxstress.nn.network import Inputs, Network, Output, Variables, take_rows
from jaxstress.nn.stepping import init_cache, step, stream
from jaxstress.training.batches import Listed

CHUNK_SLICES = 64

# What to keep of one slice's output. It keys compiled programs, so equal ones must compare equal.
Read = Callable[[Output], Array]


@dataclass(frozen=True)
class Estimating:
    """Reads the probabilities, or the index."""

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

    def one_chunk(number: Any, cache: Any) -> tuple[Any, Array]:
        slices = (*take_rows((inputs, present & sensors), chunks[number]), starts[number])
        cache, output = stream(network, variables, cache, *slices)
        return cache, jax.vmap(read)(output)

    def store(number: Array, state: tuple[Any, Array]) -> tuple[Any, Array]:
        cache, rows = one_chunk(number, state[0])
        return cache, state[1].at[number].set(rows)

    empty = init_cache(network, variables)
    shape = jax.eval_shape(
        lambda: read(step(network, variables, empty, take_rows(inputs, 0), sensors)[1])
    ).shape
    start = (empty, jnp.zeros(chunks.shape + shape))
    return jax.lax.fori_loop(0, -(-listed.size // CHUNK_SLICES), store, start)[1].reshape(
        -1, *shape
    )
