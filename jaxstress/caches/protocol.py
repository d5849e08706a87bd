"""What a cache variant is: the attention of one block, for one slice or a whole sequence."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import chex
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PRNGKeyArray, Shaped

from jaxstress.backend.loops import is_for_streams
from jaxstress.backend.products import product
from jaxstress.caches.window import valid_windows
from jaxstress.numerics import random_weights

Params = dict[str, Array]
# What `step` takes, and the same for `parallel`. Only a step that `takes_streams` gets `*stream`.
Token = Float[Array, "embed *stream"]
Flag = Bool[Array, "*stream"]
Tokens = Float[Array, "embed slice sequence"]
Valid = Bool[Array, "slice sequence"]


class Reach(NamedTuple):
    """How many earlier slices of each input one output depends on. None is no bound."""

    queries: int | None
    sources: int | None


def across_streams(method: Callable[..., Any]) -> Callable[..., Any]:
    """A variant's `step` or `weights` for arrays with a last axis of streams."""
    if is_for_streams(method):
        return method
    return lambda params, *arrays: jax.vmap(partial(method, params), -1, -1)(*arrays)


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
        """None for a variant whose memory has no bound."""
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
        self,
        params: Params,
        query_input: Float[Array, "embed *batch"],
        source_input: Float[Array, "embed *batch"],
    ) -> tuple[Float[Array, "head size *batch"], ...]:
        """Query, key and value, split into heads. The query carries the factor 1/sqrt(size)."""
        chex.assert_shape([query_input, source_input], (self.embed, *query_input.shape[1:]))
        shape = (self.heads, self.head_size, *query_input.shape[1:])
        query = product(params["query"] * self.head_size**-0.5, query_input)
        key = product(params["key"], source_input)
        value = product(params["value"], source_input)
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
        return valid_windows(valid, self.context).any(0).reshape(valid.shape)

    def scan(
        self, params: Params, query_input: Tokens, source_input: Tokens, valid: Valid
    ) -> Tokens:
        """`step` over each sequence in turn: the definition that `parallel` has to match."""
        step = partial(across_streams(self.step), params)
        return scan_slices(step, self.init(), query_input, source_input, valid)

    def take_out(self, state: Any) -> Any:
        """The part of the state that a step needs. By default, all of it.

        A model steps a variant by `take_out`, `work` and `put_back`, and copies only that part. So
        one with a large state can override the three, and have the rest updated in place.
        """
        return state

    @property
    def work(self) -> Callable[..., tuple[Any, Token]]:
        """`step`, on what `take_out` gives. `weights` then gets that part too."""
        return self.step

    def put_back(self, state: Any, part: Any) -> Any:
        """The new state, from the old one and the part that `work` returned."""
        return part

    def adopt(self, params: Params, trained: "Variant") -> Params:
        """Weights for this variant, from those of one that was `trained`. They may be stacked.

        The caller checks their shapes. Override it where a shorter context needs fewer.
        """
        return params


def scan_slices(
    step: Callable[..., tuple[Any, Array]], empty: Any, *inputs: Shaped[Array, "..."]
) -> Float[Array, "*item slice sequence"]:
    """The outputs of a `step` that takes streams, over inputs that end in `[slice, sequence]`."""
    state = jax.vmap(lambda: empty, out_axes=-1, axis_size=inputs[0].shape[-1])()
    by_slice = [jnp.moveaxis(each, -2, 0) for each in inputs]
    return jnp.moveaxis(jax.lax.scan(lambda old, one: step(old, *one), state, by_slice)[1], 0, -2)
