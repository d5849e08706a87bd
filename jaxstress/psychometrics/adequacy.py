"""Whether a set of items is fit for factor analysis."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.special import chdtrc

Square = Float[np.ndarray, "item item"]


class ChiSquare(NamedTuple):
    chi2: float
    df: int
    p: float


def cronbach_alpha(covariance: Square) -> float:
    """Alpha: raw from covariances, standardised from correlations. NaN if items cancel out."""
    items, total, own = len(covariance), covariance.sum(), np.trace(covariance)
    return float(items / (items - 1) * (1 - own / total)) if total > 0 else np.nan


def kmo(correlation: Square) -> float:
    """Kaiser-Meyer-Olkin: near 1 when partial correlations are small beside the plain ones."""
    precision = np.linalg.inv(correlation)
    scale = np.sqrt(np.diag(precision))
    pairs = np.triu_indices(len(correlation), 1)
    plain = np.sum(correlation[pairs] ** 2)
    partial = np.sum((precision / np.outer(scale, scale))[pairs] ** 2)
    return float(plain / (plain + partial)) if plain else np.nan


def bartlett(correlation: Square, rows: int) -> ChiSquare:
    """The test of sphericity: that no two items are correlated."""
    return likelihood_ratio(-np.linalg.slogdet(correlation)[1], rows, len(correlation), factors=0)


def degrees_of_freedom(items: int, factors: int) -> int:
    return ((items - factors) ** 2 - items - factors) // 2


def likelihood_ratio(discrepancy: float, rows: int, items: int, factors: int) -> ChiSquare:
    """The test that so many factors suffice, with Bartlett's correction for small samples."""
    chi2 = float((rows - 1 - (2 * items + 5) / 6 - 2 * factors / 3) * max(discrepancy, 0.0))
    df = degrees_of_freedom(items, factors)
    return ChiSquare(chi2, df, float(chdtrc(df, chi2)) if df > 0 else np.nan)


def rmsea(test: ChiSquare, rows: int) -> float:
    """Root mean square error of approximation. NaN without degrees of freedom."""
    if test.df <= 0:
        return np.nan
    return float(np.sqrt(max(test.chi2 - test.df, 0) / (test.df * (rows - 1))))
