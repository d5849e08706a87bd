"""`scales`: fading means at several learned time scales, from seconds to an hour."""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from jaxstress.caches.protocol import Flag, Params, Token, Variant
from jaxstress.errors import InputError
from jaxstress.numerics import random_weights

EPSILON = 1e-6  # an empty or faded memory reads as zero


class Means(NamedTuple):
    """Fading sums of the valid slices, and of their weights."""

    sums: Float[Array, "scale embed *stream"]
    weights: Float[Array, "scale *stream"]


@dataclass(frozen=True)
class TimeScales(Variant):
    """Fading means of the source at several time scales, and a linear reading of them all.

    Each mean is over the valid slices so far, so it holds from a stream's first slice on. Training
    moves the time scales, and needs `--carry-cache` to see the long ones at work. The state's size
    does not depend on the context, and there are no attention weights to read out.

    Attributes:
        scales: How many means there are.
        longest: The mean age of the slowest one before training, in slices. The fastest has 2.
    """

    scales: int = 4
    longest: float = 600.0

    def __post_init__(self) -> None:
        if not (1 <= self.scales <= 64 and 2 <= self.longest <= 10**5):
            raise InputError(f"scales must be 1 to 64, and longest 2 to 100,000, in {self}.")

    @property
    def reach(self) -> None:
        return None

    def init_params(self, key: PRNGKeyArray) -> Params:
        ages = np.geomspace(self.longest, 2, self.scales)
        value = 0.1 * random_weights(key, (self.embed, self.scales * self.embed))
        # Under this name, weight decay leaves the logarithms of the ages alone.
        return {"value": value, "scale": jnp.asarray(np.log(ages), jnp.float32)}

    def init(self) -> Means:
        return Means(jnp.zeros((self.scales, self.embed)), jnp.zeros(self.scales))

    def step(
        self, params: Params, state: Means, query_input: Token, source_input: Token, valid: Flag
    ) -> tuple[Means, Token]:
        keep = jax.nn.sigmoid(params["scale"])
        sums = keep[:, None] * state.sums + source_input * valid
        weights = keep * state.weights + valid
        means = sums / (weights[:, None] + EPSILON)
        return Means(sums, weights), params["value"] @ means.ravel()
