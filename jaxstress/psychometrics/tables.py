"""The QSI thesis's Tables 3.3 and 3.6: how many factors to keep, and what the index tells apart."""

import warnings
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy import stats

from jaxstress.data.questionnaire import Questionnaire
from jaxstress.psychometrics.factors import (
    eigenvalues,
    extract,
    likelihood_ratio,
    most_factors,
    rmsea,
)
from jaxstress.psychometrics.index import Index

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


class Retention(NamedTuple):
    """The fit of so many factors, and the correlations' eigenvalue of that rank."""

    factors: int
    eigenvalue: float
    chi2: float
    df: int
    p: float
    rmsea: float


def retention_table(index: Index) -> list[Retention]:
    """From one factor to one more than the index has, or than Kaiser's criterion keeps."""
    items, values = len(index.items), eigenvalues(index.correlation)
    last = min(max(len(index.weights), int(np.sum(values > 1))) + 1, most_factors(items))
    table = []
    for factors in range(1, last + 1):
        discrepancy = extract(index.correlation, factors).discrepancy
        test = likelihood_ratio(discrepancy, index.rows, items, factors)
        table.append(Retention(factors, float(values[factors - 1]), *test, rmsea(test, index.rows)))
    return table
