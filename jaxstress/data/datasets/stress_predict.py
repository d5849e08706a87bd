"""Stress-Predict (Iqbal et al., Sensors 2022): E4 exports, labelled from its processed table.

The exports' own tags are not used, because they are wrong for four subjects.

`Raw_data` gives the four wrist sensors. The table in `Processed_data` has a row per second, and
does not list S01, who therefore has no labels. The dataset has the MIT licence.

It has been run on all 35 subjects.
"""

from dataclasses import replace
from functools import partial

import numpy as np
from jaxtyping import Float

from jaxstress.data.devices import e4
from jaxstress.data.formats.files import Entry
from jaxstress.data.formats.spellings import BINARY_CLASSES
from jaxstress.data.formats.text import read_delimited
from jaxstress.data.readers import Reader, find_subject_folders, ignore_hints
from jaxstress.data.recording import Recording, Study, Task, split_stretches
from jaxstress.errors import InputError, warn

TASKS = {"binary": Task.of(*BINARY_CLASSES)}

_COLUMNS = ("participant", "time(sec)", "label")
_ROW_S = 1.0
# Ten times the dataset's table.
_MAX_CELLS = 6_000_000


def read(root: Entry) -> Study:
    """A recording per subject. One that the table does not list, as S01, has no labels."""
    rows = _read_labels(root)
    loaders = [
        partial(_load, export, rows[rows[:, 0] == int(export.name[1:]), 1:])
        for export in _find_exports(root)
    ]
    return Study("Stress-Predict", loaders, TASKS)


def _find_exports(root: Entry) -> list[Entry]:
    """The subjects' exports, if the processed data lie beside them."""
    raw = root.child("raw_data")
    return find_subject_folders(raw.children()) if raw and root.child("processed_data") else []


def _read_labels(root: Entry) -> Float[np.ndarray, "row 3"]:
    """Participant, Unix time and label, from the first table that has those columns."""
    processed = root.child("processed_data")
    for file in processed.find_files(".csv") if processed else []:
        table = read_delimited(file, max_cells=_MAX_CELLS)
        for header in table.rows():
            names = [cell.lower().replace(" ", "") for cell in header.cells]
            if set(_COLUMNS) <= set(names):
                rows = table.read_numbers(len(names), after_line=header.line)
                return _check_labels(file, rows[:, [names.index(name) for name in _COLUMNS]])
            if header.starts_with_digit:
                break
    raise InputError(
        f"{root.path}: Processed_data has no table with the columns Participant, Time(sec) and "
        "Label. Add Improved_All_Combined_hr_rsp_binary.csv from the dataset."
    )


def _check_labels(file: Entry, rows: Float[np.ndarray, "row 3"]) -> Float[np.ndarray, "row 3"]:
    rows = np.unique(rows[np.isfinite(rows).all(axis=1)], axis=0)
    if not np.isin(rows[:, 2], (0, 1)).all():
        raise InputError(f"{file.path}: has labels other than 0 and 1. Use the original file.")
    steps = np.diff(rows, axis=0)
    if ((steps[:, 0] == 0) & (steps[:, 1] < _ROW_S)).any():
        raise InputError(
            f"{file.path}: gives one second of a participant several labels, as when a "
            "spreadsheet rounds the times. Use the original file."
        )
    return rows


def _load(export: Entry, rows: Float[np.ndarray, "row 2"]) -> Recording:
    wrist = e4.load(export, export.name)
    assert wrist.started is not None, "every E4 file states its start"
    times_s, end_s = rows[:, 0] - wrist.started.timestamp(), wrist.duration_s
    inside = (times_s >= 0) & (times_s < end_s)
    if (outside_s := np.sum(~inside) * _ROW_S) > 6:
        warn(
            f"{export.path}: {outside_s:.0f} s of its labels in Processed_data fall outside the "
            "recording and are left out. Check that these are the subject's original files."
        )
    times_s, codes = times_s[inside], rows[inside, 1]
    # An unlabelled row ends the stretch where seconds are missing.
    gaps = np.flatnonzero(np.diff(times_s) > _ROW_S) + 1
    edges_s = np.r_[np.insert(times_s, gaps, times_s[gaps - 1] + _ROW_S), times_s[-1:] + _ROW_S]
    codes = np.insert(codes, gaps, np.nan)
    stretches = split_stretches(codes, np.minimum(edges_s, end_s), dict(enumerate(BINARY_CLASSES)))
    return replace(wrist, stretches=stretches)


READER = Reader("Stress-Predict", _find_exports, ignore_hints(read))
