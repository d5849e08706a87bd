"""`jaxstress compare`."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import tyro

import jaxstress
from jaxstress.cli.options import parse
from jaxstress.cli.printing import console, print_table
from jaxstress.evaluation.metrics import METRICS
from jaxstress.evaluation.paired import ENOUGH_SUBJECTS
from jaxstress.report.tables import P_VALUE, TEXT, Column, metric_column
from jaxstress.storage.guard import check_files
from jaxstress.storage.text_files import write_table

_TEST = (Column("effect_size", "Effect", "+.2f"), Column("p_holm", "p", P_VALUE))


@dataclass(frozen=True, kw_only=True)
class Options:
    """Test each run against the first, subject by subject, on the slices that they share."""

    runs: tyro.conf.Positional[tuple[Path, ...]]
    """Two or more folders, each of a run or of one case of a sweep."""
    out: Path | None = None
    """A CSV file for the table."""


def run(arguments: Sequence[str]) -> None:
    options = parse("compare", Options, arguments)
    rows = jaxstress.compare(*options.runs)
    check_files(options.out)
    if options.out:
        write_table(rows, options.out)
    first = rows.iloc[0]
    title = f"Against {first.reference} on {first['data']}: {first.subjects} subjects"
    console().print(f"{title}, {first.slices} slices", style="bold", soft_wrap=True)
    gains = rows.rename(columns={"low": "difference_low", "high": "difference_high"})
    for metric, tests in gains.groupby("metric", sort=False):
        reference = {"run": first.reference, "mean": tests.reference_mean.iloc[0]}
        columns = [
            Column("run", METRICS[metric].title, TEXT),
            metric_column(metric, "mean", "Mean"),
        ]
        columns += [metric_column(metric, "difference", "Gain (95% interval)", "+"), *_TEST]
        print_table([reference, *tests.to_dict("records")], columns)
    console().print("Effect: rank-biserial. p: Wilcoxon signed-rank, with Holm's correction.")
    if METRICS[first.metric].sign < 0:
        console().print("Gain: the reference's error minus the run's. A positive gain is better.")
    if first.subjects < ENOUGH_SUBJECTS:
        console().print(f"With fewer than {ENOUGH_SUBJECTS} subjects, p cannot fall below 0.05.")
    if options.out:
        console().print(f"The table is in {options.out}", soft_wrap=True)
