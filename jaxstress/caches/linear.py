"""`linear`: linear attention (Katharopoulos et al., 2020) with a learned decay for each head.

In an `einsum`, h is a head, k a place in a key, and v a place in a value.
"""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from jaxstress.caches.protocol import Flag, Params, Token, Variant

EPSILON = 1e-6  # an empty or faded memory reads as zero


class Memory(NamedTuple):
    """Decaying sums over all valid slices."""

    pairs: Float[Array, "head key_size value_size *stream"]
    keys: Float[Array, "head key_size *stream"]


@dataclass(frozen=True)
class Linear(Variant):
    """Linear attention, whose state is decaying sums of a size that no context changes.

    It follows Katharopoulos et al. (2020), with a learned decay for each head. The context only
    sets the decays that training starts from. It has no attention weights to read out.
    """

    @property
    def reach(self) -> None:
        return None

    def init_params(self, key: PRNGKeyArray) -> Params:
        """Projections, and decays whose mean lags spread from half of `context` to twice it."""
        mean_lags = self.context * np.geomspace(0.5, 2, self.heads)
        return super().init_params(key) | {"decay": jnp.asarray(np.log(mean_lags), jnp.float32)}

    def init(self) -> Memory:
        shape = (self.heads, self.head_size)
        return Memory(jnp.zeros((*shape, self.head_size)), jnp.zeros(shape))

    def step(
        self, params: Params, state: Memory, query_input: Token, source_input: Token, valid: Flag
    ) -> tuple[Memory, Token]:
        query, key, value = self.project(params, query_input, source_input)
        query, key = jax.nn.elu(query) + 1, (jax.nn.elu(key) + 1) * valid
        decay = jax.nn.sigmoid(params["decay"])

        pairs = decay[:, None, None] * state.pairs + jnp.einsum("hk,hv->hkv", key, value)
        keys = decay[:, None] * state.keys + key
        total = jnp.einsum("hk,hk->h", query, keys) + EPSILON
        output = jnp.einsum("hk,hkv->hv", query, pairs) / total[:, None]
        return Memory(pairs, keys), output.ravel()
