"""Layers that several networks share, from noise and dropout to batch normalisation."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, PRNGKeyArray, UInt8

from jaxstress.backend.primitives import unfused

MOMENTUM = 0.9

Rate = Float[Array, ""] | float
Values = Float[Array, "*shape"]
Units = Float[Array, "batch *time unit"]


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
    """Bytes cut from packed random bits, which is a quarter of the work of drawing floats."""
    size = math.prod(shape)
    words = jax.random.bits(key, (-(-size // 4),), jnp.uint32)
    flat = unfused(jax.lax.bitcast_convert_type(unfused(words), jnp.uint8).reshape(-1))
    return flat[:size].reshape(shape)


def jitter(key: PRNGKeyArray, shape: tuple[int, ...]) -> Values:
    """Uniform noise with mean 0 and standard deviation 1."""
    return (random_bytes(key, shape) - 127.5) * (12 / (256**2 - 1)) ** 0.5


def perturbation(noise: Noise, shape: tuple[int, ...]) -> Float[Array, "column slice sequence"]:
    """The noise for z-scores of this `shape`, transposed, which is the order of its draws."""
    sequences, slices, columns = shape
    draws = jitter(noise.key, (columns, slices + 1, sequences))
    return noise.input_sd * draws[:, 1:] + noise.offset_sd * draws[:, :1]


def dropout_mask(key: PRNGKeyArray, shape: tuple[int, ...], rate: ArrayLike) -> Values:
    """Factors with mean 1, of which a share `rate` (to the nearest 1/256) is zero."""
    dropped = jnp.minimum(jnp.round(rate * 256), 255)
    return (random_bytes(key, shape) >= dropped) * (256 / (256 - dropped))


def drop_units(
    values: Values, noise: Noise | None, layer: int, rate: ArrayLike | None = None
) -> Values:
    """Dropout in training, at the noise's rate by default. Each `layer` has its own mask."""
    if noise is None or (rate := noise.dropout if rate is None else rate) is None:
        return values
    return values * dropout_mask(jax.random.fold_in(noise.key, 100 + layer), values.shape, rate)


class Parallel(nn.Module):
    """Dense layers of separate branches, as one layer. Their inputs may differ in width.

    The kernels lie one below the other, since each draw of random weights takes long to compile.
    """

    outputs: int

    @nn.compact
    def __call__(
        self, inputs: Sequence[Float[Array, "*batch _input"]] | Float[Array, "branch *batch input"]
    ) -> Float[Array, "branch *batch output"]:
        widths = np.array([each.shape[-1] for each in inputs])
        sd = np.repeat(widths**-0.5, widths)[:, None]
        kernel = self.param("kernel", lambda key: sd * jitter(key, (len(sd), self.outputs)))
        bias = self.param("bias", nn.initializers.zeros, (len(widths), self.outputs))
        kernels = jnp.split(kernel, np.cumsum(widths)[:-1])
        return jnp.stack([x @ w + b for x, w, b in zip(inputs, kernels, bias, strict=True)])


class BatchNorm(nn.Module):
    """Batch normalisation over the present rows. Flax's gives NaN for a batch without any."""

    epsilon: float = 1e-5

    @nn.compact
    def __call__(self, values: Units, present: Bool[Array, " batch"], training: bool) -> Units:
        units = values.shape[-1]
        rows = values.reshape(len(values), -1, units)
        kept_mean = self.variable("batch_stats", "mean", jnp.zeros, units)
        kept_variance = self.variable("batch_stats", "variance", jnp.ones, units)
        mean, variance = kept_mean.value, kept_variance.value
        if training:
            share = present / jnp.maximum(present.sum(), 1)
            mean = share @ rows.mean(1)
            variance = share @ ((rows - mean) ** 2).mean(1)
            rate = (1 - MOMENTUM) * (present.sum() * rows.shape[1] > 1)
            kept_mean.value += rate * (mean - kept_mean.value)
            kept_variance.value += rate * (variance - kept_variance.value)
        scale = self.param("scale", nn.initializers.ones, units)
        bias = self.param("bias", nn.initializers.zeros, units)
        normal = (rows - mean) * (scale * jax.lax.rsqrt(variance + self.epsilon)) + bias
        # Absent rows are outside the statistics, so they could grow from layer to layer.
        return jnp.where(present[:, None, None], normal, 0).reshape(values.shape)


def max_pool(waves: Float[Array, "batch time channel"]) -> Float[Array, "batch _half channel"]:
    """The larger of each two steps. Nothing is negative after a ReLU, so zero pads an odd end."""
    batch, length, channels = waves.shape
    pairs = jnp.pad(waves, ((0, 0), (0, length % 2), (0, 0))).reshape(batch, -1, 2 * channels)
    first, second = jnp.split(pairs, 2, axis=-1)
    return jnp.where(first > second, first, second)
