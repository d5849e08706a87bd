"""Skin conductance in one window: its tonic level, phasic part, responses and artefacts.

The split minimises the objective of cvxEDA (Greco et al., IEEE TBME 2016) with its usual constants.
The nerve's drive has two knots a second instead of one a sample, which makes it a small problem of
non-negative least squares.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy import linalg, optimize, signal
from scipy.special import erfc

from jaxstress.features.papers.statistics import Series, Signals

DECAY_S, RISE_S = 2.0, 0.7
TONIC_KNOT_S, DRIVE_KNOT_S = 10, 0.5
DRIVE_PENALTY, TONIC_PENALTY = 8e-4, 1e-2
# A response may have begun before the window.
LEAD_S = 3
MIN_PROMINENCE_SHARE = 0.1
# Conductance that varies by less is flat, and anything found in it would be rounding error.
FLAT_US = 1e-6

LEVELS = 4
ARTEFACT_SHARE = 0.01
# A fixed number, so that a window's result does not depend on the others in its batch.
_EM_STEPS = 8


class _Problem(NamedTuple):
    """The drive minimises `|root @ drive - (target @ level - cost)|`, once the tonic is solved."""

    response: Float[np.ndarray, "sample knot"]
    root: Float[np.ndarray, "knot knot"]
    target: Float[np.ndarray, "knot sample"]
    cost: Float[np.ndarray, " knot"]
    basis: Float[np.ndarray, "sample spline"]
    fit: Float[np.ndarray, "spline sample"]


def decompose(level_us: Series, rate_hz: int) -> tuple[Series, Series]:
    """Split a window into tonic and phasic µS. The penalties apply to it scaled from 0 to 1."""
    low, span = level_us.min(), np.ptp(level_us)
    if span < FLAT_US:
        return np.full_like(level_us, low), np.zeros_like(level_us)
    scaled, problem = (level_us - low) / span, _pose_problem(len(level_us), rate_hz)
    target = problem.target @ scaled - problem.cost
    drive, _ = optimize.nnls(problem.root, target, maxiter=100 * len(target))
    phasic = problem.response @ drive
    return low + span * (problem.basis @ (problem.fit @ (scaled - phasic))), span * phasic


def find_responses(phasic_us: Series) -> Int[np.ndarray, "2 response"]:
    """Find the onsets and peaks of the responses with a tenth of the top prominence or more."""
    peaks, found = signal.find_peaks(phasic_us, prominence=FLAT_US)
    prominences = found["prominences"]
    peaks = peaks[prominences >= MIN_PROMINENCE_SHARE * prominences.max(initial=0)]
    not_risen = np.flatnonzero(np.diff(phasic_us, prepend=np.inf) <= 0)
    return np.stack([not_risen[np.searchsorted(not_risen, peaks) - 1], peaks])


@lru_cache(maxsize=16)
def _pose_problem(samples: int, rate_hz: int) -> _Problem:
    time_s = np.arange(-LEAD_S * rate_hz, samples) / rate_hz
    knots_s = np.arange(-LEAD_S, time_s[-1] + DRIVE_KNOT_S, DRIVE_KNOT_S)
    hats = np.maximum(1 - np.abs(time_s[:, None] - knots_s) / DRIVE_KNOT_S, 0)
    slow, fast = 1 / DECAY_S, 1 / RISE_S
    bateman = signal.bilinear([fast - slow], [1, fast + slow, fast * slow], rate_hz)
    response = signal.lfilter(*bateman, hats, axis=0)[-samples:]

    splines = _splines(samples, TONIC_KNOT_S * rate_hz)
    basis = np.column_stack([np.ones(samples), np.arange(samples) / samples, splines])
    ridge = np.diag([0, 0, *[TONIC_PENALTY] * splines.shape[1]])
    fit = linalg.solve(basis.T @ basis + ridge, basis.T)
    beyond_tonic = response - basis @ (fit @ response)
    # The knots before the window have almost the same effect on it.
    root = linalg.cholesky(response.T @ beyond_tonic + 1e-8 * np.eye(hats.shape[1]))
    target = linalg.solve_triangular(root, beyond_tonic.T, trans="T")
    cost = linalg.solve_triangular(root, DRIVE_PENALTY * hats.sum(0), trans="T")
    return _Problem(response, root, target, cost, basis, fit)


def _splines(samples: int, spacing: int) -> Float[np.ndarray, "sample spline"]:
    """Cubic B-splines with a height of 1."""
    distance = np.abs(np.arange(samples)[:, None] - np.arange(0, samples, spacing)) / spacing
    return np.maximum(2 - distance, 0) ** 3 / 4 - np.maximum(1 - distance, 0) ** 3


def remove_artefacts(signals: Signals) -> Signals:
    """Zero the improbable details of a stationary Haar transform (Chen et al., EMBC 2015)."""
    import pywt

    # The transform is periodic. The margins keep one end of the window from reaching the other.
    margin, samples = 2**LEVELS, signals.shape[1]
    padded = np.pad(signals, ((0, 0), (margin, margin + -samples % margin)), "edge")
    inside = slice(margin, margin + samples)
    smooth, *levels = pywt.swt(padded, "haar", LEVELS, trim_approx=True)
    details = np.stack(levels)
    details[mark_improbable(details, details[..., inside])] = 0
    return pywt.iswt([smooth, *details], "haar")[:, inside]


def mark_improbable(
    values: Float[np.ndarray, "*batch value"], sample: Float[np.ndarray, "*batch sample"]
) -> Bool[np.ndarray, "*batch value"]:
    """Which values lie in the outer `ARTEFACT_SHARE` of a mixture that is fitted to the sample.

    It has two Gaussians about zero: a narrow one for the level, a wide one for the responses.
    """
    squares = sample**2
    power = squares.mean(-1, keepdims=True) + 1e-24
    share, narrow, wide = np.full_like(power, 0.5), power / 4, power * 2
    for _ in range(_EM_STEPS):
        odds = (1 - share) / share * np.sqrt(wide / narrow)
        in_wide = 1 / (1 + odds * np.exp(squares * (0.5 / wide - 0.5 / narrow)))
        share = in_wide.mean(-1, keepdims=True).clip(1e-6, 1 - 1e-6)
        of_wide = (in_wide * squares).mean(-1, keepdims=True)
        narrow = np.maximum((power - of_wide) / (1 - share), 1e-6 * power)
        wide = np.maximum(of_wide / share, narrow)
    size = np.abs(values) / np.sqrt(2)
    tail = (1 - share) * erfc(size / np.sqrt(narrow)) + share * erfc(size / np.sqrt(wide))
    return tail < ARTEFACT_SHARE
