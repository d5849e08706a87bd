"""Windows of filtered waveforms, in JAX: the inputs of AttX (Bhatti et al., section IV-B).

The paper z-scores each person's whole recording. That uses later samples, so here waves in a
device's own unit are divided by their root mean square over the trailing span, and EDA and
temperature are left to the scaler of the training subjects.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cache
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxstress.backend.xla import host_device, jit_on_host
from jaxstress.dsp import filters, masked
from jaxstress.dsp.resample import Resampler
from jaxstress.errors import InputError
from jaxstress.features.kinds import KINDS
from jaxstress.features.schema import Feature
from jaxstress.features.sets import FeatureSet, Rows, Waves, Windows
from jaxstress.features.table import FeatureTable
from jaxstress.features.transform import Baseline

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

Span = Float[Array, " sample"]


def count_samples(window_s: float, rate_hz: int) -> int:
    """Count the samples in one channel of a window, and refuse too many."""
    samples = round(window_s * rate_hz)
    if samples > MAX_SAMPLES:
        raise InputError(
            f"A raw window of {window_s:g} s at {rate_hz} Hz has {samples:,} "
            f"samples, and the limit is {MAX_SAMPLES:,}. Lower --window or --raw-rate."
        )
    return samples


def list_channels(kind: str, window_s: float) -> tuple[Feature, ...]:
    """Describe a kind's channels. Their look-back is the span that a window is filtered over."""
    span_s = math.ceil(window_s) + SETTLE_S
    return tuple(Feature(name, unit, span_s, scale) for name, unit, scale in _CHANNELS[kind])


def filter_window(
    kind: str, span: Span, window_s: float, rate_hz: int, scaled: bool = True
) -> Float[Array, "sample channel"]:
    """Filter a span at its kind's rate, and give its last `window_s` at `rate_hz`.

    Gaps are bridged. Unless they are `scaled`, waves keep their device's unit. EDA and temperature
    arrive at 4 Hz, so the paper's low-passes would remove nothing.
    """
    own_hz, whole = KINDS[kind].rate_hz, _bridge(span)
    if kind == "temp":
        channels = [whole]
    elif kind == "eda":
        phasic = filters.butterworth(_ORDER, own_hz, low_hz=_PHASIC_HZ).apply(whole)
        channels = [whole - phasic, phasic]
    else:
        low_hz, high_hz = _BANDS_HZ[kind]
        wave = filters.butterworth(_ORDER, own_hz, low_hz=low_hz, high_hz=high_hz).apply(whole)
        channels = [wave / jnp.sqrt(masked.mean(wave**2, jnp.isfinite(span))) if scaled else wave]
    seconds = jnp.stack(channels).reshape(len(channels), -1, own_hz)[:, -math.ceil(window_s) - 1 :]
    pairs = jnp.concatenate([seconds[:, :-1], seconds[:, 1:]], -1)
    resampled = jnp.matmul(pairs, _weigh_inputs(own_hz, rate_hz), precision="highest")
    return resampled.reshape(len(channels), -1)[:, -count_samples(window_s, rate_hz) :].T


def _bridge(span: Span) -> Span:
    """Draw straight lines across gaps. At either end, the nearest sample stands for the rest."""
    place, known = jnp.arange(len(span)), jnp.isfinite(span)
    before = jax.lax.cummax(jnp.where(known, place, -1))
    after = jax.lax.cummin(jnp.where(known, place, len(span)), reverse=True)
    before = jnp.where(before < 0, after, before)
    after = jnp.where(after == len(span), before, after)
    share = (place - before) / jnp.maximum(after - before, 1)
    return span[before] + share.astype(span.dtype) * (span[after] - span[before])


@cache
def _weigh_inputs(from_hz: int, to_hz: int) -> Float[np.ndarray, "input output"]:
    """The resampler as a matrix, from two seconds of inputs to the outputs of the later one."""
    resampler = Resampler(from_hz, to_hz)
    outputs = resampler.step(resampler.init(2 * from_hz), np.eye(2 * from_hz))[1]
    return outputs[to_hz:].T.astype(np.float32)


@dataclass(frozen=True, kw_only=True)
class Raw(FeatureSet):
    """A window's samples at `raw_rate` as columns: a channel after another, each oldest first.

    Unless they are `scaled`, waves keep their device's unit, and nothing is on a log scale.
    """

    kinds = Waves.kinds
    window: float = 10.0
    raw_rate: int = 64
    scaled: bool = True

    def features(self, kind: str) -> tuple[Feature, ...]:
        unscaled: dict[str, Any] = {} if self.scaled else {"log_scale": None}
        return tuple(
            replace(each, name=f"{each.name}_{sample}", **unscaled)
            for each in list_channels(kind, self.window)
            for sample in range(count_samples(self.window, self.raw_rate))
        )

    def measure(self, kind: str, windows: Windows, rate_hz: int) -> Rows:
        spans = jax.device_put([*windows[..., 0].astype(np.float32)], host_device())
        return np.array([np.asarray(_compile_filter(self, kind)(each)).T.ravel() for each in spans])


@cache
def _compile_filter(raw: Raw, kind: str) -> Callable[[Array], Array]:
    """Compile `filter_window` for a single span, so that any number of them shares a program."""
    return jit_on_host(lambda span: filter_window(kind, span, raw.window, raw.raw_rate, raw.scaled))


def z_score_signals(table: FeatureTable, slices: Sequence[Int[np.ndarray, " own"]]) -> FeatureTable:
    """Give all samples of a signal one mean and SD as baseline, from each person's `slices`.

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
