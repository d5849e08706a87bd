"""What a user should hear about a fit of all their rows. A fold's fit stays silent."""

import numpy as np
from numpy.linalg import inv

from jaxstress.data.questionnaire import Questionnaire
from jaxstress.errors import InputError
from jaxstress.psychometrics.factors import LEAST_UNIQUENESS, bartlett, kmo, most_factors
from jaxstress.psychometrics.index import Index

_ROWS_PER_ITEM = 3
_ENOUGH_ROWS = 30
_ENOUGH_KMO = 0.6
_ENOUGH_SHARED = 0.1


def refuse_unfit(questionnaire: Questionnaire, index: Index) -> None:
    """Raise an `InputError` unless the fit has all the items and factors that were asked for."""
    if index.dropped:
        reasons = "; ".join(f"{name} {reason}" for name, reason in index.dropped.items())
        raise InputError(
            f"{questionnaire.source}: {reasons}. Remove such items, or give "
            f"--drop '{','.join(index.dropped)}'."
        )
    if (questionnaire.factors or 0) > (most := most_factors(len(index.items))):
        raise InputError(
            f"{questionnaire.source}: {len(index.items)} items cannot identify "
            f"{questionnaire.factors} factors. Give --factors {most} or fewer."
        )


def list_warnings(questionnaire: Questionnaire, index: Index) -> list[str]:
    of_rows = _check_rows(questionnaire, index)
    return [*of_rows, *_check_fit(index), *_check_direction(questionnaire, index)]


def _check_rows(questionnaire: Questionnaire, index: Index) -> list[str]:
    found = []
    scored = ~np.isnan(index(questionnaire))
    gaps = np.isnan(questionnaire.keyed(index.items)) & scored[:, None]
    if gaps.any():
        row, item = np.argwhere(gaps)[0]
        report = questionnaire.reports[row]
        found.append(
            f"Missing answers count as their item's mean: {gaps.sum()} in all, the first being "
            f"{index.items[item]} of {report.subject} in {report.condition}."
        )
    if not scored.all():
        report = questionnaire.reports[scored.argmin()]
        found.append(
            f"Rows that answer fewer than half of the items get no index: {np.sum(~scored)} in "
            f"all, the first being {report.subject} in {report.condition}."
        )
    if index.rows < (enough := max(_ROWS_PER_ITEM * len(index.items), _ENOUGH_ROWS)):
        found.append(
            f"{index.rows} rows are few for {len(index.items)} items. With fewer than {enough}, "
            "expect other loadings in another sample."
        )
    return found


def _check_fit(index: Index) -> list[str]:
    found = []
    items, uniqueness = np.array(index.items), index.extraction.uniqueness
    if (adequacy := kmo(index.correlation)) < _ENOUGH_KMO:
        found.append(f"KMO is {adequacy:.2f}, below {_ENOUGH_KMO}: the items share little.")
    if (p := bartlett(index.correlation, index.rows).p) > 0.05:
        found.append(f"Bartlett's test finds no correlation among the items (p = {p:.2f}).")
    if not index.extraction.converged:
        found.append("The factor analysis did not converge. Try fewer factors.")
    if len(heywood := items[uniqueness < 1.001 * LEAST_UNIQUENESS]):
        found.append(
            f"Heywood case: the fit leaves {', '.join(heywood)} no variance of its own, so a "
            "factor may be little more than that item. Try fewer factors or more rows."
        )
    # Adjusted R^2 on the other items. A communality would not do: a stray column can get a factor.
    unshared = (index.rows - 1) / (index.rows - len(items)) / np.diag(inv(index.correlation))
    if len(apart := items[unshared > 1 - _ENOUGH_SHARED]):
        found.append(
            f"The other items explain under {_ENOUGH_SHARED:.0%} of {', '.join(apart)}. Leave "
            "out what is not an item with --drop."
        )
    return found


def _check_direction(questionnaire: Questionnaire, index: Index) -> list[str]:
    remedy = "Name the items that fall as stress rises with --reverse, or add (R) to their headers."
    scores = index(questionnaire)
    scored = ~np.isnan(scores)
    is_stress = np.char.lower(questionnaire.conditions) == "stress"
    stress, others = scores[scored & is_stress], scores[scored & ~is_stress]
    if len(stress) and len(others) and stress.mean() < others.mean():
        return [f"The index is lower under stress than otherwise: it may be upside down. {remedy}"]
    if np.mean(index.keys < 0) > 0.25:
        opposed = ", ".join(np.array(index.items)[index.keys < 0])
        return [f"The index falls as {opposed} rise: check that it is the right way up. {remedy}"]
    return []
