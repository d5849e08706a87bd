"""A stack's weights, and the one place that chooses between its definition and its tuned form."""

from collections.abc import Callable
from functools import partial
from typing import Any

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from jaxstress.caches.protocol import Variant
from jaxstress.nn.bcsa import block
from jaxstress.nn.bcsa.block import Block, Masks, Partners, StackCache
from jaxstress.nn.bcsa.tuned import stack as tuned
from jaxstress.nn.network import PREPARED
from jaxstress.nn.noise import Noise, dropout_mask

Sequences = Float[Array, "sequence slice sensor embed"]
Presence = Bool[Array, "sequence slice sensor"]
Branches = Float[Array, "*stream sensor embed"]


class Stack(nn.Module):
    """One BCSA module: M rounds of a block for each of M sensors.

    Attributes:
        keeps: "self" or "cross" for an ablation that has only those rounds.
        tuned: Whether a CPU runs the tuned form. Other platforms always run the definition.
    """

    sensors: int
    variant: Variant
    hidden: int
    keeps: str = "both"
    tuned: bool = True

    @property
    def partners(self) -> Partners:
        """The sensor that each branch attends to in each round."""
        shifts = np.arange(1, self.sensors + 1)
        shifts = {"both": shifts, "self": shifts[-1:], "cross": shifts[:-1]}[self.keeps]
        return (np.arange(self.sensors) + shifts[:, None]) % self.sensors

    def setup(self) -> None:
        def init_blocks(key: PRNGKeyArray) -> Block:
            init = jax.vmap(partial(block.init_block, variant=self.variant, hidden=self.hidden))
            blocks = init(jax.random.split(key, self.partners.size))
            axes = self.partners.shape
            return jax.tree.map(lambda leaf: leaf.reshape(axes + leaf.shape[1:]), blocks)

        # `self.param` would trace the initialiser again at every call, only to check shapes.
        self.blocks = self.variable("params", "blocks", lambda: init_blocks(self.make_rng()))

    def reach(self, before: int) -> int | None:
        """Earlier slices that the output sees, when the input sees `before` of them."""
        reach = self.variant.reach
        if reach is None or reach.queries is None or reach.sources is None:
            return None
        chain = before
        for partner in self.partners[:, 0]:
            chain = max(chain + reach.queries, (before if partner else chain) + reach.sources)
        return chain

    def __call__(self, inputs: Sequences, present: Presence, noise: Noise | None) -> Sequences:
        """Whole sequences, each from an empty cache."""
        arrays = (jnp.moveaxis(inputs, 2, 0), jnp.moveaxis(present, 2, 0))
        masks = _draw_masks(noise, (len(self.partners), *arrays[0].shape))
        fixed = (self.variant, self.partners, self.blocks.value)
        plain, on_cpu = partial(block.stack_parallel, *fixed), partial(tuned.stack_parallel, *fixed)
        return jnp.moveaxis(self._run(plain, on_cpu, *arrays, masks), 0, 2)

    def init_cache(self) -> StackCache:
        blocks = self.partners.shape
        attention = jax.tree.map(
            lambda leaf: jnp.broadcast_to(leaf, blocks + jnp.shape(leaf)), self.variant.init()
        )
        return StackCache(attention, jnp.full(blocks, self.variant.context, jnp.int32))

    def step(
        self, cache: StackCache, inputs: Branches, present: Bool[Array, "*stream sensor"]
    ) -> tuple[StackCache, Branches, Float[Array, "*stream sensor source head query key"] | None]:
        """One slice, or one of each of many streams, whose axis comes last in the cache.

        It also gives the attention weights, which are not computed unless they are used.
        """
        plain = partial(block.stack_step, self.variant, self.partners, self.blocks.value)
        on_cpu = partial(tuned.stack_step, self.variant, self.partners, self._by_column())
        weights: Callable[..., Any] = self._attention_weights
        if present.ndim > 1:
            plain, weights = jax.vmap(plain, (-1, 0, 0), (-1, 0, -1)), jax.vmap(weights, -1)
        cache, branches, queries = self._run(plain, on_cpu, cache, inputs, present)
        return cache, branches, weights(cache, queries)

    def prepare(self) -> None:
        """Keep the tuned step's weights, so that a loop of steps lays them out only once."""
        self.put_variable(PREPARED, "blocks", self._by_column())

    def _run(self, plain: Callable[..., Any], on_cpu: Callable[..., Any], *arrays: Any) -> Any:
        """Call the form for the platform that the program is compiled for."""
        if not self.tuned:
            return plain(*arrays)
        return jax.lax.platform_dependent(*arrays, cpu=on_cpu, default=plain)

    def _by_column(self) -> Block:
        if self.has_variable(PREPARED, "blocks"):
            return self.get_variable(PREPARED, "blocks")
        return tuned.transpose_matrices(self.blocks.value, leading_axes=2)

    def _attention_weights(self, cache: StackCache, queries: Array) -> Array | None:
        """The weights of the step that gave this cache, by sensor and source."""
        of_blocks = jax.vmap(jax.vmap(self.variant.weights))
        weights = of_blocks(self.blocks.value["attention"], cache.attention, queries)
        if weights is None:
            return None
        # Each pair's round. A pair that has no block points past the last round, and reads zeros.
        branches, rounds = np.arange(self.sensors), np.full((self.sensors,) * 2, len(weights))
        rounds[branches, self.partners] = np.arange(len(weights))[:, None]
        return weights.at[rounds, branches[:, None]].get(mode="fill", fill_value=0)


def _draw_masks(noise: Noise | None, shape: tuple[int, ...]) -> Masks:
    """Dropout masks of the shape `[round, branch, sequence, slice, embed]`."""

    def draw(key: PRNGKeyArray, index: int, rate: Any) -> Array | None:
        if rate is None:
            return None
        # They are drawn in the tuned form's layout, so that a CPU moves none of them.
        mask = dropout_mask(jax.random.fold_in(key, index), (*shape[:2], *shape[:1:-1]), rate)
        return mask.swapaxes(2, 4)

    if noise is None:
        return None, None
    return draw(noise.key, 0, noise.attention_dropout), draw(noise.key, 1, noise.dropout)
