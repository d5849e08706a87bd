"""Tables and arrays to recordings: their samples, stretches from labels, and tags from markers.

A `label` column gives stretches, unless a `study.csv` labels the recording. Spellings that differ
only in case or spaces are merged with a warning. A `marker`, `event`, `trigger`, `tag` or
`annotation` column gives a tag wherever it takes on a new value other than 0 or -1.
"""

import re
from collections import Counter
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
from jaxtyping import Bool, Int, Shaped
from numpy.typing import ArrayLike

from jaxstress.data.columns import clock, intervals, names, times, units
from jaxstress.data.columns.channels import Hints, Layout, check_waveform, lay_out
from jaxstress.data.columns.intervals import Flags
from jaxstress.data.formats.spellings import merge_spellings, spelling_key
from jaxstress.data.formats.text import parse_numbers
from jaxstress.data.recording import Recording, Signal, Stretch, Tag, split_stretches
from jaxstress.data.sensors import KINDS, SENSOR_TYPES, Column, Values
from jaxstress.errors import InputError, warn

_PERSON = re.compile(
    r"(sub(j(ect)?)?|participant|person|patient|respondent|user)( ?(id|no|nr|num(ber)?|code|name))?"
    r"|[ps]? ?id"
)

_NO_MARK = ("", "0", "-1", "-", "false", "falsch", "faux", "no")


def read_arrays(
    arrays: Mapping[str, ArrayLike], rate_hz: float | Mapping[str, float] | None
) -> tuple[dict[str, Signal], list[str]]:
    """A signal for each array, under its name, and notes on how they were read."""
    signals, notes = {}, []
    for header, array in arrays.items():
        (meaning,) = names.interpret([header], {})
        if meaning.role not in KINDS:
            raise InputError(f"{header!r} names no sensor. Put one of {', '.join(KINDS)} in it.")
        rate = rate_hz.get(header) if isinstance(rate_hz, Mapping) else rate_hz
        if rate is None and meaning.role != "ibi":
            raise InputError(f"{header} has no rate. Give it in rate_hz.")
        values = Signal(meaning.role, np.asarray(array), 1.0).values
        if values.shape[1] != (channels := SENSOR_TYPES[meaning.role].channels) or not len(values):
            raise InputError(f"{header} has shape {values.shape}. Give (samples, {channels}).")
        name = re.sub(r"\s*[\[(].*", "", header)
        values = np.where(np.isfinite(values), values, np.nan)
        span_s = len(values) / (rate or np.inf)
        values, converted = units.convert(values, meaning.role, meaning.unit, name, span_s)
        signals[name] = _space_by_rate(meaning.role, values, rate, may_be_list=True)
        check_waveform(name, signals[name])
        notes += converted
    return signals, notes


def read_table(frame: pd.DataFrame, name: str, hints: Hints) -> Recording:
    """A table as a recording. Messages cite rows by the frame's index."""
    if isinstance(frame.index, pd.DatetimeIndex | pd.TimedeltaIndex):
        frame = frame.reset_index(names="time", allow_duplicates=True)
    elif names.interpret([str(frame.index.name)], hints.columns)[0].role == names.TIME:
        frame = frame.reset_index(allow_duplicates=True)
    layout = lay_out([str(header) for header in frame.columns], hints)
    if len(frame) < 2:
        raise InputError("has fewer than two rows of samples. Export it again.")
    _check_one_person(frame, layout)
    frame, (times_s, started, first_stamp, assumed) = times.read_clock(frame, layout, hints, name)
    signals, notes = _read_signals(frame, times_s, layout, hints.rate_hz, name)
    notes += assumed
    rates_hz = sorted({signal.rate_hz for signal in signals.values() if signal.kind != "ibi"})
    if times_s is not None and rates_hz:
        notes.append(f"The rate of {rates_hz[-1]:.6g} Hz is taken from the time column.")
        if hints.rate_hz and not hints.shared and abs(rates_hz[-1] / hints.rate_hz - 1) > 0.02:
            warn(f"{name}: {notes[-1]} The rate of {hints.rate_hz:g} Hz is ignored.")
    if times_s is None and hints.rate_hz:
        times_s = np.arange(len(frame)) / hints.rate_hz
    recording = Recording(name, name, signals, [], (*notes,), started, first_stamp=first_stamp)
    if times_s is None:
        return recording
    stretches, merged = _read_stretches(frame, layout, times_s, name)
    tags = _read_tags(frame, layout, times_s)
    return replace(recording, stretches=stretches, notes=(*notes, *merged), tags=tags)


def space_by_stamps(kind: str, values: Values, times_s: Column, blocked: Flags = False) -> Signal:
    """A sensor's rows, of which some may be empty, evenly spaced by their stamps."""
    filled = np.flatnonzero(np.isfinite(values).any(axis=1))
    if kind == "ibi":
        is_blocked = np.broadcast_to(blocked, len(values))
        return intervals.hold_stamped(values[filled, 0], times_s[filled], is_blocked[filled])
    # Empty rows are missing samples, unless they are there for a sensor with another clock.
    if len(filled) < len(values) and (
        np.median(np.diff(filled)) > 1
        or _measure_evenness(times_s[filled]) > _measure_evenness(times_s)
    ):
        times_s, values = times_s[filled], values[filled]
    return replace(Signal(kind, *clock.put_on_grid(times_s, values)), start_s=float(times_s[0]))


def _check_one_person(frame: pd.DataFrame, layout: Layout) -> None:
    for index, (header, meaning) in enumerate(zip(frame.columns, layout.meanings, strict=True)):
        if meaning.is_mapped or not _PERSON.fullmatch(name := names.plain_name(str(header))):
            continue
        # An id that changes every few rows counts rows or packets.
        codes, texts = _factorize(frame.iloc[:, index].dropna())
        is_count = name == "id" and np.count_nonzero(np.diff(codes)) > len(frame) / 100
        if 1 < len(texts) <= len(frame) / 2 and not is_count:
            raise InputError(
                f"column {header} has {len(texts)} values, but a table is one person's. Give each "
                f"person a file. If it names no people, say --columns '{header}=ignore'."
            )


def _read_signals(
    frame: pd.DataFrame, times_s: Column | None, layout: Layout, rate_hz: float | None, name: str
) -> tuple[dict[str, Signal], list[str]]:
    if times_s is not None and (is_event := _find_event_rows(frame, layout)).any():
        frame, times_s = frame[~is_event], times_s[~is_event]
    signals, notes = {}, list(layout.notes)
    for sensor, group in layout.sensors.items():
        kind, unit = layout.meanings[group[0]].role, layout.meanings[group[0]].unit
        rows: intervals.Rows | slice = slice(None)
        if kind == "ibi":
            column, rows = intervals.parse_cells(frame.iloc[:, group[0]])
            values = column[:, None]
        else:
            values = np.column_stack([parse_numbers(frame.iloc[:, index]) for index in group])
        if np.isfinite(values).all(axis=1).sum() < 2:
            warn(f"{name}: {sensor} holds no samples, so it is left out.")
            continue
        span_s = len(values) / (rate_hz or np.inf) if times_s is None else times_s[-1] - times_s[0]
        values, converted = units.convert(values, kind, unit, sensor, span_s)
        is_blocked = kind == "ibi" and _find_blocked(frame, layout)[rows]
        if times_s is None:
            is_alone = len(layout.sensors) == 1
            signals[sensor] = _space_by_rate(kind, values, rate_hz, is_alone, is_blocked)
        else:
            signals[sensor] = space_by_stamps(kind, values, times_s[rows], is_blocked)
        if np.any(is_blocked):
            notes.append(f"{np.sum(is_blocked)} intervals are flagged as blocked, and are gaps.")
        check_waveform(sensor, signals[sensor])
        notes += converted
    return signals, notes


def _space_by_rate(
    kind: str, values: Values, rate_hz: float | None, may_be_list: bool, is_blocked: Flags = False
) -> Signal:
    if kind == "ibi" and may_be_list and not (rate_hz and intervals.are_repeated(values[:, 0])):
        return intervals.hold_listed(values, is_blocked)
    if rate_hz is None:
        raise InputError(
            "has no time column, so its rate is unknown. Give it in Hz with --rate, "
            "in the rate column of a study.csv, or as rate_hz."
        )
    return Signal(kind, values, rate_hz)


def _measure_evenness(times_s: Column) -> float:
    """The share of the steps that are about as long as most."""
    steps_s = np.diff(times_s)
    return float(np.mean(np.isclose(steps_s, np.median(steps_s), rtol=0.25, atol=0)))


def _read_stretches(
    frame: pd.DataFrame, layout: Layout, times_s: Column, name: str
) -> tuple[list[Stretch], list[str]]:
    """The runs of the label column, and notes on the spellings that were merged."""
    if not (columns := layout.with_role(names.LABEL)):
        return [], []
    codes, texts = _factorize(frame.iloc[:, columns[0]])
    keys = Counter(map(spelling_key, set(texts) - {""}))
    is_doubled = np.array([keys[spelling_key(text)] > 1 for text in texts])
    chosen, notes = merge_spellings(texts[codes[is_doubled[codes]]].tolist(), Path(name))
    labels = np.array([chosen.get(text, text) for text in texts], object)
    edges_s = np.r_[times_s, times_s[-1] + clock.measure_step(times_s)]
    return split_stretches(labels[codes], edges_s, {each: each for each in labels if each}), notes


def _read_tags(frame: pd.DataFrame, layout: Layout, times_s: Column) -> list[Tag]:
    """A tag wherever a marker column takes on a new mark."""
    found: list[Tag] = []
    for column in (frame.iloc[:, index] for index in layout.with_role(names.TAG)):
        codes, texts = _factorize(column)
        marks = texts[codes]
        is_new = np.r_[True, marks[1:] != marks[:-1]] & _is_marked(column)
        found += map(Tag, times_s[is_new], marks[is_new])
    return found


def _find_blocked(frame: pd.DataFrame, layout: Layout) -> Bool[np.ndarray, " row"]:
    """The rows whose interval the device flagged as invalid."""
    flags = [_is_marked(frame.iloc[:, index]) for index in layout.with_role(names.BLOCKER)]
    return np.any([np.zeros(len(frame), bool), *flags], axis=0)


def _is_marked(column: pd.Series) -> Bool[np.ndarray, " row"]:
    """The cells of a marker or a flag that are set."""
    codes, texts = _factorize(column)
    return np.array([text.lower() not in _NO_MARK for text in texts], bool)[codes]


def _find_event_rows(frame: pd.DataFrame, layout: Layout) -> Bool[np.ndarray, " row"]:
    """The rows that events have to themselves: no sample, but a cell that few other rows fill."""
    is_filled = frame.notna().to_numpy()
    sensors = [index for group in layout.sensors.values() for index in group]
    is_empty = ~is_filled[:, sensors].any(axis=1)
    if is_empty.all() or not is_empty.any():
        return np.zeros(len(frame), bool)
    is_rare = is_filled[~is_empty].mean(axis=0) < 0.01
    return is_empty & is_filled[:, is_rare].any(axis=1)


def _factorize(column: pd.Series) -> tuple[Int[np.ndarray, " row"], Shaped[np.ndarray, " text"]]:
    """Each row's place among the column's distinct cells, and those as text."""
    codes, cells = pd.factorize(column, use_na_sentinel=False)
    texts = pd.Series(cells).astype("string").fillna("").str.strip()
    # Empty cells turn a column of whole numbers into floats.
    return codes, texts.str.replace(r"[.,]0$", "", regex=True).to_numpy(object)
