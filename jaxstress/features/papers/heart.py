"""From a pulse wave in one window to its beats, and from any sensor's beats to their HRV."""

import math
from collections.abc import Iterable, Sequence
from functools import cache

import numpy as np
from jaxtyping import Float
from scipy import signal

from jaxstress.features.papers import statistics as stats
from jaxstress.features.papers.statistics import Known, Named, Series, Signals
from jaxstress.features.physiology.hrv import HISTOGRAM_BIN_MS

WINSOR_PERCENTILES = (2, 98)
DRIFT_HZ = 0.5
ELGENDI_BAND_HZ = (0.5, 8.0)

PLAUSIBLE_MS = (300, 2000)
ECTOPIC_CHANGE = 0.2
MIN_INTERVALS = 4
BANDS_HZ = {"vlf": (0.003, 0.04), "lf": (0.04, 0.15), "hf": (0.15, 0.4)}
# A shorter gap is bridged without harm. The filters ring for `GAP_MARGIN_S` beside a longer one.
HARMLESS_GAP_S, GAP_MARGIN_S = 0.1, 0.3
# Of the intervals, the share that must follow each other without a gap to give a spectrum.
MIN_RUN_SHARE = 0.7
_GRID_HZ, _FFT_SIZE = 4, 4096

# NaN stands for the unknown intervals of a gap.
Intervals = Float[np.ndarray, " interval"]


def clean_pulse(raw: Signals, rate_hz: int) -> Signals:
    """Winsorise a pulse wave, and keep the band without drift that Elgendi's detector expects."""
    low, high = np.percentile(raw, WINSOR_PERCENTILES, axis=-1, keepdims=True)
    # Without the offset, a flat window comes out as exact zeros and not as rounding noise.
    return signal.sosfiltfilt(_sections(rate_hz), raw.clip(low, high) - low)


def find_systoles_s(cleaned: Series, rate_hz: int) -> Series:
    """Find the systolic peaks, by the method of Elgendi et al. (PLoS ONE 2013)."""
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


def mark_gaps(beats_s: Series, known: Known, rate_hz: int) -> Series:
    """Put one NaN in place of the beats in or at the edge of each gap."""
    kept, starts_s = np.ones(len(beats_s), bool), []
    for start_s, end_s in stats.find_breaks(known, HARMLESS_GAP_S * rate_hz) / rate_hz:
        kept &= (beats_s < start_s - GAP_MARGIN_S) | (beats_s > end_s + GAP_MARGIN_S)
        starts_s.append(start_s)
    return np.insert(beats_s[kept], np.searchsorted(beats_s[kept], starts_s), np.nan)


def interpolate(lengths_ms: Intervals, normal: Sequence[int] | np.ndarray) -> Intervals:
    """Replace the intervals that are neither `normal` nor in a gap. Empty if few are normal."""
    if len(normal) < MIN_INTERVALS:
        return np.empty(0)
    filled = np.interp(np.arange(len(lengths_ms)), normal, lengths_ms[normal])
    return np.where(np.isnan(lengths_ms), np.nan, filled)


def find_intervals_ms(beats_s: Series) -> Intervals:
    """Find the intervals, interpolating implausible and ectopic ones. Empty if few are left.

    An interval is ectopic if it differs by over a fifth from a normal one just before (Malik).
    """
    lengths = 1000 * np.diff(beats_s)
    normal, last = [], None
    for index, length in enumerate(lengths.tolist()):
        plausible = PLAUSIBLE_MS[0] <= length <= PLAUSIBLE_MS[1]
        if plausible and (last is None or abs(length - last) <= ECTOPIC_CHANGE * last):
            normal.append(index)
            last = length
        else:
            last = None
    return interpolate(lengths, normal)


def measure_variability(nn_ms: Intervals, minutes: float) -> Named:
    """Measure HRV. Counts are per minute of the window, or of the pairs that gaps leave.

    Without three intervals in a row there are no measures.
    """
    if not np.isfinite(np.diff(nn_ms, 2)).any():
        return {}
    if np.isnan(nn_ms).any():
        minutes = nn_ms[1:][np.isfinite(np.diff(nn_ms))].sum() / 60_000
    in_time = _measure_lengths(_finite(nn_ms)) | _measure_changes(nn_ms, minutes)
    return in_time | _measure_spectrum(nn_ms)


def _finite(values: Series) -> Series:
    return values[np.isfinite(values)]


def _measure_lengths(nn_ms: Intervals) -> Named:
    fullest_bin = np.bincount((nn_ms / HISTOGRAM_BIN_MS).astype(int)).max()
    return {
        **stats.mean_and_sd("hr_", 60_000 / nn_ms),
        **stats.mean_and_sd("nn_", nn_ms),
        **stats.shape("nn_", nn_ms),
        "nn_rms": stats.rms(nn_ms),
        "triangular_index": len(nn_ms) / fullest_bin,
    }


def _measure_changes(nn_ms: Intervals, minutes: float) -> Named:
    changes, sums = np.diff(nn_ms), nn_ms[1:] + nn_ms[:-1]
    relative = 2 * changes / sums
    changes, sums, relative, bends = map(_finite, (changes, sums, relative, np.diff(relative)))
    over = {limit: np.count_nonzero(np.abs(changes) > limit) for limit in (50, 20)}
    rmssd, sdsd = stats.rms(changes), changes.std()
    return {
        **{f"nn{limit}": count / minutes for limit, count in over.items()},
        **{f"pnn{limit}": 100 * count / len(changes) for limit, count in over.items()},
        "rmssd": rmssd,
        "sdsd": sdsd,
        "sdsd_rmssd_ratio": stats.ratio(sdsd, rmssd),
        "sd1": sdsd / math.sqrt(2),
        "sd2": sums.std() / math.sqrt(2),
        **stats.mean_and_sd("relative_rr_", relative),
        **stats.shape("relative_rr_", relative),
        "relative_rr_median": float(np.median(relative)),
        "relative_rr_rmssd": stats.rms(bends),
    }


def band_powers(nn_ms: Intervals, bands_hz: Iterable[tuple[float, float]]) -> list[float]:
    """A Hann periodogram of the longest run of intervals without a gap.

    A band is missing unless that run holds most of the intervals, and its fastest wave fits.
    """
    runs = map(_finite, np.split(nn_ms, np.flatnonzero(np.isnan(nn_ms))))
    count, nn_ms = np.isfinite(nn_ms).sum(), max(runs, key=len)
    if len(nn_ms) < MIN_RUN_SHARE * count:
        return [math.nan for _ in bands_hz]
    times_s = np.cumsum(nn_ms) / 1000
    even = np.interp(np.arange(times_s[0], times_s[-1], 1 / _GRID_HZ), times_s, nn_ms)
    taper, size = np.hanning(len(even) + 1)[:-1], max(_FFT_SIZE, len(even))
    spectrum = np.fft.rfft((even - even.mean()) * taper, size)
    hz, scale = np.fft.rfftfreq(size, 1 / _GRID_HZ), 2 / (size * (taper @ taper))
    return [
        scale * np.sum(np.abs(spectrum[(hz >= low) & (hz < high)]) ** 2)
        if high * len(even) >= _GRID_HZ
        else math.nan
        for low, high in bands_hz
    ]


def _measure_spectrum(nn_ms: Intervals) -> Named:
    vlf, lf, hf = band_powers(nn_ms, BANDS_HZ.values())
    return {
        "vlf_power": vlf,
        "lf_power": lf,
        "hf_power": hf,
        "total_power": vlf + lf + hf,
        "lf_normalised": stats.ratio(lf, lf + hf),
        "hf_normalised": stats.ratio(hf, lf + hf),
        "lf_hf_ratio": stats.ratio(lf, hf),
    }
