"""A run's folder on disk: writing one, opening one, and reading its decisions alone."""

import json
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import MISSING, asdict, fields, is_dataclass
from pathlib import Path
from types import UnionType
from typing import Any, NamedTuple, get_args, get_origin

import numpy as np
import pandas as pd

from jaxstress.errors import InputError, refusing
from jaxstress.evaluation.objectives import Objective, objective_of
from jaxstress.evaluation.paired import Paired
from jaxstress.experiment.exclusions import exclusions_frame
from jaxstress.experiment.run import Run, versions
from jaxstress.features.details import parse_column
from jaxstress.job_log import note_input
from jaxstress.pipeline.blueprint import read_fold_models
from jaxstress.pipeline.loading import apply_trust, migrate_settings
from jaxstress.storage.outputs import at_home
from jaxstress.storage.text_files import csv_bytes, json_bytes, read_table, to_json_types

# Every format so far has the fields that `_read_decisions` takes.
FORMAT = 2
SLICE = ["subject", "recording", "start_s"]
DECISION = ["label", "predicted"]
MAX_RESULTS_MB = 100
# What `results.json` has of a run as it is: its small fields, and what follows from them.
_TABLES = ("timeline", "curves", "embeddings", "predictions")
_APART = ("settings", "subjects", "models", *_TABLES)
_IN_RESULTS = ["protocol", "headline", *(f.name for f in fields(Run) if f.name not in _APART)]
_IN_RESULTS += ["worst_subjects", "tails", "gains"]
_TEXT = ("subject", "recording", "condition", "study", "time")


class Decisions(NamedTuple):
    """One seed of one run. `slices` has the columns `DECISION`, indexed by `SLICE`."""

    name: str
    data: str
    objective: Objective
    slices: pd.DataFrame
    protocol: str = ""


def run_files(run: Run) -> dict[str, bytes]:
    """A run's own files. `results.json` comes last, so a folder that has it is complete."""
    files = {f"{n}.csv": csv_bytes(rows) for n in _TABLES if (rows := getattr(run, n)) is not None}
    files |= run.models.make_files() if run.models else {}
    results = {"format": FORMAT, "config": asdict(run.settings), "versions": versions()}
    results |= {name: getattr(run, name) for name in _IN_RESULTS}
    results["subjects"] = run.subjects.to_dict("index")
    results["controls_by_subject"] = {
        control: {name: each.by_subject for name, each in scores.items()}
        for control, scores in run.controls.items()
    }
    return files | {"results.json": json_bytes(to_json_types(results))}


def load_run(folder: str | Path, *, trust: Iterable[Any] = ()) -> Run:
    """Open the folder of a finished run, with its scores, its tables and its folds' models.

    As with `load_model`, list in `trust` any class of your own that the run used. A folder of
    version 0.1.0 has no models and no curves, and its `timeline` has the scored slices alone.
    """
    folder = at_home(folder)
    with refusing(f"{folder} cannot be opened", "Run it again."):
        _read_decisions(folder)  # for its checks
        stored = json.loads((folder / "results.json").read_bytes())
        if stored["format"] < 2 and stored["explanation"]:
            stored["explanation"] = _migrate_explanation(stored["explanation"])
        found = {n: _read_slices(path) for n in _TABLES if (path := folder / f"{n}.csv").exists()}
        found["subjects"] = pd.DataFrame.from_dict(stored["subjects"], "index").rename_axis(
            "subject"
        )
        for name, summary in stored["metrics"].items():
            summary["by_subject"] = found["subjects"][name].dropna().to_dict()
        for control, scores in stored.get("controls_by_subject", {}).items():
            for name, by_subject in scores.items():
                stored["controls"][control][name]["by_subject"] = by_subject
        found["settings"] = apply_trust(
            migrate_settings(stored["config"], folder), trust, folder, {}
        )
        if (path := folder / "models.npz").exists():
            found["models"] = read_fold_models(path, trust)
        own = {f.name: f.type for f in fields(Run) if f.name in stored and f.name not in _APART}
        found |= {name: _rebuild(kind, stored[name]) for name, kind in own.items()}
        found["exclusions"] = found.get("exclusions", pd.DataFrame()).reindex(
            columns=exclusions_frame().columns
        )
        run = Run(**{"timeline": found["predictions"]} | found)
        if "gains" in stored:  # An older folder lacks the controls' scores that these come from.
            vars(run)["gains"] = _rebuild(Mapping[str, Mapping[str, Paired]], stored["gains"])
    return run


def _migrate_explanation(old: Mapping[str, Any]) -> dict[str, Any]:
    """An explanation of format 1, which had a field for each metric, with those as keys."""
    firsts = {"sensor_importance": "accuracy", "lost_midstream": "accuracy"}
    return dict(old) | {
        name: {metric: old[name], "balanced_accuracy": old.get(f"balanced_{name}", {})}
        for name, metric in (firsts | {"feature_importance": "probability"}).items()
    }


def _rebuild(kind: Any, value: Any) -> Any:
    """The reverse of `to_json_types`, for a value of this annotation."""
    origin, parts = get_origin(kind), get_args(kind)
    if value is None:
        return np.nan if kind is float else None
    if origin is UnionType:
        return _rebuild(parts[0], value)
    if isinstance(kind, type) and is_dataclass(kind):
        own = (
            f for f in fields(kind) if f.name in value or f.default is f.default_factory is MISSING
        )
        return kind(**{f.name: _rebuild(f.type, value.get(f.name)) for f in own})
    if origin is tuple:
        return tuple(_rebuild(parts[0], each) for each in value)
    if origin is Mapping:
        return {key: _rebuild(parts[1], each) for key, each in value.items()}
    return pd.DataFrame(value) if kind is pd.DataFrame else value


def _read_slices(path: Path) -> pd.DataFrame:
    """One of a run's tables, with numbers where it had them."""
    frame = read_table(path)
    has_classes = any(name.startswith("p_") for name in frame)
    text = {*_TEXT, *DECISION * has_classes}
    return pd.DataFrame(
        {n: each if n in text else parse_column([*each]) for n, each in frame.items()}
    )


def decisions_of(run: Run | str | Path, name: str) -> list[Decisions]:
    """The decisions of a run, of its folder, or of each seed in the folder of a sweep's case."""
    if isinstance(run, Run):
        found = _parse_frame(name, run.data.name, run.data.classes, run.predictions)
        return [found._replace(protocol=run.protocol) if run.settings else found]
    folder = at_home(run)
    note_input(folder)
    try:
        if not folder.is_dir():
            raise InputError(f"{folder} is not a folder. Give the folder that a run wrote.")
        seeds = sorted(each for each in folder.iterdir() if re.fullmatch(r"seed-\d+", each.name))
        is_case = seeds and not (folder / "results.json").exists()
        return [_read_decisions(each) for each in (seeds if is_case else [folder])]
    except OSError as error:
        raise InputError(
            f"{error.filename} cannot be read: {error.strerror}. Check its permissions."
        ) from None


def _read_decisions(folder: Path) -> Decisions:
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
    decisions = _parse_frame(str(table), data, classes, read_table(table))
    if decisions.slices.groupby("subject").size().to_dict() != counts:
        raise InputError(
            f"{table} does not hold the slices that results.json counts: it is cut short, edited, "
            "or from another run. Run it again."
        )
    return decisions._replace(name=str(folder), protocol=str(results.get("protocol")))


def _parse_frame(name: str, data: str, classes: Sequence[Any], frame: pd.DataFrame) -> Decisions:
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
    targets = {column: objective.parse_targets(frame[column]) for column in DECISION}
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
