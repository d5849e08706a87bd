"""A latency lab as one HTML page, and as the table and the chart on it."""

import pandas as pd
from matplotlib.figure import Figure

from jaxstress.experiment.run import versions
from jaxstress.report.figures import Chart, apply_style, escape_text, new_figure, series
from jaxstress.report.html import page_files, render_page
from jaxstress.report.tables import COUNT, TEXT, Column, Table
from jaxstress.storage.text_files import csv_bytes

CASE = ["variant", "sensors"]
_TIMES = {"step_us": "Median", "p99_us": "99th centile", "after_pause_us": "After a pause"}


def latency_files(rows: pd.DataFrame) -> dict[str, bytes]:
    """The page, its exhibits and `latency.csv`."""
    with apply_style():
        chart = Chart("latency", "The time of one step under each engine.", _draw_times(rows))
    table = tabulate_latency(rows)
    page = render_page("latency.html", table=table, chart=chart, versions=versions())
    return page_files(page, [table, chart]) | {"latency.csv": csv_bytes(rows)}


def tabulate_latency(rows: pd.DataFrame) -> Table:
    """The times as a reader sees them."""
    ratio = rows["step_us"] / rows.groupby(CASE)["step_us"].transform("min")
    columns = [
        Column("variant", "Variant", TEXT),
        Column("sensors", "Sensors", COUNT),
        Column("engine", "Engine", TEXT),
        Column("device", "On", TEXT),
        *(Column(name, f"{title} (µs)", ",.1f") for name, title in _TIMES.items()),
        Column("ratio", "Ratio", ".1f"),
        Column("compile_s", "Compiling (s)", ".1f"),
    ]
    caption = "One step, from NumPy features to probabilities. A ratio is to the lowest median."
    return Table("latency", caption, rows.assign(ratio=ratio), columns)


def _draw_times(rows: pd.DataFrame) -> Figure:
    """A line of marks for each row, the first on top."""
    figure, places = new_figure(1.2 + 0.25 * len(rows)), range(0, -len(rows), -1)
    axes = figure.add_subplot(xscale="log", xlabel="Time of a step (µs)")
    for index, (name, title) in enumerate(_TIMES.items()):
        axes.plot(rows[name], places, label=title, linewidth=0, **series(index))
    names = (f"{each.variant}, {each.sensors} sensors: {each.engine}" for each in rows.itertuples())
    axes.set_yticks(places, [escape_text(each, 60) for each in names])
    axes.grid()
    figure.legend(loc="outside upper center", ncols=len(_TIMES))
    return figure
