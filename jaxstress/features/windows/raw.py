"""Filtered waveforms as features: the inputs of AttX (Bhatti et al., section IV-B).

The paper z-scores each person's whole recording, as `by_signal` does for a paper's protocol. That
uses later samples, so otherwise waves in a device's own unit are divided by their root mean square
over the trailing span, and EDA and temperature are left to the scaler of the training subjects.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from jaxtyping import Float, Int
from scipy import signal

from jaxstress.dsp.resample import Resampler
from jaxstress.errors import InputError
from jaxstress.features.schema import Feature
from jaxstress.features.sets import FeatureSet, Rows, Windows
from jaxstress.features.table import FeatureTable
from jaxstress.features.transform import Baseline
from jaxstress.features.windows.base import bridged

KINDS = ("ecg", "bvp", "eda", "resp", "temp")
MAX_SAMPLES = 5120
# Seconds before the window. The slowest filter's transient falls to 1e-4 of its size in this time.
SETTLE_S = 50

_ORDER = 2
_BANDS_HZ = {"ecg": (5, 15), "bvp": (0.5, 8), "resp": (0.1, 0.35)}
_PHASIC_HZ = 0.05
# Name, unit and log scale. The scale keeps R peaks and skin responses inside the scaler's limit.
_CHANNELS: dict[str, list[tuple[str, str, float | None]]] = {
    **{kind: [("wave", "rms", 2.0)] for kind in _BANDS_HZ},
    "eda": [("tonic", "µS", 0.1), ("phasic", "µS", 0.005)],
    "temp": [("level", "°C", None)],
}

Spans = Float[np.ndarray, "window sample"]


def samples_of(window_s: float, rate_hz: int) -> int:
    """How many samples one channel of a window has."""
    samples = round(window_s * rate_hz)
    if samples > MAX_SAMPLES:
        raise InputError(
            f"A raw window of {window_s:g} s at {rate_hz} Hz has {samples:,} "
            f"samples, and the limit is {MAX_SAMPLES:,}. Lower --window or --raw-rate."
        )
    return samples


@dataclass(frozen=True, kw_only=True)
class Raw(FeatureSet):
    """A window's samples at `raw_rate`: a channel after another, each oldest first.

    Unless they are `scaled`, waves keep their device's unit, and nothing is on a log scale.
    """

    kinds = KINDS
    window: float = 10.0
    raw_rate: int = 64
    scaled: bool = True

    def features(self, kind: str) -> tuple[Feature, ...]:
        span_s = math.ceil(self.window) + SETTLE_S
        return tuple(
            Feature(f"{name}_{sample}", unit, span_s, log_scale if self.scaled else None)
            for name, unit, log_scale in _CHANNELS[kind]
            for sample in range(samples_of(self.window, self.raw_rate))
        )

    def measure(self, kind: str, windows: Windows, rate_hz: int) -> Rows:
        resampler, samples = (
            Resampler(rate_hz, self.raw_rate),
            samples_of(self.window, self.raw_rate),
        )
        channels = _filtered(kind, windows[..., 0], rate_hz, self.scaled)
        return np.concatenate([_newest(each, resampler, samples) for each in channels], axis=1)


def by_signal(table: FeatureTable, slices: Sequence[Int[np.ndarray, " own"]]) -> FeatureTable:
    """The table with one mean and SD for all samples of a signal, from each person's `slices`.

    EDA is z-scored before its split. Features that are not samples keep their baselines.
    """
    assert table.baselines is not None
    means, sds = map(np.copy, table.baselines)
    for sensor, end in zip(table.sensors, np.cumsum(table.widths), strict=True):
        names = [each.name.rpartition("_") for each in sensor.features]
        if not all(sample.isdigit() for *_, sample in names):
            continue
        columns, channels = slice(end - len(names), end), len({name for name, *_ in names})
        is_first = np.array([name == names[0][0] for name, *_ in names])
        for subject, own in enumerate(slices):
            whole = table.values[own, columns].reshape(len(own), channels, -1).sum(1, dtype=float)
            if len(known := whole[np.isfinite(whole)]):
                means[subject, columns] = known.mean() * is_first
                sds[subject, columns] = known.std() or 1
    return replace(table, baselines=Baseline(means, sds))


def _filtered(kind: str, spans: Spans, rate_hz: int, scaled: bool) -> list[Spans]:
    """EDA and temperature arrive at 4 Hz, so the paper's low-passes would remove nothing."""
    whole = _filled(spans)
    if kind == "temp":
        return [whole]
    if kind == "eda":
        phasic = _butterworth(whole, _PHASIC_HZ, "highpass", rate_hz)
        return [whole - phasic, phasic]
    waves = _butterworth(whole, _BANDS_HZ[kind], "bandpass", rate_hz)
    if not scaled:
        return [waves]
    rms = np.sqrt(np.mean(waves**2, axis=1, keepdims=True, where=~np.isnan(spans)))
    return [waves / np.where(rms > 0, rms, np.nan)]


def _filled(spans: Spans) -> Spans:
    """Gaps are bridged, and the first sample stands for the time before it."""
    whole = spans.copy()
    for row in np.flatnonzero(np.isnan(spans).any(1)):
        known = bridged(spans[row, :, None])[:, 0]
        whole[row] = np.pad(known, (spans.shape[1] - len(known), 0), "edge")
    return whole


def _butterworth(spans: Spans, edges_hz: float | tuple, passes: str, rate_hz: int) -> Spans:
    """Neither filter passes a constant, so taking the first sample away starts it settled."""
    sections = signal.butter(_ORDER, edges_hz, passes, fs=rate_hz, output="sos")
    return signal.sosfilt(sections, spans - spans[:, :1])


def _newest(spans: Spans, resampler: Resampler, samples: int) -> Spans:
    """Each window goes through the resampler as a channel, after a second to fill its taps."""
    seconds = math.ceil(samples / resampler.to_hz) + 1
    tails = spans[:, -round(seconds * resampler.from_hz) :].T
    return resampler.step(resampler.init(len(spans)), tails)[1][-samples:].T
