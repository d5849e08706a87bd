"""What an Empatica E4 would record from a simulated body, noise and motion artefacts included."""

import numpy as np
from jaxtyping import Float
from scipy.signal import butter, sosfilt

from jaxstress.data.devices.e4 import COUNTS_PER_UNIT, RATES_HZ
from jaxstress.data.recording import Signal
from jaxstress.data.simulated.body import Body

Samples = Float[np.ndarray, " sample"]

_PULSE_TRANSIT_S = 0.2
# The band of arm movement is also the pulse's.
_ARM_BAND_HZ = (0.5, 4)


def record_wrist(rng: np.random.Generator, body: Body) -> dict[str, Signal]:
    senses = {"acc": _sense_acc_g, "bvp": _sense_bvp, "eda": _sense_eda_us, "temp": _sense_temp_c}
    return {
        f"wrist_{kind}": Signal(kind, senses[kind](rng, body, rate_hz), rate_hz)
        for kind, rate_hz in RATES_HZ.items()
    }


def _sense_bvp(rng: np.random.Generator, body: Body, rate_hz: float) -> Samples:
    """The pulse wave. Each beat is a systolic wave and a smaller reflected one."""
    times_s = body.times_s(rate_hz)
    onsets_s = np.concatenate([[-1.0], body.beats_s + _PULSE_TRANSIT_S])
    since_s = times_s - onsets_s[np.searchsorted(onsets_s, times_s, side="right") - 1]
    systolic = np.exp(-0.5 * ((since_s - 0.17) / 0.065) ** 2)
    reflected = rng.uniform(0.25, 0.45) * np.exp(-0.5 * ((since_s - 0.38) / 0.11) ** 2)
    # Vessels narrow under stress, and fill a little with each breath.
    height = body.resample(np.exp(-0.25 * body.arousal) * (1 + 0.08 * body.breath), rate_hz)
    pulse = height * (systolic + reflected)
    artefact = 0.8 * body.shake(rng, _ARM_BAND_HZ, rate_hz)
    light = pulse - pulse.mean() + artefact + rng.normal(0, 0.015, len(times_s))
    # The wristband reports a band-passed signal in units of its own.
    passband = butter(1, (0.4, 10), "bandpass", fs=rate_hz, output="sos")
    return rng.lognormal(4.4, 0.4) * sosfilt(passband, light)


def _sense_eda_us(rng: np.random.Generator, body: Body, rate_hz: float) -> Samples:
    conductance_us = body.resample(body.conductance_us, rate_hz)
    contact = rng.normal(1, 0.012 * body.resample(body.movement, rate_hz))
    return conductance_us * contact + rng.normal(0, 0.0015, len(conductance_us))


def _sense_temp_c(rng: np.random.Generator, body: Body, rate_hz: float) -> Samples:
    temp_c = body.resample(body.skin_temp_c, rate_hz)
    return _quantise(temp_c + rng.normal(0, 0.01, len(temp_c)), 0.02)


def _sense_acc_g(
    rng: np.random.Generator, body: Body, rate_hz: float
) -> Float[np.ndarray, "sample 3"]:
    """Gravity, whose direction changes only while the arm moves, and the movement itself."""
    movement = body.resample(body.movement, rate_hz)[:, None]
    turns = 0.25 / np.sqrt(rate_hz) * movement * rng.normal(size=(len(movement), 2))
    wander = np.sin(np.cumsum(turns, axis=0))
    pitch, roll = (rng.normal(0, 0.3, 2) + 0.9 * wander).T
    gravity = np.stack([np.sin(pitch), np.cos(pitch) * np.sin(roll), np.cos(pitch) * np.cos(roll)])
    motion = 0.2 * np.stack([body.shake(rng, _ARM_BAND_HZ, rate_hz) for _ in range(3)])
    acc_g = gravity + motion + rng.normal(0, 0.006, gravity.shape)
    return _quantise(np.clip(acc_g.T, -2, 2), 1 / COUNTS_PER_UNIT["acc"])


def _quantise(values: np.ndarray, step: float) -> np.ndarray:
    return np.round(values / step) * step
