"""The Flax modules of BCSA (Powell 2024, section 4.4): the whole network, and a stack of blocks."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from jaxstress.backend.xla import call_by_platform
from jaxstress.caches.protocol import Variant
from jaxstress.caches.score import Score
from jaxstress.errors import InputError, choose
from jaxstress.nn.bcsa import block
from jaxstress.nn.bcsa.block import Block, Masks, Partners, StackCache
from jaxstress.nn.bcsa.predictors import Branches, LogitVote, Predictor
from jaxstress.nn.bcsa.tuned import stack as tuned
from jaxstress.nn.layers import Noise, dropout_mask, perturbation
from jaxstress.nn.network import PREPARED, Columns, Network, Output, Presence, Present
from jaxstress.numerics import random_weights

# A cache with no bound must fill up in training, and go on once it is full.
UNBOUNDED_SEQUENCE = 64
# On a GPU, half of a loop's launches only slice and stack its arrays. More rounds compile too long.
UNROLLED_ROUNDS = 4

Sequences = Float[Array, "sequence slice sensor embed"]


class Cache(NamedTuple):
    """All that the model remembers between slices."""

    encoder: Any
    predictor: Any


class BCSA(Network):
    """Bidirectional cross- and self-attention: Powell's modular stress detector.

    Each sensor's features are scaled and embedded. That branch attends to every other sensor's
    recent slices and then to its own, and a predictor fuses the branches. Any subset of the
    sensors will do. The blocks' weights are plain dicts under `params/stacks_<n>/blocks`, stacked
    on the leading axes `[round, branch]`, so that one scan runs them all.

    Attributes:
        classes: The number of logits.
        widths: How many columns each sensor has.
        variant: The attention, which the settings call `cache`. It has the sizes `embed`, `heads`
            and `context`.
        predictor: The class of `Predictor` that fuses the branches.
        hidden: The width of a block's feed-forward layer.
        modules: How many stacks of blocks lie on top of each other.
        blocks: `both`, or only the `self` or the `cross` attention.
        tuned: False makes a CPU run the plain definition, as other platforms do. It is slower
            there, and gives the same results up to rounding.

    Example:
        >>> network = BCSA(classes=2, widths=(3, 4), variant=Score(embed=8, heads=2, context=5))
        >>> inputs = jnp.ones((8, 20, 7))  # [sequence, slice, column]
        >>> variables = network.init(jax.random.key(0), inputs)
        >>> network.apply(variables, inputs).logits.shape
        (8, 20, 2)
    """

    variant: Variant = Score()
    predictor: type[Predictor] = LogitVote
    hidden: int = 32
    modules: int = 1
    blocks: str = "both"
    tuned: bool = True

    _adds_noise = True

    def __post_init__(self) -> None:
        if not (isinstance(self.variant, Variant) and isinstance(self.predictor, type)):
            raise InputError("Give BCSA an object and a class: variant=KV(), predictor=Kalman.")
        if self.variant.embed % self.variant.heads:
            raise InputError(f"heads must divide embed in {self.variant}.")
        choose("choice of blocks", self.blocks, dict.fromkeys(("both", "self", "cross")))
        super().__post_init__()

    def setup(self) -> None:
        sensors, embed = len(self.widths), self.variant.embed
        spread = np.repeat(np.sqrt(sum(self.widths) / np.array(self.widths, "f")), self.widths)
        shape = (embed, len(spread))
        self.kernel = self.param("kernel", lambda key: random_weights(key, shape) * spread)
        self.bias = self.param("bias", nn.initializers.zeros, (sensors, embed))
        fields = (sensors, self.variant, self.hidden, self.blocks, self.tuned)
        self.stacks = [Stack(*fields) for _ in range(self.modules)]
        self.fusion = self.predictor(sensors, embed, self.classes, name="predictor")

    @property
    def reach(self) -> int | None:
        stack = Stack(len(self.widths), self.variant, self.hidden, self.blocks, parent=None)
        before: int | None = None if self.predictor.remembers else 0
        for _ in range(self.modules):
            before = None if before is None else stack.reach(before)
        return None if before is None else before + 1

    @property
    def pinned(self) -> int:
        return self.variant.pinned

    @property
    def sequence_slices(self) -> int:
        reach = self.variant.reach
        return UNBOUNDED_SEQUENCE if reach is None or None in reach else 0

    def parallel(self, inputs: Columns, present: Presence, noise: Noise | None) -> Output:
        scores = self.scale(inputs, present)
        if noise is not None:
            scores += perturbation(noise, inputs.shape).T
        # By default an accelerator multiplies with too few bits for training to match streaming.
        with jax.default_matmul_precision("highest"):
            branches = self._encode(self._embed(scores), present, noise)
            return self.fusion(branches, present)._replace(embeddings=branches)

    def init_cache(self) -> Cache:
        return Cache(self._init_encoder(), self.fusion.init_cache())

    def step(self, cache: Cache, inputs: Columns, present: Present) -> tuple[Cache, Output]:
        fuse: Any = self.fusion.step
        if present.ndim > 1:
            alone = self.fusion.clone(parent=None)
            fuse = partial(alone.apply, self.fusion.variables, method="step")
            fuse = jax.vmap(fuse, (-1, 0, 0), (-1, 0))
        with jax.default_matmul_precision("highest"):
            embedded = self._embed(self.scale(inputs, present))
            encoder, branches, attention = self._encode_slice(cache.encoder, embedded, present)
            predictor, output = fuse(cache.predictor, branches, present)
        return Cache(encoder, predictor), output._replace(attention=attention, embeddings=branches)

    def _prepare(self) -> None:
        for stack in self.stacks:
            stack.prepare()

    def _encode(self, branches: Sequences, present: Presence, noise: Noise | None) -> Sequences:
        for stack in self.stacks:
            if noise is not None:
                noise = noise._replace(key=jax.random.fold_in(noise.key, 2))
            branches = stack(branches, present, noise)
        return branches

    def _init_encoder(self) -> Any:
        return tuple(stack.init_cache() for stack in self.stacks)

    def _encode_slice(
        self, cache: Any, branches: Branches, present: Present
    ) -> tuple[Any, Branches, Array | None]:
        states: list[Any] = []
        weights: list[Any] = []
        for stack, state in zip(self.stacks, cache, strict=True):
            state, branches, attention = stack.step(state, branches, present)
            states.append(state)
            weights.append(attention)
        return tuple(states), branches, None if weights[0] is None else jnp.stack(weights, -6)

    def _embed(self, scores: Columns) -> Branches:
        """Each sensor's own columns, through its part of the kernel."""
        return jnp.einsum("mec,...c->...me", self.kernel * self.owns[:, None], scores) + self.bias


class Stack(nn.Module):
    """One BCSA module: M rounds of a block for each of M sensors.

    It holds the weights, and alone chooses between the definition and its tuned form.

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
        plain = partial(block.stack_parallel, *fixed, unroll=self._unrolls)
        on_cpu = partial(tuned.stack_parallel, *fixed)
        return jnp.moveaxis(self._run(plain, on_cpu, *arrays, masks), 0, 2)

    def init_cache(self) -> StackCache:
        blocks = self.partners.shape
        attention = jax.tree.map(
            lambda leaf: jnp.broadcast_to(leaf, blocks + jnp.shape(leaf)), self.variant.init()
        )
        return StackCache(attention, jnp.full(blocks, self.variant.context, jnp.int32))

    def step(
        self, cache: StackCache, inputs: Branches, present: Present
    ) -> tuple[StackCache, Branches, Float[Array, "*batch sensor source head query key"] | None]:
        """One slice, or one of each of many streams, whose axis comes last in the cache.

        It also gives the attention weights, which are not computed unless they are used.
        """
        plain = partial(block.stack_step, self.variant, self.partners, self.blocks.value)
        on_cpu = partial(tuned.stack_step, self.variant, self.partners, self._by_column())
        weights: Callable[..., Any] = self._attention_weights
        if present.ndim > 1:
            plain = partial(plain, unroll=self._unrolls)
            plain, weights = jax.vmap(plain, (-1, 0, 0), (-1, 0, -1)), jax.vmap(weights, -1)
        cache, branches, queries = self._run(plain, on_cpu, cache, inputs, present)
        return cache, branches, weights(cache, queries)

    def prepare(self) -> None:
        """Keep the tuned step's weights, so that a loop of steps lays them out only once."""
        self.put_variable(PREPARED, "blocks", self._by_column())

    @property
    def _unrolls(self) -> bool:
        """Whether the definition's rounds are laid end to end. A CPU would gain nothing."""
        return self.tuned and len(self.partners) <= UNROLLED_ROUNDS

    def _run(self, plain: Callable[..., Any], on_cpu: Callable[..., Any], *arrays: Any) -> Any:
        """Call the form for the platform that the program is compiled for."""
        if not self.tuned or self.is_initializing():  # the definition is the quicker to trace
            return plain(*arrays)
        return call_by_platform(*arrays, cpu=on_cpu, default=plain)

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
