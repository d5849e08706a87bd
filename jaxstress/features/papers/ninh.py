"""Table 1 of Ninh et al. (2022): 36 features of EDA, 30 of the pulse and 6 of skin temperature."""

from typing import ClassVar

import numpy as np
from scipy import signal

from jaxstress.features.extractors import Known, breaks
from jaxstress.features.papers import statistics as stats
from jaxstress.features.papers.pipeline import Columns, Piped, Pipeline, Signals, as_recorded
from jaxstress.features.papers.pulse import cleaned_pulse, pulse_beats_s
from jaxstress.features.papers.statistics import Named, Series
from jaxstress.features.papers.tonic_phasic import FLAT_US, responses, tonic_and_phasic
from jaxstress.features.papers.variability import beside_gaps, normal_intervals_ms, variability
from jaxstress.features.papers.wavelets import without_artefacts

EDA_LOW_PASS_HZ = 0.5
# A skin response outlasts a gap this long, and shows in the bridge across it.
BRIDGED_RESPONSE_S = 3

_EDA: Columns = (
    ("mean min max", "µS", 0.05),
    ("sd", "µS", 0.002),
    ("range", "µS", 0.01),
    ("slope", "µS/min", 0.05),
    ("tonic_mean", "µS", 0.05),
    ("tonic_sd", "µS", 0.002),
    ("tonic_time_correlation", "1", None),
    ("phasic_mean phasic_sd phasic_min phasic_max phasic_range phasic_rms", "µS", 0.002),
    ("phasic_skewness phasic_kurtosis", "1", 1.0),
    ("phasic_velocity_mean phasic_velocity_sd", "µS/s", 0.001),
    ("phasic_acceleration_mean phasic_acceleration_sd", "µS/s²", 0.001),
    ("phasic_arc_length", "1/min", 1e-5),
    ("phasic_integral", "µS s/min", 0.1),
    ("phasic_power", "µS²", 4e-6),
    ("scr_count", "1/min", None),
    ("scr_amplitude_sum", "µS/min", 0.02),
    ("scr_duration_sum", "s/min", None),
    ("scr_area", "µS s/min", 0.02),
    ("scr_peak_mean scr_peak_sd scr_peak_min scr_peak_max", "µS", 0.002),
    ("scr_onset_mean scr_onset_sd scr_onset_min scr_onset_max", "µS", 0.002),
)
_BVP: Columns = (
    ("hr_mean", "bpm", None),
    ("hr_sd", "bpm", 1.0),
    ("nn_mean nn_rms", "ms", None),
    ("nn_sd rmssd sdsd sd1 sd2", "ms", 10.0),
    ("nn_skewness nn_kurtosis", "1", 1.0),
    ("nn50 nn20", "1/min", None),
    ("pnn50 pnn20", "%", None),
    ("triangular_index sdsd_rmssd_ratio", "1", None),
    ("vlf_power lf_power hf_power total_power", "ms²", 20.0),
    ("lf_normalised hf_normalised", "1", None),
    ("lf_hf_ratio", "1", 0.1),
    ("relative_rr_mean relative_rr_median", "1", 0.002),
    ("relative_rr_sd relative_rr_rmssd", "1", 0.01),
    ("relative_rr_skewness relative_rr_kurtosis", "1", 1.0),
)
_TEMP: Columns = (
    ("mean min max", "°C", None),
    ("sd", "°C", 0.01),
    ("range", "°C", 0.05),
    ("slope", "°C/min", 0.1),
)


def cleaned_eda(raw_us: Signals, rate_hz: int) -> Signals:
    low_pass = signal.butter(4, EDA_LOW_PASS_HZ, fs=rate_hz, output="sos")
    padding = min(4 * rate_hz, raw_us.shape[1] - 1)
    return signal.sosfiltfilt(low_pass, without_artefacts(raw_us), padlen=padding)


def _scaled_eda(raw_us: Signals, rate_hz: int) -> Signals:
    """Each window from 0 to 1. A flat one is 0."""
    cleaned = cleaned_eda(raw_us, rate_hz)
    span = np.ptp(cleaned, axis=1, keepdims=True)
    return (cleaned - cleaned.min(1, keepdims=True)) / np.where(span < FLAT_US, np.inf, span)


def _of_level(level: Series, rate_hz: int, known: Known) -> Named:
    trend = 60 * rate_hz * stats.slope(level)
    return stats.summary("", level) | {"range": np.ptp(level), "slope": trend}


def _of_eda(level_us: Series, rate_hz: int, known: Known) -> Named:
    tonic, phasic = tonic_and_phasic(level_us, rate_hz)
    hidden = np.diff(breaks(known, BRIDGED_RESPONSE_S * rate_hz)).sum()
    minutes = (len(level_us) - hidden) / rate_hz / 60
    seen, steps, joined = phasic[known], np.diff(phasic), known[1:] & known[:-1]
    joined_minutes = len(level_us) / rate_hz / 60 * joined.mean()
    onsets, peaks = responses(phasic)
    amplitudes, durations_s = phasic[peaks] - phasic[onsets], (peaks - onsets) / rate_hz
    return {
        **_of_level(level_us, rate_hz, known),
        **stats.mean_and_sd("tonic_", tonic),
        "tonic_time_correlation": stats.time_correlation(tonic),
        **stats.summary("phasic_", seen),
        **stats.shape("phasic_", seen),
        **stats.mean_and_sd("phasic_velocity_", steps * rate_hz),
        **stats.mean_and_sd("phasic_acceleration_", np.diff(steps) * rate_hz**2),
        "phasic_range": np.ptp(seen),
        "phasic_rms": stats.rms(seen),
        "phasic_power": stats.rms(seen) ** 2,
        "phasic_integral": 60 * np.abs(seen).mean(),
        # Less a flat line's length, beside which float32 would lose the rest.
        "phasic_arc_length": stats.ratio((np.hypot(1, steps[joined]) - 1).sum(), joined_minutes),
        "scr_count": len(peaks) / minutes,
        "scr_amplitude_sum": amplitudes.sum() / minutes,
        "scr_duration_sum": durations_s.sum() / minutes,
        "scr_area": amplitudes @ durations_s / 2 / minutes,
        **stats.summary("scr_peak_", phasic[peaks]),
        **stats.summary("scr_onset_", phasic[onsets]),
    }


def _of_pulse(cleaned: Series, rate_hz: int, known: Known) -> Named:
    nn_ms = normal_intervals_ms(beside_gaps(pulse_beats_s(cleaned, rate_hz), known, rate_hz))
    return variability(nn_ms, len(cleaned) / rate_hz / 60)


class Ninh(Piped):
    pipelines: ClassVar = {
        "eda": Pipeline(_EDA, cleaned_eda, _of_eda),
        "bvp": Pipeline(_BVP, cleaned_pulse, _of_pulse),
        "temp": Pipeline(_TEMP, as_recorded, _of_level),
    }
    kinds = tuple(pipelines)


class ScaledNinh(Ninh):
    """With each window's EDA scaled from 0 to 1, as the paper has it. That hides its level."""

    pipelines: ClassVar = Ninh.pipelines | {
        "eda": Pipeline(
            tuple((names, unit.replace("µS", "range"), scale) for names, unit, scale in _EDA),
            _scaled_eda,
            _of_eda,
        )
    }
