"""The figure of one recording: its signals, and what was made of their beats and responses."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxstress.backend.xla import join_slices
from jaxstress.data.recording import Recording, Signal
from jaxstress.errors import InputError
from jaxstress.features.events import tabulate_events
from jaxstress.features.extract import scan_signal
from jaxstress.features.kinds import KINDS, eda
from jaxstress.features.schema import LOOK_BACKS_S
from jaxstress.features.screening import screen
from jaxstress.features.table import RecordingFeatures
from jaxstress.report import figures
from jaxstress.report.figures import COLOURS, INK, MARKERS, apply_style, escape_text, new_figure
from jaxstress.report.html import shorten_path

COLUMNS = 2000
MIN_SPAN_S = 1e-6

Span = tuple[float, float]


@dataclass(frozen=True, eq=False)
class Excerpt:
    """A sensor's signal, of so many slices, and its events within the span that is drawn."""

    signal: Signal
    slices: int
    events: pd.DataFrame
    span_s: Span

    @cached_property
    def conductance_us(self) -> np.ndarray:
        """The smoothed and the tonic level, as the features saw them, with NaN where masked."""
        parts = scan_signal(KINDS["eda"], float(max(LOOK_BACKS_S)), self.signal, self.slices, None)
        seen = join_slices([record for _, record, _ in parts], self.slices)
        return np.where(seen.valid, [seen.level_us, seen.tonic_us], np.nan).reshape(2, -1, 1)


@apply_style()
def signals_figure(recording: Recording, found: RecordingFeatures, span_s: Span | None) -> Figure:
    """One recording's signals with their events and labels, each above what was made of it."""
    start_s, end_s = np.clip(span_s or (0, np.inf), 0, recording.duration_s).tolist()
    if not end_s - start_s >= MIN_SPAN_S:
        raise InputError(
            f"The span holds nothing of the recording. Give a first and a later last second, "
            f"within 0 to {recording.duration_s:g} s."
        )
    if not found.sensors:
        raise InputError(f"{recording.name} of {recording.subject} has no sensor to draw.")
    panels = []
    for name, sensor in found.sensors.items():
        events = tabulate_events(sensor)
        events = events[events["time_s"].between(start_s, end_s)]
        shown = Excerpt(recording.signals[name], len(found), events, (start_s, end_s))
        derived = (each for event in sensor.events for each in _DERIVED.get(event, {}).items())
        panels += [(escape_text(name), _draw_signal, shown), *((*each, shown) for each in derived)]

    figure = new_figure(1 + 1.3 * len(panels), 12)
    rows = figure.subplots(len(panels), sharex=True, squeeze=False)[:, 0]
    labelled = [each for each in recording.stretches if each.label]
    looks, shades = figures.label_looks([each.label for each in labelled]), dict[str, Any]()
    for axes, (title, draw, shown) in zip(rows, panels, strict=True):
        draw(axes, shown)
        axes.set_ylabel(title)
        if axes.get_legend_handles_labels()[0]:
            axes.legend(loc="center left", bbox_to_anchor=(1, 0.5), fontsize="small")
        shades |= {s.label: axes.axvspan(s.start_s, s.end_s, **looks[s.label]) for s in labelled}
    if shades:
        names = [*map(escape_text, shades)]
        figure.legend(shades.values(), names, loc="outside lower center", ncols=6)
    rows[0].set_title(escape_text(f"{recording.subject}: {shorten_path(recording.name)}"))
    rows[-1].set(xlim=(start_s, end_s), xlabel="seconds")
    return figure


def _draw_signal(axes: Axes, shown: Excerpt) -> None:
    """Draw the plausible samples, under a tick for each event."""
    signal = shown.signal
    axes.set_prop_cycle(color=[INK, COLOURS[0], COLOURS[2]])
    values = screen(KINDS[signal.kind], signal.values)
    _trace(axes, values, signal.start_s, signal.rate_hz, shown.span_s)
    look: dict = {"color": COLOURS[1], "transform": axes.get_xaxis_transform(), "markersize": 5}
    for event, times_s in shown.events.groupby("event")["time_s"]:
        axes.plot(times_s, np.full(len(times_s), 0.96), "|", label=event, **look)


def _draw_tachogram(axes: Axes, shown: Excerpt) -> None:
    """Draw the normal intervals as a line, and mark the others by their reason."""
    beats = shown.events
    normal_ms = beats["interval_ms"].where(beats["rejected"] == "")
    axes.plot(beats["time_s"], normal_ms, ".-", color=INK, label="normal", ms=2, linewidth=0.6)
    rejected = beats[beats["rejected"] != ""].dropna(subset="interval_ms")
    for number, (reason, own) in enumerate(rejected.groupby("rejected")):
        look = {"color": COLOURS[number], "fillstyle": "none", "label": reason}
        axes.plot(own["time_s"], own["interval_ms"], MARKERS[number], **look)


def _draw_tonic(axes: Axes, shown: Excerpt) -> None:
    """Draw the smoothed conductance, which breaks where it is masked, and its tonic level."""
    parts = zip(shown.conductance_us, ("smoothed", "tonic"), (INK, COLOURS[0]), strict=True)
    for values, label, colour in parts:
        _trace(axes, values, -eda.SMOOTH_DELAY_S, eda.RATE_HZ, shown.span_s, label=label, c=colour)


def _draw_phasic(axes: Axes, shown: Excerpt) -> None:
    """Draw the phasic part, and each response as a line from its onset up to its amplitude."""
    level_us, tonic_us = shown.conductance_us
    _trace(axes, level_us - tonic_us, -eda.SMOOTH_DELAY_S, eda.RATE_HZ, shown.span_s, c=INK)
    points = shown.events.assign(zero=0, end=np.nan)
    across, up = points[["onset_s", "time_s", "end"]], points[["zero", "amplitude_us", "end"]]
    axes.plot(np.ravel(across), np.ravel(up), ".-", color=COLOURS[1], label="response")


def _trace(
    axes: Axes, values: np.ndarray, start_s: float, rate_hz: float, span_s: Span, **look: Any
) -> None:
    """Draw samples. Each column of the figure shows its samples' extremes, so no spike is lost."""
    first, last = (max(round((each - start_s) * rate_hz), 0) for each in span_s)
    if not len(values := values[first:last]):
        return
    edges = np.arange(0, len(values), max(len(values) // COLUMNS, 1))
    extremes = np.stack([each.reduceat(values, edges) for each in (np.fmin, np.fmax)], axis=1)
    times_s = np.repeat(start_s + (first + edges) / rate_hz, 2)
    axes.plot(times_s, extremes.reshape(len(times_s), -1), linewidth=0.6, **look)


# The panels under a signal, by its sort of event and their titles.
_DERIVED: dict[str, dict[str, Callable[[Axes, Excerpt], None]]] = {
    "beat": {"interval (ms)": _draw_tachogram},
    "scr": {"level (µS)": _draw_tonic, "phasic (µS)": _draw_phasic},
}
