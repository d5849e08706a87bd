"""`jaxstress sweep`."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

import tyro

import jaxstress
from jaxstress.cli.options import parse, start_jax
from jaxstress.cli.printing import ERRORS, console, heading, new_table, span
from jaxstress.evaluation.metrics import CLASS_METRICS, INDEX_METRICS, METRICS

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True, kw_only=True)
class Options:
    """Run the cases, seeds and search of an experiment's file, and make one table of them."""

    file: tyro.conf.Positional[Path]
    """The experiment, in TOML."""
    data: tuple[tuple[Path, ...], ...] = ()
    """Datasets or study.csv files, to pool. Default: the file's, or a simulated cohort."""
    out: Path | None = None
    """Folder for the results. Default: runs/ and the file's name."""
    folds_per_device: int | None = None
    """The most folds that one device trains at a time. Default: the file's, or as for loso."""


def run(arguments: Sequence[str]) -> None:
    options = parse("sweep", Options, arguments)
    start_jax()
    out = options.out or Path("runs", options.file.stem)
    data = [path for paths in options.data for path in paths] or None
    rows = jaxstress.sweep(options.file, data, out=out, folds_per_device=options.folds_per_device)
    console().print(f"{options.file.stem} on {rows.data[0]}", style="bold")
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
    console().print(f"Results are in {out}", soft_wrap=True)


def _print_cases(rows: "pd.DataFrame", metrics: Sequence[str], control: str) -> None:
    first, second = metrics[:2]
    _print_metric(
        rows, first, {heading(second): second, f"{control} control": f"{control}_control"}
    )
    if "balanced_accuracy" in metrics:
        console().print()
        beside = {f"{control} control": f"{control}_control_balanced_accuracy"}
        _print_metric(rows, "balanced_accuracy", beside)
    if "identification" in rows:
        worst = f"worst fold's {heading(first)}"
        table = new_table("case", worst, "subject identification", "chance")
        names = ["case", f"worst_{first}", "identification", "identification_chance"]
        for case, score, *figures in rows[names].dropna().itertuples(index=False):
            table.add_row(case, METRICS[first].text(score), *(f"{each:.3f}" for each in figures))
        console().print()
        console().print(table)


def _print_metric(rows: "pd.DataFrame", metric: str, beside: Mapping[str, str]) -> None:
    """`beside` maps the headings of further columns to their names in `rows`."""
    text, table = METRICS[metric].text, new_table("case", heading(metric), "95% interval", *beside)
    for row in rows.to_dict("records"):
        interval = span(metric, row[f"{metric}_low"], row[f"{metric}_high"])
        others = (text(row.get(name, math.nan)) for name in beside.values())
        table.add_row(row["case"], text(row[metric]), interval, *others)
    console().print(table)
