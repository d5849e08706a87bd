"""WESAD (Schmidt et al., ICMI 2018): its pickles, or else its E4 exports and questionnaires.

The dataset is for scientific, non-commercial use with credit. Give all of it, some subjects, or one
subject's folder or pickle. Stretches are labelled `baseline`, `stress`, `amusement` and
`meditation`.

- `SX.pkl` gives the four wrist sensors, and `chest_acc`, `chest_ecg`, `chest_eda`, `chest_emg`,
  `chest_resp` and `chest_temp` at 700 Hz, over the chest device's session.
- Without it, `SX_E4_Data.zip` or that folder gives the wrist sensors over the whole E4 session,
  which starts 15 to 24 minutes earlier. The times in `SX_quest.csv` are on the chest device's
  clock. They are moved by a built-in offset for each subject, and 10 s are trimmed from both ends
  of each condition, as in the official labels.

It has been run on all 15 subjects' E4 exports, whose 75 stretches match the official label runs, on
53 s of real chest signals, and on generated pickles. It has never met a complete official pickle.

The self-reports are the PANAS, STAI and SAM rows of each `SX_quest.csv`. The items are those of the
QSI thesis, and as there none is reversed. Pleasant, Valence and AtEase load negatively, which
lowers alpha but does not change the index.

One answer of S5 is missing. With 0 in its place, the thesis's KMO, chi-squares and loadings come
out to the digit. Its other tables seem to come from other sets of items: its eigenvalues and
weights (shares of variance before rotation) from the 17 without `S3_Jittery`, and its factor
correlations from the 17 without `P21_Stressed`.
"""

import math
import threading
import tomllib
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np
from jaxtyping import Float

from jaxstress.data import readers
from jaxstress.data.devices import e4
from jaxstress.data.formats import pickles, text
from jaxstress.data.formats.files import Entry, order_naturally
from jaxstress.data.questionnaire import Questionnaire, Report, list_reports
from jaxstress.data.readers import Rank, Reader
from jaxstress.data.recording import Recording, Signal, Stretch, Study, Task, split_stretches
from jaxstress.data.sensors import SENSOR_TYPES
from jaxstress.errors import InputError, naming, parsing, refusing, warn

TASKS = {
    "binary": Task.of_stress(["baseline", "amusement"], ["stress"]),
    "baseline-stress": Task.of_stress(["baseline"], ["stress"]),
    "three-class": Task.of("baseline", "stress", "amusement"),
    "stressors": Task.of("stress", "amusement"),
}

_LABEL_OF_CODE = {1: "baseline", 2: "stress", 3: "amusement", 4: "meditation"}

_CHEST_RATE_HZ = 700.0
_CHEST_KINDS = ("acc", "ecg", "eda", "emg", "resp", "temp")
_RATES_HZ = {"wrist": e4.RATES_HZ, "chest": dict.fromkeys(_CHEST_KINDS, _CHEST_RATE_HZ)}

_PUBLISHED = tomllib.loads(Path(__file__).with_suffix(".toml").read_text("utf-8"))
# The official labels leave out this much at both ends of each condition.
_MARGIN_S = 10.0

_PICKLE_LAYOUT = "Use the original, with 'label', and 'signal' with 'chest' or 'wrist'."
_SCHEDULE_LAYOUT = "Use the original, with rows ORDER, START and END, in minutes.seconds."
_find_files = partial(readers.find_subject_files, pattern=r"(s\d+)(\.pkl|_e4_data|_quest\.csv)")

# Unpickling takes several times the memory of its result and holds the interpreter lock, so
# threads that did it together would only raise the peak.
_ONE_PICKLE_AT_A_TIME = threading.Lock()

_LABEL_OF_CONDITION = {
    "base": "baseline",
    "tsst": "stress",
    "fun": "amusement",
    "medi 1": "meditation",
    "medi 2": "meditation",
}
_SAD_NOTE = "P24_Sad is PANAS column 24, as published. After the stress test it holds Angry."


def read(root: Entry) -> Study:
    """The whole dataset, some of its subjects, one subject's folder or one pickle."""
    loaders = [_choose_loader(root, name, files) for name, files in _list_subjects(root).items()]
    questionnaire = partial(read_questionnaire, root)
    return Study("WESAD", loaders, TASKS, label_lag_s=10.0, questionnaire=questionnaire)


def _list_subjects(root: Entry) -> dict[str, dict[str, Entry]]:
    # A subject's folder without its files is a fault to report, not a subject to skip.
    folders = readers.find_subject_folders(root.children())
    files: dict[str, dict[str, Entry]] = {folder.name.upper(): {} for folder in folders}
    for match, entry in _find_files(root):
        files.setdefault(match[1].upper(), {}).setdefault(match[2], entry)
    return {subject: files[subject] for subject in sorted(files, key=order_naturally)}


def _choose_loader(root: Entry, subject: str, files: dict[str, Entry]) -> Callable[[], Recording]:
    if ".pkl" in files:
        return partial(_load_pickle, subject, files[".pkl"])
    if len(files) < 2:
        raise InputError(
            f"{root.path}: a subject needs {subject}.pkl, or both {subject}_E4_Data.zip and "
            f"{subject}_quest.csv. Add what is missing, or remove the subject."
        )
    if subject not in _PUBLISHED["clock_offset_s"]:
        raise InputError(
            f"{root.path}: {subject} is not one of WESAD's 15 subjects, so its labels cannot be "
            f"placed on the E4's clock. Add {subject}.pkl, or remove the subject."
        )
    return partial(_load_export, subject, files["_e4_data"], files["_quest.csv"])


def _load_export(subject: str, export: Entry, questionnaire: Entry) -> Recording:
    stretches = _read_schedule(questionnaire, _PUBLISHED["clock_offset_s"][subject])
    wrist = e4.load(export, subject)
    if stretches[-1].end_s > (end_s := wrist.duration_s):
        raise InputError(
            f"{export.path}: ends at {end_s:.0f} s, before the last condition in "
            f"{questionnaire.name} does ({stretches[-1].end_s:.0f} s). Use the original files."
        )
    return replace(wrist, stretches=stretches)


def _read_schedule(questionnaire: Entry, offset_s: float) -> list[Stretch]:
    rows = {name: alike[-1].cells for name, alike in _read_named_rows(questionnaire).items()}
    with naming(questionnaire.path), parsing("WESAD schedule", _SCHEDULE_LAYOUT):
        stretches = [
            Stretch(
                _parse_clock_s(start) + _MARGIN_S + offset_s,
                _parse_clock_s(end) - _MARGIN_S + offset_s,
                _LABEL_OF_CONDITION[condition.lower()],
            )
            for condition, start, end in zip(rows["ORDER"], rows["START"], rows["END"], strict=True)
            if condition.lower() in _LABEL_OF_CONDITION
        ]
        stretches.sort(key=lambda stretch: stretch.start_s)
        if not stretches or any(a.end_s > b.start_s for a, b in pairwise(stretches)):
            raise ValueError("its conditions are absent or overlap")
    return stretches


def _parse_clock_s(cell: str) -> float:
    """Seconds from minutes.seconds, where a spreadsheet has shortened 50.30 to 50.3."""
    value = text.parse_number(cell)
    if 0 <= value * 100 < math.inf:
        minutes, seconds = divmod(round(value * 100), 100)
        if seconds < 60:
            return 60.0 * minutes + seconds
    raise ValueError(f"{cell!r} is not a time")


def _load_pickle(subject: str, file: Entry) -> Recording:
    with _ONE_PICKLE_AT_A_TIME:
        content: Any = pickles.read_pickle(file)
        with naming(file.path), parsing("WESAD pickle", _PICKLE_LAYOUT):
            signals = _take_signals(content["signal"])
            codes = np.reshape(content["label"], len(content["label"]))
            times_s = np.arange(len(codes) + 1) / _CHEST_RATE_HZ
            _check_lengths(signals, times_s[-1])
            stretches = split_stretches(codes, times_s, _LABEL_OF_CODE)
            return Recording(subject, subject, signals, stretches)


def _take_signals(devices: dict[str, dict[str, np.ndarray]]) -> dict[str, Signal]:
    """Move the arrays into float32, which holds the 16-bit samples in half the memory."""
    signals = {}
    for device, rates_hz in _RATES_HZ.items():
        arrays = devices.get(device, {})
        for key in [key for key in arrays if key.lower() in rates_hz]:
            kind = key.lower()
            values = np.array(arrays.pop(key), np.float32)
            values /= e4.COUNTS_PER_UNIT.get(kind, 1.0) if device == "wrist" else 1.0
            signal = signals[f"{device}_{kind}"] = Signal(kind, values, rates_hz[kind])
            if signal.values.shape[1] != SENSOR_TYPES[kind].channels:
                raise ValueError(f"{device} {key} has shape {values.shape}")
    return dict(sorted(signals.items()))


def _check_lengths(signals: dict[str, Signal], labelled_s: float) -> None:
    """Refuse a resampled array, which shows only by its length: a pickle states no rates."""
    for name, signal in signals.items():
        if not math.isclose(signal.end_s, labelled_s, rel_tol=0.01, abs_tol=1.0):
            raise ValueError(
                f"at {signal.rate_hz:g} Hz, {name} lasts {signal.end_s:.0f} s "
                f"but the labels last {labelled_s:.0f} s"
            )


def read_questionnaire(root: Entry) -> Questionnaire:
    """Everyone's self-reports, from each subject's `SX_quest.csv`. No signals need be there."""
    files = {subject: own.get("_quest.csv") for subject, own in _list_subjects(root).items()}
    found = [_read_reports(subject, file) for subject, file in files.items() if file]
    if not found:
        raise InputError(
            f"{root.path}: has no SX_quest.csv, where WESAD keeps its questionnaires. Give the "
            "dataset's folder, with that file in each subject's."
        )
    if lacking := [subject for subject, file in files.items() if not file]:
        listed = ", ".join(lacking)
        warn(f"{root.path}: there is no SX_quest.csv, and so no stress index, for {listed}.")
    reports = tuple(report for own, _ in found for report in own)
    names = [name for form in _PUBLISHED["forms"].values() for name in form["items"]]
    answers = dict(zip(names, np.concatenate([values for _, values in found]).T, strict=True))
    items, factors = tuple(_PUBLISHED["qsi"]["items"]), _PUBLISHED["qsi"]["factors"]
    scales = {name: tuple(each) for name, each in _PUBLISHED["scales"].items()}
    return Questionnaire(
        str(root.path), reports, answers, items, factors=factors, scales=scales, notes=(_SAD_NOTE,)
    )


def _read_named_rows(file: Entry) -> dict[str, list[text.Row]]:
    """The rows of an `SX_quest.csv` by their first cells, such as ORDER."""
    rows: dict[str, list[text.Row]] = {}
    table = text.read_delimited(file, max_cells=text.MAX_LIST_CELLS, has_comments=False)
    for line, cells, _ in (row for row in table.rows() if row.cells):
        rows.setdefault(cells[0].strip("# ").upper(), []).append(text.Row(line, cells[1:]))
    return rows


def _read_reports(subject: str, file: Entry) -> tuple[list[Report], Float[np.ndarray, "row item"]]:
    rows = _read_named_rows(file)
    order = [cell.lower() for row in rows.get("ORDER", []) for cell in row.cells]
    labels = [_LABEL_OF_CONDITION[name] for name in order if name in _LABEL_OF_CONDITION]
    blocks = []
    for key, form in _PUBLISHED["forms"].items():
        if not labels or len(rows.get(key, [])) != len(labels):
            raise InputError(
                f"{file.path}: has {len(rows.get(key, []))} rows of {key} for {len(labels)} "
                "conditions in its row ORDER. Use the original file."
            )
        blocks.append([_read_answer_row(file.path, row, form) for row in rows[key]])
    # QSI tells the two meditations apart by what came before them.
    conditions = [
        "recovery meditation" if (before, label) == ("stress", "meditation") else label
        for before, label in pairwise(["", *labels])
    ]
    return list_reports(subject, conditions, labels), np.hstack(blocks)


def _read_answer_row(path: Path, row: text.Row, form: Mapping[str, Any]) -> list[float]:
    count, top = len(form["items"]), form["top"]
    remedy = "Use the original file, or write Nan for a missing answer."
    with refusing(f"{path}: line {row.line} is not a row of answers", remedy, ValueError):
        if len(row.cells) not in form["widths"]:
            raise ValueError(f"has {len(row.cells)} answers, not {count}")
        values = [text.parse_number(cell) for cell in row.cells[:count]]
        if np.isinf(values).any():
            raise ValueError("an answer is infinite")
    if odd := [value for value in values if value < 1 or value > top]:
        warn(f"{path}: line {row.line}: {odd[0]:g} is off the scale of 1 to {top}. Check it.")
    return values


READER = Reader("WESAD (S2, S3...)", _find_files, readers.ignore_hints(read), Rank.LOOKALIKE)
