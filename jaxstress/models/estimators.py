"""The models from scikit-learn and XGBoost."""

from importlib.util import find_spec
from typing import Any, ClassVar

from sklearn import ensemble, linear_model, svm

from jaxstress.errors import InputError
from jaxstress.evaluation.objectives import Objective
from jaxstress.models.published import of_ninh, of_qsi
from jaxstress.models.spec import EstimatorSpec

# Its time grows with the square of this number, or faster.
MAX_SVM_SLICES = 150_000

NINH: dict[str, Any] = {"features": "fusion-net", "class_balance": 1.0}
QSI: dict[str, Any] = {"features": "qsi", "calibration": 120.0, "class_balance": 0.3}


class Regressor(EstimatorSpec):
    predicts: ClassVar[tuple[str, ...]] = ("index",)
    index_defaults = QSI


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

    predicts, defaults = ("classes", "index"), NINH
    published = of_ninh("random forest", 0.9153) | of_qsi("random forest", "4.8", 12.86)

    def estimator(self, objective: Objective) -> Any:
        classifier = ensemble.RandomForestClassifier(250, max_depth=8, min_samples_leaf=4)
        both = {"classes": classifier, "index": ensemble.RandomForestRegressor()}
        return both[objective.kind].set_params(random_state=self.seed)


class Svm(Regressor):
    predicts, defaults = ("classes", "index"), NINH
    published = of_ninh("SVM", 0.9271) | of_qsi("SVR", "4.8", 11.85)

    def estimator(self, objective: Objective) -> Any:
        return {"classes": svm.SVC(C=10, kernel="rbf"), "index": svm.SVR()}[objective.kind]

    def check_slices(self, count: int) -> None:
        if count > MAX_SVM_SLICES:
            raise InputError(
                f"The SVM would train on {count:,} windows, and its limit is {MAX_SVM_SLICES:,}. "
                "Raise --shift, or choose another model."
            )


class ExtraTrees(Regressor):
    published = of_qsi("extra trees", "4.8", 11.64)

    def estimator(self, objective: Objective) -> Any:
        return ensemble.ExtraTreesRegressor(random_state=self.seed)


class GradientBoosting(Regressor):
    published = of_qsi("gradient boosting", "4.8", 11.84)

    def estimator(self, objective: Objective) -> Any:
        return ensemble.GradientBoostingRegressor(random_state=self.seed)


class XGBoost(Regressor):
    cites = ("xgboost",)
    published = of_qsi("XGBoost", "4.8", 12.84)

    def check(self, objective: Objective) -> None:
        if not find_spec("xgboost"):
            raise InputError("The xgboost model needs its package. Run `pip install xgboost`.")

    def estimator(self, objective: Objective) -> Any:
        from xgboost import XGBRegressor

        return XGBRegressor(random_state=self.seed, n_jobs=1)
