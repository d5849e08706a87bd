"""From the times of beats in one window, of any sensor, to heart-rate variability."""

import math
from collections.abc import Iterable, Sequence

import numpy as np
from jaxtyping import Float

from jaxstress.features.extractors import Known, breaks
from jaxstress.features.papers.statistics import Named, Series, mean_and_sd, ratio, rms, shape
from jaxstress.features.physiology.hrv import HISTOGRAM_BIN_MS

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


def beside_gaps(beats_s: Series, known: Known, rate_hz: int) -> Series:
    """The beats in order, with a NaN in place of those in or at the edge of each gap."""
    kept, starts_s = np.ones(len(beats_s), bool), []
    for start_s, end_s in breaks(known, HARMLESS_GAP_S * rate_hz) / rate_hz:
        kept &= (beats_s < start_s - GAP_MARGIN_S) | (beats_s > end_s + GAP_MARGIN_S)
        starts_s.append(start_s)
    return np.insert(beats_s[kept], np.searchsorted(beats_s[kept], starts_s), np.nan)


def interpolated(lengths_ms: Intervals, normal: Sequence[int] | np.ndarray) -> Intervals:
    """The intervals that are neither `normal` nor in a gap are replaced. Empty if too few are."""
    if len(normal) < MIN_INTERVALS:
        return np.empty(0)
    filled = np.interp(np.arange(len(lengths_ms)), normal, lengths_ms[normal])
    return np.where(np.isnan(lengths_ms), np.nan, filled)


def normal_intervals_ms(beats_s: Series) -> Intervals:
    """Implausible and ectopic intervals are interpolated. Empty if too few others are left.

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
    return interpolated(lengths, normal)


def variability(nn_ms: Intervals, minutes: float) -> Named:
    """Counts are per minute of the window, or of the pairs of intervals that gaps leave.

    Without three intervals in a row there are no measures.
    """
    if not np.isfinite(np.diff(nn_ms, 2)).any():
        return {}
    if np.isnan(nn_ms).any():
        minutes = nn_ms[1:][np.isfinite(np.diff(nn_ms))].sum() / 60_000
    return _of_lengths(_finite(nn_ms)) | _of_changes(nn_ms, minutes) | _of_spectrum(nn_ms)


def _finite(values: Series) -> Series:
    return values[np.isfinite(values)]


def _of_lengths(nn_ms: Intervals) -> Named:
    fullest_bin = np.bincount((nn_ms / HISTOGRAM_BIN_MS).astype(int)).max()
    return {
        **mean_and_sd("hr_", 60_000 / nn_ms),
        **mean_and_sd("nn_", nn_ms),
        **shape("nn_", nn_ms),
        "nn_rms": rms(nn_ms),
        "triangular_index": len(nn_ms) / fullest_bin,
    }


def _of_changes(nn_ms: Intervals, minutes: float) -> Named:
    changes, sums = np.diff(nn_ms), nn_ms[1:] + nn_ms[:-1]
    relative = 2 * changes / sums
    changes, sums, relative, bends = map(_finite, (changes, sums, relative, np.diff(relative)))
    over = {limit: np.count_nonzero(np.abs(changes) > limit) for limit in (50, 20)}
    rmssd, sdsd = rms(changes), changes.std()
    return {
        **{f"nn{limit}": count / minutes for limit, count in over.items()},
        **{f"pnn{limit}": 100 * count / len(changes) for limit, count in over.items()},
        "rmssd": rmssd,
        "sdsd": sdsd,
        "sdsd_rmssd_ratio": ratio(sdsd, rmssd),
        "sd1": sdsd / math.sqrt(2),
        "sd2": sums.std() / math.sqrt(2),
        **mean_and_sd("relative_rr_", relative),
        **shape("relative_rr_", relative),
        "relative_rr_median": float(np.median(relative)),
        "relative_rr_rmssd": rms(bends),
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


def _of_spectrum(nn_ms: Intervals) -> Named:
    vlf, lf, hf = band_powers(nn_ms, BANDS_HZ.values())
    return {
        "vlf_power": vlf,
        "lf_power": lf,
        "hf_power": hf,
        "total_power": vlf + lf + hf,
        "lf_normalised": ratio(lf, lf + hf),
        "hf_normalised": ratio(hf, lf + hf),
        "lf_hf_ratio": ratio(lf, hf),
    }
