"""Named features of a window with one channel: bridge its gaps, clean it, measure it."""

import math
import tomllib
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import ClassVar, NamedTuple

import numpy as np

from jaxstress.features.extract import bridge_gaps
from jaxstress.features.papers.statistics import Known, Named, Series, Signals
from jaxstress.features.schema import Feature
from jaxstress.features.sets import FeatureSet, Rows, Windows

MIN_SIGNAL_S = 3

Columns = Sequence[tuple[str, str, float]]  # names, their unit, and their `log_scale` or 0
COLUMNS = tomllib.loads(Path(__file__).with_name("columns.toml").read_text("utf-8"))


class Pipeline(NamedTuple):
    """A kind's columns, and how to measure a window for them, after any cleaning.

    `measure` gives every column, or nothing. It is told which samples are not bridges.
    """

    columns: Columns
    measure: Callable[[Series, int, Known], Named]
    clean: Callable[[Signals, int], Signals] | None = None


class Piped(FeatureSet):
    """A set of features with a pipeline for each of its kinds."""

    pipelines: ClassVar[Mapping[str, Pipeline]]

    def features(self, kind: str) -> tuple[Feature, ...]:
        return tuple(
            Feature(name, unit, float(self.window), log_scale or None)
            for names, unit, log_scale in self.pipelines[kind].columns
            for name in names.split()
        )

    def measure(self, kind: str, windows: Windows, rate_hz: int) -> Rows:
        """Measure the windows, cleaning those of one length together. Mostly gaps give nothing."""
        columns, measure, clean = self.pipelines[kind]
        names = [name for names, _, _ in columns for name in names.split()]
        by_length: dict[int, dict[int, Series]] = {}
        for index, window in enumerate(windows):
            known = np.count_nonzero(~np.isnan(window))
            if known >= MIN_SIGNAL_S * rate_hz and 2 * known >= len(whole := bridge_gaps(window)):
                by_length.setdefault(len(whole), {})[index] = whole[:, 0]
        rows = np.full((len(windows), len(names)), math.nan)
        for alike in by_length.values():
            raw = np.stack(list(alike.values()))
            for index, series in zip(alike, clean(raw, rate_hz) if clean else raw, strict=True):
                real = ~np.isnan(windows[index, -len(series) :, 0])
                if found := measure(series, rate_hz, real):
                    rows[index] = [found[name] for name in names]
        return rows
