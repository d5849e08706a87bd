"""Table 1 of Ninh et al. (2022): 36 features of EDA, 30 of the pulse and 6 of skin temperature."""

from typing import ClassVar

import numpy as np
from scipy import signal

from jaxstress.features.papers import conductance, heart
from jaxstress.features.papers import statistics as stats
from jaxstress.features.papers.pipeline import COLUMNS, Piped, Pipeline
from jaxstress.features.papers.statistics import Known, Named, Series, Signals

EDA_LOW_PASS_HZ = 0.5
# A skin response outlasts a gap this long, and shows in the bridge across it.
BRIDGED_RESPONSE_S = 3

_EDA = COLUMNS["ninh_eda"]
_SCALED_EDA = [(names, unit.replace("µS", "range"), scale) for names, unit, scale in _EDA]


def _clean_eda(raw_us: Signals, rate_hz: int) -> Signals:
    low_pass = signal.butter(4, EDA_LOW_PASS_HZ, fs=rate_hz, output="sos")
    padding = min(4 * rate_hz, raw_us.shape[1] - 1)
    return signal.sosfiltfilt(low_pass, conductance.remove_artefacts(raw_us), padlen=padding)


def _scale_eda(raw_us: Signals, rate_hz: int) -> Signals:
    """Clean each window, and scale it from 0 to 1. A flat one is 0."""
    cleaned = _clean_eda(raw_us, rate_hz)
    span = np.ptp(cleaned, axis=1, keepdims=True)
    is_flat = span < conductance.FLAT_US
    return (cleaned - cleaned.min(1, keepdims=True)) / np.where(is_flat, np.inf, span)


def _measure_level(level: Series, rate_hz: int, known: Known) -> Named:
    trend = 60 * rate_hz * stats.slope(level)
    return stats.summary("", level) | {"range": np.ptp(level), "slope": trend}


def _measure_eda(level_us: Series, rate_hz: int, known: Known) -> Named:
    tonic, phasic = conductance.decompose(level_us, rate_hz)
    hidden = np.diff(stats.find_breaks(known, BRIDGED_RESPONSE_S * rate_hz)).sum()
    minutes = (len(level_us) - hidden) / rate_hz / 60
    seen, steps, joined = phasic[known], np.diff(phasic), known[1:] & known[:-1]
    joined_minutes = len(level_us) / rate_hz / 60 * joined.mean()
    onsets, peaks = conductance.find_responses(phasic)
    amplitudes, durations_s = phasic[peaks] - phasic[onsets], (peaks - onsets) / rate_hz
    return {
        **_measure_level(level_us, rate_hz, known),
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


def _measure_pulse(cleaned: Series, rate_hz: int, known: Known) -> Named:
    beats_s = heart.mark_gaps(heart.find_systoles_s(cleaned, rate_hz), known, rate_hz)
    return heart.measure_variability(heart.find_intervals_ms(beats_s), len(cleaned) / rate_hz / 60)


class Ninh(Piped):
    pipelines: ClassVar = {
        "eda": Pipeline(_EDA, _measure_eda, _clean_eda),
        "bvp": Pipeline(COLUMNS["ninh_bvp"], _measure_pulse, heart.clean_pulse),
        "temp": Pipeline(COLUMNS["ninh_temp"], _measure_level),
    }
    kinds = tuple(pipelines)


class ScaledNinh(Ninh):
    """The same with each window's EDA scaled from 0 to 1, as in the paper. It hides the level."""

    pipelines: ClassVar = Ninh.pipelines | {"eda": Pipeline(_SCALED_EDA, _measure_eda, _scale_eda)}
