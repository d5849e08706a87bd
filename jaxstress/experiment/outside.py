"""Predictions that were made elsewhere, put in the order of a study's slices."""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from jaxstress.data.formats import text
from jaxstress.data.formats.files import entry_at
from jaxstress.errors import InputError, naming, refusing
from jaxstress.evaluation.objectives import Estimates, Objective
from jaxstress.experiment.problem import Problem
from jaxstress.job_log import note_input
from jaxstress.storage.outputs import at_home

# How far a slice's probabilities may be from a sum of one, as when they are rounded in a file.
ROUNDING = 0.02


def align_predictions(given: Any, problem: Problem) -> Estimates:
    """The estimates of every slice, NaN where there are none. Each scored slice must have them."""
    objective, index = problem.targets.objective, problem.index
    if isinstance(given, str | Path):
        given = _read_file(at_home(given), objective)
    with refusing("The predictions cannot be read", "See the help of jaxstress.score."):
        found = _align_table(given, index, objective) if isinstance(given, pd.DataFrame) else given
        estimates = np.array(found, np.float32)
    if estimates.shape != (shape := (len(index), len(objective.names))):
        raise InputError(
            f"The predictions have the shape {estimates.shape}, and the study needs {shape}: a row "
            f"for each of as_arrays, and a column for each of {objective.title}."
        )
    is_known = np.asarray(np.isfinite(estimates).all(1))
    if len(lacking := index[index["scored"] & ~is_known]):
        raise InputError(
            f"{len(lacking):,} labelled slices have no prediction, such as that at "
            f"{lacking['start_s'].iloc[0]:g} s of {lacking['subject'].iloc[0]}. Each is scored, so "
            "predict them all. A slice starts every 6 s from its recording's first sample."
        )
    known = estimates[is_known]
    is_off = objective.kind == "classes" and (abs(known.sum(1) - 1) > ROUNDING).any()
    if is_off or (known < 0).any() or (known > objective.top + ROUNDING).any():
        raise InputError(
            "The predictions must be probabilities that sum to 1, or an index from 0 to 100. Put "
            "logits through a softmax."
        )
    return np.where(is_known[:, None], estimates, np.nan)


def _read_file(path: Path, objective: Objective) -> pd.DataFrame:
    """A file's cells as text, by line. Titles may stand above its header, which has any case."""
    note_input(path)
    rows = [row for row in text.read_delimited(entry_at(path)).rows() if row.cells]
    known = (
        "subject",
        "recording",
        "start_s",
        "predicted",
        *map(objective.column, objective.names),
    )
    spelling = {name.lower(): name for name in known} | {name: name for name in known}
    with naming(path):
        for header in rows[: text.MAX_HEADER_ROWS]:
            names = [spelling.get(cell, spelling.get(cell.lower(), cell)) for cell in header.cells]
            if all(names.count(name) == 1 for name in ("subject", "start_s")):
                body = text.take_body(header, rows)
                cells = [[cell.removeprefix("'") for cell in row.cells] for row in body]
                return pd.DataFrame(cells, [row.line for row in body], names, object)
        raise InputError("needs a header with one column subject, and one start_s. Add it.")


def _align_table(frame: pd.DataFrame, index: pd.DataFrame, objective: Objective) -> Estimates:
    if frame.empty:
        raise InputError("The predictions have no rows. Give one for each labelled slice.")
    names = ["subject", *["recording"] * ("recording" in frame)]

    def list_slices(rows: pd.DataFrame) -> pd.MultiIndex:
        start_s = text.parse_numbers(rows["start_s"]).round(3)
        return pd.MultiIndex.from_frame(rows[names].astype(str).assign(start_s=start_s))

    given, wanted = list_slices(frame), list_slices(index)
    named, known = {*given.unique("subject")}, {*index["subject"][index["scored"]]}
    if named - known and known - named:
        raise InputError(
            f"The predictions lack the subject {min(known - named)!r}, and name "
            f"{min(named - known)!r}. Name each subject as the study does."
        )
    if given.has_duplicates or wanted.has_duplicates:
        raise InputError(
            "A subject has two slices with one start_s. Give each slice one row, and name its "
            "recording in a column of that name."
        )
    return pd.DataFrame(_read_estimates(frame, objective), given).reindex(wanted).to_numpy()


def _read_estimates(frame: pd.DataFrame, objective: Objective) -> Estimates:
    """A table's probabilities, of which one class's may be left out, or else its decisions."""
    columns = [*map(objective.column, objective.names)]
    lacking = [each for each in columns if each not in frame]
    if len(lacking) > 1 or lacking == columns:
        cells = frame["predicted"].fillna("").astype(str)
        decided = objective.parse_targets(cells)[:, None]
        if len(unknown := cells[np.isnan(decided[:, 0]) & (cells != "")]):
            raise InputError(f"The prediction {unknown.iloc[0]!r} is none of {objective.title}.")
        return np.where(np.isnan(decided), np.nan, decided == np.arange(len(columns)))
    values = frame.reindex(columns=columns).apply(text.parse_numbers)
    rest = 1 - values.drop(columns=lacking).sum(axis=1, skipna=False)
    return values.assign(**dict.fromkeys(lacking, rest.clip(0))).to_numpy()
