"""Systolic peaks of a pulse wave."""

from functools import cache

import numpy as np
from jaxtyping import Float
from scipy import signal

from jaxstress.features.papers.statistics import Series

WINSOR_PERCENTILES = (2, 98)
DRIFT_HZ = 0.5
ELGENDI_BAND_HZ = (0.5, 8.0)


def cleaned_pulse(
    raw: Float[np.ndarray, "window sample"], rate_hz: int
) -> Float[np.ndarray, "window sample"]:
    """Winsorised, freed of drift, and limited to the band that Elgendi's detector expects."""
    low, high = np.percentile(raw, WINSOR_PERCENTILES, axis=-1, keepdims=True)
    # Without the offset, a flat window comes out as exact zeros and not as rounding noise.
    return signal.sosfiltfilt(_sections(rate_hz), raw.clip(low, high) - low)


def pulse_beats_s(cleaned: Series, rate_hz: int) -> Series:
    """By the method of Elgendi et al. (PLoS ONE 2013)."""
    from neurokit2 import ppg_findpeaks

    try:
        return ppg_findpeaks(cleaned, rate_hz, method="elgendi")["PPG_Peaks"] / rate_hz
    except IndexError:  # NeuroKit2's answer to a window in which no wave begins
        return np.empty(0)


@cache
def _sections(rate_hz: int) -> Float[np.ndarray, "section 6"]:
    drift = signal.butter(2, DRIFT_HZ, "highpass", fs=rate_hz, output="sos")
    band = signal.butter(2, ELGENDI_BAND_HZ, "bandpass", fs=rate_hz, output="sos")
    return np.concatenate([drift, band])
