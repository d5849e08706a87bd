"""A cache lab as one HTML page."""

from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxstress.lab.scores import Plan
from jaxstress.lab.tasks import CHANCE, TASKS
from jaxstress.report.charts import COLOURS
from jaxstress.report.figures import embedded, plain
from jaxstress.report.html import templates

MARKERS = "os^Dv"
ACROSS = 3


def render_lab(
    tables: Mapping[str, pd.DataFrame], plan: Plan, study: Any, warnings: Sequence[str]
) -> str:
    """`study` is the real one with its settings, if there was one."""
    caches = tables["caches"]
    means = caches.drop(columns="task").groupby("variant", sort=False, as_index=False).mean()
    with_mean = pd.concat([caches, means.assign(task="mean of the tasks")])
    costs = tables["costs"].melt(["variant", "context"], var_name="task")
    return (
        templates()
        .get_template("lab.html")
        .render(
            tables={name: table.to_dict("records") for name, table in tables.items()},
            variants=means.to_dict("records"),
            tasks=TASKS,
            plan=plan,
            study=study,
            warnings=warnings,
            by_state=_figure(with_mean, "state_bytes", "accuracy", "State (bytes)"),
            by_latency=_figure(with_mean, "step_us", "accuracy", "Time of a step (µs)"),
            by_lag=_figure(tables["lags"], "lag", "accuracy", "Lag (slices)", plan.sequence_length),
            by_context=_figure(costs, "context", "value", "Context (slices)"),
        )
    )


def _figure(rows: pd.DataFrame, x: str, y: str, title: str, mark: float | None = None) -> str:
    """A panel per `task` and a line per `variant`, as the address of an image."""
    panels = rows.groupby("task", sort=False)
    lines = -(-len(panels) // ACROSS)
    figure = Figure((11, 0.6 + 2.9 * lines), layout="constrained")
    for number, (name, own) in enumerate(panels, 1):
        axes = figure.add_subplot(lines, ACROSS, number, title=name, xlabel=title, xscale="log")
        _draw(axes, own, x, y)
        if mark:
            axes.axvline(mark, color="0.5", linestyle=":")
    names = map(plain, rows["variant"].unique())
    figure.legend(
        axes.lines[: rows["variant"].nunique()], names, loc="outside right center", frameon=False
    )
    return embedded(figure)


def _draw(axes: Axes, rows: pd.DataFrame, x: str, y: str) -> None:
    for index, (_, own) in enumerate(rows.groupby("variant", sort=False)):
        style: dict = {
            "color": COLOURS[index % len(COLOURS)],
            "marker": MARKERS[index % len(MARKERS)],
        }
        axes.plot(own[x], own[y], fillstyle="none", linewidth=1, **style)
    axes.grid(alpha=0.3)
    if y == "accuracy":
        axes.set(ylabel="Accuracy", ylim=(CHANCE - 0.1, 1.03))
    else:
        axes.set(yscale="log")
