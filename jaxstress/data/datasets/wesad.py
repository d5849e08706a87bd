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
"""

import math
import re
import threading
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np

from jaxstress.data.datasets import published
from jaxstress.data.datasets.wesad_answers import LABEL_OF_CONDITION, read_answers, read_named_rows
from jaxstress.data.devices import e4
from jaxstress.data.formats.files import Entry, naming, order_naturally, parsing
from jaxstress.data.formats.pickles import read_pickle
from jaxstress.data.formats.text import parse_number
from jaxstress.data.questionnaire import Questionnaire
from jaxstress.data.readers import Rank, Reader, ignore_hints
from jaxstress.data.recording import Recording, Signal, Stretch, Study
from jaxstress.data.sensors import SENSOR_TYPES
from jaxstress.data.signals import split_stretches
from jaxstress.errors import InputError

TASKS = {
    "binary": published.make_binary_task(["baseline", "amusement"], ["stress"]),
    "baseline-stress": published.make_binary_task(["baseline"], ["stress"]),
    "three-class": published.make_task("baseline", "stress", "amusement"),
    "stressors": published.make_task("stress", "amusement"),
}

_LABEL_OF_CODE = {1: "baseline", 2: "stress", 3: "amusement", 4: "meditation"}

_CHEST_RATE_HZ = 700.0
_CHEST_KINDS = ("acc", "ecg", "eda", "emg", "resp", "temp")
_RATES_HZ = {"wrist": e4.RATES_HZ, "chest": dict.fromkeys(_CHEST_KINDS, _CHEST_RATE_HZ)}

# Where the chest device's zero, which the questionnaire's times count from, falls on the E4's
# clock. Found by matching wrist samples of the official pickles against the raw exports.
_CLOCK_OFFSET_S = {
    "S2": 1413.5, "S3": 1029.25, "S4": 1398.75, "S5": 1186.5, "S6": 1162.25,
    "S7": 1135.75, "S8": 1041.0, "S9": 918.75, "S10": 1193.5, "S11": 1120.5,
    "S13": 1192.5, "S14": 1289.5, "S15": 1142.5, "S16": 1294.25, "S17": 1178.0,
}  # fmt: skip
# The official labels leave out this much at both ends of each condition.
_MARGIN_S = 10.0

_PICKLE_LAYOUT = "Use the original, with 'label', and 'signal' with 'chest' or 'wrist'."
_SCHEDULE_LAYOUT = "Use the original, with rows ORDER, START and END, in minutes.seconds."
_SUBJECT_FILE = re.compile(r"(s\d+)(\.pkl|_e4_data|_quest\.csv)")

# Unpickling takes several times the memory of its result and holds the interpreter lock, so
# threads that did it together would only raise the peak.
_ONE_PICKLE_AT_A_TIME = threading.Lock()


def read(root: Entry) -> Study:
    """The whole dataset, some of its subjects, one subject's folder or one pickle."""
    loaders = [
        _choose_loader(root, subject, files) for subject, files in _list_subjects(root).items()
    ]
    questionnaire = partial(read_questionnaire, root)
    return Study("WESAD", loaders, TASKS, label_lag_s=10.0, questionnaire=questionnaire)


def read_questionnaire(root: Entry) -> Questionnaire:
    """The self-reports, for which no signals need be there."""
    files = {subject: found.get("_quest.csv") for subject, found in _list_subjects(root).items()}
    return read_answers(root.path, files)


def _list_subjects(root: Entry) -> dict[str, dict[str, Entry]]:
    files = _find_files(root)
    # A subject's folder without its files is a fault to report, not a subject to skip.
    subjects = {*files, *(folder.name.upper() for folder in published.find_subject_folders(root))}
    return {subject: files.get(subject, {}) for subject in sorted(subjects, key=order_naturally)}


def _find_files(root: Entry) -> dict[str, dict[str, Entry]]:
    files: dict[str, dict[str, Entry]] = {}
    for entry in published.find_subject_files(root):
        if match := _SUBJECT_FILE.fullmatch(entry.name.lower()):
            files.setdefault(match[1].upper(), {}).setdefault(match[2], entry)
    return files


def _choose_loader(root: Entry, subject: str, files: dict[str, Entry]) -> Callable[[], Recording]:
    if ".pkl" in files:
        return partial(_load_pickle, subject, files[".pkl"])
    if len(files) < 2:
        raise InputError(
            f"{root.path}: a subject needs {subject}.pkl, or both {subject}_E4_Data.zip and "
            f"{subject}_quest.csv. Add what is missing, or remove the subject."
        )
    if subject not in _CLOCK_OFFSET_S:
        raise InputError(
            f"{root.path}: {subject} is not one of WESAD's 15 subjects, so its labels cannot be "
            f"placed on the E4's clock. Add {subject}.pkl, or remove the subject."
        )
    return partial(_load_export, subject, files["_e4_data"], files["_quest.csv"])


def _load_export(subject: str, export: Entry, questionnaire: Entry) -> Recording:
    stretches = _read_schedule(questionnaire, _CLOCK_OFFSET_S[subject])
    wrist = e4.load(export, subject)
    if stretches[-1].end_s > (end_s := wrist.duration_s):
        raise InputError(
            f"{export.path}: ends at {end_s:.0f} s, before the last condition in "
            f"{questionnaire.name} does ({stretches[-1].end_s:.0f} s). Use the original files."
        )
    return replace(wrist, stretches=stretches)


def _read_schedule(questionnaire: Entry, offset_s: float) -> list[Stretch]:
    rows = {name: alike[-1].cells for name, alike in read_named_rows(questionnaire).items()}
    with naming(questionnaire.path), parsing("WESAD schedule", _SCHEDULE_LAYOUT):
        stretches = [
            Stretch(
                _parse_clock_s(start) + _MARGIN_S + offset_s,
                _parse_clock_s(end) - _MARGIN_S + offset_s,
                LABEL_OF_CONDITION[condition.lower()],
            )
            for condition, start, end in zip(rows["ORDER"], rows["START"], rows["END"], strict=True)
            if condition.lower() in LABEL_OF_CONDITION
        ]
        stretches.sort(key=lambda stretch: stretch.start_s)
        if not stretches or any(a.end_s > b.start_s for a, b in pairwise(stretches)):
            raise ValueError("its conditions are absent or overlap")
    return stretches


def _parse_clock_s(cell: str) -> float:
    """Seconds from minutes.seconds, where a spreadsheet has shortened 50.30 to 50.3."""
    value = parse_number(cell)
    if 0 <= value * 100 < math.inf:
        minutes, seconds = divmod(round(value * 100), 100)
        if seconds < 60:
            return 60.0 * minutes + seconds
    raise ValueError(f"{cell!r} is not a time")


def _load_pickle(subject: str, file: Entry) -> Recording:
    with _ONE_PICKLE_AT_A_TIME:
        content: Any = read_pickle(file)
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


READER = Reader("WESAD (S2, S3...)", _find_files, ignore_hints(read), Rank.LOOKALIKE)
