"""One recording's signals with their events and labels."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxstress.data.recording import Recording, Signal
from jaxstress.errors import InputError
from jaxstress.features.kinds.builtin import KINDS
from jaxstress.features.screening import screen
from jaxstress.features.table import RecordingFeatures
from jaxstress.report.figures import COLOURS, INK, apply_style, escape_text, label_looks, new_figure
from jaxstress.report.sharing import shorten_path

COLUMNS = 2000
MIN_SPAN_S = 1e-6


@apply_style()
def signals_figure(
    recording: Recording, found: RecordingFeatures, span_s: tuple[float, float] | None
) -> Figure:
    start_s, end_s = span_s or (0, recording.duration_s)
    start_s, end_s = np.clip([start_s, end_s], 0, recording.duration_s).tolist()
    if not end_s - start_s >= MIN_SPAN_S:
        raise InputError(
            f"The span holds nothing of the recording. Give a first and a later last second, "
            f"within 0 to {recording.duration_s:g} s."
        )
    if not found.sensors:
        raise InputError(f"{recording.name} of {recording.subject} has no sensor to draw.")
    figure = new_figure(1 + 1.4 * len(found.sensors), 12)
    rows = figure.subplots(len(found.sensors), sharex=True, squeeze=False)[:, 0]
    labelled = [each for each in recording.stretches if each.label]
    looks, shades = label_looks([each.label for each in labelled]), dict[str, Any]()
    for axes, (name, features) in zip(rows, found.sensors.items(), strict=True):
        _trace(axes, recording.signals[name], start_s, end_s)
        for index, (event, times_s) in enumerate(features.events.items()):
            height = np.full(len(times_s), 0.96 - 0.08 * index)
            style = {"color": COLOURS[1 + index], "transform": axes.get_xaxis_transform()}
            axes.plot(times_s, height, "|", markersize=5, label=event, **style)
            axes.legend(loc="lower right", fontsize="small")
        axes.set_ylabel(escape_text(name))
        shades |= {s.label: axes.axvspan(s.start_s, s.end_s, **looks[s.label]) for s in labelled}
    if shades:
        figure.legend(
            shades.values(), [*map(escape_text, shades)], loc="outside lower center", ncols=6
        )
    rows[0].set_title(escape_text(f"{recording.subject}: {shorten_path(recording.name)}"))
    rows[-1].set(xlim=(start_s, end_s), xlabel="seconds")
    return figure


def _trace(axes: Axes, signal: Signal, start_s: float, end_s: float) -> None:
    """Draw a signal. Each column of the figure shows its samples' extremes, so no spike is lost."""
    first, last = (max(round((s - signal.start_s) * signal.rate_hz), 0) for s in (start_s, end_s))
    values = screen(KINDS[signal.kind], signal.values[first:last])
    if not len(values):
        return
    edges = np.arange(0, len(values), max(len(values) // COLUMNS, 1))
    extremes = np.stack([each.reduceat(values, edges) for each in (np.fmin, np.fmax)], axis=1)
    times_s = np.repeat(signal.start_s + (first + edges) / signal.rate_hz, 2)
    axes.set_prop_cycle(color=[INK, COLOURS[0], COLOURS[2]])
    axes.plot(times_s, extremes.reshape(len(times_s), -1), linewidth=0.6)
