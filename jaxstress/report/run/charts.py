"""The charts of a run, each drawn from the table of the same name."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxstress.evaluation.metrics import METRICS
from jaxstress.experiment.run import Run
from jaxstress.report.figures import COLOURS, INK, Chart, new_figure, plain, series
from jaxstress.report.tables import Table

ROW_IN = 0.19
MAX_ROWS = 40
TOP_RANKED = 12
NAME_LETTERS = 36

# It returns the figure and its caption, or None if there is nothing to draw.
Draw = Callable[[Run, Table], tuple[Figure, str] | None]


def charts_of(run: Run, tables: Mapping[str, Table]) -> Iterator[Chart]:
    for name, draw in _DRAWN.items():
        if name in tables and (drawn := draw(run, tables[name])):
            yield Chart(name, drawn[1], drawn[0])


def _rows_figure(rows: int) -> tuple[Figure, Axes]:
    figure = new_figure(0.6 + ROW_IN * rows)
    return figure, figure.add_subplot()


def _name_rows(axes: Axes, names: Sequence[object]) -> None:
    axes.set_yticks(range(len(names)), [plain(str(name), NAME_LETTERS) for name in names])
    axes.set_ylim(len(names) - 0.4, -0.6)
    axes.tick_params("y", length=0)
    axes.grid(axis="x")


def _dots(axes: Axes, rows: pd.DataFrame, name: str, places: Any, **look: Any) -> None:
    """A column's values, and their intervals where they have any."""
    value, low, high = rows.reindex(columns=[name, f"{name}_low", f"{name}_high"]).to_numpy(float).T
    look = {"color": COLOURS[0], "marker": "o"} | look | {"linestyle": ""}
    axes.hlines(places, low, high, color=look["color"], clip_on=False)
    axes.plot(value, places, clip_on=False, **look)


def _metric_axis(axes: Axes, metric: str) -> None:
    axes.set_xlabel(METRICS[metric].title)
    axes.set_xlim(0, 1 if METRICS[metric].points == 100 else None)


def _controls(run: Run, table: Table) -> tuple[Figure, str]:
    figure, axes = _rows_figure(len(rows := table.rows))
    looks: dict[Any, Any] = {
        "model": {},
        "control": {"color": "0.45", "marker": "s"},
        "published": {"color": INK, "marker": "D", "fillstyle": "none"},
    }
    rows = rows.dropna(subset=run.headline).reset_index()
    for kind, own in rows.groupby("kind"):
        _dots(axes, own, run.headline, own.index, **looks[kind])
    _name_rows(axes, rows["method"].tolist())
    _metric_axis(axes, run.headline)
    return (
        figure,
        f"{METRICS[run.headline].title} of the model and of its controls, with 95% intervals.",
    )


def _subjects(run: Run, table: Table) -> tuple[Figure, str]:
    figure, axes = _rows_figure(len(rows := table.rows[:MAX_ROWS]))
    axes.barh(range(len(rows)), rows[run.headline], 0.6, color=COLOURS[5])
    axes.axvline(run.metrics[run.headline].mean, color=INK)
    _name_rows(axes, rows["subject"].tolist())
    _metric_axis(axes, run.headline)
    whose = "each subject" if len(rows) == len(table.rows) else f"the {len(rows)} worst subjects"
    return figure, f"{METRICS[run.headline].title} of {whose}. The line is the mean of all."


def _groups(run: Run, table: Table) -> tuple[Figure, str]:
    figure, axes = _rows_figure(len(rows := table.rows))
    metric = next(each.name for each in table.columns if each.name in METRICS)
    _dots(axes, rows, metric, range(len(rows)))
    _name_rows(axes, (rows["by"] + ": " + rows["value"].astype(str)).tolist())
    _metric_axis(axes, metric)
    return figure, table.caption


def _index(run: Run, table: Table) -> tuple[Figure, str]:
    figure, axes = _rows_figure(2 * len(rows := table.rows))
    for number, name in enumerate(("predicted", "reported")):
        places = np.arange(len(rows)) + 0.3 * number - 0.15
        _dots(axes, rows, name, places, label=name, **series(number))
    _name_rows(axes, rows["condition"].tolist())
    axes.set(xlim=(0, run.objective.top), xlabel="Stress index")
    figure.legend(loc="outside right upper")
    return figure, table.caption


def _confusion(run: Run, table: Table) -> tuple[Figure, str]:
    names = [plain(name, NAME_LETTERS // 2) for name in run.data.classes]
    side_in = min(1.2 + 0.6 * len(names), 7)
    axes = (figure := new_figure(side_in, side_in + 1)).add_subplot()
    shares = table.rows["share"].to_numpy().reshape(len(names), -1)
    axes.pcolormesh(*[np.arange(len(names) + 1) - 0.5] * 2, shares, cmap="Blues", vmin=0, vmax=1)
    for place, row in enumerate(table.rows.itertuples()):
        text = f"{row.share:.1%}\n{row.slices:,}" if row.share >= 0 else "–"
        ink = "white" if row.share > 0.6 else INK
        axes.text(*divmod(place, len(names))[::-1], text, ha="center", va="center", color=ink)
    turn: dict = {"rotation": 30, "ha": "right"} if len(names) > 3 else {}
    axes.set_xticks(range(len(names)), names, **turn)
    axes.set_yticks(range(len(names)), names)
    axes.set(xlabel="Predicted", ylabel="True class", ylim=(len(names) - 0.5, -0.5))
    return figure, "The slices of all subjects, with their shares of the true class."


def _roc(run: Run, table: Table) -> tuple[Figure, str]:
    axes = (figure := new_figure(3.1, 3.4)).add_subplot()
    for number, (_, own) in enumerate(table.rows.groupby("of", sort=False)):
        look, across = series(number), own["false_positive_rate"]
        band = (own["lower_quartile"], own["upper_quartile"])
        axes.fill_between(across, *band, color=look["color"], alpha=0.15, linewidth=0)
        axes.plot(across, own["true_positive_rate"], markevery=(10, 20), clip_on=False, **look)
    names = [plain(name, NAME_LETTERS // 2) for name in table.rows["of"].unique()]
    axes.legend(axes.lines[:], names, loc="lower right")
    axes.plot((0, 1), (0, 1), color="0.7", linewidth=0.6)
    axes.set(xlim=(0, 1), ylim=(0, 1), xlabel="1 − specificity", ylabel="Sensitivity")  # noqa: RUF001
    how = "the mean over subjects, within their quartiles"
    how = how if table.rows["subjects"].all() else "all subjects' slices together"
    return figure, f"ROC curves of a class against all others: {how}."


def _curves(run: Run, table: Table) -> tuple[Figure, str]:
    axes = (figure := new_figure(2.4)).add_subplot(xlabel="Step", ylabel="Loss")
    lengths = table.rows.groupby("stage")["step"].max()
    begins = lengths.cumsum() - lengths
    rows = table.rows.assign(step=table.rows["step"] + table.rows["stage"].map(begins))
    for number, (part, own) in enumerate(rows.groupby("part")):
        look, band = series(number), (own["loss_low"], own["loss_high"])
        axes.fill_between(own["step"], *band, color=look["color"], alpha=0.15, linewidth=0)
        axes.plot(own["step"], own["loss"], label=part, markersize=3, **look)
    for step in begins.iloc[1:]:
        axes.axvline(step, color="0.7", linewidth=0.6)
    axes.set_ylim(bottom=0)
    axes.legend(loc="upper right")
    stages = " Grey lines part the stages of the recipe." if len(begins) > 1 else ""
    return figure, f"{table.caption} Training batches have noise, and may lack sensors.{stages}"


def _onset(run: Run, table: Table) -> tuple[Figure, str] | None:
    if table.rows["caught"].isna().all():
        return None
    figure, rows = new_figure(2.2), table.rows.astype(float)
    shares, delay = figure.subplots(1, 2)
    lines = {"caught": "caught", "already_on": "already on at the start"}
    for number, (name, title) in enumerate(lines.items()):
        shares.plot(rows["threshold"], rows[name], label=title, clip_on=False, **series(number))
    delay.plot(rows["threshold"], rows["median_delay_s"], clip_on=False, **series(0))
    shares.set(xlim=(0, 1), ylim=(0, 1), xlabel="Alarm threshold", ylabel="Share of episodes")
    delay.set(xlim=(0, 1), ylim=(0, None), xlabel="Alarm threshold", ylabel="Median delay (s)")
    shares.legend(loc="lower left")
    return figure, "How many episodes of stress the alarm catches, and how soon."


def _importance(run: Run, table: Table) -> tuple[Figure, str]:
    panels = [(name, own[:TOP_RANKED]) for name, own in table.rows.groupby("measure", sort=False)]
    heights = [max(len(own) for _, own in panels[n : n + 2]) for n in range(0, len(panels), 2)]
    figure = new_figure(0.6 * len(heights) + 0.85 * ROW_IN * sum(heights))
    grid = figure.add_gridspec(len(heights), 2, height_ratios=heights)
    for place, (measure, own) in enumerate(panels):
        axes = figure.add_subplot(grid[place])
        axes.barh(range(len(own)), own["points"], 0.6, color=COLOURS[0])
        _name_rows(axes, own["of"].tolist())
        axes.tick_params(labelsize=7)
        axes.set_title(str(measure), loc="right")
    return figure, f"{table.caption} A panel has the top {TOP_RANKED} at most."


_DRAWN: dict[str, Draw] = {
    "scores-controls": _controls,
    "subjects": _subjects,
    "by-condition": _groups,
    "by-covariate": _groups,
    "index": _index,
    "confusion": _confusion,
    "roc": _roc,
    "curves": _curves,
    "onset": _onset,
    "importance": _importance,
}
