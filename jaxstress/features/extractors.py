"""What gives one sensor's features of a set: its kind in JAX, or a trailing window in NumPy."""

import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
from jaxtyping import Bool, Float, Int
from numpy.lib.stride_tricks import sliding_window_view

from jaxstress.dsp.masked import Masked
from jaxstress.errors import InputError
from jaxstress.features import stream
from jaxstress.features.kinds.kind import Kind
from jaxstress.features.schema import LOOK_BACKS_S, Feature
from jaxstress.features.screening import screen
from jaxstress.features.sets import Rows, Windows

Window = Float[np.ndarray, "sample channel"]
Known = Bool[np.ndarray, " sample"]
Chunks = Iterable[Float[np.ndarray, "slice sample channel"]]
Worn = Bool[np.ndarray, " slice"]


@dataclass(frozen=True, eq=False)
class Extractor:
    """One sensor's features, which its `kind` measures in JAX."""

    kind: Kind
    features: tuple[Feature, ...]
    look_back_s: float = max(LOOK_BACKS_S)

    def keep(self, features: tuple[Feature, ...]) -> Self:
        """Make the extractor of some of these features, which does no work for the others."""
        return replace(
            self, kind=stream.narrow(self.kind, self.look_back_s, features), features=features
        )

    def read(self, table: Masked) -> Float[Any, "*slice feature"]:
        """Take the features from the table of `stream.step`."""
        return stream.pick_features(self.kind, self.look_back_s, self.features, table)

    def extract(self, table: Masked, chunks: Chunks, present: Worn) -> Rows:
        """Give a whole recording's features, from its tables or from its samples."""
        return self.read(table)


@dataclass(frozen=True, eq=False)
class Windowed(Extractor):
    """One sensor's features, which a `FeatureSet` measures in NumPy on the longest look-back.

    `computed` are all the features that `measure` gives.
    """

    measure: Callable[[Windows, int], Mapping[str, Any] | Rows] = field(kw_only=True)
    computed: tuple[Feature, ...] = field(kw_only=True)

    def keep(self, features: tuple[Feature, ...]) -> Self:
        return replace(self, features=features)

    def read(self, table: Masked) -> Float[Any, "*slice feature"]:
        return np.full((*table.value.shape[:-1], len(self.features)), np.nan, np.float32)

    def extract(self, table: Masked, chunks: Chunks, present: Worn) -> Rows:
        return self.step(self.init(), chunks, present)[1]

    def init(self) -> Window:
        """Make the window before a recording's start, which is all gap."""
        samples = math.ceil(max(each.look_back_s for each in self.computed) * self.kind.rate_hz)
        return np.full((samples, self.kind.channels), np.nan, np.float32)

    def step(self, state: Window, chunks: Chunks, present: Worn) -> tuple[Window, Rows]:
        """Move the window over some slices, and measure it at those that are `present`."""
        rows, done = np.full((len(present), len(self.computed)), np.nan, np.float32), 0
        for chunk in chunks:
            joined = np.concatenate([state, *screen(self.kind, chunk)], dtype=np.float32)
            every = sliding_window_view(joined, len(state), axis=0).swapaxes(1, 2)
            windows = every[self.kind.slice_samples :: self.kind.slice_samples]
            if len(usable := np.flatnonzero(present[done : done + len(chunk)])):
                rows[done + usable] = self._measure_rows(windows[usable].astype(float))
            state, done = windows[-1].copy(), done + len(chunk)
        rows[np.isinf(rows)] = np.nan
        return state, rows[:, self._places]

    @cached_property
    def _places(self) -> list[int]:
        """Where each of the `features` stands among those `computed`."""
        places = {feature: place for place, feature in enumerate(self.computed)}
        return [places[feature] for feature in self.features]

    def _measure_rows(self, windows: Windows) -> Rows:
        """Call `measure`, and check the shape of its result."""
        found: Any = self.measure(windows, self.kind.rate_hz)
        if isinstance(found, Mapping):
            shapes = {name: np.shape(column) for name, column in found.items()}
            if shapes != (wanted := {each.name: (len(windows),) for each in self.computed}):
                raise InputError(f"measure must give columns of the shapes {wanted}, not {shapes}.")
            found = np.stack([found[name] for name in wanted], axis=1)
        if np.shape(found) != (shape := (len(windows), len(self.computed))):
            raise InputError(f"measure must give rows of the shape {shape}, not {np.shape(found)}.")
        return found


def breaks(known: Known, longest: float) -> Int[np.ndarray, "gap 2"]:
    """The first and the after-last sample of each gap of over `longest` samples."""
    edges = np.flatnonzero(np.diff(~known, prepend=False, append=False)).reshape(-1, 2)
    return edges[edges[:, 1] - edges[:, 0] > longest]


def bridged(window: Window) -> Window:
    """The window from its first valid sample on, with straight lines across gaps."""
    known = np.flatnonzero(~np.isnan(window).any(1))
    every = np.arange(known[0], len(window))
    return np.stack([np.interp(every, known, channel[known]) for channel in window.T], axis=1)
