"""How well the index and simpler scales tell conditions apart: the QSI thesis's Table 3.6."""

import warnings
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy import stats

from jaxstress.data.questionnaire import Questionnaire

INDEX = "QSI"
MAX_CONDITIONS = 30

Scores = Float[np.ndarray, " row"]


class Contrast(NamedTuple):
    """A one-way ANOVA of one scale. F is NaN where nothing varies within the conditions."""

    scale: str
    contrast: str
    f: float
    p: float


def compare_scales(questionnaire: Questionnaire, index: Scores) -> list[Contrast]:
    """Each scale's ANOVA over all conditions, then of stress against each other one.

    Without a condition named stress, the one with the highest index stands in. Rows count as
    independent, as in the QSI thesis, though a subject gives several.
    """
    conditions = np.where(np.isnan(index), "", questionnaire.conditions)
    names = [name for name in dict.fromkeys(conditions.tolist()) if name]
    if not 2 <= len(names) <= MAX_CONDITIONS:
        return []
    rows = {name: conditions == name for name in names}
    stress = max(names, key=lambda name: (name.lower() == "stress", index[rows[name]].mean()))
    contrasts = {"all": names} | {
        f"{stress} vs {name}": [stress, name] for name in names if name != stress and len(names) > 2
    }
    return [
        Contrast(scale, contrast, *_one_way([scores[rows[name]] for name in among]))
        for scale, scores in [(INDEX, index), *_simple_scales(questionnaire)]
        for contrast, among in contrasts.items()
    ]


def _simple_scales(questionnaire: Questionnaire) -> list[tuple[str, Scores]]:
    """The form's scales, or else the items' mean and each item. A gap leaves a row out."""
    items = questionnaire.items
    scales = list(questionnaire.scales.items()) or [
        ("mean of items", items),
        *((f"item {name}", (name,)) for name in items),
    ]
    return [(name, questionnaire.keyed(among).mean(1)) for name, among in scales]


def _one_way(groups: Sequence[Scores]) -> tuple[float, float]:
    groups = [group[~np.isnan(group)] for group in groups if not np.isnan(group).all()]
    if len(groups) < 2 or not any(np.ptp(group) > 0 for group in groups):
        return np.nan, np.nan
    with warnings.catch_warnings():
        # SciPy warns of lost precision when one group is constant, as calm people's answers are.
        warnings.simplefilter("ignore", RuntimeWarning)
        f, p = stats.f_oneway(*groups)
    return float(f), float(p)
