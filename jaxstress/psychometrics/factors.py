"""Tests of adequacy, maximum-likelihood factor analysis and Promax, as SPSS defines them."""

from itertools import count
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.optimize import minimize
from scipy.special import chdtrc

Square = Float[np.ndarray, "item item"]
Loadings = Float[np.ndarray, "item factor"]

MAX_FACTORS = 20
# The likelihood may rise until an item has no variance of its own: a Heywood case.
LEAST_UNIQUENESS = 0.005
_PROMAX_POWER = 4


class Extraction(NamedTuple):
    """Unrotated loadings. A factor that explains nothing has no column."""

    loadings: Loadings
    uniqueness: Float[np.ndarray, " item"]
    discrepancy: float
    converged: bool


def eigenvalues(correlation: Square) -> Float[np.ndarray, " item"]:
    return np.linalg.eigvalsh(correlation)[::-1]


def most_factors(items: int) -> int:
    """The most factors that the correlations of so many items can identify."""
    return min(next(n for n in count() if degrees_of_freedom(items, n + 1) < 0), MAX_FACTORS)


def extract(correlation: Square, factors: int) -> Extraction:
    """Jöreskog's method: given the uniquenesses, the best loadings are eigenvectors."""

    def spectrum(log_uniqueness: np.ndarray) -> tuple[np.ndarray, np.ndarray, int]:
        scale = np.exp(-log_uniqueness / 2)
        values, vectors = np.linalg.eigh(correlation * np.outer(scale, scale))
        return values[::-1], vectors[:, ::-1], min(factors, int(np.sum(values > 1 + 1e-6)))

    def discrepancy_and_gradient(log_uniqueness: np.ndarray) -> tuple[float, np.ndarray]:
        values, vectors, kept = spectrum(log_uniqueness)
        rest = values[kept:]
        return np.sum(rest - np.log(rest) - 1), vectors[:, kept:] ** 2 @ (1 - rest)

    items = len(correlation)
    start = (1 - factors / (2 * items)) / np.diag(np.linalg.inv(correlation))
    best = minimize(
        discrepancy_and_gradient,
        np.log(np.maximum(start, LEAST_UNIQUENESS)),
        jac=True,
        method="L-BFGS-B",
        bounds=[(np.log(LEAST_UNIQUENESS), 0.0)] * items,
        options={"ftol": 1e-13, "gtol": 1e-7, "maxiter": 1000},
    )
    values, vectors, kept = spectrum(best.x)
    uniqueness = np.exp(best.x)
    loadings = np.sqrt(uniqueness)[:, None] * vectors[:, :kept] * np.sqrt(values[:kept] - 1)
    # The line search may give up at the optimum, so the solution is judged by its own equations.
    misfit = np.abs(np.sum(loadings**2, axis=1) + uniqueness - 1)
    return Extraction(loadings, uniqueness, float(best.fun), bool(misfit.max() < LEAST_UNIQUENESS))


def varimax(loadings: Loadings) -> Loadings:
    """Varimax with Kaiser's normalisation: each pair of factors is turned by its best angle."""
    lengths = _lengths(loadings)
    turned = loadings / lengths
    for _ in range(500):
        largest = 0.0
        for first, second in zip(*np.triu_indices(turned.shape[1], 1), strict=True):
            plane = turned[:, first] + 1j * turned[:, second]
            angle = np.angle(np.mean(plane**4) - np.mean(plane**2) ** 2) / 4
            plane *= np.exp(-1j * angle)
            turned[:, first], turned[:, second] = plane.real, plane.imag
            largest = max(largest, abs(angle))
        if largest < 1e-9:
            break
    return turned * lengths


def promax(loadings: Loadings) -> tuple[Loadings, Float[np.ndarray, "factor factor"]]:
    """The pattern of oblique factors, and their correlations."""
    orthogonal = varimax(loadings)
    normalised = orthogonal / _lengths(orthogonal)
    target = np.sign(normalised) * np.abs(normalised) ** _PROMAX_POWER
    transform = np.linalg.lstsq(orthogonal, target)[0]
    covariance = np.linalg.inv(transform.T @ transform)
    scale = np.sqrt(np.diag(covariance))
    return orthogonal @ transform * scale, covariance / np.outer(scale, scale)


def _lengths(loadings: Loadings) -> Float[np.ndarray, "item 1"]:
    return np.maximum(np.linalg.norm(loadings, axis=1, keepdims=True), 1e-12)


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
