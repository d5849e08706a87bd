"""`none` and `mean`: the controls, which show what a cache adds to no memory and to smoothing."""

from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from jaxstress.caches.protocol import Flag, Params, Token, Tokens, Valid, Variant
from jaxstress.caches.window import normalise, push, windows


class Values(NamedTuple):
    values: Float[Array, "embed slot *stream"]
    valid: Bool[Array, "slot *stream"]


@dataclass(frozen=True)
class MovingMean(Variant):
    """The mean of the window's values, with no attention."""

    def init_params(self, key: PRNGKeyArray) -> Params:
        return {"value": super().init_params(key)["value"]}

    def init(self) -> Values:
        return Values(jnp.zeros((self.embed, self.context)), jnp.zeros(self.context, bool))

    def step(
        self, params: Params, state: Values, query_input: Token, source_input: Token, valid: Flag
    ) -> tuple[Values, Token]:
        state = Values(push(state.values, params["value"] @ source_input), push(state.valid, valid))
        return state, state.values @ normalise(state.valid * 1.0)

    def parallel(
        self, params: Params, query_input: Tokens, source_input: Tokens, valid: Valid
    ) -> Tokens:
        values = windows(jnp.einsum("oe,e...->o...", params["value"], source_input), self.context)
        shares = normalise(windows(valid * 1.0, self.context), axis=0)
        return jnp.einsum("ek...,k...->e...", values, shares)


@dataclass(frozen=True)
class NoMemory(MovingMean):
    """The present slice alone, whatever `context` it is given."""

    def __post_init__(self) -> None:
        object.__setattr__(self, "context", 1)
