"""What a user should hear about a fit of all their rows. A fold's fit stays silent.

Its tables are 3.3 and 3.6 of the QSI thesis: the factors to keep, and what the index tells apart.
"""

import warnings
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from numpy.linalg import inv
from scipy import stats

from jaxstress.data.questionnaire import Questionnaire
from jaxstress.errors import InputError
from jaxstress.psychometrics import factors
from jaxstress.psychometrics.index import Index

_ROWS_PER_ITEM = 3
_ENOUGH_ROWS = 30
_ENOUGH_KMO = 0.6
_ENOUGH_SHARED = 0.1

INDEX = "QSI"
MAX_CONDITIONS = 30

Scores = Float[np.ndarray, " row"]


def refuse_unfit(questionnaire: Questionnaire, index: Index) -> None:
    """Raise an `InputError` unless the fit has all the items and factors that were asked for."""
    if index.dropped:
        reasons = "; ".join(f"{name} {reason}" for name, reason in index.dropped.items())
        raise InputError(
            f"{questionnaire.source}: {reasons}. Remove such items, or give "
            f"--drop '{','.join(index.dropped)}'."
        )
    if (questionnaire.factors or 0) > (most := factors.most_factors(len(index.items))):
        raise InputError(
            f"{questionnaire.source}: {len(index.items)} items cannot identify "
            f"{questionnaire.factors} factors. Give --factors {most} or fewer."
        )


def list_warnings(questionnaire: Questionnaire, index: Index) -> list[str]:
    of_rows = _check_rows(questionnaire, index)
    return [*of_rows, *_check_fit(index), *_check_direction(questionnaire, index)]


def _check_rows(questionnaire: Questionnaire, index: Index) -> Iterator[str]:
    scored = ~np.isnan(index(questionnaire))
    gaps = np.isnan(questionnaire.keyed(index.items)) & scored[:, None]
    if gaps.any():
        row, item = np.argwhere(gaps)[0]
        report = questionnaire.reports[row]
        yield (
            f"Missing answers count as their item's mean: {gaps.sum()} in all, the first being "
            f"{index.items[item]} of {report.subject} in {report.condition}."
        )
    if not scored.all():
        report = questionnaire.reports[scored.argmin()]
        yield (
            f"Rows that answer fewer than half of the items get no index: {np.sum(~scored)} in "
            f"all, the first being {report.subject} in {report.condition}."
        )
    if index.rows < (enough := max(_ROWS_PER_ITEM * len(index.items), _ENOUGH_ROWS)):
        yield (
            f"{index.rows} rows are few for {len(index.items)} items. With fewer than {enough}, "
            "expect other loadings in another sample."
        )


def _check_fit(index: Index) -> Iterator[str]:
    items, uniqueness = np.array(index.items), index.extraction.uniqueness
    if (adequacy := factors.kmo(index.correlation)) < _ENOUGH_KMO:
        yield f"KMO is {adequacy:.2f}, below {_ENOUGH_KMO}: the items share little."
    if (p := factors.bartlett(index.correlation, index.rows).p) > 0.05:
        yield f"Bartlett's test finds no correlation among the items (p = {p:.2f})."
    if not index.extraction.converged:
        yield "The factor analysis did not converge. Try fewer factors."
    if len(heywood := items[uniqueness < 1.001 * factors.LEAST_UNIQUENESS]):
        yield (
            f"Heywood case: the fit leaves {', '.join(heywood)} no variance of its own, so a "
            "factor may be little more than that item. Try fewer factors or more rows."
        )
    # Adjusted R^2 on the other items. A communality would not do: a stray column can get a factor.
    unshared = (index.rows - 1) / (index.rows - len(items)) / np.diag(inv(index.correlation))
    if len(apart := items[unshared > 1 - _ENOUGH_SHARED]):
        yield (
            f"The other items explain under {_ENOUGH_SHARED:.0%} of {', '.join(apart)}. Leave "
            "out what is not an item with --drop."
        )


def _check_direction(questionnaire: Questionnaire, index: Index) -> Iterator[str]:
    remedy = "Name the items that fall as stress rises with --reverse, or add (R) to their headers."
    scores = index(questionnaire)
    scored = ~np.isnan(scores)
    is_stress = np.char.lower(questionnaire.conditions) == "stress"
    stress, others = scores[scored & is_stress], scores[scored & ~is_stress]
    if len(stress) and len(others) and stress.mean() < others.mean():
        yield f"The index is lower under stress than otherwise: it may be upside down. {remedy}"
    elif np.mean(index.keys < 0) > 0.25:
        opposed = ", ".join(np.array(index.items)[index.keys < 0])
        yield f"The index falls as {opposed} rise: check that it is the right way up. {remedy}"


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
    items, values = len(index.items), factors.eigenvalues(index.correlation)
    last = min(max(len(index.weights), int(np.sum(values > 1))) + 1, factors.most_factors(items))
    table = []
    for count in range(1, last + 1):
        discrepancy = factors.extract(index.correlation, count).discrepancy
        test = factors.likelihood_ratio(discrepancy, index.rows, items, count)
        rmsea = factors.rmsea(test, index.rows)
        table.append(Retention(count, float(values[count - 1]), *test, rmsea))
    return table
