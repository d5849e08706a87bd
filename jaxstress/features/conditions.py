"""Features over a condition's own time, and how much of it each sensor was worn and usable.

Each span of a condition is cut from its signal, and goes through the filters and detectors from
their initial state. So no sample from before or after it can count. The kind's own `measure` then
takes all of those slices at once, where a slice's features take the last ten.
"""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from functools import cache
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Bool, Float

from jaxstress.backend.xla import host_device, jit_on_host, join_slices
from jaxstress.data.recording import Recording, Signal, Stretch
from jaxstress.dsp.masked import Masked
from jaxstress.errors import InputError
from jaxstress.features import stream
from jaxstress.features.extract import scan_signal
from jaxstress.features.gaps import Gaps
from jaxstress.features.kind import Kind, Measure, Over
from jaxstress.features.kinds import KINDS, find_helpers
from jaxstress.features.physiology import hrv
from jaxstress.features.schema import HISTORY_SLICES, LOOK_BACKS_S, SLICE_S, SensorFeatures
from jaxstress.features.states import NOT_WORN, are_usable
from jaxstress.features.table import RecordingFeatures

# Less of a condition's time than this does not stand for the condition.
LEAST_SHARE = 0.25
# With less of a slice's spectrum at the tracked pulse, the rate is thrice as often 10 bpm off.
LEAST_CLARITY = 0.5
# Variability needs normal intervals for this share of a condition, and by kind for so many seconds.
LEAST_BEATS, LEAST_BEATS_S = 0.5, {"bvp": 30.0, "ecg": 20.0, "ibi": 20.0}
_VARIABILITY = {each.name for each in hrv.MEASURES} - {"hr_mean", "nn_mean"}
# A history is padded to one of these lengths, so that few programs are compiled.
PADDED_SLICES = (256, 2048, 16384)

Values = Float[np.ndarray, " measure"]
Rows = Float[np.ndarray, "part measure"]

SHARES = ("worn", "usable", "beats")
KEYS = ("subject", "condition", "sensor")


class Span(NamedTuple):
    """One sensor over an unbroken span of a condition, by slice from the span's start."""

    seconds: float
    beats_s: float  # the length of its normal intervals
    usable_s: Float[np.ndarray, " slice"]
    streamed: Float[np.ndarray, "slice measure look_back"]
    history: Any
    gaps: Gaps


def list_measures(kind: str) -> dict[str, Measure]:
    """List a kind's measures by name, in order. Of two with one name, the longer-looking one."""
    return {name: KINDS[kind].measures[row] for name, row in _find_rows(KINDS[kind]).items()}


def scan_conditions(
    recording: Recording, sensors: Mapping[str, SensorFeatures]
) -> list[tuple[str, str, Span]]:
    """Scan each span of a condition with each sensor, leaving out what was judged unusable."""
    helpers = find_helpers({name: each.kind for name, each in sensors.items()})
    found = []
    for condition, start_s, end_s in find_spans(recording.stretches):
        if (slices := max(math.ceil((end_s - start_s) / SLICE_S - 1e-9), 1)) > PADDED_SLICES[-1]:
            raise _too_long(recording.subject, condition)
        cuts = {n: _cut(recording.signals[n], each, start_s, end_s) for n, each in sensors.items()}
        for name, signal in cuts.items():
            span = _scan_span(signal, cuts.get(helpers.get(name, "")), end_s - start_s, slices)
            found.append((condition, name, span))
    return found


def measure_condition(
    kind_name: str, spans: Sequence[Span], subject: str, condition: str
) -> dict[str, float]:
    """Take each of the kind's measures over all the spans of one person's condition, or NaN."""
    kind, rows = KINDS[kind_name], _find_rows(KINDS[kind_name])
    if sum(len(each.usable_s) for each in spans) > PADDED_SLICES[-1]:
        raise _too_long(subject, condition)
    usable_s = np.array([each.usable_s.sum() for each in spans])
    if usable_s.sum() < LEAST_SHARE * (seconds := sum(each.seconds for each in spans)):
        return dict.fromkeys(rows, math.nan)
    whole = _measure_spans(kind, spans)
    apart = np.array([_measure_spans(kind, [each]) for each in spans] if spans[1:] else [whole])
    is_long = np.array([len(each.usable_s) >= HISTORY_SLICES for each in spans])
    minutes = sum((each.gaps.unbroken_s >= 0).mean(1).sum() for each in spans) * SLICE_S / 60
    taken = {
        Over.ALL: whole,
        Over.MINUTE: whole / minutes,
        Over.SPAN: _average(apart, usable_s, usable_s.sum()),
        Over.LONG_SPAN: _average(apart, usable_s * is_long, usable_s.sum()),
        Over.WINDOW: _average_look_backs(spans, -1),
    }
    of_slices, values = _average_look_backs(spans, 0), {}
    for name, row in rows.items():
        measure = kind.measures[row]
        is_short = max(measure.look_backs_s) == SLICE_S
        values[name] = float((of_slices if is_short else taken[measure.over])[row])
    least_s, beats_s = LEAST_BEATS_S.get(kind_name), sum(each.beats_s for each in spans)
    is_sparse = least_s and beats_s < max(least_s, LEAST_BEATS * seconds)
    return values | dict.fromkeys(_VARIABILITY if is_sparse else (), math.nan)


def _too_long(subject: str, condition: str) -> InputError:
    return InputError(
        f"The condition {condition} of {subject} lasts over "
        f"{PADDED_SLICES[-1] * SLICE_S // 3600:g} hours, which is the limit. Split it, and name "
        "its parts apart."
    )


def _find_rows(kind: Kind) -> dict[str, int]:
    by_look_back = sorted(enumerate(kind.measures), key=lambda each: max(each[1].look_backs_s))
    longest = {measure.name: row for row, measure in by_look_back}
    return {each.name: longest[each.name] for each in kind.measures}


def _cut(signal: Signal, found: SensorFeatures, start_s: float, end_s: float) -> Signal:
    """Cut a signal from the start up to the end, with a gap for each slice that is unusable."""
    assert found.reasons is not None
    edges = (np.array([start_s, end_s]) - signal.start_s) * signal.rate_hz
    first, after = np.ceil(edges - 1e-6).clip(0, len(signal.values)).astype(int)
    if inherited := KINDS[signal.kind].inherited:
        first += inherited(signal.values[first:after], signal.rate_hz)
    if first >= after:
        return replace(signal, values=np.full((1, signal.values.shape[1]), np.nan), start_s=0.0)
    times_s = signal.start_s + np.arange(first, after) / signal.rate_hz
    slices = (times_s // SLICE_S).astype(int)
    usable = are_usable(found.reasons).take(slices, mode="clip")
    values = np.where(usable[:, None], signal.values[first:after], np.nan)
    return replace(signal, values=values, start_s=max(float(times_s[0]) - start_s, 0.0))


def _scan_span(signal: Signal, helper: Signal | None, seconds: float, slices: int) -> Span:
    kind = KINDS[signal.kind]
    parts = scan_signal(kind, float(max(LOOK_BACKS_S)), signal, slices, helper)
    output, history, gaps = join_slices([*parts], slices)
    shape = (slices, len(kind.measures), len(LOOK_BACKS_S))
    streamed = np.where(output.table.valid, output.table.value, np.nan).reshape(shape)
    # A filter that has to settle after a gap has to after the cut too.
    streamed[0, [each.needs.share > 0 for each in kind.measures]] = np.nan
    signs = dict(zip(kind.all_signs, output.signs.T.astype(float), strict=True))
    usable_s = SLICE_S * signs["valid"] * (output.present & _shows_heart(signs))
    beats_s = SLICE_S * np.sum(signs.get("beats", 0.0))
    return Span(seconds, beats_s, usable_s, streamed, history, gaps.until(seconds))


def _shows_heart(signs: Mapping[str, Float[np.ndarray, " slice"]]) -> Bool[Any, "*slice"]:
    """Mark where a sensor of the heart has a rate that its own slice bears out. Others pass.

    A model is also given the slices through which the tracker only carries its belief.
    """
    return np.greater(signs.get("rate_bpm", 1), 0) & (signs.get("clarity", 1) >= LEAST_CLARITY)


def _measure_spans(kind: Kind, spans: Sequence[Span]) -> Values:
    """Take every measure over the spans' slices together."""
    slices = sum(len(each.usable_s) for each in spans)
    size = next(each for each in PADDED_SLICES if each >= slices)
    history, gaps = jax.tree.map(
        lambda leaf: np.pad(leaf, [(size - slices, 0), *[(0, 0)] * (leaf.ndim - 1)]),
        join_slices([(each.history, each.gaps) for each in spans]),
    )
    given = jax.device_put((history, np.arange(size) >= size - slices, gaps), host_device())
    value, valid = _compile_measure(kind)(*given)
    return np.where(valid, value, np.nan)


@cache
def _compile_measure(kind: Kind) -> Callable[..., Masked]:
    def stack(*given: Any) -> Masked:
        return jax.tree.map(lambda *each: jnp.stack(each), *stream.measure(kind, *given))

    return jit_on_host(stack)


def _average_look_backs(spans: Sequence[Span], column: int) -> Values:
    """The mean of the features of one look-back, over the slices that have all of it in a span."""
    skipped = round(LOOK_BACKS_S[column] / SLICE_S) - 1
    values = np.concatenate([each.streamed[skipped:, :, column] for each in spans])
    usable_s = np.concatenate([each.usable_s[skipped:] for each in spans])
    return _average(values, usable_s, usable_s.sum())


def _average(values: Rows, seconds: Float[np.ndarray, " part"], whole_s: float) -> Values:
    """Average by time. NaN where the parts that have a value are too little of the whole."""
    weights = np.where(np.isnan(values), 0.0, seconds[:, None])
    known_s = weights.sum(0)
    enough = (known_s > 0) & (known_s >= LEAST_SHARE * whole_s)
    return (weights * np.nan_to_num(values)).sum(0) / np.where(enough, known_s, np.nan)


def name_condition(stretch: Stretch) -> str:
    """What the person did, or else the label. It is empty if the stretch has neither."""
    return stretch.condition or stretch.label


def list_stretches(stretches: Sequence[Stretch]) -> list[Stretch]:
    """The stretches that have a condition or a label, in order of time."""
    return sorted(filter(name_condition, stretches), key=lambda each: each.start_s)


def find_spans(stretches: Sequence[Stretch]) -> list[tuple[str, float, float]]:
    """The condition, start and end of each unbroken span of one condition, in order of time."""
    spans: list[tuple[str, float, float]] = []
    for each in list_stretches(stretches):
        condition, start_s = name_condition(each), each.start_s
        if spans and (spans[-1][0], spans[-1][2]) == (condition, start_s):
            start_s = spans.pop()[1]
        spans.append((condition, start_s, each.end_s))
    return spans


def measure_quality(recordings: Iterable[RecordingFeatures]) -> pd.DataFrame:
    """A row per person, condition and sensor of judged recordings: `seconds`, and the `SHARES`.

    A slice counts by how much of it lies in the condition. The time of a recording that lacks a
    sensor does not count for that sensor. `beats` is missing for a kind that finds none.
    """
    rows = []
    for recording in recordings:
        # The last slice also stands for the few seconds after it.
        edges_s = np.append(SLICE_S * np.arange(len(recording)), np.inf)
        shares = {name: _measure_shares(found) for name, found in recording.sensors.items()}
        for condition, start_s, end_s in find_spans(recording.stretches):
            weights = np.diff(np.clip(edges_s, start_s, end_s)) / (end_s - start_s)
            # A beat's interval counts wholly in the slice where it ends, which can overfill it.
            rows += [
                (recording.subject, condition, name, end_s - start_s, *(own @ weights).clip(0, 1))
                for name, own in shares.items()
            ]
    return pool_quality(pd.DataFrame(rows, columns=[*KEYS, "seconds", *SHARES]), KEYS)


def pool_quality(quality: pd.DataFrame, keys: Sequence[str]) -> pd.DataFrame:
    """Pool the rows of each value of the keys, into the shares of all its time."""
    seconds = quality.assign(**{name: quality[name] * quality["seconds"] for name in SHARES})
    sums = seconds.groupby([*keys], sort=False)[["seconds", *SHARES]].sum(min_count=1)
    # Rounding error must not bring a whole share below a limit of 1.
    shares = {name: (sums[name] / sums["seconds"]).astype(float).round(6) for name in SHARES}
    return sums.assign(**shares).reset_index()


def _measure_shares(found: SensorFeatures) -> Float[np.ndarray, "share slice"]:
    """Measure the `SHARES` of each slice. A gap is neither worn nor usable."""
    assert found.reasons is not None
    signs, usable = found.signs, are_usable(found.reasons)
    sent = signs["valid"] + signs["low"] + signs["high"]
    beats = usable * signs.get("beats", np.nan)
    trusted = usable * _shows_heart(signs) * signs["valid"]
    return np.array([(found.reasons != NOT_WORN) * sent, trusted, beats], float)
