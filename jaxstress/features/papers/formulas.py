"""The terms of the MSI and the PSM, the two formulas that the QSI is compared with.

Pulse arrival time spans two sensors. So each gives the ages of its newest beats at the window's
end, and `models/formulas.py` pairs them.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import ClassVar

import numpy as np

from jaxstress.features.extractors import Known
from jaxstress.features.papers import qsi
from jaxstress.features.papers.pipeline import Columns, Piped, Pipeline, as_recorded
from jaxstress.features.papers.statistics import Named, Series, slope
from jaxstress.features.papers.tonic_phasic import tonic_and_phasic
from jaxstress.features.papers.variability import BANDS_HZ, band_powers, beside_gaps

# Enough for 50 s at 150 bpm.
BEAT_AGES = tuple(f"beat_age_{number}" for number in range(128))

_PULSE: Columns = (("hr", "bpm", None), (" ".join(BEAT_AGES), "s", None))
_ECG: Columns = (
    ("sdnn", "ms", 10.0),
    ("lf_hf_ratio", "1", 0.1),
    ("extended_hf_power", "ms²", 20.0),
    *_PULSE,
)


def _of_heart(
    beats_s: Callable[[Series, int], Series], cleaned: Series, rate_hz: int, known: Known
) -> Named:
    times_s = beside_gaps(beats_s(cleaned, rate_hz), known, rate_hz)
    nn_ms = qsi.corrected_intervals_ms(times_s)
    if not (found := qsi.of_intervals(nn_ms)):
        return {}
    (extended,) = band_powers(nn_ms, [(BANDS_HZ["hf"][0], found["hr"] / 60 / 2)])
    newest_s = times_s[np.isfinite(times_s)][::-1]
    ages_s = dict(zip(BEAT_AGES, len(cleaned) / rate_hz - newest_s, strict=False))
    return found | {"extended_hf_power": extended} | dict.fromkeys(BEAT_AGES, math.nan) | ages_s


def _of_eda(level_us: Series, rate_hz: int, known: Known) -> Named:
    return {"phasic_sd": float(np.std(tonic_and_phasic(level_us, rate_hz)[1][known]))}


def _of_temperature(level: Series, rate_hz: int, known: Known) -> Named:
    return {"gradient": rate_hz * slope(level)}


class Terms(Piped):
    window = qsi.Qsi.window
    pipelines: ClassVar = {
        "ecg": Pipeline(_ECG, qsi.qrs_energy, partial(_of_heart, qsi.r_peaks_s)),
        "bvp": Pipeline(_PULSE, qsi.demodulated_pulse, partial(_of_heart, qsi.systolic_peaks_s)),
        "eda": Pipeline((("phasic_sd", "µS", 0.002),), as_recorded, _of_eda),
        "temp": Pipeline((("gradient", "°C/s", 0.002),), as_recorded, _of_temperature),
    }
    kinds = tuple(pipelines)
