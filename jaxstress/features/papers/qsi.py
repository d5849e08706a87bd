"""The features of the QSI thesis: those that predict the QSI, and the terms of its two rivals.

The former are its Table 4.2: eight of the heart, from ECG or pulse, and five of EDA.
"""

import math
from collections.abc import Callable
from functools import cache, partial
from typing import ClassVar

import numpy as np
from jaxtyping import Float, Int
from scipy import fft, ndimage, signal

from jaxstress.features.papers import conductance, heart
from jaxstress.features.papers.pipeline import COLUMNS, Piped, Pipeline
from jaxstress.features.papers.statistics import Known, Named, Series, Signals, find_breaks, slope

PULSE_BAND_HZ = (0.5, 9.0)
ENVELOPE_S = 1.0
# Demodulation must not raise the ringing in a gap to the height of a beat.
LEAST_ENVELOPE_SHARE = 0.2
QRS_BAND_HZ = (8.0, 20.0)
# Elgendi's seconds of a peak, seconds of a beat, and offset of the threshold.
QRS, SYSTOLE = (0.097, 0.611, 0.08), (0.111, 0.667, 0.02)
REFRACTORY_S = 0.3
# The filters ring at a window's ends.
EDGE_S = 0.5
ALIKE_SHARE, NORMAL_SHARE = 0.12, 0.25
SYMPATHETIC_BAND_HZ = (0.045, 0.25)
# Enough for 50 s at 150 bpm.
BEAT_AGES = tuple(f"beat_age_{number}" for number in range(128))

FindBeats = Callable[[Series, int], Series]

_HEART = COLUMNS["qsi_heart"]
_PULSE = [("hr", "bpm", 0), (" ".join(BEAT_AGES), "s", 0)]
_ECG = COLUMNS["terms_ecg"] + _PULSE


def demodulate(raw: Signals, rate_hz: int) -> Signals:
    """Detrend and band-pass a pulse wave, and divide it by its smoothed Hilbert envelope.

    The envelope is the pulse's amplitude, and is flat for a smooth wave. So beats are sought not
    in it but in the quotient, where weak ones stand as high as strong ones.
    """
    wave = signal.sosfiltfilt(_band_pass(PULSE_BAND_HZ, rate_hz), _detrend(raw))
    samples = wave.shape[1]
    envelope = np.abs(signal.hilbert(wave, fft.next_fast_len(samples))[:, :samples])
    smooth = ndimage.uniform_filter1d(envelope, round(ENVELOPE_S * rate_hz))
    least = LEAST_ENVELOPE_SHARE * np.percentile(smooth, 60, axis=1, keepdims=True)
    return wave / np.maximum(smooth, np.maximum(least, np.finfo(float).tiny))


def systolic_peaks_s(wave: Series, rate_hz: int) -> Series:
    return _peaks_s(np.maximum(wave, 0) ** 2, rate_hz, *SYSTOLE)


def qrs_energy(raw: Signals, rate_hz: int) -> Signals:
    return signal.sosfiltfilt(_band_pass(QRS_BAND_HZ, rate_hz), raw - raw[:, :1]) ** 2


def r_peaks_s(energy: Series, rate_hz: int) -> Series:
    return _peaks_s(energy, rate_hz, *QRS)


def _peaks_s(energy: Series, rate_hz: int, peak_s: float, beat_s: float, offset: float) -> Series:
    """Find peaks by Elgendi's two moving averages. NeuroKit2's would more than double the time."""
    width = round(peak_s * rate_hz)
    peak, beat = (ndimage.uniform_filter1d(energy, n) for n in (width, round(beat_s * rate_hz)))
    outside = peak <= beat + offset * energy.mean()
    peaks: list[int] = []
    for start, end in find_breaks(outside, width - 1):
        top = start + energy[start:end].argmax()
        if not peaks or top - peaks[-1] > REFRACTORY_S * rate_hz:
            peaks.append(top)
    times_s = _refine_peaks(energy, np.array(peaks, int)) / rate_hz
    return times_s[(times_s > EDGE_S) & (times_s < len(energy) / rate_hz - EDGE_S)]


def correct_intervals_ms(beats_s: Series) -> heart.Intervals:
    """Find the intervals, interpolating those far from the commonest. Empty if few are left.

    A moving wrist gives runs of false intervals, which a comparison of neighbours lets through.
    """
    lengths = 1000 * np.diff(beats_s)
    plausible = lengths[(lengths >= heart.PLAUSIBLE_MS[0]) & (lengths <= heart.PLAUSIBLE_MS[1])]
    if not len(plausible):
        return np.empty(0)
    alike = np.abs(np.log(plausible / plausible[:, None])) <= ALIKE_SHARE
    commonest = plausible[alike[alike.sum(1).argmax()]].mean()
    normal = np.flatnonzero(np.abs(lengths / commonest - 1) <= NORMAL_SHARE)
    return heart.interpolate(lengths, normal)


def _measure_heart(beats_s: FindBeats, cleaned: Series, rate_hz: int, known: Known) -> Named:
    times_s = heart.mark_gaps(beats_s(cleaned, rate_hz), known, rate_hz)
    return _measure_intervals(correct_intervals_ms(times_s))


def _measure_intervals(nn_ms: heart.Intervals) -> Named:
    found = heart.measure_variability(nn_ms, nn_ms.sum() / 60_000)
    return found | {"hr": 60_000 / found["nn_mean"], "sdnn": found["nn_sd"]} if found else {}


def _measure_eda(level_us: Series, rate_hz: int, known: Known) -> Named:
    tonic, phasic = conductance.decompose(level_us, rate_hz)
    return {
        "tonic_max": tonic.max(),
        "phasic_area": 60 * phasic[known].mean(),
        "phasic_max": phasic.max(),
        "tonic_sd": tonic.std(),
        "sympathetic_power": _sympathetic_power(level_us, rate_hz),
    }


def _sympathetic_power(level_us: Series, rate_hz: int) -> float:
    """The band's power in a Hann periodogram, or NaN unless its fastest wave fits the window."""
    low, high = SYMPATHETIC_BAND_HZ
    if high * len(level_us) < rate_hz:
        return np.nan
    taper, hz = np.hanning(len(level_us) + 1)[:-1], np.fft.rfftfreq(len(level_us), 1 / rate_hz)
    band = np.fft.rfft(_detrend(level_us) * taper)[(hz >= low) & (hz <= high)]
    return 2 * np.sum(np.abs(band) ** 2) / (len(taper) * (taper @ taper))


def _detrend(raw: Float[np.ndarray, "*batch sample"]) -> Float[np.ndarray, "*batch sample"]:
    """Remove the line. Unlike SciPy, leave a flat window as zeros, not noise to find beats in."""
    time, level = np.arange(raw.shape[-1]) - (raw.shape[-1] - 1) / 2, raw - raw[..., :1]
    slope = (level * time).sum(-1, keepdims=True) / (time @ time)
    return level - level.mean(-1, keepdims=True) - slope * time


def _refine_peaks(wave: Series, peaks: Int[np.ndarray, " beat"]) -> Series:
    """Move peaks to the tops of parabolas. A sample at 64 Hz, 16 ms, is too coarse for pNN20."""
    peaks = peaks[(peaks > 0) & (peaks < len(wave) - 1)]
    before, top, after = wave[peaks - 1], wave[peaks], wave[peaks + 1]
    bend = 2 * top - before - after
    return peaks + np.clip((after - before) / np.where(bend > 0, 2 * bend, np.inf), -0.5, 0.5)


@cache
def _band_pass(band_hz: tuple[float, float], rate_hz: int) -> Float[np.ndarray, "section 6"]:
    return signal.butter(3, band_hz, "bandpass", fs=rate_hz, output="sos")


class Qsi(Piped):
    window = 50.0
    pipelines: ClassVar = {
        "ecg": Pipeline(_HEART, partial(_measure_heart, r_peaks_s), qrs_energy),
        "bvp": Pipeline(_HEART, partial(_measure_heart, systolic_peaks_s), demodulate),
        "eda": Pipeline(COLUMNS["qsi_eda"], _measure_eda),
    }
    kinds = tuple(pipelines)


def _measure_heart_terms(beats_s: FindBeats, cleaned: Series, rate_hz: int, known: Known) -> Named:
    times_s = heart.mark_gaps(beats_s(cleaned, rate_hz), known, rate_hz)
    nn_ms = correct_intervals_ms(times_s)
    if not (found := _measure_intervals(nn_ms)):
        return {}
    (extended,) = heart.band_powers(nn_ms, [(heart.BANDS_HZ["hf"][0], found["hr"] / 60 / 2)])
    newest_s = times_s[np.isfinite(times_s)][::-1]
    ages_s = dict(zip(BEAT_AGES, len(cleaned) / rate_hz - newest_s, strict=False))
    return found | {"extended_hf_power": extended} | dict.fromkeys(BEAT_AGES, math.nan) | ages_s


def _measure_eda_terms(level_us: Series, rate_hz: int, known: Known) -> Named:
    return {"phasic_sd": float(np.std(conductance.decompose(level_us, rate_hz)[1][known]))}


def _measure_gradient(level: Series, rate_hz: int, known: Known) -> Named:
    return {"gradient": rate_hz * slope(level)}


class Terms(Piped):
    """The terms of the MSI and the PSM, the two formulas that the QSI is compared with.

    Pulse arrival time spans two sensors. So each gives the ages of its newest beats at the
    window's end, and `models/estimators.py` pairs them.
    """

    window = Qsi.window
    pipelines: ClassVar = {
        "ecg": Pipeline(_ECG, partial(_measure_heart_terms, r_peaks_s), qrs_energy),
        "bvp": Pipeline(_PULSE, partial(_measure_heart_terms, systolic_peaks_s), demodulate),
        "eda": Pipeline([("phasic_sd", "µS", 0.002)], _measure_eda_terms),
        "temp": Pipeline([("gradient", "°C/s", 0.002)], _measure_gradient),
    }
    kinds = tuple(pipelines)
