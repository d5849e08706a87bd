"""The commands that run experiments and compare them."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import pandas as pd
import tyro

import jaxstress
from jaxstress.cli.options import DataPaths, Training, name_run_folder
from jaxstress.cli.printing import ERRORS, console, print_run, print_table
from jaxstress.evaluation.metrics import CLASS_METRICS, INDEX_METRICS, METRICS
from jaxstress.evaluation.paired import ENOUGH_SUBJECTS
from jaxstress.report.tables import P_VALUE, TEXT, Column, metric_column
from jaxstress.storage.outputs import check_files
from jaxstress.storage.text_files import write_table
from jaxstress.terminal import say

_TEST = (Column("effect_size", "Effect", "+.2f"), Column("p_holm", "p", P_VALUE))


@dataclass(frozen=True, kw_only=True)
class Loso(Training):
    """Score each subject with a model that was trained without them."""

    data: DataPaths = ()
    """Datasets' folders or zips, or study.csv files, to pool. Default: a simulated cohort."""
    out: Path | None = None
    """Folder for the results. Default: a new one under runs/."""

    def run(self) -> None:
        out = self.out or name_run_folder("loso")
        print_run(jaxstress.loso(self.data or None, self.settings, out=out), out)


@dataclass(frozen=True, kw_only=True)
class Sweep:
    """Run the cases, seeds and search of an experiment's file, and make one table of them."""

    file: tyro.conf.Positional[Path]
    """The experiment, in TOML."""
    data: tuple[tuple[Path, ...], ...] = ()
    """Datasets or study.csv files, to pool. Default: the file's, or a simulated cohort."""
    out: Path | None = None
    """Folder for the results. Default: runs/ and the file's name."""
    folds_per_device: int | None = None
    """The most folds that one device trains at a time. Default: the file's, or as for loso."""

    def run(self) -> None:
        out = self.out or Path("runs", self.file.stem)
        data = [path for paths in self.data for path in paths] or None
        rows = jaxstress.sweep(self.file, data, out=out, folds_per_device=self.folds_per_device)
        console().print(f"{self.file.stem} on {rows.data[0]}", style="bold")
        for metrics, control in ((CLASS_METRICS, "logistic"), (INDEX_METRICS, "ridge")):
            if metrics[0] in rows:
                _print_cases(rows.dropna(subset=metrics[0]), metrics, control)
        protocol = rows["protocol"].str
        notes = {
            "Repeated hold-out, not leave-one-subject-out": protocol.endswith("repeated-hold-out"),
            "A paper's protocol, which holds for no new person": protocol.startswith("paper"),
            "With auxiliary training data": rows["auxiliary"] != "",
        }
        for note, applies in notes.items():
            if applies.any():
                console().print(f"{note}: {', '.join(rows['case'][applies])}.")
        if "mae" in rows:
            console().print(ERRORS)
        say(f"Results are in {out}")


def _print_cases(rows: pd.DataFrame, metrics: Sequence[str], control: str) -> None:
    """Print a sweep's scores of one objective, beside those of a control."""
    case, first, title = Column("case", "Case", TEXT), metrics[0], f"{control.title()} control"
    beside = metric_column(first, f"{control}_control", title)
    print_table(rows, [case, *map(metric_column, metrics[:2]), beside])
    if (balanced := "balanced_accuracy") in metrics:
        beside = metric_column(balanced, f"{control}_control_{balanced}", title)
        print_table(rows, [case, metric_column(balanced), beside])
    if "identification" in rows:
        worst = metric_column(first, f"worst_{first}", f"Worst fold's {METRICS[first].noun}")
        found = Column("identification", "Subject identification")
        columns = [case, worst, found, Column("identification_chance", "Chance")]
        print_table(rows.dropna(subset=[each.name for each in columns]), columns)


@dataclass(frozen=True, kw_only=True)
class Compare:
    """Test each run against the first, subject by subject, on the slices that they share."""

    runs: tyro.conf.Positional[tuple[Path, ...]]
    """Two or more folders, each of a run or of one case of a sweep."""
    out: Path | None = None
    """A CSV file for the table."""

    def run(self) -> None:
        rows = jaxstress.compare(*self.runs)
        check_files(self.out)
        if self.out:
            write_table(rows, self.out)
        first = rows.iloc[0]
        title = f"Against {first.reference} on {first['data']}: {first.subjects} subjects"
        console().print(f"{title}, {first.slices} slices", style="bold", soft_wrap=True)
        gains = rows.rename(columns={"low": "difference_low", "high": "difference_high"})
        for metric, tests in gains.groupby("metric", sort=False):
            reference = {"run": first.reference, "mean": tests.reference_mean.iloc[0]}
            name = Column("run", METRICS[metric].title, TEXT)
            mean = metric_column(metric, "mean", "Mean")
            gain = metric_column(metric, "difference", "Gain (95% interval)", "+")
            print_table([reference, *tests.to_dict("records")], [name, mean, gain, *_TEST])
        console().print("Effect: rank-biserial. p: Wilcoxon signed-rank, with Holm's correction.")
        if METRICS[first.metric].sign < 0:
            say("Gain: the reference's error minus the run's. A positive gain is better.")
        if first.subjects < ENOUGH_SUBJECTS:
            say(f"With fewer than {ENOUGH_SUBJECTS} subjects, p cannot fall below 0.05.")
        if self.out:
            say(f"The table is in {self.out}")
