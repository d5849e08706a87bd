"""A window of one signal, filtered and cut into the series that MOMENT takes."""

from functools import cache

import numpy as np
from jaxtyping import Float
from scipy import signal

from jaxstress.features.extractors import Window, bridged
from jaxstress.features.kinds.builtin import KINDS

SPAN_S = 64
PATCH_SAMPLES = 512
# So the rates are 8, 64 and 128 Hz.
PATCHES = {"eda": 1, "bvp": 8, "ecg": 16}
# Butterworth filters. EDA arrives at 4 Hz, where the paper's upper edge of 3 Hz removes nothing.
_FILTERS = {
    "eda": (2, 0.05, "highpass"),
    "bvp": (3, (0.5, 8), "bandpass"),
    "ecg": (2, (0.5, 40), "bandpass"),
}


def patches_of(kind: str, window: Window) -> Float[np.ndarray, "patch patch_sample"]:
    """Z-scores within each patch. A recording's start is mirrored to fill the window."""
    known = bridged(window)[:, 0]
    # A constant then filters to exact zeros, not to rounding errors that z-scores would magnify.
    whole = np.pad(known - known[0], (len(window) - len(known), 0), "reflect")
    # SciPy's default padding is far shorter than these filters take to settle.
    filtered = signal.sosfiltfilt(_sections(kind), whole, padtype="even", padlen=len(whole) // 2)
    resampled = signal.resample_poly(
        filtered, PATCHES[kind] * PATCH_SAMPLES, len(filtered), padtype="antireflect"
    )
    patches = resampled.reshape(-1, PATCH_SAMPLES)
    centred = patches - patches.mean(1, keepdims=True)
    return (centred / np.maximum(centred.std(1, keepdims=True), 1e-12)).astype(np.float32)


@cache
def _sections(kind: str) -> Float[np.ndarray, "section 6"]:
    return signal.butter(*_FILTERS[kind], fs=KINDS[kind].rate_hz, output="sos")
