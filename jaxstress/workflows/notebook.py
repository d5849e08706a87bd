"""A run, a study, a recording or a model in a notebook: its table, and its figure."""

from functools import singledispatch
from itertools import islice
from typing import Any

import pandas as pd
from matplotlib.figure import Figure

from jaxstress.data.recording import Recording, Study
from jaxstress.data.simulate import simulate
from jaxstress.errors import choose
from jaxstress.features.extract import count_slices
from jaxstress.features.table import RecordingFeatures
from jaxstress.pipeline.model import Model
from jaxstress.report import timeline
from jaxstress.report.figures import apply_style, escape_text, new_figure
from jaxstress.report.html import render_page
from jaxstress.report.run.page import Report
from jaxstress.report.run.tables import tabulate_controls
from jaxstress.report.tables import TEXT, Column, Table
from jaxstress.settings.flat import InputSettings
from jaxstress.workflows.inference import list_episodes, predict
from jaxstress.workflows.inspect import Span, draw_signals


def render_html(thing: Any) -> str:
    """Its `repr`, over a table of it."""
    return render_page("notebook.html", title=repr(thing), table=_tabulate(thing))


@singledispatch
def _tabulate(run: Any) -> Table:
    return tabulate_controls(run)


@_tabulate.register
def _tabulate_tasks(study: Study) -> Table:
    rows = [(name, ", ".join(task.classes)) for name, task in study.tasks.items()]
    return _make_table("Its tasks.", rows, "Task", "Classes")


@_tabulate.register
def _tabulate_signals(recording: Recording) -> Table:
    rows = [(n, s.kind, f"{s.rate_hz:g}", len(s.values)) for n, s in recording.signals.items()]
    return _make_table("Its signals.", rows, "Sensor", "Kind", "Rate (Hz)", "Samples")


@_tabulate.register
def _tabulate_sensors(model: Model) -> Table:
    rows = [(name, kind, ", ".join(f.name for f in own)) for name, kind, own in model.sensors]
    return _make_table("Its inputs.", rows, "Sensor", "Kind", "Features")


def _make_table(caption: str, rows: list[Any], *headings: str) -> Table:
    columns = [Column(each, each, TEXT) for each in headings]
    return Table("notebook", caption, pd.DataFrame(rows, columns=headings), columns)


@singledispatch
def plot(run: Any, name: str) -> Figure:
    """The figure that a thing's `plot` method gives."""
    return choose("chart of this run called", name, Report.of(run).charts).figure


@plot.register
def _plot_signals(recording: Recording, span_s: Span | None) -> Figure:
    return draw_signals(recording, InputSettings(), span_s)


@plot.register
def _plot_predictions(model: Model, data: Any) -> Figure:
    frame = predict(model, data or simulate(subjects=1, minutes=12, chest=True))
    episodes = list_episodes(frame, model.watched) if model.watched in model.classes else None
    figure = timeline.prediction_figure(frame, model.classes, episodes)
    figure.supylabel("" if data else "A simulated person")
    return figure


@plot.register(Study)
@apply_style()
def _plot_labels(study: Study) -> Figure:
    names, strips = [], []
    for each in islice(study, timeline.MAX_STRIPS):
        slices = count_slices(each.duration_s, each.name)
        labels = RecordingFeatures(each.subject, each.name, each.stretches, {}, slices).labels()
        names.append(escape_text(each.subject, 24))
        strips.append(pd.DataFrame({"label": labels}))
    axes = (figure := new_figure(0.9 + 0.2 * len(strips))).add_subplot(xlabel="Minutes")
    timeline.draw_timeline(axes, strips, [])
    axes.set_yticks([0.5 - timeline.PITCH * place for place in range(len(names))], names)
    return figure
