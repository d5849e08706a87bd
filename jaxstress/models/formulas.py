"""The two published indices that the QSI thesis compares with, from a table of their terms.

The thesis gives no units. SDNN is in ms here, and PSM's terms are in °C/s, bpm, s², s and µS, so
heart rate dominates it. MSI needs ECG, and PSM also BVP, EDA and temperature.
"""

from typing import Any

import numpy as np
from jaxtyping import Float
from sklearn.linear_model import LinearRegression

from jaxstress.errors import InputError
from jaxstress.evaluation.objectives import Objective
from jaxstress.features.papers.formulas import BEAT_AGES
from jaxstress.features.table import FeatureTable
from jaxstress.models.estimators import QSI, Regressor

# A pulse that comes later belongs to a beat that the ECG missed.
MAX_ARRIVAL_S = 0.7

Index = Float[np.ndarray, "slice 1"]
Ages = Float[np.ndarray, " _beat"]


def msi(table: FeatureTable) -> Index:
    """The mental stress index, equation 4.3."""
    hr, sdnn_ms, lf_hf = _terms(table, "msi", "ecg", "hr", "sdnn", "lf_hf_ratio")
    scale = np.where(hr > 80, 100, 60)
    return ((0.303 - 0.003 * sdnn_ms + 0.028 * lf_hf) * hr / scale)[:, None]


def psm(table: FeatureTable) -> Index:
    """The physiological stress model, equation 4.4, with times in seconds."""
    extended_ms2, *r_ages_s = _terms(table, "psm", "ecg", "extended_hf_power", *BEAT_AGES)
    hr, *pulse_ages_s = _terms(table, "psm", "bvp", "hr", *BEAT_AGES)
    (gradient,) = _terms(table, "psm", "temp", "gradient")
    (phasic_sd,) = _terms(table, "psm", "eda", "phasic_sd")
    arrival_s = np.array([*map(mean_arrival_s, np.transpose(r_ages_s), np.transpose(pulse_ages_s))])
    index = 0.5 * gradient + 0.4 * hr + 0.2e-6 * extended_ms2 + 0.06 * arrival_s + 0.01 * phasic_sd
    return index[:, None]


def mean_arrival_s(r_ages_s: Ages, pulse_ages_s: Ages) -> float:
    """The mean time from an R peak to the next pulse. Ages rise, and end in NaNs."""
    delays_s = np.append(r_ages_s, np.nan)[np.searchsorted(r_ages_s, pulse_ages_s)] - pulse_ages_s
    paired_s = delays_s[delays_s <= MAX_ARRIVAL_S]
    return paired_s.mean() if len(paired_s) else np.nan


def _terms(
    table: FeatureTable, model: str, kind: str, *names: str
) -> Float[np.ndarray, "name slice"]:
    """A formula's terms, uncalibrated and in their units. Of several sensors, the wrist's."""
    sensors = [each.name for each in table.sensors if each.kind == kind]
    if not sensors:
        raise InputError(
            f"{model} needs a sensor of kind {kind}, and has only "
            f"{', '.join(each.name for each in table.sensors)}. Add one, or choose another model."
        )
    sensor, columns = min(sensors, key=lambda name: not name.startswith("wrist")), table.columns
    wanted = [f"{sensor}.{name}" for name in names]
    if missing := [name for name in wanted if name not in columns]:
        raise InputError(f"{model} needs {missing[0]}. Leave out --features and --without.")
    return table.values[:, [columns.index(name) for name in wanted]].T.astype(float)


class Msi(Regressor):
    """A straight line maps the formula to the stress index."""

    cites = ("qsi",)
    index_defaults = QSI | {"features": "indices"}
    inputs = staticmethod(msi)

    def estimator(self, objective: Objective) -> Any:
        return LinearRegression()


class Psm(Msi):
    inputs = staticmethod(psm)
