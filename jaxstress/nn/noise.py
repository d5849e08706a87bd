"""Training noise cut from packed random bits: a quarter of the generator's work of floats."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray, UInt8

from jaxstress.backend.primitives import unfused

Rate = Float[Array, ""] | float


class Noise(NamedTuple):
    """The randomness of a training step. Giving one also tells a network that it is training.

    Attributes:
        input_sd: Of the noise on each slice's z-scored features.
        offset_sd: Of a shift of those features that lasts a whole sequence, as between people.
        dropout: On each feed-forward layer. None leaves it out of the program.
        attention_dropout: On each attention's output.
        key: By default one is drawn from Flax's stream `dropout`.

    Example:
        >>> network, inputs = BCSA(classes=2, widths=(3, 4)), jnp.ones((8, 20, 7))
        >>> variables = network.init(jax.random.key(0), inputs)
        >>> rngs = {"dropout": jax.random.key(1)}
        >>> output = network.apply(variables, inputs, noise=Noise(0.3, dropout=0.1), rngs=rngs)
    """

    input_sd: Rate = 0.0
    offset_sd: Rate = 0.0
    dropout: Rate | None = None
    attention_dropout: Rate | None = None
    key: Any = None


def random_bytes(key: PRNGKeyArray, shape: tuple[int, ...]) -> UInt8[Array, "*shape"]:
    size = math.prod(shape)
    words = jax.random.bits(key, (-(-size // 4),), jnp.uint32)
    flat = unfused(jax.lax.bitcast_convert_type(unfused(words), jnp.uint8).reshape(-1))
    return flat[:size].reshape(shape)


def jitter(key: PRNGKeyArray, shape: tuple[int, ...]) -> Float[Array, "*shape"]:
    """Uniform noise with mean 0 and standard deviation 1."""
    return (random_bytes(key, shape) - 127.5) * (12 / (256**2 - 1)) ** 0.5


def perturbation(noise: Noise, shape: tuple[int, ...]) -> Float[Array, "column slice sequence"]:
    """The noise for z-scores of this `shape`, transposed, which is the order of its draws."""
    sequences, slices, columns = shape
    draws = jitter(noise.key, (columns, slices + 1, sequences))
    return noise.input_sd * draws[:, 1:] + noise.offset_sd * draws[:, :1]


def dropout_mask(
    key: PRNGKeyArray, shape: tuple[int, ...], rate: ArrayLike
) -> Float[Array, "*shape"]:
    """Factors with mean 1, of which a share `rate` (to the nearest 1/256) is zero."""
    dropped = jnp.minimum(jnp.round(rate * 256), 255)
    return (random_bytes(key, shape) >= dropped) * (256 / (256 - dropped))


def dropped(
    values: Float[Array, "*shape"], noise: Noise | None, layer: int, rate: ArrayLike | None = None
) -> Float[Array, "*shape"]:
    """Dropout in training, at the noise's rate by default. Each `layer` has its own mask."""
    if noise is None or (rate := noise.dropout if rate is None else rate) is None:
        return values
    return values * dropout_mask(jax.random.fold_in(noise.key, 100 + layer), values.shape, rate)
