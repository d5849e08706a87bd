"""What a cache variant is: the attention of one block, for one slice or a whole sequence."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, NamedTuple

import chex
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from jaxstress.caches.window import windows
from jaxstress.numerics import random_weights

Params = dict[str, Array]
# What `step` takes, and the same for `parallel`.
Token = Float[Array, " embed"]
Flag = Bool[Array, ""]
Tokens = Float[Array, "embed slice sequence"]
Valid = Bool[Array, "slice sequence"]
Embedded = Float[Array, "embed *batch"]  # a `Token` or `Tokens`


class Reach(NamedTuple):
    """How many earlier slices of each input one output depends on. None is no bound."""

    queries: int | None
    sources: int | None


@dataclass(frozen=True)
class Variant(ABC):
    """The attention of one block, with what it keeps between slices.

    Subclass this and write `init` and `step`. One law holds: `scan(step)` equals `parallel`.
    A slice with `valid` false takes up its slot, but must not affect any later output. The model
    ignores the output while none of the last `context` slices is valid; it only has to be finite.

    `valid` is false when either of the block's sensors is absent. The fields `embed`, `heads` and
    `context` come from the settings. Repeat `@dataclass(frozen=True)` only to add fields, and give
    those defaults.
    """

    embed: int = 16
    heads: int = 4
    context: int = 5

    @property
    def reach(self) -> Reach | None:
        """How far back one output depends on each input. None if its memory has no bound."""
        return Reach(queries=0, sources=self.context - 1)

    @property
    def pinned(self) -> int:
        """How many of a stream's first slices it remembers for good, beyond its `reach`.

        Training puts that many slices from the recording's start in front of each sequence.
        """
        return 0

    @property
    def head_size(self) -> int:
        return self.embed // self.heads

    def init_params(self, key: PRNGKeyArray) -> Params:
        """Bias-free projections. Small values make a new block start close to the identity."""
        weights = random_weights(key, (3, self.embed, self.embed))
        return {"query": weights[0], "key": weights[1], "value": 0.1 * weights[2]}

    def project(
        self, params: Params, query_input: Embedded, source_input: Embedded
    ) -> tuple[Float[Array, "head size *batch"], ...]:
        """Query, key and value, split into heads. The query carries the factor 1/sqrt(size)."""
        chex.assert_shape([query_input, source_input], (self.embed, *query_input.shape[1:]))
        shape = (self.heads, self.head_size, *query_input.shape[1:])
        query = jnp.einsum("oe,e...->o...", params["query"], query_input) / self.head_size**0.5
        key = jnp.einsum("oe,e...->o...", params["key"], source_input)
        value = jnp.einsum("oe,e...->o...", params["value"], source_input)
        return query.reshape(shape), key.reshape(shape), value.reshape(shape)

    @abstractmethod
    def init(self) -> Any:
        """The state before the first slice: a pytree of arrays whose shapes never change."""

    @abstractmethod
    def step(
        self, params: Params, state: Any, query_input: Token, source_input: Token, valid: Flag
    ) -> tuple[Any, Token]:
        """Take in one slice, and return the new state and the attention's output."""

    def weights(
        self, params: Params, state: Any, query_input: Token
    ) -> Float[Array, "head query key"] | None:
        """The attention weights of the step that took `query_input` and returned `state`.

        Index 0 is the newest slice on both axes. None if the variant has none to show.
        """
        return None

    def parallel(
        self, params: Params, query_input: Tokens, source_input: Tokens, valid: Valid
    ) -> Tokens:
        """Whole sequences from an empty state, for training. Override it only to be faster."""
        return self.scan(params, query_input, source_input, valid)

    def active(self, valid: Valid) -> Valid:
        """Where the model uses the output of `parallel`. Leave this as it is."""
        return windows(valid, self.context).any(0)

    def scan(
        self, params: Params, query_input: Tokens, source_input: Tokens, valid: Valid
    ) -> Tokens:
        """`step` over each sequence in turn: the definition that `parallel` has to match."""

        def run(queries: Array, sources: Array, valid: Array) -> Float[Array, "embed slice"]:
            def advance(state: Any, one: tuple[Array, ...]) -> tuple[Any, Token]:
                return self.step(params, state, *one)

            return jax.lax.scan(advance, self.init(), (queries.T, sources.T, valid))[1].T

        return jax.vmap(run, -1, -1)(query_input, source_input, valid)

    def adopt(self, params: Params, trained: "Variant") -> Params:
        """Weights for this variant, from those of one that was `trained`. They may be stacked.

        The caller checks their shapes. Override it where a shorter context needs fewer.
        """
        return params
