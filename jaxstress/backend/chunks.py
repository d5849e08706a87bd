"""Scans over recordings of any length, in chunks of one size, so that all share one program."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, TypeVar

import jax
import numpy as np

State = TypeVar("State")


def scan_in_chunks(
    scan: Callable[[State, Any], tuple[State, Any]], state: State, inputs: Any, size: int
) -> tuple[State, Any]:
    """Run a compiled `scan` over NumPy arrays of slices, and gather its outputs on the host.

    The last chunk is filled up with zeros, and the state that is returned has seen those too.
    """

    def cut_chunk(first: int, leaf: np.ndarray) -> np.ndarray:
        chunk = np.zeros((size, *leaf.shape[1:]), leaf.dtype)
        chunk[: slices - first] = leaf[first : first + size]
        return chunk

    slices, parts = len(jax.tree.leaves(inputs)[0]), []
    for first in range(0, slices, size):
        state, part = scan(state, jax.tree.map(partial(cut_chunk, first), inputs))
        parts.append(part)
    return state, join_slices(parts, slices)


def join_slices(trees: Sequence[Any], slices: int | None = None) -> Any:
    """Join pytrees of slices end to end on the host, and keep at most that many."""
    return jax.tree.map(lambda *parts: np.concatenate(parts)[:slices], *trees)
