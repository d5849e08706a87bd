"""Features over a condition's own time.

Each span of a condition is cut from its signal, and goes through the filters and detectors from
their initial state. So no sample from before or after it can count. The kind's own `measure` then
takes all of those slices at once, where a slice's features take the last ten.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import cache
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxstress.backend.chunks import join_slices
from jaxstress.backend.xla import host_device, jit_on_host
from jaxstress.data.recording import Recording, Signal
from jaxstress.dsp.masked import Masked
from jaxstress.errors import InputError
from jaxstress.features import stream
from jaxstress.features.extract import scan_signal
from jaxstress.features.gaps import Gaps
from jaxstress.features.kinds.builtin import KINDS, find_helpers
from jaxstress.features.kinds.kind import HISTORY_SLICES, Kind, Measure, Over
from jaxstress.features.quality import spans_of
from jaxstress.features.schema import LOOK_BACKS_S, SLICE_S, SensorFeatures
from jaxstress.features.wear.reasons import are_usable

# Less of a condition's time than this does not stand for the condition.
LEAST_SHARE = 0.25
# A history is padded to one of these lengths, so that few programs are compiled.
PADDED_SLICES = (256, 2048, 16384)
LOOK_BACK_S = float(max(LOOK_BACKS_S))

Values = Float[np.ndarray, " measure"]


class Span(NamedTuple):
    """One sensor over an unbroken span of a condition, by slice from the span's start."""

    seconds: float
    usable_s: Float[np.ndarray, " slice"]
    streamed: Float[np.ndarray, "slice measure look_back"]
    history: Any
    gaps: Gaps


def measures_of(kind: str) -> dict[str, Measure]:
    """By name, in the order of the features. Of two with one name, the longer-looking one."""
    return {name: KINDS[kind].measures[row] for name, row in _rows(KINDS[kind]).items()}


def spans_by_condition(
    recording: Recording, sensors: Mapping[str, SensorFeatures]
) -> list[tuple[str, str, Span]]:
    """The condition, the sensor and the `Span` of each, without what was judged unusable."""
    helpers = find_helpers({name: each.kind for name, each in sensors.items()})
    found = []
    for condition, start_s, end_s in spans_of(recording.stretches):
        if (slices := math.ceil((end_s - start_s) / SLICE_S - 1e-9)) > PADDED_SLICES[-1]:
            raise _too_long(recording.subject, condition)
        cuts = {n: _cut(recording.signals[n], each, start_s, end_s) for n, each in sensors.items()}
        for name, signal in cuts.items():
            helper = cuts.get(helpers.get(name, ""))
            found.append((condition, name, _span(signal, helper, end_s - start_s, max(slices, 1))))
    return found


def over_condition(
    kind_name: str, spans: Sequence[Span], subject: str, condition: str
) -> dict[str, float]:
    """Each of `measures_of` over all the spans of one person's condition, or NaN."""
    kind, rows = KINDS[kind_name], _rows(KINDS[kind_name])
    if sum(len(each.usable_s) for each in spans) > PADDED_SLICES[-1]:
        raise _too_long(subject, condition)
    usable_s = np.array([each.usable_s.sum() for each in spans])
    if usable_s.sum() < LEAST_SHARE * sum(each.seconds for each in spans):
        return dict.fromkeys(rows, math.nan)
    whole = _measured(kind, spans)
    apart = np.array([_measured(kind, [each]) for each in spans] if spans[1:] else [whole])
    is_long = np.array([len(each.usable_s) >= HISTORY_SLICES for each in spans])
    minutes = sum((each.gaps.unbroken_s >= 0).mean(1).sum() for each in spans) * SLICE_S / 60
    taken = {
        Over.ALL: whole,
        Over.MINUTE: whole / minutes,
        Over.SPAN: _mean(apart, usable_s, usable_s.sum()),
        Over.LONG_SPAN: _mean(apart, usable_s * is_long, usable_s.sum()),
        Over.WINDOW: _of_look_backs(spans, -1),
    }
    of_slices, values = _of_look_backs(spans, 0), {}
    for name, row in rows.items():
        measure = kind.measures[row]
        is_short = max(measure.look_backs_s) == SLICE_S
        values[name] = float((of_slices if is_short else taken[measure.over])[row])
    is_dead = kind.vital and all(math.isnan(values[name]) for name in kind.vital)
    return dict.fromkeys(rows, math.nan) if is_dead else values


def _too_long(subject: str, condition: str) -> InputError:
    return InputError(
        f"The condition {condition} of {subject} lasts over "
        f"{PADDED_SLICES[-1] * SLICE_S // 3600:g} hours, which is the limit. Split it, and name "
        "its parts apart."
    )


def _rows(kind: Kind) -> dict[str, int]:
    by_look_back = sorted(enumerate(kind.measures), key=lambda each: max(each[1].look_backs_s))
    longest = {measure.name: row for row, measure in by_look_back}
    return {each.name: longest[each.name] for each in kind.measures}


def _cut(signal: Signal, judged: SensorFeatures, start_s: float, end_s: float) -> Signal:
    """The samples from the start up to the end, with a gap for each slice that is unusable."""
    assert judged.reasons is not None
    first, after = (
        min(
            max(math.ceil((edge_s - signal.start_s) * signal.rate_hz - 1e-6), 0), len(signal.values)
        )
        for edge_s in (start_s, end_s)
    )
    if inherited := KINDS[signal.kind].inherited:
        first += inherited(signal.values[first:after], signal.rate_hz)
    if first >= after:
        return replace(signal, values=np.full((1, signal.values.shape[1]), np.nan), start_s=0.0)
    times_s = signal.start_s + np.arange(first, after) / signal.rate_hz
    slices = (times_s // SLICE_S).astype(int)
    usable = are_usable(judged.reasons).take(slices, mode="clip")
    values = np.where(usable[:, None], signal.values[first:after], np.nan)
    return replace(signal, values=values, start_s=max(float(times_s[0]) - start_s, 0.0))


def _span(signal: Signal, helper: Signal | None, seconds: float, slices: int) -> Span:
    kind = KINDS[signal.kind]
    parts = scan_signal(kind, LOOK_BACK_S, signal, slices, helper)
    output, history, gaps = join_slices([*parts], slices)
    shape = (slices, len(kind.measures), len(LOOK_BACKS_S))
    streamed = np.where(output.table.valid, output.table.value, np.nan).reshape(shape)
    # A filter that has to settle after a gap has to after the cut too.
    streamed[0, [each.needs.share > 0 for each in kind.measures]] = np.nan
    usable_s = SLICE_S * output.signs[:, 0].astype(float) * output.present
    return Span(seconds, usable_s, streamed, history, gaps.until(seconds))


def _measured(kind: Kind, spans: Sequence[Span]) -> Values:
    """Every measure over the spans' slices together."""
    slices = sum(len(each.usable_s) for each in spans)
    size = next(each for each in PADDED_SLICES if each >= slices)
    history, gaps = jax.tree.map(
        lambda leaf: np.pad(leaf, [(size - slices, 0), *[(0, 0)] * (leaf.ndim - 1)]),
        join_slices([(each.history, each.gaps) for each in spans]),
    )
    given = jax.device_put((history, np.arange(size) >= size - slices, gaps), host_device())
    value, valid = _measure_program(kind)(*given)
    return np.where(valid, value, np.nan)


@cache
def _measure_program(kind: Kind) -> Callable[..., Masked]:
    def stacked(*given: Any) -> Masked:
        return jax.tree.map(lambda *each: jnp.stack(each), *stream.measure(kind, *given))

    return jit_on_host(stacked)


def _of_look_backs(spans: Sequence[Span], column: int) -> Values:
    """The mean of the features of one look-back, over the slices that have all of it in a span."""
    skipped = round(LOOK_BACKS_S[column] / SLICE_S) - 1
    values = np.concatenate([each.streamed[skipped:, :, column] for each in spans])
    usable_s = np.concatenate([each.usable_s[skipped:] for each in spans])
    return _mean(values, usable_s, usable_s.sum())


def _mean(
    values: Float[np.ndarray, "part measure"], seconds: Float[np.ndarray, " part"], whole_s: float
) -> Values:
    """Weighted by time. NaN where the parts that have a value are too little of the whole."""
    weights = np.where(np.isnan(values), 0.0, seconds[:, None])
    known_s = weights.sum(0)
    enough = (known_s > 0) & (known_s >= LEAST_SHARE * whole_s)
    return (weights * np.nan_to_num(values)).sum(0) / np.where(enough, known_s, np.nan)
