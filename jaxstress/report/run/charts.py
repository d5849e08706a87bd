"""The charts of a run. Most are drawn from the table of the same name."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float, Int
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxstress.evaluation.metrics import METRICS
from jaxstress.experiment.run import Run
from jaxstress.features.schema import SLICE_S
from jaxstress.report.figures import COLOURS, INK, Chart, escape_text, new_figure, series
from jaxstress.report.names import spell_out
from jaxstress.report.tables import Table
from jaxstress.report.timeline import PITCH, as_strip, draw_timeline, levels_of

ROW_IN = 0.19
MAX_ROWS = 40
TOP_RANKED = 12
NAME_LETTERS = 44
SUBJECTS_A_CHART = 20
MAX_CHARTS = 3
GAP_SLICES = 5  # between a subject's recordings
MAX_SENSORS = 16
MAP_SIDE = 8

Weights = Float[np.ndarray, "sensor source query key"]


def score_charts(run: Run, tables: Mapping[str, Table]) -> Iterator[Chart]:
    """The charts that need no explanation."""
    for name, draw in _DRAWN.items():
        if name in tables and (drawn := draw(run, tables[name])):
            yield Chart(name, drawn[1], drawn[0])
    yield from timeline_charts(run)


def explanation_charts(run: Run, tables: Mapping[str, Table]) -> Iterator[Chart]:
    if table := tables.get("importance"):
        yield _importance(table)
    yield from attention_charts(run)


def _rows_figure(rows: int) -> tuple[Figure, Axes]:
    figure = new_figure(0.6 + ROW_IN * rows)
    return figure, figure.add_subplot()


def _name_rows(axes: Axes, names: Sequence[object]) -> None:
    axes.set_yticks(range(len(names)), [escape_text(str(name), NAME_LETTERS) for name in names])
    axes.set_ylim(len(names) - 0.4, -0.6)
    axes.tick_params("y", length=0)
    axes.grid(axis="x")


def _dots(axes: Axes, rows: pd.DataFrame, name: str, places: Any, **look: Any) -> None:
    """Draw a column's values, and their intervals where they have any."""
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
    title = METRICS[run.headline].title
    return figure, f"{title} of the model and of its controls, with 95% intervals."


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
    names = [escape_text(name, NAME_LETTERS // 2) for name in run.data.classes]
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
    names = [escape_text(name, NAME_LETTERS // 2) for name in table.rows["of"].unique()]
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


def _importance(table: Table) -> Chart:
    panels = [(name, own[:TOP_RANKED]) for name, own in table.rows.groupby("measure", sort=False)]
    heights = [max(len(own) for _, own in panels[n : n + 2]) for n in range(0, len(panels), 2)]
    figure = new_figure(0.6 * len(heights) + 0.85 * ROW_IN * sum(heights))
    grid = figure.add_gridspec(len(heights), 2, height_ratios=heights)
    for place, (measure, own) in enumerate(panels):
        axes = figure.add_subplot(grid[place])
        axes.barh(range(len(own)), own["points"], 0.6, color=COLOURS[0])
        _name_rows(axes, [*map(spell_out, own["of"])])
        axes.tick_params(labelsize=7)
        axes.set_title(str(measure), loc="right")
    return Chart(table.name, f"{table.caption} A panel has the top {TOP_RANKED} at most.", figure)


# Each returns the figure and its caption, or None if there is nothing to draw.
_DRAWN: dict[str, Callable[[Run, Table], tuple[Figure, str] | None]] = {
    "scores-controls": _controls,
    "subjects": _subjects,
    "by-condition": _groups,
    "by-covariate": _groups,
    "index": _index,
    "confusion": _confusion,
    "roc": _roc,
    "curves": _curves,
    "onset": _onset,
}


def timeline_charts(run: Run) -> Iterator[Chart]:
    """Each subject's probabilities or index over time, with their labels."""
    frame, levels = run.timeline, levels_of(run.timeline, run.data.classes)
    if "predicted" in levels:
        keys = ["subject", "recording", "start_s"]
        reported = run.predictions.groupby(keys)["label"].last().rename("reported")
        levels["reported"] = frame[keys].join(reported, on=keys)["reported"] / run.objective.top
    people = [*levels.join(frame[["start_s", "label"]]).groupby(frame["subject"], sort=False)]
    shown = people[: SUBJECTS_A_CHART * MAX_CHARTS]
    for number, first in enumerate(range(0, len(shown), SUBJECTS_A_CHART), 1):
        names, rows = zip(*shown[first : first + SUBJECTS_A_CHART], strict=True)
        axes = (figure := new_figure(0.9 + 0.36 * len(names))).add_subplot(xlabel="Minutes")
        strips = [as_strip(own, places_of(own["start_s"].to_numpy(float))) for own in rows]
        step = draw_timeline(axes, strips, [*levels])
        middles = 0.5 - PITCH * np.arange(len(names))
        axes.set_yticks(middles, [escape_text(str(each), 24) for each in names])
        axes.tick_params("y", length=0)
        caption = (
            f"Each strip runs from 0 to {run.objective.top:g}. Shading is the recording's own "
            "label, white is unlabelled, and a gap has no prediction. A subject's recordings "
            "follow each other."
        )
        caption += f" A point is the mean of {step * SLICE_S:g} s." * (step > 1)
        caption += f" Only the first {len(shown)} subjects are drawn." * (len(shown) < len(people))
        yield Chart("timeline" if number == 1 else f"timeline-{number}", caption, figure)


def places_of(start_s: Float[np.ndarray, " slice"]) -> Int[np.ndarray, " slice"]:
    """Each slice's place on its subject's strip, in slices."""
    number = np.rint(start_s / SLICE_S).astype(int)
    steps = np.diff(number, prepend=-1)
    return np.where(steps > 0, steps, GAP_SLICES + 1 + number).cumsum() - 1


def attention_charts(run: Run) -> Iterator[Chart]:
    """The mean attention between each pair of sensors, if there is any and it fits a chart."""
    names = [escape_text(spell_out(name), 24) for name in run.data.sensors]
    context = run.settings.context
    if not (run.explanation and run.explanation.attention) or len(names) > MAX_SENSORS:
        return
    weights = np.nan_to_num(np.array(run.explanation.attention, float))
    shown = shrink_maps(weights, context)
    # A row and a column of NaN part the maps.
    parted = np.pad(shown, [(0, 0), (0, 0), (0, 1), (0, 1)], constant_values=np.nan)
    image = parted.swapaxes(1, 2).reshape(len(names) * parted.shape[2], -1)[:-1, :-1]
    side_in = min(1.4 + 0.55 * len(names), 6)
    axes = (figure := new_figure(side_in, side_in + 1)).add_subplot(frameon=False)
    drawn = axes.imshow(image, cmap="Blues", aspect="auto", interpolation="none")
    figure.colorbar(drawn, label="Mean weight", shrink=0.7)
    down, across = (np.arange(len(names)) * size + size / 2 - 1 for size in parted.shape[2:])
    axes.set_yticks(down, names)
    axes.set_xticks(across, names, rotation=30, ha="right")
    axes.tick_params(length=0)
    yield Chart("attention", _attention_caption(weights, shown, context), figure)


def shrink_maps(weights: Weights, context: int) -> Float[np.ndarray, "sensor source row column"]:
    """Average a long context down to `MAP_SIDE`. A summary key keeps its own column."""
    slices, summary = weights[..., :context], weights[..., context:]
    return _shrink(np.concatenate([_shrink(slices, 3), summary], axis=3), 2)


def _shrink(weights: Float[np.ndarray, "..."], axis: int) -> Float[np.ndarray, "..."]:
    groups = np.array_split(weights, min(weights.shape[axis], MAP_SIDE), axis)
    return np.stack([group.mean(axis) for group in groups], axis)


def _attention_caption(weights: Weights, shown: Float[np.ndarray, "..."], context: int) -> str:
    queries, keys = weights.shape[2:]
    summary = ", then the summary of all earlier slices" if keys > context else ""
    rows = "queries run from the newest at the top" if queries > 1 else "the query is the newest"
    return (
        "Mean weights in the first module: the sensor of each row attends to that of each column. "
        f"In a map, keys run from the newest slice on the left to the oldest{summary}; {rows}. "
        f"Even attention would be {1 / keys:.3f}."
        + (" Neighbouring slices are averaged." if shown.shape != weights.shape else "")
    )
