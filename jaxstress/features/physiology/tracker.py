"""Follows the heart rate through movement: a forward filter over the rates of a pulse's spectrum.

A slice's spectrum says which rates are likely, and the slices before it say which are near. Where
an accelerometer shows movement at a rate, the pulse wave says little of that rate, for or against.
The idea is that of Lee, Chung and Lee (2018) and of BeliefPPG (Bieri et al., 2023).

The belief covers 40 to 220 bpm, drifts by about 8 bpm a slice, and remembers more than any
look-back. The accelerometer must be at the same site (`wrist_acc` for `wrist_bvp`) and among the
chosen sensors. A rate is given while it foretells the spectra better than chance, or the slice has
a clear pulse.
"""

from functools import cache
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxstress.backend.primitives import unfused
from jaxstress.dsp import masked, spectra
from jaxstress.dsp.masked import Masked
from jaxstress.features.physiology import harmonics
from jaxstress.features.schema import SLICE_S

STRIDE = 2
RATES_BPM = (60 * harmonics.RATES_HZ[::STRIDE]).astype(np.float32)
USUAL_BPM, USUAL_SD_BPM = 85.0, 35.0
# From one slice to the next, the rate drifts by about this much, or with a small chance jumps.
DRIFT_BPM, JUMP = 8.0, 1e-4
# Movement counts at a rate where it passes this share of its own peak, and this amplitude. A slow
# swing of the arm disturbs the pulse far more than a quick step does, hence the steep tilt.
LEAST_SHARE, LEAST_G, TILT = 0.07, 0.09, 5
# A rate's likelihood: the least, that of a rate under movement, and the power of the spectrum.
FLOOR, HIDDEN, POWER = 0.085, 0.5, 1.3
# The rate is the belief's mean near its peak. Its evidence is judged against a wider span.
NEAR_BPM, WIDE_BPM = 10.0, 40.0
# The share of the evidence that is kept from one slice to the next.
MEMORY = 0.85
# Noise passes the first in about one slice in a thousand, and falls below the second in a few.
EVIDENCE_TO_START, EVIDENCE_TO_GO_ON = 0.3, 0.0
# Noise has this much of its spectrum at one pulse in about one slice in a hundred.
CLEAR = 0.65
LOBE_HZ = 0.17

Spectrum = Float[Array, " frequency"]


class State(NamedTuple):
    """`evidence` is how well the rate has foretold the spectra. For noise, it is zero or less."""

    belief: Float[Array, " rate"]
    evidence: Float[Array, ""]
    locked: Bool[Array, ""]


class Rate(NamedTuple):
    """`sd_bpm` is the belief's spread around `bpm`, which means nothing unless it is `locked`.

    `clarity` is the share of the slice's spectrum at that pulse.
    """

    bpm: Float[Array, "*slice"]
    sd_bpm: Float[Array, "*slice"]
    clarity: Float[Array, "*slice"]
    locked: Bool[Array, "*slice"]


def init() -> State:
    usual = np.exp(-0.5 * ((RATES_BPM - USUAL_BPM) / USUAL_SD_BPM) ** 2)
    zero = jnp.zeros((), jnp.float32)
    return State(jnp.asarray(usual / usual.sum(), jnp.float32), zero, zero > 0)


def step(
    state: State,
    spectrum: Spectrum,
    quality: Float[Array, ""],
    usable: Bool[Array, ""],
    acceleration: Masked,
) -> tuple[State, Rate]:
    """Takes a slice's shares of power at `harmonics.RATES_HZ`, that of its strongest pulse, and
    the `[sample, axis]` of an accelerometer in g.
    """
    expected = jnp.matmul(state.belief, _drift(), precision=lax.Precision.HIGHEST) + 1e-12
    clear = unfused(_clear(acceleration))
    likelihood = unfused(jnp.where(usable, _likelihood(spectrum[::STRIDE], clear), 1.0))
    foretold = (expected * likelihood).sum()
    is_plain = (quality >= CLEAR) & (clear.min() > 0.5)
    # A clear pulse without movement is believed wherever it lies.
    belief = (
        jnp.where(is_plain, jnp.asarray(_drift())[spectrum[::STRIDE].argmax()], expected)
        * likelihood
    )
    belief = unfused(belief / belief.sum())
    distance_bpm = jnp.abs(jnp.asarray(RATES_BPM)[belief.argmax()] - RATES_BPM)
    near, by_chance = distance_bpm <= NEAR_BPM, masked.mean(likelihood, distance_bpm <= WIDE_BPM)
    evidence = MEMORY * state.evidence + (1 - MEMORY) * jnp.log(foretold / by_chance)
    bpm = masked.total(belief * RATES_BPM, near) / masked.total(belief, near)
    sd_bpm = masked.root((belief * (RATES_BPM - bpm) ** 2).sum())
    clarity, least = share_of(bpm / 60, spectrum), (EVIDENCE_TO_GO_ON, EVIDENCE_TO_START)
    locked = usable & ((clarity >= CLEAR) | (evidence > jnp.where(state.locked, *least)))
    return State(belief, evidence, locked), Rate(bpm, sd_bpm, clarity, locked)


def share_of(pulse_hz: Float[Array, ""], spectrum: Spectrum) -> Float[Array, ""]:
    """The share of the spectrum at a pulse and its second harmonic."""
    rates_hz = harmonics.RATES_HZ.astype(np.float32)
    distance_hz = jnp.minimum(abs(rates_hz - pulse_hz), abs(rates_hz - 2 * pulse_hz))
    return masked.total(spectrum, distance_hz <= LOBE_HZ)


def _clear(acceleration: Masked) -> Float[Array, " rate"]:
    """From 1 at a rate without movement, down to 0."""
    pairs = acceleration.value.T.reshape(3, -1, 2).mean(2)
    valid = acceleration.valid.reshape(-1, 2).all(1)
    power = spectra.power_at(pairs, valid, len(valid) / SLICE_S, RATES_BPM / 60).sum(0)
    tilt = (100 / RATES_BPM) ** TILT
    power = unfused(power * tilt)
    return (1 + power / (LEAST_SHARE * power.max() + LEAST_G**2 * np.minimum(tilt, 1))) ** -2


def _likelihood(power: Float[Array, " rate"], clear: Float[Array, " rate"]) -> Array:
    relative = unfused(masked.ratio(power, (power * clear).mean())) + 1e-6
    return FLOOR + (relative * clear + HIDDEN * (1 - clear) * relative**0.18) ** POWER


@cache
def _drift() -> Float[np.ndarray, "rate rate"]:
    """The chance of each rate, given the one a slice before."""
    distance = abs(RATES_BPM[:, None] - RATES_BPM) / DRIFT_BPM
    near = np.exp(-0.5 * distance**2) + 0.03 * np.exp(-distance / 2)
    return ((1 - JUMP) * near / near.sum(1, keepdims=True) + JUMP / len(near)).astype(np.float32)
