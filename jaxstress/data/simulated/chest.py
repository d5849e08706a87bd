"""What a chest strap like WESAD's would record from a simulated body."""

import numpy as np
from jaxtyping import Float
from scipy.signal import butter, sosfilt

from jaxstress.data.recording import Signal
from jaxstress.data.simulated.body import Body, Trace
from jaxstress.data.simulated.wrist import Samples

CHEST_RATE_HZ = 700.0

# Each wave's delay after the R peak and its width, in seconds, and its height beside R's.
_P_AND_QRS_WAVES = (
    (-0.16, 0.022, 0.12),
    (-0.028, 0.008, -0.12),
    (0.0, 0.010, 1.0),
    (0.030, 0.009, -0.25),
)
_T_DELAY_AT_60_BPM_S = 0.28
_T_WIDTH_S = 0.045
# Trunk movement is slow, so it is made at this rate and interpolated.
_SWAY_RATE_HZ = 20.0


def record_chest(rng: np.random.Generator, body: Body) -> dict[str, Signal]:
    senses = {
        "acc": _sense_acc_g,
        "ecg": _sense_ecg_mv,
        "eda": _sense_eda_us,
        "emg": _sense_emg_mv,
        "resp": _sense_resp_percent,
        "temp": _sense_temp_c,
    }
    return {
        f"chest_{kind}": Signal(kind, sense(rng, body).astype(np.float32), CHEST_RATE_HZ)
        for kind, sense in senses.items()
    }


def _sense_ecg_mv(rng: np.random.Generator, body: Body) -> Samples:
    """Gaussian P, Q, R, S and T waves. Breathing scales them and moves the baseline."""
    offsets = np.arange(round(-0.3 * CHEST_RATE_HZ), round(0.6 * CHEST_RATE_HZ))
    samples = np.round(body.beats_s * CHEST_RATE_HZ).astype(int)[:, None] + offsets
    since_s = samples / CHEST_RATE_HZ - body.beats_s[:, None]
    # The T wave comes earlier at a higher heart rate, by Bazett's square root.
    t_delay_s = _T_DELAY_AT_60_BPM_S * np.sqrt(np.gradient(body.beats_s))[:, None]
    waves = (*_P_AND_QRS_WAVES, (t_delay_s, _T_WIDTH_S, rng.uniform(0.2, 0.35)))
    shapes = np.zeros(samples.shape)
    for delay_s, width_s, height in waves:
        shapes += height * np.exp(-0.5 * np.minimum(((since_s - delay_s) / width_s) ** 2, 100))
    breath = _upsample(body, body.breath)
    inside = (samples >= 0) & (samples < len(breath))
    beats = np.bincount(samples[inside], shapes[inside], len(breath))
    artefact = 0.04 * breath + 0.1 * _draw_sway(rng, body) + _draw_noise(rng, body, 0.01)
    return rng.uniform(0.7, 1.3) * (1 - 0.1 * breath) * beats + artefact


def _sense_resp_percent(rng: np.random.Generator, body: Body) -> Samples:
    """The stretch of the band. Breaths deepen under stress."""
    stretch = _upsample(body, body.breath * np.exp(0.2 * body.arousal))
    return rng.uniform(2, 5) * (stretch + 0.2 * _draw_sway(rng, body)) + _draw_noise(
        rng, body, 0.02
    )


def _sense_emg_mv(rng: np.random.Generator, body: Body) -> Samples:
    """The trapezius: noise in the band of muscle activity, which tension and movement raise."""
    tension = np.exp(rng.uniform(0.1, 0.5) * body.arousal) + 2 * body.movement
    band = butter(2, (20, 200), "bandpass", fs=CHEST_RATE_HZ, output="sos")
    activity = sosfilt(band, _draw_noise(rng, body, rng.lognormal(-4.4, 0.3)))
    return _upsample(body, tension) * activity


def _sense_eda_us(rng: np.random.Generator, body: Body) -> Samples:
    """The trunk's skin conductance, which has its own level and responds less than the wrist's."""
    conductance_us = rng.lognormal(1.2, 0.4) * np.sqrt(body.conductance_us)
    return _upsample(body, conductance_us) + _draw_noise(rng, body, 0.005)


def _sense_temp_c(rng: np.random.Generator, body: Body) -> Samples:
    temp_c = rng.normal(34.3, 0.6) + 0.3 * (body.skin_temp_c - body.skin_temp_c[0])
    return _upsample(body, temp_c) + _draw_noise(rng, body, 0.02)


def _sense_acc_g(rng: np.random.Generator, body: Body) -> Float[np.ndarray, "sample 3"]:
    """Gravity along an upright trunk, which tilts with each breath, and its movement."""
    pitch = rng.normal(-0.2, 0.15) + 0.01 * body.breath
    gravity = (np.cos(pitch), np.zeros_like(pitch), np.sin(pitch))
    axes = [
        _upsample(body, axis) + 0.04 * _draw_sway(rng, body) + _draw_noise(rng, body, 0.004)
        for axis in gravity
    ]
    return np.stack(axes, axis=1, dtype=np.float32)


def _upsample(body: Body, trace: Trace) -> Samples:
    return body.resample(trace, CHEST_RATE_HZ)


def _draw_noise(rng: np.random.Generator, body: Body, sd: float) -> Samples:
    return sd * rng.standard_normal(round(body.duration_s * CHEST_RATE_HZ), np.float32)


def _draw_sway(rng: np.random.Generator, body: Body) -> Samples:
    """Slow noise, as strong as the movement."""
    sway = body.shake(rng, (0.3, 2), _SWAY_RATE_HZ)
    return np.interp(body.times_s(CHEST_RATE_HZ), body.times_s(_SWAY_RATE_HZ), sway)
