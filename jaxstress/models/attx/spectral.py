"""A convolution as products of short spectra, in which every step is a real matrix product.

The signal is cut into overlapping frames (overlap-save). With frames of twice the kernel's length,
the transforms are small matrices, which many channels and filters share.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxstress.backend.primitives import unfused


def spectral(
    waves: Float[Array, "batch time channel"],
    kernel: Float[Array, "tap channel filter"],
    stride: int,
) -> Float[Array, "batch step filter"]:
    """The zero-padded convolution. A stride's phases become channels, so the rest has no stride."""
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

    of_frame, of_kernel, back = _transforms(hop, taps)
    rows = len(of_frame)
    spectra = unfused(of_frame @ cut.reshape(len(cut), -1)).reshape(rows, frames * batch, -1)
    gains = unfused(of_kernel @ kernel.reshape(taps, -1)).reshape(rows, -1, filters)
    filtered = unfused(back @ unfused(spectra @ gains).reshape(rows, -1))
    in_order = filtered.reshape(hop, frames, batch, filters).transpose(2, 1, 0, 3)
    return in_order.reshape(batch, -1, filters)[:, :outputs]


def _transforms(
    hop: int, taps: int
) -> tuple[
    Float[np.ndarray, "row sample"], Float[np.ndarray, "row tap"], Float[np.ndarray, "step row"]
]:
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
