"""A run's folder on disk: writing one, and reading its decisions back."""

import json
import re
from collections.abc import Sequence
from dataclasses import asdict, fields
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxstress.errors import InputError
from jaxstress.evaluation.objectives import Objective, objective_of
from jaxstress.experiment.run import Run, versions
from jaxstress.job_log import note_input
from jaxstress.storage.guard import at_home
from jaxstress.storage.text_files import csv_bytes, json_bytes, read_table, to_json_types

# Every format so far has the fields that `_read` takes.
FORMAT = 2
SLICE = ["subject", "recording", "start_s"]
DECISION = ["label", "predicted"]
MAX_RESULTS_MB = 100
# What `results.json` has of a run as it is: its small fields, and what follows from them.
_APART = ("settings", "subjects", "predictions", "timeline", "curves", "embeddings")
_IN_RESULTS = ["protocol", "headline", *(f.name for f in fields(Run) if f.name not in _APART)]
_IN_RESULTS += ["worst_subjects", "tails", "gains"]


class Decisions(NamedTuple):
    """One seed of one run. `slices` has the columns `DECISION`, indexed by `SLICE`."""

    name: str
    data: str
    objective: Objective
    slices: pd.DataFrame
    protocol: str = ""


def run_files(run: Run) -> dict[str, bytes]:
    """A run's own files. `results.json` comes last, so a folder that has it is complete."""
    tables = {"embeddings.csv": run.embeddings, "predictions.csv": run.predictions}
    files = {name: csv_bytes(rows) for name, rows in tables.items() if rows is not None}
    results = {"format": FORMAT, "config": asdict(run.settings), "versions": versions()}
    results |= {name: getattr(run, name) for name in _IN_RESULTS}
    results["subjects"] = run.subjects.to_dict("index")
    return files | {"results.json": json_bytes(to_json_types(results))}


def decisions_of(run: Run | str | Path, name: str) -> list[Decisions]:
    """The decisions of a run, of its folder, or of each seed in the folder of a sweep's case."""
    if isinstance(run, Run):
        found = _parse_decisions(name, run.data.name, run.data.classes, run.predictions)
        return [found._replace(protocol=run.protocol) if run.settings else found]
    folder = at_home(run)
    note_input(folder)
    try:
        if not folder.is_dir():
            raise InputError(f"{folder} is not a folder. Give the folder that a run wrote.")
        seeds = sorted(each for each in folder.iterdir() if re.fullmatch(r"seed-\d+", each.name))
        is_case = seeds and not (folder / "results.json").exists()
        return [_read(each) for each in (seeds if is_case else [folder])]
    except OSError as error:
        raise InputError(
            f"{error.filename} cannot be read: {error.strerror}. Check its permissions."
        ) from None


def _read(folder: Path) -> Decisions:
    path, table = folder / "results.json", folder / "predictions.csv"
    for needed in (path, table):
        note_input(needed)
        if not needed.is_file():
            raise InputError(
                f"{folder} has no {needed.name}, so it is not a finished run. Run it again, or "
                "give the folder of a run or of one case of a sweep."
            )
    if path.stat().st_size > MAX_RESULTS_MB * 1e6:
        raise InputError(f"{path} is over {MAX_RESULTS_MB} MB, so no run wrote it. Run it again.")
    try:
        results = json.loads(path.read_bytes())
        newer = results["format"] > FORMAT
        if not newer:
            data, classes = str(results["data"]["name"]), tuple(results["data"]["classes"])
            counts = {subject: row["slices"] for subject, row in results["subjects"].items()}
    except (ValueError, KeyError, TypeError, AttributeError, RecursionError):
        raise InputError(f"{path} is damaged, or is not from jaxstress. Run it again.") from None
    if newer:
        raise InputError(
            f"{path} has format {results['format']}, and this version reads format {FORMAT}. "
            "Upgrade jaxstress."
        )
    decisions = _parse_decisions(str(table), data, classes, read_table(table))
    if decisions.slices.groupby("subject").size().to_dict() != counts:
        raise InputError(
            f"{table} does not hold the slices that results.json counts: it is cut short, edited, "
            "or from another run. Run it again."
        )
    return decisions._replace(name=str(folder), protocol=str(results.get("protocol")))


def _parse_decisions(
    name: str, data: str, classes: Sequence[Any], frame: pd.DataFrame
) -> Decisions:
    objective = objective_of(sorted(map(str, classes)))
    if len(classes) < 2 and objective.kind == "classes":
        raise InputError(f"{name} predicts neither classes nor the stress index. Run it again.")
    if "fold" in frame:
        raise InputError(
            f"{name} scores a slice in several folds, as a repeated hold-out does. Only runs that "
            "score each slice once can be compared: run it again without --test-subjects."
        )
    if missing := [column for column in SLICE + DECISION if column not in frame]:
        raise InputError(f"{name} has no column {missing[0]}. Run it again.")
    start_s = pd.to_numeric(frame["start_s"], errors="coerce").astype(float).round(3)
    targets = {column: objective.parsed(frame[column]) for column in DECISION}
    slices = frame[SLICE].astype(str).assign(start_s=start_s, **targets).set_index(SLICE)
    faults = {
        "a start_s that is not a number": not np.isfinite(start_s).all(),
        "the same slice twice": slices.index.has_duplicates,
        f"a value other than {objective.title}": not np.isfinite(slices).all(axis=None),
    }
    for fault, found in faults.items():
        if found:
            raise InputError(f"{name} has {fault}. Run it again.")
    return Decisions(name, data, objective, slices)
