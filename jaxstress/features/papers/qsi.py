"""The features that predict the QSI: eight of the heart, from ECG or pulse, and five of EDA.

They are Table 4.2 of the QSI thesis. `HEART` and `_EDA` have their names and units.
"""

from collections.abc import Callable
from functools import cache, partial
from typing import ClassVar

import numpy as np
from jaxtyping import Float, Int
from scipy import fft, ndimage, signal

from jaxstress.features.extractors import Known
from jaxstress.features.papers.pipeline import Columns, Piped, Pipeline, Signals, as_recorded
from jaxstress.features.papers.statistics import Named, Series
from jaxstress.features.papers.tonic_phasic import tonic_and_phasic
from jaxstress.features.papers.variability import (
    PLAUSIBLE_MS,
    Intervals,
    beside_gaps,
    interpolated,
    variability,
)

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

HEART: Columns = (
    ("hr", "bpm", None),
    ("rmssd sdnn", "ms", 10.0),
    ("pnn50 pnn20", "%", None),
    ("lf_power hf_power", "ms²", 20.0),
    ("lf_hf_ratio", "1", 0.1),
)
_EDA: Columns = (
    ("tonic_max", "µS", 0.05),
    ("phasic_area", "µS s/min", 0.1),
    ("phasic_max tonic_sd", "µS", 0.002),
    ("sympathetic_power", "µS²", 4e-6),
)


def demodulated_pulse(raw: Signals, rate_hz: int) -> Signals:
    """Detrended, band-passed, and divided by its smoothed Hilbert envelope.

    The envelope is the pulse's amplitude, and is flat for a smooth wave. So beats are sought not
    in it but in the quotient, where weak ones stand as high as strong ones.
    """
    wave = signal.sosfiltfilt(_band_pass(PULSE_BAND_HZ, rate_hz), _detrended(raw))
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
    """Elgendi's two moving averages. NeuroKit2's take more time than all the rest of a window."""
    width = round(peak_s * rate_hz)
    peak, beat = (ndimage.uniform_filter1d(energy, n) for n in (width, round(beat_s * rate_hz)))
    inside = peak > beat + offset * energy.mean()
    peaks: list[int] = []
    for start, end in np.flatnonzero(np.diff(inside, prepend=False, append=False)).reshape(-1, 2):
        top = start + energy[start:end].argmax()
        if end - start >= width and (not peaks or top - peaks[-1] > REFRACTORY_S * rate_hz):
            peaks.append(top)
    times_s = _between_samples(energy, np.array(peaks, int)) / rate_hz
    return times_s[(times_s > EDGE_S) & (times_s < len(energy) / rate_hz - EDGE_S)]


def corrected_intervals_ms(beats_s: Series) -> Intervals:
    """Those far from the window's commonest length are interpolated. Empty if too few are left.

    A moving wrist gives runs of false intervals, which a comparison of neighbours lets through.
    """
    lengths = 1000 * np.diff(beats_s)
    plausible = lengths[(lengths >= PLAUSIBLE_MS[0]) & (lengths <= PLAUSIBLE_MS[1])]
    if not len(plausible):
        return np.empty(0)
    alike = np.abs(np.log(plausible / plausible[:, None])) <= ALIKE_SHARE
    commonest = plausible[alike[alike.sum(1).argmax()]].mean()
    return interpolated(lengths, np.flatnonzero(np.abs(lengths / commonest - 1) <= NORMAL_SHARE))


def of_intervals(nn_ms: Intervals) -> Named:
    if not (found := variability(nn_ms, nn_ms.sum() / 60_000)):
        return {}
    return found | {"hr": 60_000 / found["nn_mean"], "sdnn": found["nn_sd"]}


def _of_heart(
    beats_s: Callable[[Series, int], Series], cleaned: Series, rate_hz: int, known: Known
) -> Named:
    times_s = beside_gaps(beats_s(cleaned, rate_hz), known, rate_hz)
    return of_intervals(corrected_intervals_ms(times_s))


def _of_eda(level_us: Series, rate_hz: int, known: Known) -> Named:
    tonic, phasic = tonic_and_phasic(level_us, rate_hz)
    return {
        "tonic_max": tonic.max(),
        "phasic_area": 60 * phasic[known].mean(),
        "phasic_max": phasic.max(),
        "tonic_sd": tonic.std(),
        "sympathetic_power": _sympathetic_power(level_us, rate_hz),
    }


def _sympathetic_power(level_us: Series, rate_hz: int) -> float:
    """From a Hann periodogram. It is missing unless the band's fastest wave fits in the window."""
    low, high = SYMPATHETIC_BAND_HZ
    if high * len(level_us) < rate_hz:
        return np.nan
    taper, hz = np.hanning(len(level_us) + 1)[:-1], np.fft.rfftfreq(len(level_us), 1 / rate_hz)
    band = np.fft.rfft(_detrended(level_us) * taper)[(hz >= low) & (hz <= high)]
    return 2 * np.sum(np.abs(band) ** 2) / (len(taper) * (taper @ taper))


def _detrended(raw: Float[np.ndarray, "*batch sample"]) -> Float[np.ndarray, "*batch sample"]:
    """Unlike SciPy's, it leaves exact zeros of a flat window, and no noise to find beats in."""
    time, level = np.arange(raw.shape[-1]) - (raw.shape[-1] - 1) / 2, raw - raw[..., :1]
    slope = (level * time).sum(-1, keepdims=True) / (time @ time)
    return level - level.mean(-1, keepdims=True) - slope * time


def _between_samples(wave: Series, peaks: Int[np.ndarray, " beat"]) -> Series:
    """The tops of parabolas. A sample at 64 Hz lasts 16 ms, which is too coarse for pNN20."""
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
        "ecg": Pipeline(HEART, qrs_energy, partial(_of_heart, r_peaks_s)),
        "bvp": Pipeline(HEART, demodulated_pulse, partial(_of_heart, systolic_peaks_s)),
        "eda": Pipeline(_EDA, as_recorded, _of_eda),
    }
    kinds = tuple(pipelines)
