"""From a recording to the features of each sensor and slice.

Each signal is resampled causally to its kind's rate. That delays it by one input sample, and by two
output samples more if the rate falls. A recording may last from 6 s to 14 days.
"""

import math
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import cache, cached_property, partial
from threading import Lock
from typing import Any, Self

import jax
import numpy as np
from jaxtyping import Bool, Float
from numpy.lib.stride_tricks import sliding_window_view

from jaxstress.backend.xla import host_device, jit_on_host, join_slices
from jaxstress.background import map_threads
from jaxstress.data.columns.clock import MAX_DAYS
from jaxstress.data.recording import Recording, Signal
from jaxstress.dsp.masked import Masked
from jaxstress.dsp.resample import Resampler
from jaxstress.errors import InputError, warn
from jaxstress.features import stream
from jaxstress.features.gaps import Gaps
from jaxstress.features.kind import Kind
from jaxstress.features.kinds import KINDS, find_helpers
from jaxstress.features.schema import LOOK_BACKS_S, SLICE_S, Feature, SensorFeatures
from jaxstress.features.screening import mark_implausible, resolve_marks, screen
from jaxstress.features.sets import FeatureSet, Rows, Streamed, Windows

Window = Float[np.ndarray, "sample channel"]
Chunks = Iterable[Float[np.ndarray, "slice sample channel"]]
Worn = Bool[np.ndarray, " slice"]

# For windows, a kind only tells where its sensor is present, so that all sets score alike.
_UNMEASURED = {name: replace(kind, measures=()) for name, kind in KINDS.items()}
_SETTING_UP = Lock()  # or else each recording's thread would compile a scan of its own

CHUNK_SLICES = 32


@dataclass(frozen=True, eq=False)
class Extractor:
    """One sensor's features, which its `kind` measures in JAX."""

    kind: Kind
    features: tuple[Feature, ...]
    look_back_s: float = max(LOOK_BACKS_S)

    def keep(self, features: tuple[Feature, ...]) -> Self:
        """Make the extractor of some of these features, which does no work for the others."""
        places = stream.place_features(self.kind, self.look_back_s)
        rows = sorted({places[each] // len(LOOK_BACKS_S) for each in features})
        kind = replace(self.kind, measures=tuple(self.kind.measures[row] for row in rows))
        return replace(self, kind=kind, features=features)

    def read(self, table: Masked) -> Float[Any, "*slice feature"]:
        """Take the features from the table of `stream.step`, NaN where missing, in NumPy or JAX."""
        places = stream.place_features(self.kind, self.look_back_s)
        values = table.value.__array_namespace__().where(table.valid, table.value, np.nan)
        return values[..., np.array([places[each] for each in self.features], int)]

    def extract(self, table: Masked, chunks: Chunks, present: Worn) -> Rows:
        """Give a whole recording's features, from its tables or from its samples."""
        return self.read(table)


@dataclass(frozen=True, eq=False)
class WindowExtractor(Extractor):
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


def bridge_gaps(window: Window) -> Window:
    """Draw straight lines across a window's gaps, from its first valid sample on."""
    known = np.flatnonzero(~np.isnan(window).any(1))
    every = np.arange(known[0], len(window))
    return np.stack([np.interp(every, known, channel[known]) for channel in window.T], axis=1)


def make_extractor(features: FeatureSet, kind: str) -> Extractor:
    """Make the extractor of a set's features of one kind, for offline and live use."""
    if isinstance(features, Streamed):
        return Extractor(KINDS[kind], features.features(kind), features.get_look_back(kind))
    every, measure = features.features(kind), partial(features.measure, kind)
    return WindowExtractor(_UNMEASURED[kind], every, measure=measure, computed=every)


def extract_signal(
    signal: Signal, slices: int, features: FeatureSet, helper: Signal | None = None
) -> SensorFeatures:
    """One signal's features, events and signs over so many slices."""
    extractor = make_extractor(features, signal.kind)
    kind, look_back_s = extractor.kind, extractor.look_back_s
    parts = scan_signal(kind, look_back_s, signal, slices, helper)
    table, present, events, signs, traits = join_slices([each for each, _, _ in parts], slices)
    values = extractor.extract(table, cut_chunks(signal, slices), present)
    starts_s = SLICE_S * np.arange(slices)[:, None]
    times_s = {name: (starts_s + found.value)[found.valid] for name, found in events.items()}
    traits = {name: each.value[each.valid] for name, each in traits.items()}
    named = dict(zip(kind.all_signs, signs.T, strict=True))
    return SensorFeatures(signal.kind, extractor.features, values, present, times_s, named, traits)


def scan_signal(
    kind: Kind, look_back_s: float, signal: Signal, slices: int, helper: Signal | None
) -> Iterator[tuple[stream.Output, Any, Gaps]]:
    """Scan a signal a chunk at a time: the outputs, and what they add to the history and gaps."""
    with _SETTING_UP:
        state, scan = _initial_state(kind, look_back_s), _compile_scan(kind)
    # A helper that is all gap takes the same program as any other.
    its = KINDS.get(kind.helper)
    helping = its and cut_chunks(helper or Signal(its.name, its.gap[:1], its.rate_hz), slices)
    for chunk in cut_chunks(signal, slices):
        helped = next(helping) if helping else None
        state, scanned = scan(state, (chunk, helped))
        yield scanned


def extract(
    recording: Recording,
    features: FeatureSet = Streamed(),  # noqa: B008
    names: Iterable[str] | None = None,
    compute: Callable[..., SensorFeatures] = extract_signal,
) -> dict[str, SensorFeatures]:
    """Features by sensor name, with one row for each whole slice of the recording.

    None depends on a later sample. `names` picks sensors, and as a mapping gives them new names.
    `compute` can look in a store first.
    """
    where = f"Recording {recording.name} of {recording.subject}"
    names = recording.signals.keys() if names is None else names
    signals = {names[n] if isinstance(names, Mapping) else n: recording.signals[n] for n in names}
    for name, signal in signals.items():
        if fault := find_fault(signal):
            raise InputError(f"{where}, sensor {name}: {fault}")
    slices = count_slices(recording.duration_s, where)
    helpers = find_helpers({name: signal.kind for name, signal in signals.items()})

    def measure(name: str) -> SensorFeatures:
        return compute(signals[name], slices, features, signals.get(helpers.get(name, "")))

    threads = len(signals) if features.is_streamed else 1  # only compiled code gains by them
    found = dict(zip(signals, map_threads(measure, signals, threads), strict=True))
    for name, sensor in found.items():
        if features.keeps_samples:
            samples = np.concatenate([*cut_chunks(signals[name], slices)])[:slices]
            found[name] = replace(sensor, samples=screen(KINDS[sensor.kind], samples))
        if not sensor.present.any():
            low, high = KINDS[sensor.kind].plausible
            outside = f" or outside {low:g} to {high:g}" * (high < 1e12)
            warn(
                f"{where}, sensor {name}: every slice is missing or flat or too noisy{outside}, so "
                "it counts as absent. Check its unit, and that it was worn."
            )
    return found


def find_fault(signal: Signal) -> str | None:
    return find_format_fault(signal.kind, signal.values.shape[1], signal.rate_hz)


def find_format_fault(kind_name: str, channels: int, rate_hz: float) -> str | None:
    """Why such a signal cannot give features, if it cannot."""
    if kind_name not in KINDS:
        return f"unknown kind {kind_name!r}. Use one of {', '.join(KINDS)}."
    kind = KINDS[kind_name]
    if channels != kind.channels:
        return f"got {channels} channels. Give {kind_name} as (samples, {kind.channels})."
    if not kind.min_rate_hz <= rate_hz < math.inf:
        return (
            f"{kind_name} needs a rate of at least {kind.min_rate_hz:g} Hz, not {rate_hz:g} Hz. "
            "Check the rate, and give the raw waveform, not a series derived from it such as heart "
            "rate. Or leave the sensor out with --sensors."
        )
    return None


def count_slices(duration_s: float, where: str) -> int:
    if not duration_s <= MAX_DAYS * 86_400:
        raise InputError(
            f"{where} spans {duration_s / 86_400:.1f} days, and the limit is {MAX_DAYS}. "
            "Check the sensors' start times and rates, or split the recording."
        )
    # A duration computed from a rate can fall a rounding error short of a whole slice.
    slices = math.floor(duration_s / SLICE_S + 1e-9)
    if slices < 1:
        raise InputError(
            f"{where} lasts {duration_s:g} s, less than one slice. Give at least {SLICE_S:g} s."
        )
    return slices


def cut_chunks(signal: Signal, slices: int) -> Iterator[Float[np.ndarray, "slice sample channel"]]:
    """The signal at its kind's rate, with a gap after its end. Only one chunk is held at a time."""
    kind = KINDS[signal.kind]
    resampler = Resampler(signal.rate_hz, kind.rate_hz, signal.start_s)
    state, size = resampler.init(kind.channels), CHUNK_SLICES * kind.slice_samples
    ready = np.empty((0, kind.channels))
    for number in range(1, math.ceil(slices / CHUNK_SLICES) + 1):
        needed = math.ceil((number * CHUNK_SLICES * SLICE_S - signal.start_s) * signal.rate_hz) + 1
        fresh = mark_implausible(kind, signal.values[state.consumed : max(needed, 0)])
        state, values = resampler.step(state, fresh)
        ready = np.concatenate([ready, values]) if len(ready) else values
        chunk = np.full((size, kind.channels), np.nan, np.float32)
        chunk[: len(ready)] = ready[:size]
        ready = ready[size:]
        yield resolve_marks(kind, chunk).reshape(CHUNK_SLICES, *kind.slice_shape)


@cache
def _initial_state(kind: Kind, look_back_s: float) -> stream.State:
    """The first state, on the host's cores, which is where its steps then run."""
    return jax.device_put(stream.init(kind, look_back_s), host_device())


@cache
def _compile_scan(kind: Kind) -> Callable[..., tuple[stream.State, Any]]:
    def step(state: stream.State, one: Any) -> tuple[stream.State, Any]:
        state, output = stream.step(kind, state, *one)
        added = jax.tree.map(lambda leaf: leaf[-1], (state.history, state.gaps))
        return state, (output, *added)

    return jit_on_host(lambda state, chunk: jax.lax.scan(step, state, chunk))
