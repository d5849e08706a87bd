"""One-dimensional convolution with zero padding, as Keras's `Conv1D` with `padding="same"`."""

import math
from functools import partial

import flax.linen as nn
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from jaxstress.backend.primitives import bilinear_map, unfused
from jaxstress.models.attx.spectral import spectral
from jaxstress.numerics import random_weights

Waves = Float[Array, "batch time channel"]
Kernel = Float[Array, "tap channel filter"]
Filtered = Float[Array, "batch step filter"]

# A product with fewer columns than this leaves the processor's vector units idle.
COLUMNS = 128
# With fewer taps or channels than these, the transforms cost more than they save.
SPECTRAL_TAPS, SPECTRAL_CHANNELS = 16, 8


def he_uniform(key: PRNGKeyArray, shape: tuple[int, ...], *_: object) -> Float[Array, "*shape"]:
    """As Flax's, which is slow to compile for a CPU."""
    return 2**0.5 * random_weights(key, (shape[-1], math.prod(shape[:-1]))).reshape(shape)


class Conv(nn.Module):
    taps: int
    filters: int
    stride: int = 1
    biased: bool = True

    @nn.compact
    def __call__(self, waves: Waves) -> Filtered:
        shape = (self.taps, waves.shape[-1], self.filters)
        kernel = self.param("kernel", he_uniform, shape)
        bias = self.param("bias", nn.initializers.zeros, self.filters) if self.biased else 0
        return convolve(waves, kernel, self.stride) + bias


def convolve(waves: Waves, kernel: Kernel, stride: int) -> Filtered:
    """On a CPU, the gradient of XLA's own convolution is very slow inside a loop."""
    cpu, default = (partial(each, stride=stride) for each in (by_products, native))
    return jax.lax.platform_dependent(waves, kernel, cpu=cpu, default=default)


def by_products(waves: Waves, kernel: Kernel, stride: int) -> Filtered:
    """The convolution as matrix products, in the form that is faster for a layer of this size."""
    taps, channels, _ = kernel.shape
    pays = taps >= SPECTRAL_TAPS and channels >= SPECTRAL_CHANNELS and waves.shape[1] >= taps
    return (spectral if pays else banded)(waves, kernel, stride)


def native(waves: Waves, kernel: Kernel, stride: int) -> Filtered:
    axes = ("NWC", "WIO", "NWC")
    return jax.lax.conv_general_dilated(waves, kernel, (stride,), "SAME", dimension_numbers=axes)


def banded(waves: Waves, kernel: Kernel, stride: int) -> Filtered:
    """One matrix product, of overlapping frames with shifted copies of the kernel side by side.

    A frame gives several neighbouring outputs. So the product is wide even with few filters, and
    the input is copied far fewer times than with a patch for each output.
    """
    if len(kernel) == 1:
        return waves[:, ::stride] @ kernel[0]
    batch, length, channels = waves.shape
    outputs = -(-length // stride)
    ((before, _),) = jax.lax.padtype_to_pads([length], [len(kernel)], [stride], "SAME")
    # Late stages are shorter than their kernels, whose outer taps then meet nothing but padding.
    idle = max(before - (outputs - 1) * stride, 0)
    kernel, before = kernel[idle : before + length], before - idle
    taps, _, filters = kernel.shape

    together = max(min(COLUMNS // filters, outputs, taps), 1)
    frames, hop, spare = -(-outputs // together), together * stride, (together - 1) * stride
    shifted = [jnp.pad(kernel, ((n, spare - n), (0, 0), (0, 0))) for n in range(0, hop, stride)]
    band = jnp.concatenate(shifted, axis=-1).reshape(-1, together * filters)

    after = max((frames - 1) * hop + spare + taps - before - length, 0)
    flat = jnp.pad(waves, ((0, 0), (before, after), (0, 0))).reshape(batch, -1)
    cut = jax.vmap(lambda start: jax.lax.dynamic_slice_in_dim(flat, start, len(band), axis=1))(
        jnp.arange(frames) * hop * channels
    )
    filtered = unfused(_frames_times(unfused(cut).reshape(-1, len(band)), band)).reshape(
        frames, batch, -1
    )
    return filtered.swapaxes(0, 1).reshape(batch, -1, filters)[:, :outputs]


# The frames are by far the largest array, so no product may need them transposed.
_frames_times = bilinear_map(
    "frames_times",
    lambda frames, band: frames @ unfused(band),
    lambda gradient, band, _: gradient @ unfused(band.mT),
    lambda gradient, frames, _: unfused(unfused(gradient.mT) @ frames).mT,
)
