"""A simulated person's physiology over a session, apart from any device that records it.

The figures are plausible for adults at a desk, and are not fitted to any dataset.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from jaxtyping import Float
from scipy.signal import butter, lfilter, sosfilt

from jaxstress.data.recording import Stretch

BODY_RATE_HZ = 4.0

Trace = Float[np.ndarray, " tick"]

_AROUSAL_OF_LABEL = {"stress": 1.0, "amusement": 0.25}
_RESTLESSNESS_OF_LABEL = {"stress": 0.4, "amusement": 0.5}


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

    def times_s(self, rate_hz: float) -> Float[np.ndarray, " sample"]:
        return np.arange(round(self.duration_s * rate_hz)) / rate_hz

    def resample(self, trace: Trace, rate_hz: float) -> Float[np.ndarray, " sample"]:
        return np.interp(self.times_s(rate_hz), self.times_s(BODY_RATE_HZ), trace)

    def shake(
        self, rng: np.random.Generator, band_hz: tuple[float, float], rate_hz: float
    ) -> Float[np.ndarray, " sample"]:
        """Noise in a band, as strong as the movement."""
        movement = self.resample(self.movement, rate_hz)
        band = butter(2, band_hz, "bandpass", fs=rate_hz, output="sos")
        noise = sosfilt(band, rng.normal(size=len(movement)))
        return movement * noise / noise.std()


def simulate_body(
    rng: np.random.Generator, stretches: Sequence[Stretch], duration_s: float, reactivity: float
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
    rng: np.random.Generator, times_s: Trace, arousal: Trace, breath: Trace, movement: Trace
) -> Float[np.ndarray, " beat"]:
    """Beat times: one wherever the integral of the heart rate passes a whole number."""
    level_bpm = rng.normal(70, 5) + rng.uniform(15, 26) * arousal + 5 * _lag(movement, 8)
    # Stress withdraws the vagal tone that lets breathing swing the heart rate.
    swing_bpm = rng.uniform(2.5, 5) * np.exp(-0.7 * arousal) * breath
    rate_bpm = np.clip(level_bpm + swing_bpm + 2 * _draw_drift(rng, times_s, 6), 42, 170)
    beats_so_far = np.cumsum(rate_bpm / 60) / BODY_RATE_HZ
    return np.interp(np.arange(1, beats_so_far[-1]), beats_so_far, times_s)


def _draw_conductance_us(rng: np.random.Generator, times_s: Trace, arousal: Trace) -> Trace:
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


def _draw_movement(rng: np.random.Generator, restlessness: Trace) -> Trace:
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


def _draw_drift(rng: np.random.Generator, times_s: Trace, time_constant_s: float) -> Trace:
    """Ornstein-Uhlenbeck noise of unit variance."""
    keep = np.exp(-1 / (time_constant_s * BODY_RATE_HZ))
    shocks = rng.normal(size=len(times_s))
    shocks[1:] *= np.sqrt(1 - keep**2)
    return lfilter([1], [1, -keep], shocks)
