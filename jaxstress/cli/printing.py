"""What a terminal shows: results as tables, and a live view of a stream's decisions."""

import sys
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from datetime import timedelta
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd
from rich import box
from rich.console import Console, Group
from rich.live import Live
from rich.table import Table
from rich.text import Text

from jaxstress.evaluation.metrics import DETECTION_METRICS, METRICS, with_interval
from jaxstress.report.tables import COUNT, MISSING, TEXT, Column, format_row, metric_column
from jaxstress.terminal import as_text, say

if TYPE_CHECKING:
    from jaxstress.experiment.run import Run
    from jaxstress.live.decision import Decision

ERRORS = "MAE and RMSE are errors in points of the index. Lower is better."
SIMULATED = "These signals are simulated. The figures say nothing about real people."
SHOWN_SLICES = 50
_BARS = "▁▂▃▄▅▆▇█"


class _TextConsole(Console):
    def render_str(self, text: str, **options: Any) -> Text:
        """Spell out control characters. Rich sends every string here, a table's cells included."""
        line = text.lstrip("\n")
        return super().render_str(text.removesuffix(line) + as_text(line), **options)

    def on_broken_pipe(self) -> None:
        raise BrokenPipeError  # for `main`, where Rich would exit with 1


def console() -> Console:
    """Standard output, on which users' text stays text: no markup and no control characters.

    Each string is one line, though it may start with blank ones.
    """
    return _TextConsole(markup=False, highlight=False, emoji=False)


def print_table(rows: pd.DataFrame | Iterable[Mapping], columns: Sequence[Column]) -> None:
    """Print rows in the forms of a report's table. The first column names them."""
    table = Table(box=box.SIMPLE_HEAD, show_edge=False, padding=(0, 0, 0, 1))
    for place, each in enumerate(columns):
        table.add_column(each.heading, justify="right" if place else "left", overflow="fold")
    for row in rows.to_dict("records") if isinstance(rows, pd.DataFrame) else rows:
        table.add_row(*(each.replace(MISSING, "-") for each in format_row(row, columns)))
    console().print(table, "")


def print_run(run: "Run", out: Path) -> None:
    """Print a run's scores, and what a reader must know about them."""
    names = [n for n in dict.fromkeys([run.headline, *run.main_metrics]) if n in run.metrics]
    scores, people = [*map(metric_column, names)], len(run.subjects)
    title = f"{run.settings.model_title} on {run.data.name}: {run.objective.title}"
    console().print(title, style="bold")
    mean = {k: v for n in names for k, v in with_interval(n, run.metrics[n], people).items()}
    rows = [{"": subject, **row} for subject, row in run.subjects.to_dict("index").items()]
    print_table(rows, [Column("", "Subject", TEXT), Column("slices", "Slices", COUNT), *scores])
    rows = [{"": "mean", **mean}]
    for name, own in run.controls.items():
        rows.append({"": f"{name} control"} | {metric: each.mean for metric, each in own.items()})
    print_table(rows, [Column("", "", TEXT), *scores])
    for name, groups in () if run.breakdown is None else run.breakdown.groupby("by", sort=False):
        if name in run.settings.by:
            columns = [Column("value", name, TEXT), Column("subjects", "Subjects", COUNT)]
            print_table(groups, [*columns, scores[0]])
    for line in (*_describe_scores(run), *_describe_limits(run)):
        console().print(line)
    for line in (*time_taken(run.seconds).splitlines(), f"Results are in {out}"):
        say(line)


def time_taken(seconds: Mapping[str, float]) -> str:
    """The time of each stage. Tracing and compiling happen within them, and so stand apart."""
    texts = {name: f"{name} {spent:.1f} s" for name, spent in seconds.items()}
    within = ", ".join(texts.pop(name) for name in ("tracing", "compiling") if name in texts)
    return ", ".join(texts.values()) + (f"\nof that, {within}" if within else "")


def _describe_scores(run: "Run") -> Iterator[str]:
    if rates := [n for n in DETECTION_METRICS if n in run.metrics]:
        scores = (f"{name} {METRICS[name].text(run.metrics[name].mean)}" for name in rates)
        of = getattr(run.objective, "positive", None) or "a class, on average"
        yield f"For {of}: {', '.join(scores)}."
    for control, words in run.verdicts.items():
        yield f"{control.capitalize()} control: {words}"
    if run.withheld:
        yield run.withheld.describe(run.judged_by[0])
    for name, subject in run.worst_subjects.items() if len(run.subjects) > 1 else ():
        score = METRICS[name].text(run.subjects.loc[subject, name])
        yield f"Worst fold by {METRICS[name].noun}: {subject}, at {score}."
    if found := run.identification:
        yield f"Subject identification: {found.accuracy:.3f}, where chance is {found.chance:.3f}."


def _describe_limits(run: "Run") -> Iterator[str]:
    from jaxstress.settings.resolve import calibration_of, scheme_of

    if "mae" in run.metrics:
        yield ERRORS
    elif "balanced_accuracy" not in run.metrics:
        yield "The labels hold one class, so metrics that need two are left out."
    if run.paper_protocol:
        yield run.paper_protocol.describe()
    if not run.protocol.endswith(("leave-one-subject-out", "saved-model", "external")):
        yield f"This is not leave-one-subject-out. {scheme_of(run.settings).describe()}"
    if run.settings.auxiliary:
        yield f"Auxiliary training data, not for the controls: {run.settings.auxiliary}"
    if calibration_of(run.settings):
        yield f"Calibrated on each person's first {run.settings.calibration:g} s of rest."
    if run.settings.reference:
        yield "Measured from each person's own past, which flatters a study that puts rest first."
    if run.data.simulated:
        yield SIMULATED


@contextmanager
def live_view() -> Iterator[Callable[["Decision"], None]]:
    """Show the latest decision and those before it, on standard error if that is a terminal."""
    terminal = Console(stderr=True, soft_wrap=True, highlight=False)
    recent: deque[Decision] = deque(maxlen=SHOWN_SLICES)
    if not (sys.stderr.isatty() and terminal.is_interactive):
        yield lambda decision: None
        return
    # Lines for the same terminal must go above the view. Those for a pipe must stay in the pipe.
    with Live(
        console=terminal,
        get_renderable=lambda: _view(list(recent)),
        redirect_stdout=sys.stdout.isatty(),
    ):
        yield recent.append


def _view(recent: Sequence["Decision"]) -> Group | Text:
    if not recent:
        return Text("Waiting for the first slice.", "dim")
    last = recent[-1]
    said = f"index {last.predicted:.0f}" if isinstance(last.predicted, float) else last.predicted
    heading = Text.assemble(
        f"{timedelta(seconds=last.start_s)}  ",
        (as_text(said or "no decision"), "bold"),
        ("" if last.state == "ok" else f"  {last.state}", "bold yellow"),
        ("  ALARM" if last.alarm else "", "bold red"),
        (as_text(f"  {', '.join(last.sensors)}"), "dim"),
    )
    rows = Table.grid(padding=(0, 2))
    for name, value in _levels(last).items():
        trace = Text.assemble(*(_bar(each, name) for each in recent))
        shown = f"{value:4.0%}" if last.p else f"{100 * value:4.0f}"
        rows.add_row(Text(as_text(name)), shown if last.sensors else "   -", trace)
    return Group(heading, rows)


def _levels(decision: "Decision") -> Mapping[str, float]:
    """Each probability, or the index / 100."""
    index = decision.predicted if isinstance(decision.predicted, float) else 0
    return decision.p or {"stress index": index / 100}


def _bar(decision: "Decision", name: str) -> tuple[str, str]:
    if not decision.sensors:
        return "·", "dim"
    height = round(_levels(decision)[name] * (len(_BARS) - 1))
    return _BARS[height], "dim" if decision.state != "ok" else "red" if decision.alarm else "cyan"
