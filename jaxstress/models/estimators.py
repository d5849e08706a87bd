"""The models from scikit-learn and XGBoost, and the two published formulas for a stress index."""

from importlib.util import find_spec
from typing import Any, ClassVar

import numpy as np
from jaxtyping import Float
from sklearn import ensemble, linear_model, svm

from jaxstress.errors import InputError
from jaxstress.evaluation.objectives import Objective
from jaxstress.features.papers.qsi import BEAT_AGES
from jaxstress.features.table import FeatureTable
from jaxstress.models.spec import EstimatorSpec, find_defaults, find_figures

# Its time grows with the square of this number, or faster.
MAX_SVM_SLICES = 150_000

# A pulse that comes later belongs to a beat that the ECG missed.
MAX_ARRIVAL_S = 0.7

Index = Float[np.ndarray, "slice 1"]
Ages = Float[np.ndarray, " _beat"]


class Regressor(EstimatorSpec):
    predicts: ClassVar[tuple[str, ...]] = ("index",)
    index_defaults = find_defaults("qsi")


class Logistic(EstimatorSpec):
    def estimator(self, objective: Objective) -> Any:
        model = linear_model.LogisticRegression(max_iter=1000)
        # scikit-learn 1.10 replaces C by its inverse.
        return model.set_params(**{"alpha": 10.0} if "alpha" in model.get_params() else {"C": 0.1})


class Ridge(Regressor):
    def estimator(self, objective: Objective) -> Any:
        return linear_model.Ridge(100)


class Forest(Regressor):
    """The classifier has the settings of Ninh et al. (2022), and the regressor its defaults."""

    predicts, defaults = ("classes", "index"), find_defaults("ninh")
    published = find_figures("random forest")

    def estimator(self, objective: Objective) -> Any:
        classifier = ensemble.RandomForestClassifier(250, max_depth=8, min_samples_leaf=4)
        both = {"classes": classifier, "index": ensemble.RandomForestRegressor()}
        return both[objective.kind].set_params(random_state=self.seed)


class Svm(Regressor):
    predicts, defaults = ("classes", "index"), find_defaults("ninh")
    published = find_figures("SVM", "SVR")

    def estimator(self, objective: Objective) -> Any:
        return {"classes": svm.SVC(C=10, kernel="rbf"), "index": svm.SVR()}[objective.kind]

    def check_slices(self, count: int) -> None:
        if count > MAX_SVM_SLICES:
            raise InputError(
                f"The SVM would train on {count:,} windows, and its limit is {MAX_SVM_SLICES:,}. "
                "Raise --shift, or choose another model."
            )


class ExtraTrees(Regressor):
    published = find_figures("extra trees")

    def estimator(self, objective: Objective) -> Any:
        return ensemble.ExtraTreesRegressor(random_state=self.seed)


class GradientBoosting(Regressor):
    published = find_figures("gradient boosting")

    def estimator(self, objective: Objective) -> Any:
        return ensemble.GradientBoostingRegressor(random_state=self.seed)


class XGBoost(Regressor):
    cites = ("xgboost",)
    published = find_figures("XGBoost")

    def check(self, objective: Objective) -> None:
        if not find_spec("xgboost"):
            raise InputError("The xgboost model needs its package. Run `pip install xgboost`.")

    def estimator(self, objective: Objective) -> Any:
        from xgboost import XGBRegressor

        return XGBRegressor(random_state=self.seed, n_jobs=1)


def msi(table: FeatureTable) -> Index:
    """The mental stress index, equation 4.3. The thesis gives no units: SDNN is in ms here."""
    hr, sdnn_ms, lf_hf = _read_terms(table, "msi", "ecg", "hr", "sdnn", "lf_hf_ratio")
    scale = np.where(hr > 80, 100, 60)
    return ((0.303 - 0.003 * sdnn_ms + 0.028 * lf_hf) * hr / scale)[:, None]


def psm(table: FeatureTable) -> Index:
    """The physiological stress model, equation 4.4, from ECG, BVP, EDA and temperature.

    Its terms are in °C/s, bpm, s², s and µS here, so heart rate dominates it.
    """
    extended_ms2, *r_ages_s = _read_terms(table, "psm", "ecg", "extended_hf_power", *BEAT_AGES)
    hr, *pulse_ages_s = _read_terms(table, "psm", "bvp", "hr", *BEAT_AGES)
    (gradient,) = _read_terms(table, "psm", "temp", "gradient")
    (phasic_sd,) = _read_terms(table, "psm", "eda", "phasic_sd")
    arrival_s = np.array([*map(mean_arrival_s, np.transpose(r_ages_s), np.transpose(pulse_ages_s))])
    index = 0.5 * gradient + 0.4 * hr + 0.2e-6 * extended_ms2 + 0.06 * arrival_s + 0.01 * phasic_sd
    return index[:, None]


def mean_arrival_s(r_ages_s: Ages, pulse_ages_s: Ages) -> float:
    """The mean time from an R peak to the next pulse. Ages rise, and end in NaNs."""
    delays_s = np.append(r_ages_s, np.nan)[np.searchsorted(r_ages_s, pulse_ages_s)] - pulse_ages_s
    paired_s = delays_s[delays_s <= MAX_ARRIVAL_S]
    return paired_s.mean() if len(paired_s) else np.nan


def _read_terms(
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
    """A formula that the QSI thesis compares with. A straight line maps it to the stress index."""

    cites = ("qsi",)
    index_defaults = find_defaults("qsi", "formulas")
    inputs = staticmethod(msi)

    def estimator(self, objective: Objective) -> Any:
        return linear_model.LinearRegression()


class Psm(Msi):
    inputs = staticmethod(psm)
