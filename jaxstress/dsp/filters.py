"""Causal filters that stay accurate in float32, as pure `init`/`step` pairs.

A filter H is run as `H(1) x + G(dx)`: its gain at 0 Hz times the sample, plus a filter G of the
differences between samples, with `G(z) = (H(z) - H(1)) / (1 - 1/z)`. A constant offset then costs
no precision, a state of zeros is the steady state of whichever sample comes first, and dropping
the difference across a gap keeps the jump there from ringing.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import chex
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Complex, Float
from scipy import signal

Samples = Float[Array, " sample"]
Valid = Bool[Array, " sample"]
Blocks = Float[Array, "block sample"]
Modes = Complex[np.ndarray, " mode"]

_BLOCK = 64
_EXACT = lax.Precision.HIGHEST


class Filter(NamedTuple):
    """A causal filter of one channel, in float32. `jax.vmap` takes it over several.

    Attributes:
        init: `init()` gives the state before the first sample.
        step: `step(state, samples, valid=None)` takes `[sample]` in chunks of any length, and gives
            the new state and the output. Samples that are not `valid`, by default those that are
            not finite, are a gap: their output is zero, and the filter resumes without ringing.

    Example:
        >>> smooth = butterworth(2, rate_hz=4, high_hz=0.5)
        >>> state, first = smooth.step(smooth.init(), jnp.array([2.0, 2.0]))
        >>> smooth.step(state, jnp.array([2.0, jnp.nan, 7.0]))[1].tolist()
        [2.0, 0.0, 7.0]
    """

    init: Callable[[], Any]
    step: Callable[..., tuple[Any, Samples]]

    def apply(self, samples: Float[Array, "*batch sample"]) -> Float[Array, "*batch sample"]:
        """Whole signals along the last axis, each from a new state."""
        fresh = jnp.vectorize(lambda one: self.step(self.init(), one)[1], signature="(n)->(n)")
        return fresh(samples)


class FilterState(NamedTuple):
    last_sample: Float[Array, ""]
    last_valid: Bool[Array, ""]
    memory: Array


def chain(*stages: Filter) -> Filter:
    """A filter of the `stages` one after another. With none, the signal passes unchanged.

    Args:
        *stages: Filters of signals `[*batch, sample]`, all at one rate.

    Example:
        >>> both = chain(savitzky_golay(5, 2), butterworth(2, rate_hz=4, low_hz=0.1))
        >>> both.apply(jnp.ones((3, 100))).shape
        (3, 100)
    """

    def step(states: tuple, samples: Samples, valid: Valid) -> tuple[tuple, Samples]:
        advanced = []
        for stage, state in zip(stages, states, strict=True):
            state, samples = stage.step(state, samples, valid)
            advanced.append(state)
        return tuple(advanced), samples

    return _make_filter(lambda: tuple(stage.init() for stage in stages), step)


def butterworth(
    order: int, rate_hz: float, *, low_hz: float | None = None, high_hz: float | None = None
) -> Filter:
    """A Butterworth low-pass, high-pass or band-pass filter.

    Args:
        order: Of each edge, as in `scipy.signal.butter`.
        rate_hz: The signal's rate.
        low_hz: The lowest frequency to keep, if any.
        high_hz: The highest. It is left out if it is at or above Nyquist.

    Example:
        >>> pulse = butterworth(3, rate_hz=64, low_hz=0.7, high_hz=3.7)
        >>> wave = 500 + jnp.sin(2 * jnp.pi * 1.5 * jnp.arange(640) / 64)
        >>> round(float(pulse.apply(wave)[-64:].max()), 1)
        1.0
    """
    if high_hz is not None and high_hz >= rate_hz / 2:
        high_hz = None
    if low_hz is None and high_hz is None:
        return chain()
    band = "lowpass" if low_hz is None else "highpass" if high_hz is None else "bandpass"
    edges_hz = np.squeeze([edge for edge in (low_hz, high_hz) if edge is not None])
    zeros, poles, gain = signal.butter(order, edges_hz, band, fs=rate_hz, output="zpk")
    return _make_recursive(zeros, poles, gain, dc_gain=float(low_hz is None))


def fir_lowpass(length: int, rate_hz: float, *, high_hz: float) -> Filter:
    """A low-pass filter: a Hamming-windowed sinc.

    Args:
        length: The number of taps. The output is delayed by half of them.
        rate_hz: Of the signals, which are `[*batch, sample]`.
        high_hz: The cut-off. At or above Nyquist, the signal passes unchanged.

    Example:
        >>> fir_lowpass(64, rate_hz=32, high_hz=0.4).apply(jnp.ones((3, 100))).shape
        (3, 100)
    """
    if high_hz >= rate_hz / 2:
        return chain()
    return _make_finite(signal.firwin(length, high_hz, fs=rate_hz))


def savitzky_golay(length: int, order: int) -> Filter:
    """A smoother that fits polynomials to signals `[*batch, sample]`.

    Args:
        length: How many samples each fit takes. The output is delayed by half of them.
        order: Of the polynomials.

    Example:
        >>> round(float(savitzky_golay(5, 2).apply(jnp.arange(10.0))[-1]))
        7
    """
    return _make_finite(signal.savgol_coeffs(length, order))


def _make_filter(init: Callable[[], Any], step: Callable[..., tuple[Any, Samples]]) -> Filter:
    def checked(state: Any, samples: Samples, valid: Valid | None = None) -> tuple[Any, Samples]:
        samples = jnp.asarray(samples, jnp.float32)
        valid = jnp.isfinite(samples) if valid is None else valid
        chex.assert_rank(samples, 1)
        chex.assert_equal_shape([samples, valid])
        if not len(samples):
            return state, samples
        return step(state, jnp.where(valid, samples, 0.0), valid)

    return Filter(init, checked)


def _filter_differences(
    dc_gain: float, memory: np.ndarray, respond: Callable[[Array, Samples], tuple[Array, Samples]]
) -> Filter:
    def step(state: FilterState, samples: Samples, valid: Valid) -> tuple[FilterState, Samples]:
        joined = valid & jnp.append(state.last_valid, valid[:-1])
        differences = jnp.where(joined, samples - jnp.append(state.last_sample, samples[:-1]), 0.0)
        memory, response = respond(state.memory, differences)
        output = jnp.where(valid, dc_gain * samples + response, 0.0)
        return FilterState(samples[-1], valid[-1], memory), output

    initial = FilterState(np.zeros((), np.float32), np.zeros((), bool), memory)  # type: ignore[arg-type]
    return _make_filter(lambda: initial, step)


def _make_finite(taps: Float[np.ndarray, " tap"]) -> Filter:
    kernel = (np.cumsum(taps) - taps.sum()).astype(np.float32)

    def respond(past: Samples, differences: Samples) -> tuple[Samples, Samples]:
        padded = jnp.concatenate([past, differences])
        return padded[len(differences) :], jnp.convolve(padded, kernel, "valid", precision=_EXACT)

    return _filter_differences(float(taps.sum()), np.zeros(len(taps) - 1, np.float32), respond)


def _make_recursive(zeros: np.ndarray, poles: np.ndarray, gain: float, dc_gain: float) -> Filter:
    """Make a filter whose G is a sum of first-order complex modes, designed in float64.

    Second-order sections lose poles near 1 to rounding: by half the output, for 0.1-0.35 Hz at
    700 Hz. Here only powers of the poles are rounded.
    """
    poles = poles.astype(complex)
    # H(z) = gain + sum(residue / (z - pole)), which also holds for a pole at zero.
    residues = np.array(
        [gain * np.prod(p - zeros) / np.prod(p - np.delete(poles, i)) for i, p in enumerate(poles)]
    )
    weights = residues / (poles - 1)
    # Of each conjugate pair, one mode is enough.
    kept = poles.imag > -1e-12
    weights, poles = (weights * np.where(poles.imag > 1e-12, 2, 1))[kept], poles[kept]

    def respond(modes: Array, differences: Samples) -> tuple[Array, Samples]:
        whole = len(differences) // _BLOCK * _BLOCK
        outputs = []
        for blocks in (differences[:whole].reshape(-1, _BLOCK), differences[None, whole:]):
            if blocks.size:
                modes, output = _run_blocks(poles, weights, modes, blocks)
                outputs.append(output.ravel())
        return modes, jnp.concatenate(outputs)

    return _filter_differences(dc_gain, np.zeros(len(poles), np.complex64), respond)


def _run_blocks(poles: Modes, weights: Modes, modes: Array, blocks: Blocks) -> tuple[Array, Blocks]:
    """Filter by matrix products within each block, and a recurrence from block to block."""
    size = blocks.shape[1]
    powers = poles ** np.arange(size + 1)[:, None]
    lag = np.arange(size) - np.arange(size)[:, None]
    within = np.triu((powers @ weights).real[np.abs(lag)])
    into_modes, from_modes = powers[size - 1 :: -1], (powers[1:] * weights).T
    # The change, not the factor: a factor close to 1 would be rounded too coarsely.
    change = (powers[size] - 1).astype(np.complex64)

    def advance(modes: Array, drive: Array) -> tuple[Array, Array]:
        return modes + (change * modes + drive), modes

    drives = _multiply(blocks, np.hstack([into_modes.real, into_modes.imag]))
    modes, starts = lax.scan(advance, modes, lax.complex(*jnp.split(drives, 2, axis=1)))
    carried = _multiply(
        jnp.hstack([starts.real, starts.imag]), np.vstack([from_modes.real, -from_modes.imag])
    )
    return modes, _multiply(blocks, within) + carried


def _multiply(rows: Array, matrix: np.ndarray) -> Array:
    # Entries far below float32's precision would only breed denormal numbers, which are slow.
    matrix = np.where(np.abs(matrix) < 1e-20, 0.0, matrix)
    return jnp.matmul(rows, matrix.astype(np.float32), precision=_EXACT)
