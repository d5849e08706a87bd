"""The stress index as a fitted object: learnt from some rows, and applied to any."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from jaxtyping import Bool, Float
from numpy.typing import ArrayLike
from scipy.special import ndtr

from jaxstress.data.questionnaire import Questionnaire
from jaxstress.errors import InputError
from jaxstress.psychometrics import factors
from jaxstress.psychometrics.factors import Loadings, Square

ITEMS_RANGE = (3, 100)
# An item that others predict up to this share of its variance adds nothing to them.
_LEAST_OWN_VARIANCE = 1e-8
_CLEAR_LOADING = 0.3

Answers = Float[np.ndarray, "row item"]
Between = Float[np.ndarray, "factor factor"]
Scores = Float[np.ndarray, "row factor"]
ByItem = Float[np.ndarray, " item"]
ByFactor = Float[np.ndarray, " factor"]


@dataclass(frozen=True, eq=False)
class Index:
    """Call it on a questionnaire for each row's index, from 0 to 100.

    `dropped` says why an item was of no use in the `rows` fitted. `keys` is -1 for an item that
    falls as the others rise, even after any reversal. `low` and `high` become 0 and 100.
    """

    items: tuple[str, ...]
    dropped: Mapping[str, str]
    rows: int
    means: ByItem
    deviations: ByItem
    correlation: Square
    keys: ByItem
    extraction: factors.Extraction
    pattern: Loadings
    factor_correlation: Between
    coefficients: Loadings
    weights: ByFactor
    linear: bool
    low: float
    high: float

    def __call__(self, questionnaire: Questionnaire) -> Float[np.ndarray, " row"]:
        """NaN for a row that answers fewer than half of the items."""
        score = _combine(self.factor_scores(questionnaire), self.weights, self.linear)
        return np.clip(100 * ((score - self.low) / (self.high - self.low)), 0, 100)

    def factor_scores(self, questionnaire: Questionnaire) -> Scores:
        """Factor scores by regression. A missing answer counts as the fitted mean."""
        answers = questionnaire.keyed(self.items)
        scores = np.nan_to_num((answers - self.means) / self.deviations) @ self.coefficients
        return np.where(_is_answered(answers)[:, None], scores, np.nan)


def fit_index(
    questionnaire: Questionnaire, rows: ArrayLike | None = None, *, linear: bool = False
) -> Index:
    """Learn everything from `rows`, a mask or row numbers, and nothing from the others.

    An item that is constant there, or follows from other items, is dropped without a warning.
    Factor scores are weighted as normal percentiles, or with `linear` as they are. The index of
    other rows is clipped to 0 to 100.
    """
    answers = _answers_to_fit(questionnaire, rows)
    dropped = _find_useless(answers, questionnaire.items)
    items = tuple(name for name in questionnaire.items if name not in dropped)
    if len(items) < ITEMS_RANGE[0]:
        reasons = "; ".join(f"{name} {reason}" for name, reason in dropped.items())
        raise InputError(
            f"{questionnaire.source}: in the {len(answers)} rows fitted, {reasons}. That leaves "
            f"fewer than {ITEMS_RANGE[0]} items. Add items or subjects."
        )
    answers = answers[:, [name in items for name in questionnaire.items]]
    answers = np.where(np.isnan(answers), np.nanmean(answers, axis=0), answers)
    means, deviations = answers.mean(0), answers.std(0, ddof=1)
    correlation = np.corrcoef(answers, rowvar=False)

    eigenvalues = factors.eigenvalues(correlation)
    count = questionnaire.factors or max(int(np.sum(eigenvalues > 1)), 1)
    extraction = factors.extract(correlation, min(count, factors.most_factors(len(items))))
    if np.sum(extraction.loadings**2) < 1e-3 or eigenvalues[0] < 1 + 1e-6:
        raise InputError(f"{questionnaire.source}: its items are uncorrelated. Choose others.")
    keys = _keys(correlation)
    pattern, between = _arrange(*factors.promax(extraction.loadings), keys)
    coefficients = np.linalg.solve(correlation, pattern @ between)
    weights = _variance_shares(pattern, pattern @ between)

    scores = _combine((answers - means) / deviations @ coefficients, weights, linear)
    return Index(
        items=items,
        dropped=dropped,
        rows=len(answers),
        means=means,
        deviations=deviations,
        correlation=correlation,
        keys=keys,
        extraction=extraction,
        pattern=pattern,
        factor_correlation=between,
        coefficients=coefficients,
        weights=weights,
        linear=linear,
        low=float(scores.min()),
        high=float(scores.max()),
    )


def _is_answered(answers: Answers) -> Bool[np.ndarray, " row"]:
    return np.isnan(answers).mean(1) <= 0.5


def _answers_to_fit(questionnaire: Questionnaire, rows: ArrayLike | None) -> Answers:
    items, (fewest, most) = len(questionnaire.items), ITEMS_RANGE
    if not fewest <= items <= most:
        raise InputError(
            f"{questionnaire.source}: has {items} items, and the index takes {fewest} to {most}. "
            + ("Give more columns of numbers." if items < fewest else "Choose some with --items.")
        )
    answers = questionnaire.keyed(questionnaire.items)
    if rows is not None:
        answers = answers[np.asarray(rows)] if np.size(rows) else answers[:0]
    answers = answers[_is_answered(answers)]
    if len(answers) < items + 2:
        raise InputError(
            f"{questionnaire.source}: {len(answers)} answered rows are too few for {items} items, "
            f"which need at least {items + 2}. Add subjects, or use fewer items."
        )
    return answers


def _find_useless(answers: Answers, items: Sequence[str]) -> dict[str, str]:
    """The items that would make the correlation matrix singular, and why."""
    reasons: dict[str, str] = {}
    names: list[str] = []
    kept = np.empty((len(answers), 0))
    for name, column in zip(items, answers.T, strict=True):
        given = column[~np.isnan(column)]
        if not len(given) or np.ptp(given) == 0:
            reasons[name] = "is constant" if len(given) else "has no answers"
            continue
        column = np.nan_to_num(column - given.mean())
        column /= np.linalg.norm(column)
        shares = np.linalg.solve(kept.T @ kept, kept.T @ column)
        if np.sum((column - kept @ shares) ** 2) < _LEAST_OWN_VARIANCE:
            sources = np.array(names)[np.abs(shares) > 1e-3]
            reasons[name] = f"follows exactly from {', '.join(sources)} (a singular matrix)"
        else:
            names.append(name)
            kept = np.column_stack([kept, column])
    return reasons


def _keys(correlation: Square) -> ByItem:
    """Each item's sign. Stress is the way that most point along their first component."""
    values, vectors = np.linalg.eigh(correlation)
    general = vectors[:, -1] * np.sqrt(values[-1])
    return np.where(general * np.copysign(1, general.sum()) < -_CLEAR_LOADING, -1.0, 1.0)


def _arrange(pattern: Loadings, between: Between, keys: ByItem) -> tuple[Loadings, Between]:
    """The factors turned to rise with stress, and sorted by the variance that they explain."""
    structure = pattern @ between
    order = np.argsort(-_variance_shares(pattern, structure))
    turn = np.diag(np.copysign(1, keys @ structure))[:, order]
    return pattern @ turn, turn.T @ between @ turn


def _variance_shares(pattern: Loadings, structure: Loadings) -> ByFactor:
    """Each oblique factor's share of the common variance."""
    variances = np.sum(pattern * structure, axis=0)
    return variances / variances.sum()


def _combine(scores: Scores, weights: ByFactor, linear: bool) -> Float[np.ndarray, " row"]:
    # A factor of rarely endorsed items can put one person seven deviations out. Unbounded, that
    # one row would set the top of the scale, and move it from fold to fold.
    return (scores if linear else ndtr(scores)) @ weights
