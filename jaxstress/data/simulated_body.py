"""A simulated person's physiology over a session, and what a wristband and a strap record of it.

The figures are plausible for adults at a desk, and are not fitted to any dataset.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from jaxtyping import Float
from numpy.random import Generator
from scipy.signal import butter, lfilter, sosfilt

from jaxstress.data.devices.e4 import COUNTS_PER_UNIT, RATES_HZ
from jaxstress.data.recording import Signal, Stretch

BODY_RATE_HZ = 4.0

Trace = Float[np.ndarray, " tick"]
Samples = Float[np.ndarray, " sample"]
Axes = Float[np.ndarray, "sample 3"]

_AROUSAL_OF_LABEL = {"stress": 1.0, "amusement": 0.25}
_RESTLESSNESS_OF_LABEL = {"stress": 0.4, "amusement": 0.5}

_PULSE_TRANSIT_S = 0.2
# The band of arm movement is also the pulse's.
_ARM_BAND_HZ = (0.5, 4)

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


@dataclass(frozen=True, eq=False)
class Body:
    """What any sensor on this person would see. Traces tick at `BODY_RATE_HZ`."""

    duration_s: float
    arousal: Trace
    """About 0 at rest and 1 under stress, for a typical responder."""
    beats_s: Float[np.ndarray, " beat"]
    breath: Trace
    """From -1, breathed out, to 1, breathed in."""
    conductance_us: Trace
    skin_temp_c: Trace
    movement: Trace
    """0 when still, about 1 while gesturing."""

    def times_s(self, rate_hz: float) -> Samples:
        return np.arange(round(self.duration_s * rate_hz)) / rate_hz

    def resample(self, trace: Trace, rate_hz: float) -> Samples:
        return np.interp(self.times_s(rate_hz), self.times_s(BODY_RATE_HZ), trace)

    def shake(self, rng: Generator, band_hz: tuple[float, float], rate_hz: float) -> Samples:
        """Noise in a band, as strong as the movement."""
        movement = self.resample(self.movement, rate_hz)
        band = butter(2, band_hz, "bandpass", fs=rate_hz, output="sos")
        noise = sosfilt(band, rng.normal(size=len(movement)))
        return movement * noise / noise.std()


def simulate_body(
    rng: Generator, stretches: Sequence[Stretch], duration_s: float, reactivity: float
) -> Body:
    """The body of one person during `stretches`. `reactivity` scales responses; 1 is typical."""
    times_s = np.arange(round(duration_s * BODY_RATE_HZ)) / BODY_RATE_HZ
    delay_s = rng.uniform(5, 20)
    demand = _trace_labels(_AROUSAL_OF_LABEL, stretches, times_s - delay_s)
    # Arousal also wanders for reasons that no label records, which keeps the classes overlapping.
    arousal = reactivity * _lag(demand, rng.uniform(12, 30)) + 0.15 * _draw_drift(rng, times_s, 60)
    movement = _draw_movement(rng, _trace_labels(_RESTLESSNESS_OF_LABEL, stretches, times_s))
    breaths_per_min = rng.uniform(12, 17) + 3 * arousal + 1.5 * _draw_drift(rng, times_s, 20)
    breath = np.sin(2 * np.pi * np.cumsum(breaths_per_min / 60) / BODY_RATE_HZ)
    cooling_c = rng.uniform(0.2, 0.9) * _lag(arousal, 90)
    return Body(
        duration_s=duration_s,
        arousal=arousal,
        beats_s=_draw_beats_s(rng, times_s, arousal, breath, movement),
        breath=breath,
        conductance_us=_draw_conductance_us(rng, times_s, arousal),
        skin_temp_c=rng.normal(33, 1) - cooling_c + 0.3 * _lag(_draw_drift(rng, times_s, 400), 30),
        movement=movement,
    )


def _draw_beats_s(
    rng: Generator, times_s: Trace, arousal: Trace, breath: Trace, movement: Trace
) -> Float[np.ndarray, " beat"]:
    """Beat times: one wherever the integral of the heart rate passes a whole number."""
    level_bpm = rng.normal(70, 5) + rng.uniform(15, 26) * arousal + 5 * _lag(movement, 8)
    # Stress withdraws the vagal tone that lets breathing swing the heart rate.
    swing_bpm = rng.uniform(2.5, 5) * np.exp(-0.7 * arousal) * breath
    rate_bpm = np.clip(level_bpm + swing_bpm + 2 * _draw_drift(rng, times_s, 6), 42, 170)
    beats_so_far = np.cumsum(rate_bpm / 60) / BODY_RATE_HZ
    return np.interp(np.arange(1, beats_so_far[-1]), beats_so_far, times_s)


def _draw_conductance_us(rng: Generator, times_s: Trace, arousal: Trace) -> Trace:
    """A slow tonic level, and responses that rise in about 2 s and fade over about 10."""
    rest_us = rng.lognormal(0.3, 0.6)
    gain = rng.uniform(0.7, 1.3)
    tonic = np.exp(0.5 * gain * _lag(arousal, 30) + 0.1 * _lag(_draw_drift(rng, times_s, 300), 20))
    responses_per_min = rng.uniform(1, 2.5) + 8 * gain * np.maximum(arousal, 0)
    onsets = rng.random(len(times_s)) < responses_per_min / 60 / BODY_RATE_HZ
    amplitudes = onsets * rng.lognormal(-2.8, 0.6, len(times_s))
    since_onset_s = np.arange(0, 40, 1 / BODY_RATE_HZ)
    shape = np.exp(-since_onset_s / rng.uniform(3, 5)) - np.exp(-since_onset_s / 0.75)
    phasic = np.convolve(amplitudes, shape / shape.max())[: len(times_s)]
    return rest_us * (tonic + phasic)


def _draw_movement(rng: Generator, restlessness: Trace) -> Trace:
    """How much the person moves, in bouts of a few seconds each."""
    bouts_per_min = rng.uniform(0.5, 1.5) * (1 + restlessness)
    movement = np.zeros(len(restlessness))
    for start in np.flatnonzero(rng.random(len(movement)) < bouts_per_min / 60 / BODY_RATE_HZ):
        movement[start : start + round(rng.uniform(1, 6) * BODY_RATE_HZ)] = rng.uniform(0.3, 1.3)
    return _lag(movement, 0.4)


def _trace_labels(levels: dict[str, float], stretches: Sequence[Stretch], times_s: Trace) -> Trace:
    trace = np.zeros(len(times_s))
    for stretch in stretches:
        during = (stretch.start_s <= times_s) & (times_s < stretch.end_s)
        trace[during] = levels.get(stretch.label, 0.0)
    return trace


def _lag(trace: Trace, time_constant_s: float) -> Trace:
    """A first-order lag that starts settled."""
    keep = np.exp(-1 / (time_constant_s * BODY_RATE_HZ))
    return trace[0] + lfilter([1 - keep], [1, -keep], trace - trace[0])


def _draw_drift(rng: Generator, times_s: Trace, time_constant_s: float) -> Trace:
    """Ornstein-Uhlenbeck noise of unit variance."""
    keep = np.exp(-1 / (time_constant_s * BODY_RATE_HZ))
    shocks = rng.normal(size=len(times_s))
    shocks[1:] *= np.sqrt(1 - keep**2)
    return lfilter([1], [1, -keep], shocks)


def record_wrist(rng: Generator, body: Body) -> dict[str, Signal]:
    """What an Empatica E4 would record, noise and motion artefacts included."""
    sensed = {
        "acc": _sense_wrist_acc_g(rng, body, RATES_HZ["acc"]),
        "bvp": _sense_bvp(rng, body, RATES_HZ["bvp"]),
        "eda": _sense_wrist_eda_us(rng, body, RATES_HZ["eda"]),
        "temp": _sense_wrist_temp_c(rng, body, RATES_HZ["temp"]),
    }
    return {f"wrist_{kind}": Signal(kind, each, RATES_HZ[kind]) for kind, each in sensed.items()}


def _sense_bvp(rng: Generator, body: Body, rate_hz: float) -> Samples:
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


def _sense_wrist_eda_us(rng: Generator, body: Body, rate_hz: float) -> Samples:
    conductance_us = body.resample(body.conductance_us, rate_hz)
    contact = rng.normal(1, 0.012 * body.resample(body.movement, rate_hz))
    return conductance_us * contact + rng.normal(0, 0.0015, len(conductance_us))


def _sense_wrist_temp_c(rng: Generator, body: Body, rate_hz: float) -> Samples:
    temp_c = body.resample(body.skin_temp_c, rate_hz)
    return _quantise(temp_c + rng.normal(0, 0.01, len(temp_c)), 0.02)


def _sense_wrist_acc_g(rng: Generator, body: Body, rate_hz: float) -> Axes:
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


def record_chest(rng: Generator, body: Body) -> dict[str, Signal]:
    """What a chest strap like WESAD's would record."""
    senses = {
        "acc": _sense_chest_acc_g,
        "ecg": _sense_ecg_mv,
        "eda": _sense_chest_eda_us,
        "emg": _sense_emg_mv,
        "resp": _sense_resp_percent,
        "temp": _sense_chest_temp_c,
    }
    return {
        f"chest_{kind}": Signal(kind, sense(rng, body).astype(np.float32), CHEST_RATE_HZ)
        for kind, sense in senses.items()
    }


def _sense_ecg_mv(rng: Generator, body: Body) -> Samples:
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


def _sense_resp_percent(rng: Generator, body: Body) -> Samples:
    """The stretch of the band. Breaths deepen under stress."""
    stretch = _upsample(body, body.breath * np.exp(0.2 * body.arousal))
    band = rng.uniform(2, 5) * (stretch + 0.2 * _draw_sway(rng, body))
    return band + _draw_noise(rng, body, 0.02)


def _sense_emg_mv(rng: Generator, body: Body) -> Samples:
    """The trapezius: noise in the band of muscle activity, which tension and movement raise."""
    tension = np.exp(rng.uniform(0.1, 0.5) * body.arousal) + 2 * body.movement
    band = butter(2, (20, 200), "bandpass", fs=CHEST_RATE_HZ, output="sos")
    activity = sosfilt(band, _draw_noise(rng, body, rng.lognormal(-4.4, 0.3)))
    return _upsample(body, tension) * activity


def _sense_chest_eda_us(rng: Generator, body: Body) -> Samples:
    """The trunk's skin conductance, which has its own level and responds less than the wrist's."""
    conductance_us = rng.lognormal(1.2, 0.4) * np.sqrt(body.conductance_us)
    return _upsample(body, conductance_us) + _draw_noise(rng, body, 0.005)


def _sense_chest_temp_c(rng: Generator, body: Body) -> Samples:
    temp_c = rng.normal(34.3, 0.6) + 0.3 * (body.skin_temp_c - body.skin_temp_c[0])
    return _upsample(body, temp_c) + _draw_noise(rng, body, 0.02)


def _sense_chest_acc_g(rng: Generator, body: Body) -> Axes:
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


def _draw_noise(rng: Generator, body: Body, sd: float) -> Samples:
    return sd * rng.standard_normal(round(body.duration_s * CHEST_RATE_HZ), np.float32)


def _draw_sway(rng: Generator, body: Body) -> Samples:
    """Slow noise, as strong as the movement."""
    sway = body.shake(rng, (0.3, 2), _SWAY_RATE_HZ)
    return np.interp(body.times_s(CHEST_RATE_HZ), body.times_s(_SWAY_RATE_HZ), sway)
