"""Results as tables on a terminal."""

import math
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

from rich import box
from rich.console import Console
from rich.table import Column, Table
from rich.text import Text

from jaxstress.evaluation.metrics import DETECTION_METRICS, METRICS
from jaxstress.terminal import as_text

if TYPE_CHECKING:
    from jaxstress.experiment.run import Run

ERRORS = "MAE and RMSE are errors in points of the index. Lower is better."


class _TextConsole(Console):
    def render_str(self, text: str, **options: Any) -> Text:
        """Rich sends every string through here, a table's cells and headings included."""
        line = text.lstrip("\n")
        return super().render_str(text.removesuffix(line) + as_text(line), **options)

    def on_broken_pipe(self) -> None:
        raise BrokenPipeError  # for `main`, where Rich would exit with 1


def console() -> Console:
    """Standard output, on which users' text stays text: no markup and no control characters.

    Each string is one line, though it may start with blank ones.
    """
    return _TextConsole(markup=False, highlight=False, emoji=False)


def new_table(first: str, *numbers: str) -> Table:
    columns = (Column(name, justify="right") for name in numbers)
    return Table(Column(first, overflow="fold"), *columns, box=box.SIMPLE_HEAD, show_edge=False)


def heading(metric: str) -> str:
    return metric.upper() if metric in ("mae", "rmse") else metric.replace("_", " ")


def span(metric: str, low: float, high: float) -> str:
    return ("-" if low >= 0 else " to ").join(map(METRICS[metric].text, (low, high)))


def print_run(run: "Run", out: Path) -> None:
    names = (run.headline, *run.main_metrics)
    shown = {name: METRICS[name] for name in names if name in run.metrics}

    def cells(scores: Mapping[str, float]) -> list[str]:
        return [metric.text(scores.get(name, math.nan)) for name, metric in shown.items()]

    table = new_table("subject", "slices", *map(heading, shown))
    for subject, row in run.subjects.iterrows():
        table.add_row(str(subject), f"{row['slices']:.0f}", *cells(row))
    table.add_section()
    table.add_row("mean", "", *cells({n: s.mean for n, s in run.metrics.items()}), style="bold")
    if len(run.subjects) > 1:
        spans = (span(name, *run.metrics[name].ci95) for name in shown)
        table.add_row("95% interval", "", *spans)
    table.add_section()
    for control, metrics in run.controls.items():
        table.add_row(f"{control} control", "", *cells({n: s.mean for n, s in metrics.items()}))

    task = run.objective.title
    console().print(f"{run.settings.model_title} on {run.data.name}: {task}", style="bold")
    console().print(table)
    if rates := [n for n in DETECTION_METRICS if n in run.metrics]:
        scores = (f"{name} {METRICS[name].text(run.metrics[name].mean)}" for name in rates)
        of = getattr(run.objective, "positive", None) or "a class, on average"
        console().print(f"For {of}: {', '.join(scores)}.")
    _print_groups(run)
    for control, words in run.verdicts.items():
        console().print(f"{control.capitalize()} control: {words}")
    if run.withheld:
        console().print(run.withheld.describe(run.judged_by[0]))
    if len(run.subjects) > 1:
        for name, subject in run.worst_subjects.items():
            score = METRICS[name].text(run.subjects.loc[subject, name])
            console().print(f"Worst fold by {heading(name)}: {subject}, at {score}.")
    if found := run.identification:
        console().print(
            f"Subject identification: {found.accuracy:.3f}, where chance is {found.chance:.3f}."
        )
    _print_notes(run)
    for line in time_taken(run.seconds).splitlines():
        console().print(line)
    console().print(f"Results are in {out}", soft_wrap=True)


def _print_groups(run: "Run") -> None:
    """Those of `--by`."""
    metric, groups = METRICS[name := run.headline], run.breakdown
    if groups is None:
        return
    for column in run.settings.by:
        table = new_table(column, "subjects", heading(name), "95% interval")
        for row in groups[groups["by"] == column].to_dict("records"):
            mean, low, high = (row.get(name + end, math.nan) for end in ("", "_low", "_high"))
            interval = span(name, low, high) if math.isfinite(low) else "-"
            table.add_row(row["value"], str(row["subjects"]), metric.text(mean), interval)
        console().print("", table, "")


def time_taken(seconds: Mapping[str, float]) -> str:
    """Tracing and compiling happen within the stages, so they do not add to them."""
    texts = {name: f"{name} {spent:.1f} s" for name, spent in seconds.items()}
    within = ", ".join(texts.pop(name) for name in ("tracing", "compiling") if name in texts)
    return ", ".join(texts.values()) + (f"\nof that, {within}" if within else "")


def _print_notes(run: "Run") -> None:
    from jaxstress.settings.resolve import calibration_of, scheme_of

    if "mae" in run.metrics:
        console().print(ERRORS)
    elif "balanced_accuracy" not in run.metrics:
        console().print("The labels hold one class, so metrics that need two are left out.")
    if run.paper_protocol:
        console().print(run.paper_protocol.describe(), style="bold")
    if not run.protocol.endswith(("leave-one-subject-out", "saved-model")):
        console().print(f"This is not leave-one-subject-out. {scheme_of(run.settings).describe()}")
    if run.settings.auxiliary:
        console().print(f"Auxiliary training data, not for the controls: {run.settings.auxiliary}")
    if calibration_of(run.settings):
        console().print(
            f"Calibrated on each person's first {run.settings.calibration:g} s of rest."
        )
    if run.data.simulated:
        console().print("These signals are simulated. The figures say nothing about real people.")
