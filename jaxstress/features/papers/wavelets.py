"""Motion artefacts out of skin conductance, after Chen et al. (EMBC 2015)."""

import numpy as np
from jaxtyping import Bool, Float
from scipy.special import erfc

LEVELS = 4
ARTEFACT_SHARE = 0.01
# A fixed number, so that a window's result does not depend on the others in its batch.
_EM_STEPS = 8


def without_artefacts(
    signals: Float[np.ndarray, "window sample"],
) -> Float[np.ndarray, "window sample"]:
    """Zero the improbably large details of a stationary Haar transform."""
    import pywt

    # The transform is periodic. The margins keep one end of the window from reaching the other.
    margin, samples = 2**LEVELS, signals.shape[1]
    padded = np.pad(signals, ((0, 0), (margin, margin + -samples % margin)), "edge")
    inside = slice(margin, margin + samples)
    smooth, *levels = pywt.swt(padded, "haar", LEVELS, trim_approx=True)
    details = np.stack(levels)
    details[improbable(details, details[..., inside])] = 0
    return pywt.iswt([smooth, *details], "haar")[:, inside]


def improbable(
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
