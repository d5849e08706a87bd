"""A cache lab as one HTML page, and as the tables and charts on it."""

from collections.abc import Iterator, Mapping
from typing import Any

import pandas as pd
from matplotlib.figure import Figure

from jaxstress.lab.measurements import Plan
from jaxstress.report.figures import Chart, apply_style, escape_text, new_figure, series
from jaxstress.report.html import page_files, render_page, shorten_path
from jaxstress.report.tables import COUNT, P_VALUE, TEXT, Column, Table
from jaxstress.storage.text_files import csv_bytes

ACROSS = 3
_VARIANT = Column("variant", "Variant", TEXT)
_STUDY = (
    *map(Column, ("accuracy", "balanced_accuracy"), ("Accuracy", "Balanced")),
    Column("restarted_accuracy", "Restarted"),
    *(Column("gain_over_none", "Over none", "+.3f"), Column("p_none", "p", P_VALUE)),
    *(Column("gain_over_mean", "Over mean", "+.3f"), Column("p_mean", "p", P_VALUE)),
)
_SWAPS = (
    Column("swapped_to", "Swapped to", TEXT),
    Column("accuracy_change", "Change of accuracy", ".4f"),
    Column("mean_drift", "Mean drift", ".4f"),
    Column("largest_drift", "Largest drift", ".4f"),
    Column("decisions_changed", "Decisions changed", ".4f"),
)


def lab_files(
    tables: Mapping[str, pd.DataFrame], plan: Plan, look_back_s: Any, **studies: Any
) -> dict[str, bytes]:
    """The page, its exhibits and the tables. The `study` and the `forecast` may each be None."""
    short = {name: shorten_path(name) for name in tables["caches"]["variant"]}
    short = {name: own for name, own in short.items() if [*short.values()].count(own) == 1}
    named = {name: rows.replace(short) for name, rows in tables.items()}
    with apply_style():
        exhibits: list[Table | Chart] = [*lab_tables(named), *_charts(named, plan)]
    shown = {each.name: each for each in exhibits}
    page = render_page("lab.html", shown=shown, plan=plan, look_back_s=look_back_s, **studies)
    names = sorted(tables, key="caches".__eq__)  # last, so a folder that has it is complete
    return page_files(page, exhibits) | {f"{n}.csv": csv_bytes(tables[n]) for n in names}


def _means(caches: pd.DataFrame) -> pd.DataFrame:
    """Each variant's means over the tasks."""
    return caches.drop(columns="task").groupby("variant", sort=False, as_index=False).mean()


def lab_tables(tables: Mapping[str, pd.DataFrame]) -> Iterator[Table]:
    """The lab's results as a reader sees them."""
    means = _means(tables["caches"])

    def by_task(name: str, caption: str, score: str, costs: dict[str, str]) -> Table:
        scores = tables["caches"].pivot_table(score, "variant", "task", dropna=False)
        rows = means[["variant"]].join(scores, on="variant").join(means[[*costs]])
        columns = [Column(task, task, ".2f") for task in tables["caches"]["task"].unique()]
        columns += [Column(*each, COUNT) for each in costs.items()]
        return Table(name, caption, rows, [_VARIANT, *columns])

    costs = {"state_bytes": "State (bytes)", "flops": "FLOPs", "step_us": "Step (µs)"}
    yield by_task(
        "lab-tasks", "Scores on the simulated tasks: 0 is chance, 1 no error.", "score", costs
    )
    caption = (
        "At an equal size of state. Each variant has the context, or else the heads, that bring "
        "its state closest to that of score without passing it."
    )
    sizes = {"equal_state_bytes": "State (bytes)", "equal_context": "Context"}
    yield by_task("lab-equal", caption, "equal_score", sizes | {"equal_heads": "Heads"})
    for prefix in ("", "equal_") if "forecast" in tables else ():
        yield _tabulate_forecasts(tables["forecast"], prefix)
    if "studies" in tables:
        caption = (
            "Means over subjects. Gains are in accuracy, and p is Wilcoxon's with Holm's "
            "correction. Restarting empties a cache with no bound at each trained length."
        )
        yield Table("lab-study", caption, tables["studies"], [_VARIANT, *_STUDY])
    if "swaps" in tables:
        caption = "Another cache under the trained weights. Drift is the change of a probability."
        yield Table("lab-swaps", caption, tables["swaps"], [_VARIANT, *_SWAPS])


def _tabulate_forecasts(rows: pd.DataFrame, prefix: str) -> Table:
    """A row for each variant, with its skill and its p at each horizon."""
    wide = pd.DataFrame(index=pd.Index(rows["variant"].unique(), name="variant"))
    columns = [_VARIANT]
    for horizon_s, own in rows.set_index("variant").groupby("horizon_s"):
        ends = {"skill": "", "low": "_low", "high": "_high", "p": "_p"}
        wide = wide.assign(**{f"s{horizon_s}{end}": own[prefix + n] for n, end in ends.items()})
        columns += [
            Column(f"s{horizon_s}", f"{horizon_s} s", ".2f"),
            Column(f"s{horizon_s}_p", "p", P_VALUE),
        ]
    caption = (
        "The same at an equal size of state."
        if prefix
        else (
            "Skill in forecasting so far ahead: 0 is that of none, 1 no error. Intervals are over "
            "people, and p is Wilcoxon's against mean, without a correction."
        )
    )
    name = f"lab-{prefix.replace('_', '-')}forecast"
    return Table(name, caption, wide.dropna(how="all").reset_index(), columns)


def _charts(tables: Mapping[str, pd.DataFrame], plan: Plan) -> Iterator[Chart]:
    means = _means(tables["caches"]).assign(task="mean of the tasks")
    scores = pd.concat([tables["caches"], means])
    figure = _figure(scores, "state_bytes", "score", "State (bytes)")
    yield Chart("lab-state", "The score on each task, by the bytes of the state.", figure)
    figure = _figure(scores, "step_us", "score", "Time of a step (µs)")
    yield Chart("lab-latency", "The score on each task, by the time of a step.", figure)
    figure = _figure(tables["lags"], "lag", "score", "Lag (slices)", plan.sequence_length)
    caption = (
        "The score on each task, by lag. A point covers the lags from half of its own. The dotted "
        "line is the length of a training sequence."
    )
    yield Chart("lab-lags", caption, figure)
    costs = tables["costs"].melt(["variant", "context"], var_name="task")
    figure = _figure(costs, "context", "value", "Context (slices)")
    yield Chart("lab-costs", "State, arithmetic and time, by context.", figure)


def _figure(rows: pd.DataFrame, x: str, y: str, title: str, mark: float | None = None) -> Figure:
    """A panel per `task` and a line per `variant`."""
    panels = rows.groupby("task", sort=False)
    lines = -(-len(panels) // ACROSS)
    figure = new_figure(0.5 + 2.3 * lines, 8.5)
    for number, (name, own) in enumerate(panels, 1):
        axes = figure.add_subplot(lines, ACROSS, number, title=name, xlabel=title, xscale="log")
        for index, (_, line) in enumerate(own.groupby("variant", sort=False)):
            axes.plot(line[x], line[y], fillstyle="none", **series(index))
        axes.grid()
        if y == "score":
            axes.set(ylabel="Score", ylim=(-0.2, 1.06))
        else:
            axes.set(yscale="log")
        if mark:
            axes.axvline(mark, color="0.5", linestyle=":")
    names = map(escape_text, rows["variant"].unique())
    figure.legend(axes.lines[: rows["variant"].nunique()], names, loc="outside right center")
    return figure
