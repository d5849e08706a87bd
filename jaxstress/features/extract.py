"""From a recording to the features of each sensor and slice.

Each signal is resampled causally to its kind's rate. That delays it by one input sample, and by two
output samples more if the rate falls. A recording may last from 6 s to 14 days.
"""

import math
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import replace
from functools import cache, partial
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from jaxstress.backend.chunks import join_slices
from jaxstress.backend.xla import host_device, jit_on_host
from jaxstress.data.columns.clock import MAX_DAYS
from jaxstress.data.recording import Recording, Signal
from jaxstress.dsp.resample import Resampler
from jaxstress.errors import InputError, warn
from jaxstress.features import stream
from jaxstress.features.extractors import Extractor, Windowed
from jaxstress.features.gaps import Gaps
from jaxstress.features.kinds.builtin import KINDS, find_helpers
from jaxstress.features.kinds.kind import Kind
from jaxstress.features.schema import SLICE_S, SensorFeatures
from jaxstress.features.screening import mark_implausible, resolve_marks, screen
from jaxstress.features.sets import FeatureSet, Streamed

# For windows, a kind only tells where its sensor is present, so that all sets score alike.
_UNMEASURED = {name: replace(kind, measures=()) for name, kind in KINDS.items()}

CHUNK_SLICES = 32


class Scanned(NamedTuple):
    """Some slices: their outputs, and what they added to the state."""

    output: stream.Output
    history: Any
    gaps: Gaps


def extractor_of(features: FeatureSet, kind: str) -> Extractor:
    """What measures the set's features of one kind, offline and live."""
    if isinstance(features, Streamed):
        return Extractor(KINDS[kind], features.features(kind), features.look_back_of(kind))
    every, measure = features.features(kind), partial(features.measure, kind)
    return Windowed(_UNMEASURED[kind], every, measure=measure, computed=every)


def extract_signal(
    signal: Signal, slices: int, features: FeatureSet, helper: Signal | None = None
) -> SensorFeatures:
    """One signal's features, events and signs over so many slices."""
    extractor = extractor_of(features, signal.kind)
    kind, look_back_s = extractor.kind, extractor.look_back_s
    parts = scan_signal(kind, look_back_s, signal, slices, helper)
    table, present, events, signs = join_slices([each.output for each in parts], slices)
    values = extractor.extract(table, cut_chunks(signal, slices), present)
    starts_s = SLICE_S * np.arange(slices)[:, None]
    times_s = {name: (starts_s + found.value)[found.valid] for name, found in events.items()}
    named = dict(zip(kind.all_signs, signs.T, strict=True))
    return SensorFeatures(signal.kind, extractor.features, values, present, times_s, named)


def scan_signal(
    kind: Kind, look_back_s: float, signal: Signal, slices: int, helper: Signal | None
) -> Iterator[Scanned]:
    """A signal from its start through the kind's filters and detectors, a chunk at a time."""
    state = _initial_state(kind, look_back_s)
    # A helper that is all gap takes the same program as any other.
    helping = kind.helper and cut_chunks(helper or _gap_of(kind.helper), slices)
    for chunk in cut_chunks(signal, slices):
        helped = next(helping) if helping else None
        state, (output, added) = _chunk_program(kind)(state, chunk, helped)
        yield Scanned(output, *added)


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
        if fault := signal_fault(signal):
            raise InputError(f"{where}, sensor {name}: {fault}")
    slices = count_slices(recording.duration_s, where)
    helpers = find_helpers({name: signal.kind for name, signal in signals.items()})
    found = {
        name: compute(signal, slices, features, signals.get(helpers.get(name, "")))
        for name, signal in signals.items()
    }
    for name, sensor in found.items():
        if features.keeps_samples:
            samples = np.concatenate([*cut_chunks(signals[name], slices)])[:slices]
            found[name] = replace(sensor, samples=screen(KINDS[sensor.kind], samples))
        if not sensor.present.any():
            low, high = KINDS[sensor.kind].plausible
            warn(
                f"{where}, sensor {name}: every slice is missing, flat, too noisy, or outside "
                f"{low:g} to {high:g}, so it counts as absent. Check its unit, and that it was "
                "worn."
            )
    return found


def signal_fault(signal: Signal) -> str | None:
    return fault_of(signal.kind, signal.values.shape[1], signal.rate_hz)


def fault_of(kind_name: str, channels: int, rate_hz: float) -> str | None:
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


def _gap_of(kind: str) -> Signal:
    return Signal(kind, np.full((1, KINDS[kind].channels), np.nan), KINDS[kind].rate_hz)


@cache
def _initial_state(kind: Kind, look_back_s: float) -> stream.State:
    """On the host's cores, which is where its steps then run."""
    return jax.device_put(stream.init(kind, look_back_s), host_device())


@cache
def _chunk_program(kind: Kind) -> Callable[..., tuple[stream.State, Any]]:
    def step(state: stream.State, one: Any) -> tuple[stream.State, Any]:
        state, output = stream.step(kind, state, *one)
        return state, (output, jax.tree.map(lambda leaf: leaf[-1], (state.history, state.gaps)))

    def run(state: stream.State, *chunk: Any) -> tuple[stream.State, Any]:
        return jax.lax.scan(step, state, chunk)

    return jit_on_host(run)
