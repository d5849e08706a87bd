"""Batches of short sequences, cut from a study's timeline inside `jit`."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PRNGKeyArray, Shaped

from jaxstress.nn.network import Inputs, Network, Presence, take_rows

SCORED_SLICES = 8
UNBOUNDED_BURN_IN = 16
CARRIED_SLICES = 32

Places = Int[Array, " sequence"]


class Data(NamedTuple):
    """A study on one timeline: its recordings end to end, a row per slice. All folds share it.

    Attributes:
        inputs: `[slice, column]`, NaN where missing. Or any pytree of `[slice, ...]` that the
            network takes, such as `features.Signals`.
        present: `[slice, sensor]`, true for those that are worn.
        targets: `[slice]`, a class or a level from 0. Negative for a slice that has none.
        segment: `[slice]`, a number that changes with the recording. No sequence crosses a change.
        starts: `[slice]`, true at each such change. It is derived, for `nn.stream`.
    """

    inputs: Inputs
    present: Bool[Array, "slice sensor"]
    targets: Shaped[Array, " slice"]
    segment: Int[Array, " slice"]

    @property
    def starts(self) -> Bool[Array, " slice"]:
        """Where a segment starts, as `nn.stream` takes it."""
        return jnp.diff(jnp.asarray(self.segment), prepend=-1) != 0


class Batch(NamedTuple):
    """What a loss is given beside the network's output: sequences of consecutive slices.

    Attributes:
        inputs: `[sequence, slice, column]`, or a pytree. The network's `lead` slices come first.
        present: `[sequence, slice, sensor]`.
        targets: `[sequence, slice]`, zero where not `scored`, and negative in a fold without any.
        scored: `[sequence, slice]`, true for the slices that count. The others fill the cache.
        rows: `[sequence, slice]`, each slice's row in `Data`, to look up anything else of it.
        progress: The share of the steps that are done.
        key: A random key of this step.
        weights: `[sequence, slice]`, zero where not `scored`. Sequences are drawn as often as the
            fold's weights ask, and these settle the rest: they are 1 where a sequence's are equal.
    """

    inputs: Inputs
    present: Bool[Array, "sequence slice sensor"]
    targets: Shaped[Array, "sequence slice"]
    scored: Bool[Array, "sequence slice"]
    rows: Int[Array, "sequence slice"]
    progress: Any = 0.0
    key: Any = None
    weights: Any = None


class Lengths(NamedTuple):
    """A sequence's parts: the `pinned` first slices of its segment, a burn-in, and scored slices.

    Its inputs alone begin with a `lead` of earlier slices. A cache that is `carried` from one
    sequence to the next needs only the scored slices.
    """

    pinned: int
    burn_in: int
    scored: int
    lead: int = 0
    carried: bool = False

    @property
    def slices(self) -> int:
        """How many slices a training sequence has."""
        return self.pinned + self.burn_in + self.scored + self.lead

    @classmethod
    def of(cls, network: Network, slices: int = 0, carries: bool = False) -> "Lengths":
        """The parts of so many `slices`, beside the pinned ones. 0 is the network's own choice.

        Up to half of them fill the cache. If the network leaves the choice to its reach, a quarter
        of that is enough: a chain of blocks reaches far, but old slices fade.
        """
        if carries:
            return cls(network.pinned, 0, slices or CARRIED_SLICES, network.lead, carries)
        reach = network.reach and network.reach - network.lead
        if slices := slices or network.sequence_slices:
            burn_in = min(slices // 2, slices if reach is None else reach - 1)
            return cls(network.pinned, burn_in, slices - burn_in, network.lead)
        if reach is None:
            return cls(network.pinned, UNBOUNDED_BURN_IN, SCORED_SLICES, network.lead)
        burn_in = max((reach - 1) // 4, min(reach - 1, 4))
        return cls(network.pinned, burn_in, SCORED_SLICES if reach > 1 else 1, network.lead)


class Listed(NamedTuple):
    """The slices of a mask, which come first in `order`."""

    mask: Bool[Array, " slice"]
    order: Int[Array, " slice"]
    size: Int[Array, ""]

    @classmethod
    def of(cls, mask: Bool[Array, " slice"]) -> "Listed":
        slices = len(mask)
        place = jnp.where(mask, jnp.cumsum(mask) - 1, slices)
        order = jnp.zeros(slices, jnp.int32).at[place].set(jnp.arange(slices), mode="drop")
        return cls(mask, order, mask.sum())


class Weighed(NamedTuple):
    """Listed slices with their `weights`, and the `running` sum of those in the listed order.

    That sum is cut into rows, so that finding a value in it takes a GPU two kernels.
    """

    listed: Listed
    weights: Float[Array, " slice"]
    running: Float[Array, "row place"]

    @classmethod
    def of(cls, listed: Listed, weights: Float[ArrayLike, " slice"] | None) -> "Weighed":
        own = jnp.where(listed.mask, 1.0 if weights is None else weights, 0.0)
        ranked = jnp.where(jnp.arange(len(own)) < listed.size, own[listed.order], 0)
        side = math.isqrt(len(own)) + 1
        running = jnp.cumsum(jnp.pad(ranked, (0, side**2 - len(own))))
        return cls(listed, own, running.reshape(side, side))

    def find_ranks(self, shares: Float[Array, " sequence"]) -> Places:
        """The listed slices at which these shares of all weight are reached."""
        marks = shares[:, None] * self.running[-1, -1]
        row = (self.running[:-1, -1] <= marks).sum(1)
        rank = row * len(self.running) + (self.running[row] <= marks).sum(1)
        return jnp.minimum(rank, self.listed.size - 1)


def draw_batch(
    key: PRNGKeyArray, data: Data, weighed: Weighed, sequences: int, lengths: Lengths
) -> Batch:
    """Sequences around slices drawn by weight, one from each of so many equal shares of it.

    So each batch spans the people and the classes, and its gradient varies far less.
    """
    within, place = jax.random.uniform(key, (2 * sequences,)).reshape(2, -1)
    rank = weighed.find_ranks((jnp.arange(sequences) + within) / sequences)
    place = (place * lengths.scored).astype(jnp.int32)
    batch = cut_batch(data, weighed.listed, rank, place, lengths)
    # A sequence's chance follows the mean of its weights, which must not count twice.
    own = weighed.weights[batch.rows] * batch.scored
    total, count = own.sum(1, keepdims=True), batch.scored.sum(1, keepdims=True)
    return batch._replace(weights=own * count / jnp.where(total > 0, total, 1))


def spread_batch(data: Data, listed: Listed, slices: int, lengths: Lengths) -> Batch:
    """Sequences with about so many scored `slices`, spaced evenly."""
    sequences = -(-slices // lengths.scored)
    rank = ((jnp.arange(sequences) + 0.5) / sequences * listed.size).astype(jnp.int32)
    return cut_batch(data, listed, rank, jnp.arange(sequences) % lengths.scored, lengths)


def cut_batch(data: Data, listed: Listed, rank: Places, place: Places, lengths: Lengths) -> Batch:
    """Sequences whose `place`-th scored slice is the `rank`-th listed slice.

    Slices of other segments are absent, which to a network is the same as an empty cache.
    """
    inputs, present, targets, segment = jax.tree.map(jnp.asarray, data)
    anchor = listed.order[rank][:, None]
    position = jnp.arange(-lengths.lead - lengths.pinned - lengths.burn_in, lengths.scored)
    wanted = anchor - place[:, None] + position
    if lengths.pinned:
        start = jax.lax.cummax(jnp.where(data.starts, jnp.arange(len(segment)), 0))[anchor]
        moved = (position < -lengths.burn_in) & (wanted[:, :1] > start)
        wanted = jnp.where(moved, wanted - wanted[:, :1] + start, wanted)
    rows = jnp.clip(wanted, 0, len(segment) - 1)
    inside = (rows == wanted) & (segment[rows] == segment[anchor])
    inputs = take_rows(inputs, rows)
    if lead := lengths.lead:  # Those have no `present`, so NaN marks them as absent.
        inputs = jax.tree.map(lambda leaf: jnp.where(inside.T, leaf.T, jnp.nan).T, inputs)
    rows, inside = rows[:, lead:], inside[:, lead:]
    scored = inside & listed.mask[rows] & (position[lead:] >= 0)
    known = jnp.where(scored, targets[rows], 0)
    return Batch(inputs, present[rows] & inside[..., None], known, scored, rows)


def list_segments(data: Data, listed: Listed) -> Listed:
    """All slices of the segments that have a listed one."""
    number = jnp.cumsum(data.starts) - 1
    return Listed.of(jnp.zeros_like(listed.mask).at[number].max(listed.mask)[number])


def follow_streams(
    data: Data, weighed: Weighed, walked: Listed, step: Int[Array, ""], streams: int, slices: int
) -> Batch:
    """The `step`-th sequence of each of some streams, which go round the `walked` slices apart."""
    firsts = jnp.arange(streams) * (walked.size // streams) + step * slices
    rows = walked.order[(firsts[:, None] + jnp.arange(slices)) % walked.size]
    scored = weighed.listed.mask[rows]
    inputs, present, targets = take_rows(data[:3], rows)
    known = jnp.where(scored, targets, 0)
    return Batch(inputs, present, known, scored, rows, weights=weighed.weights[rows])


def drop_sensors(key: PRNGKeyArray, present: Presence, rate: ArrayLike) -> Presence:
    """Remove sensors from whole sequences at random, but leave each sequence one."""
    worn = present.any(1, keepdims=True)
    draw = jnp.where(worn, jax.random.uniform(key, (worn.size,)).reshape(worn.shape), -1)
    return present & ((draw >= rate) | (draw == draw.max(-1, keepdims=True)))


def find_positions(segment: Int[np.ndarray, " slice"]) -> Int[np.ndarray, " slice"]:
    """Each slice's place in its segment, from 0."""
    rows = np.arange(len(segment))
    return rows - np.maximum.accumulate(rows * (np.diff(segment, prepend=-1) != 0))


def cut_segments(segment: Int[np.ndarray, " slice"], slices: int) -> Int[np.ndarray, " slice"]:
    """Segments of at most so many `slices`."""
    return np.cumsum(find_positions(segment) % slices == 0, dtype=segment.dtype)
