"""Receiver operating characteristic (ROC) curves over subjects."""

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Shaped

FALSE_RATES = np.linspace(0, 1, 101)


def mean_roc(
    subject: Shaped[np.ndarray, " slice"],
    positive: Bool[np.ndarray, " slice"],
    score: Float[np.ndarray, " slice"],
) -> pd.DataFrame:
    """The mean of the subjects' true positive rates at each false positive rate, and its quartiles.

    Its area is their mean AUROC. If nobody has both kinds of slice, as when the groups are
    different people, all slices make one curve and `subjects` is 0. Without both, it has no rows.
    """
    groups = pd.Series(subject).groupby(subject).indices.values()
    usable = [rows for rows in groups if 0 < positive[rows].sum() < len(rows)]
    pooled = [np.arange(len(score))] if 0 < positive.sum() < len(positive) else []
    if not (curves := [_true_rates(positive[rows], score[rows]) for rows in usable or pooled]):
        return pd.DataFrame()
    lower, upper = np.quantile(curves, [0.25, 0.75], axis=0)
    rates = {"false_positive_rate": FALSE_RATES, "true_positive_rate": np.mean(curves, axis=0)}
    return pd.DataFrame(rates).assign(
        lower_quartile=lower, upper_quartile=upper, subjects=len(usable)
    )


def _true_rates(
    positive: Bool[np.ndarray, " slice"], score: Float[np.ndarray, " slice"]
) -> Float[np.ndarray, " rate"]:
    from sklearn.metrics import roc_curve

    return np.interp(FALSE_RATES, *roc_curve(positive, score)[:2])
