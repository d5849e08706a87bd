"""What the papers' networks share: their arrays' types, and a one-dimensional convolution."""

import math
from functools import partial

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from jaxstress.backend.primitives import bilinear_map, unfused
from jaxstress.backend.xla import call_by_platform
from jaxstress.numerics import random_weights

Columns = list[Float[Array, "batch _width"]]  # of each sensor
Present = Bool[Array, "batch sensor"]
Worn = Bool[Array, " batch"]  # the rows in which one sensor is present
Waves = Float[Array, "batch time channel"]
Kernel = Float[Array, "tap channel filter"]
Filtered = Float[Array, "batch step filter"]

# A product with fewer columns than this leaves the processor's vector units idle.
VECTOR_COLUMNS = 128
# With fewer taps or channels than these, the transforms cost more than they save.
SPECTRAL_TAPS, SPECTRAL_CHANNELS = 16, 8


def he_uniform(key: PRNGKeyArray, shape: tuple[int, ...], *_: object) -> Float[Array, "*shape"]:
    """As Flax's, which is slow to compile for a CPU."""
    return 2**0.5 * random_weights(key, (shape[-1], math.prod(shape[:-1]))).reshape(shape)


class Conv(nn.Module):
    """A convolution with zero padding, as Keras's `Conv1D` with `padding="same"`."""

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
    return call_by_platform(waves, kernel, cpu=cpu, default=default)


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

    together = max(min(VECTOR_COLUMNS // filters, outputs, taps), 1)
    frames, hop, spare = -(-outputs // together), together * stride, (together - 1) * stride
    shifted = [jnp.pad(kernel, ((n, spare - n), (0, 0), (0, 0))) for n in range(0, hop, stride)]
    band = jnp.concatenate(shifted, axis=-1).reshape(-1, together * filters)

    after = max((frames - 1) * hop + spare + taps - before - length, 0)
    flat = jnp.pad(waves, ((0, 0), (before, after), (0, 0))).reshape(batch, -1)
    cut_at = jax.vmap(lambda start: jax.lax.dynamic_slice_in_dim(flat, start, len(band), axis=1))
    cut = cut_at(jnp.arange(frames) * hop * channels)
    filtered = unfused(_frames_times(unfused(cut).reshape(-1, len(band)), band))
    in_order = filtered.reshape(frames, batch, -1).swapaxes(0, 1)
    return in_order.reshape(batch, -1, filters)[:, :outputs]


# The frames are by far the largest array, so no product may need them transposed.
_frames_times = bilinear_map(
    "frames_times",
    lambda frames, band: frames @ unfused(band),
    lambda gradient, band, _: gradient @ unfused(band.mT),
    lambda gradient, frames, _: unfused(unfused(gradient.mT) @ frames).mT,
)


def spectral(waves: Waves, kernel: Kernel, stride: int) -> Filtered:
    """The convolution as products of short spectra, in which every step is a real matrix product.

    The signal is cut into overlapping frames (overlap-save). With frames of twice the kernel's
    length, the transforms are small matrices, which many channels and filters share. A stride's
    phases become channels, so the rest has no stride.
    """
    (batch, length, _), filters = waves.shape, kernel.shape[-1]
    ((before, _),) = jax.lax.padtype_to_pads([length], [len(kernel)], [stride], "SAME")
    outputs, taps = -(-length // stride), -(-len(kernel) // stride)
    frames = max(outputs // taps, 1)
    hop = max(-(-outputs // frames), taps)

    after = (frames + 1) * hop * stride - before - length
    blocks = jnp.pad(waves, ((0, 0), (before, after), (0, 0))).reshape(batch, frames + 1, hop, -1)
    blocks = unfused(blocks.transpose(2, 1, 0, 3))
    cut = unfused(jnp.concatenate([blocks[:, :-1], blocks[: taps - 1, 1:]]))
    kernel = unfused(jnp.pad(kernel, ((0, -len(kernel) % stride), (0, 0), (0, 0))))

    of_frame, of_kernel, back = _make_transforms(hop, taps)
    rows = len(of_frame)
    spectra = unfused(of_frame @ cut.reshape(len(cut), -1)).reshape(rows, frames * batch, -1)
    gains = unfused(of_kernel @ kernel.reshape(taps, -1)).reshape(rows, -1, filters)
    filtered = unfused(back @ unfused(spectra @ gains).reshape(rows, -1))
    in_order = filtered.reshape(hop, frames, batch, filters).transpose(2, 1, 0, 3)
    return in_order.reshape(batch, -1, filters)[:, :outputs]


def _make_transforms(hop: int, taps: int) -> tuple[Float[np.ndarray, "_row _column"], ...]:
    """Matrices A, B and C, such that `C @ ((A @ frame) * (B @ kernel))` is `hop` outputs.

    The frequencies lie midway between the usual ones, so that none is a special case. Each takes
    three rows, by Gauss's way of multiplying complex numbers.
    """
    samples = hop + taps - 1
    count = -(-samples // 2)
    waves = np.exp(1j * np.pi * (np.arange(count)[:, None] + 0.5) / count * np.arange(samples))
    frame, kernel, back = waves.conj(), waves[:, :taps], waves[:, :hop] / count
    return (
        np.concatenate([frame.real, frame.imag, frame.real + frame.imag], dtype="f"),
        np.concatenate([kernel.real, kernel.imag, kernel.real + kernel.imag], dtype="f"),
        np.concatenate([back.real + back.imag, back.imag - back.real, -back.imag], dtype="f").T,
    )
