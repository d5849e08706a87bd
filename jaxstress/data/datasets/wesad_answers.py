"""WESAD's self-reports: the PANAS, STAI and SAM rows of each `SX_quest.csv`.

The items are those of the QSI thesis, and as there none is reversed. Pleasant, Valence and AtEase
load negatively, which lowers alpha but does not change the index.

One answer of S5 is missing. With 0 in its place, the thesis's KMO, chi-squares and loadings come
out to the digit. Its other tables seem to come from other sets of items: its eigenvalues and
weights (shares of variance before rotation) from the 17 without `S3_Jittery`, and its factor
correlations from the 17 without `P21_Stressed`.
"""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxstress.data.formats.files import Entry, refusing
from jaxstress.data.formats.text import MAX_LIST_CELLS, Row, parse_number, read_delimited
from jaxstress.data.questionnaire import Questionnaire, Report, list_reports
from jaxstress.errors import InputError, warn

LABEL_OF_CONDITION = {
    "base": "baseline",
    "tsst": "stress",
    "fun": "amusement",
    "medi 1": "meditation",
    "medi 2": "meditation",
}


class _Form(NamedTuple):
    items: tuple[str, ...]
    top: int
    widths: tuple[int, ...]


def _number_items(letter: str, words: str) -> tuple[str, ...]:
    return tuple(f"{letter}{number}_{word}" for number, word in enumerate(words.split(), 1))


_PANAS = (
    "Active Distressed Interested Inspired Annoyed Strong Guilty Scared Hostile Excited Proud "
    "Irritable Enthusiastic Ashamed Alert Nervous Determined Attentive Jittery Afraid Stressed "
    "Frustrated Happy Sad"
)
_FORMS = {
    # After the stress test, Angry and Irritated come before Sad. The published QSI takes the
    # first 24 columns all the same, and so does this reader. The true Sad is 1 in every row, and a
    # constant cannot be analysed.
    "PANAS": _Form(_number_items("P", _PANAS), 5, (24, 26)),
    "STAI": _Form(_number_items("S", "AtEase Nervous Jittery Relaxed Worried Pleasant"), 4, (6,)),
    "DIM": _Form(("Valence", "Arousal"), 9, (2,)),
}
_SAD_NOTE = "P24_Sad is PANAS column 24, as published. After the stress test it holds Angry."

# Tables 3.4 and 3.6 of the published QSI, whose author is anonymous.
_ITEMS = (
    "P17_Determined", "P10_Excited", "S2_Nervous", "P1_Active", "P16_Nervous", "P20_Afraid",
    "S3_Jittery", "P21_Stressed", "Arousal", "P5_Annoyed", "P12_Irritable", "P24_Sad",
    "S5_Worried", "S6_Pleasant", "Valence", "S1_AtEase", "P2_Distressed", "P14_Ashamed",
)  # fmt: skip
_FACTORS = 4
# The thesis's composites name words that WESAD does not ask. These are the nearest that it does.
_SCALES = {
    "Nervous": ("P16_Nervous",),
    "Composite A": ("P2_Distressed", "P16_Nervous"),
    "Stressed": ("P21_Stressed",),
    "Composite B": (
        "P2_Distressed", "P5_Annoyed", "P9_Hostile", "P12_Irritable", "P21_Stressed",
        "P22_Frustrated",
    ),
    "Valence": ("Valence",),
    "Distressed": ("P2_Distressed",),
}  # fmt: skip


def read_answers(root: Path, files: Mapping[str, Entry | None]) -> Questionnaire:
    """Everyone's self-reports, from each subject's `SX_quest.csv`. None marks a missing file."""
    found = [_read_reports(subject, file) for subject, file in files.items() if file]
    if not found:
        raise InputError(
            f"{root}: has no SX_quest.csv, where WESAD keeps its questionnaires. Give the "
            "dataset's folder, with that file in each subject's."
        )
    if lacking := [subject for subject, file in files.items() if not file]:
        warn(f"{root}: there is no SX_quest.csv, and so no stress index, for {', '.join(lacking)}.")
    reports = tuple(report for own, _ in found for report in own)
    names = [name for form in _FORMS.values() for name in form.items]
    answers = dict(zip(names, np.concatenate([values for _, values in found]).T, strict=True))
    return Questionnaire(
        str(root), reports, answers, _ITEMS, factors=_FACTORS, scales=_SCALES, notes=(_SAD_NOTE,)
    )


def read_named_rows(file: Entry) -> dict[str, list[Row]]:
    """The rows of an `SX_quest.csv` by their first cells, such as ORDER."""
    rows: dict[str, list[Row]] = {}
    for line, cells, _ in read_delimited(file, max_cells=MAX_LIST_CELLS, has_comments=False).rows():
        if cells:
            rows.setdefault(cells[0].strip("# ").upper(), []).append(Row(line, cells[1:]))
    return rows


def _read_reports(subject: str, file: Entry) -> tuple[list[Report], Float[np.ndarray, "row item"]]:
    rows = read_named_rows(file)
    order = [cell.lower() for row in rows.get("ORDER", []) for cell in row.cells]
    labels = [LABEL_OF_CONDITION[name] for name in order if name in LABEL_OF_CONDITION]
    blocks = []
    for key, form in _FORMS.items():
        if not labels or len(rows.get(key, [])) != len(labels):
            raise InputError(
                f"{file.path}: has {len(rows.get(key, []))} rows of {key} for {len(labels)} "
                "conditions in its row ORDER. Use the original file."
            )
        blocks.append([_read_answer_row(file.path, row, form) for row in rows[key]])
    return list_reports(subject, _name_conditions(labels), labels), np.hstack(blocks)


def _name_conditions(labels: Sequence[str]) -> list[str]:
    """Each stretch's condition. QSI tells the two meditations apart by what came before them."""
    return [
        "recovery meditation" if (before, label) == ("stress", "meditation") else label
        for before, label in zip(("", *labels), labels, strict=False)
    ]


def _read_answer_row(path: Path, row: Row, form: _Form) -> list[float]:
    remedy = "Use the original file, or write Nan for a missing answer."
    with refusing(f"{path}: line {row.line} is not a row of answers", remedy, ValueError):
        if len(row.cells) not in form.widths:
            raise ValueError(f"has {len(row.cells)} answers, not {len(form.items)}")
        values = [parse_number(cell) for cell in row.cells[: len(form.items)]]
        if np.isinf(values).any():
            raise ValueError("an answer is infinite")
    if odd := [value for value in values if value < 1 or value > form.top]:
        warn(f"{path}: line {row.line}: {odd[0]:g} is off the scale of 1 to {form.top}. Check it.")
    return values
