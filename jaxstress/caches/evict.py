"""`evict`: `kv`, and the most attended of the older slices, after H2O (Zhang et al., 2023)."""

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from jaxstress.backend.loops import takes_streams
from jaxstress.backend.primitives import unfused
from jaxstress.backend.products import contract, per_token
from jaxstress.caches.kv import NewestQuery
from jaxstress.caches.protocol import Flag, Params, Token, Tokens, Valid, scan_slices
from jaxstress.caches.window import exponentiate, normalise, push
from jaxstress.errors import InputError

EMPTY = -1.0


class Slots(NamedTuple):
    """The window's slots, newest first, and then the kept ones. Each head has its own."""

    keys: Float[Array, "head size slot *stream"]
    values: Float[Array, "head size slot *stream"]
    attended: Float[Array, "head 1 slot *stream"]  # the decaying sum of its weights, or EMPTY


@dataclass(frozen=True)
class Evict(NewestQuery):
    """`KV` with further slots for the most attended of the older slices.

    A slice that leaves the window takes the least attended of those slots, if it has had more
    attention itself, as in H2O (Zhang et al., 2023).

    Attributes:
        budget: How many slots lie beside the window.
        decay: The share of a slot's attention that still counts a slice later. At 1, the oldest
            slots gather so much that no new slice can ever take one.
    """

    budget: int = 4
    decay: float = 0.8

    def __post_init__(self) -> None:
        if not (1 <= self.budget <= 1000 and 0 <= self.decay <= 1):
            raise InputError(f"budget must be from 1 to 1000, and decay from 0 to 1, in {self}.")

    @property
    def reach(self) -> None:
        return None

    def init_params(self, key: PRNGKeyArray) -> Params:
        """The kept slots share one bias for their distance."""
        return super().init_params(key) | {"distance": jnp.zeros((self.heads, self.context + 1))}

    def init(self) -> Slots:
        vectors = jnp.zeros((self.heads, self.head_size, self.context + self.budget))
        return Slots(vectors, vectors, jnp.full_like(vectors[:, :1], EMPTY))

    @takes_streams
    def step(
        self, params: Params, state: Slots, query_input: Token, source_input: Token, valid: Flag
    ) -> tuple[Slots, Token]:
        terms = (*self.project(params, query_input, source_input), valid)
        state, output = self._update(self._distance(params, valid.shape), state, *terms)
        return state, output.reshape(query_input.shape)

    def parallel(
        self, params: Params, query_input: Tokens, source_input: Tokens, valid: Valid
    ) -> Tokens:
        terms = (*self.project(params, query_input, source_input), valid)
        update = partial(self._update, self._distance(params, valid.shape[1:]))
        return scan_slices(update, self.init(), *terms).reshape(query_input.shape)

    @takes_streams
    def weights(
        self, params: Params, state: Slots, query_input: Token
    ) -> Float[Array, "head 1 key *stream"]:
        """The kept slots' weights are summed, as the last key."""
        query = self.project(params, query_input, query_input)[0]
        weights = _weights(self._distance(params, query.shape[2:]), state, query)
        window, kept = jnp.split(weights, [self.context], 2)
        return jnp.concatenate([window, kept.sum(2, keepdims=True)], 2)

    def _distance(self, params: Params, streams: tuple[int, ...]) -> Array:
        return per_token(
            jnp.pad(params["distance"], ((0, 0), (0, self.budget - 1)), "edge"), streams
        )

    def _update(
        self, distance: Array, state: Slots, query: Array, key: Array, value: Array, valid: Array
    ) -> tuple[Slots, Array]:
        leaving, kept = jnp.split(state.attended[:, :, self.context - 1 :], [1], 2)
        least = jax.nn.one_hot(kept.argmin(2), self.budget, axis=2, dtype=bool)
        replaced = unfused(least & (leaving > kept))

        def moved(slots: Array, newest: Array) -> Array:
            window, kept = jnp.split(slots, [self.context], 2)
            kept = unfused(jnp.where(replaced, window[:, :, -1:], kept))
            return unfused(jnp.concatenate([push(window, newest, 2), kept], 2))

        fresh = jnp.broadcast_to(jnp.where(valid, 0, EMPTY), key[:, :1].shape)
        state = Slots(*map(moved, state, (key, value, fresh)))
        weights = unfused(_weights(distance, state, query))
        # An invalid slice's query is no one's, so it counts for nothing.
        attended = self.decay * state.attended + jax.lax.stop_gradient(weights)
        attended = jnp.where(valid & (state.attended >= 0), attended, state.attended)
        return state._replace(attended=attended), contract(weights, state.values, 2)


def _weights(distance: Array, state: Slots, query: Array) -> Float[Array, "head 1 slot *stream"]:
    scores = exponentiate(contract(query[:, :, None], state.keys, 1) + distance)
    return normalise(unfused(scores[:, None] * (state.attended >= 0)), axis=2)
