"""Filtered waveforms as a table's columns, for models that take rows, and for baselines."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cache, partial
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Int

from jaxstress.backend.xla import host_device, jit_on_host
from jaxstress.features.schema import Feature
from jaxstress.features.sets import FeatureSet, Rows, Waves, Windows
from jaxstress.features.table import FeatureTable
from jaxstress.features.transform import Baseline
from jaxstress.features.waves import count_samples, filter_window, list_channels


@dataclass(frozen=True, kw_only=True)
class Raw(FeatureSet):
    """A window's samples at `raw_rate`: a channel after another, each oldest first.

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
    """`filter_window` for one span at a time, so that any number of them shares a program."""
    options: dict[str, Any] = {
        "window_s": raw.window,
        "rate_hz": raw.raw_rate,
        "scaled": raw.scaled,
    }
    return jit_on_host(partial(filter_window, kind, **options))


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
