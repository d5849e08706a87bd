"""Learners, which turn trials into outcomes, and the one that fits scikit-learn's models."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cache
from threading import Lock
from typing import TYPE_CHECKING, Any, Generic, TypeAlias, TypeVar

import numpy as np
from jaxtyping import Bool, Float, Int, Shaped

from jaxstress.errors import warn
from jaxstress.evaluation.objectives import Objective
from jaxstress.features.schema import Z_LIMIT
from jaxstress.features.table import FeatureTable
from jaxstress.nn.network import moments

if TYPE_CHECKING:
    from jaxstress.models.spec import EstimatorSpec, ModelSpec, NetworkSpec

Mask = Bool[np.ndarray, " slice"]
Spec = TypeVar("Spec", bound="ModelSpec")
NetworkTrial: TypeAlias = "Trial[NetworkSpec]"
EstimatorTrial: TypeAlias = "Trial[EstimatorSpec]"
Values = Float[np.ndarray, "slice column"]
Transform = Callable[[Values], np.ndarray]

_FITTING = Lock()  # BLAS's threads and the filters of warnings belong to the whole process


@dataclass(frozen=True, eq=False)
class Trial(Generic[Spec]):
    """One `model` to fit on one fold.

    The masks are those of the fold's `Split`, but `train`, `validate` and `others` hold only
    slices with a target. `targets` are `UNSCORED` on all test slices. `start` are a network's first
    variables, with NaN where they are to be drawn. Only a paper's protocol validates on test
    slices, or fits the scaler on other slices, `scaled`, than those that train.
    """

    model: Spec
    objective: Objective
    fold: int
    targets: Shaped[np.ndarray, " slice"]
    train: Mask
    validate: Mask
    test: Mask
    others: Mask
    segment: Int[np.ndarray, " slice"]
    start: Any = None
    scaled: Mask | None = None
    position: int = 0  # among the run's folds. `fold` seeds it

    def weights(self, table: FeatureTable, train: Mask) -> Float[np.ndarray, " slice"]:
        """Each training slice's weight. Studies weigh alike, and classes by `class_balance`."""
        weights, objective = np.zeros(len(train)), self.objective
        studies = [train & (table.study == name) for name in dict.fromkeys(table.study[train])]
        for own in studies:
            of_class = objective.weights(self.targets[own], self.model.class_balance)
            weights[own] = of_class[objective.strata(self.targets[own])] / own.sum()
        return weights * (train.sum() / max(len(studies), 1))

    def known_sensors(self, table: FeatureTable) -> Bool[np.ndarray, " sensor"]:
        """The sensors that training sees. Any other has random weights, so it counts as absent."""
        return table.present[self.train].any(0)


@dataclass(frozen=True, eq=False)
class Outcome:
    """A trial's estimates, a row per test slice, and its scores on any validation subjects.

    `tested` is each row's slice and `segment` its segment. `sensors` are those the model knows.
    `subjects` are those whom it learned from, and `summary` is the objective's, of their targets.
    """

    fold: int
    tested: Int[np.ndarray, " test"]
    segment: Int[np.ndarray, " test"]
    sensors: Bool[np.ndarray, " sensor"]
    estimates: Float[np.ndarray, "test class"]
    validation: Mapping[str, float] = field(default_factory=dict)
    variables: Any = None  # of a Flax model
    chosen: Mapping[str, Any] = field(default_factory=dict)  # settings that a search settled
    device: int | None = None  # the one that trained it in this run
    # A network's estimates if its cache is emptied after each training sequence's length. None
    # if it reaches hardly further back than that.
    restarted: Float[np.ndarray, "test class"] | None = None
    curves: Float[np.ndarray, "row 5"] | None = None  # a network's, with `CURVE_COLUMNS`
    subjects: Sequence[int] = ()
    summary: Mapping[str, Any] = field(default_factory=dict)

    def masks(self, slices: int) -> tuple[Mask, Int[np.ndarray, " slice"]]:
        """The slices that the fold tested and their segments, over the whole table."""
        tested, segment = np.zeros(slices, bool), np.zeros(slices, np.int32)
        tested[self.tested], segment[self.tested] = True, self.segment
        return tested, segment

    @classmethod
    def of(cls, table: FeatureTable, trial: Trial, *results: Any) -> "Outcome":
        tested = np.flatnonzero(trial.test)
        found = cls(trial.fold, tested, trial.segment[tested], trial.known_sensors(table), *results)
        seen = np.unique(table.subject[trial.train | trial.validate | trial.others]).tolist()
        summary = trial.objective.summary(trial.targets[trial.train & ~table.extra])
        return replace(found, subjects=seen, summary=summary)


# One outcome per trial, in order. Trials are drawn as they are needed.
Learner = Callable[[FeatureTable, Iterable[Trial]], Iterator[Outcome]]


def fit_estimators(table: FeatureTable, trials: Iterable[EstimatorTrial]) -> Iterator[Outcome]:
    """The learner of scikit-learn's models, which fits one trial after another on the host.

    Validation scores are on the networks' scale.
    """
    from threadpoolctl import ThreadpoolController

    threads, inputs = ThreadpoolController(), cache(lambda read: read(table).astype(float))
    for trial in trials:
        values, objective, scores = inputs(type(trial.model).inputs), trial.objective, {}
        # At this size, BLAS threads cost more than they bring.
        with _FITTING, threads.limit(limits=1):
            predict = _fit(trial, values, trial.weights(table, trial.train)[trial.train])
        if trial.validate.any():
            truth, estimates = trial.targets[trial.validate], predict(values[trial.validate])
            strata = objective.strata(truth)
            right = objective.strata(objective.decide(estimates)) == strata
            scores["loss"] = objective.mean_loss(truth, estimates)
            scores["accuracy"] = float(right.mean())
            recalls = [right[strata == each].mean() for each in set(strata)]
            scores["balanced_accuracy"] = float(np.mean(recalls))
        yield Outcome.of(table, trial, predict(values[trial.test]), scores)


def _fit(trial: EstimatorTrial, inputs: Values, weights: np.ndarray) -> Transform:
    from sklearn.base import is_regressor

    values, targets = inputs[trial.train], trial.targets[trial.train]
    scale = _fit_scaler(values if trial.scaled is None else inputs[trial.scaled])
    objective, spec = trial.objective, trial.model
    model = spec.estimator(objective) if len(set(targets)) > 1 else make_constant(objective.kind)
    spec.check_slices(len(values))
    model.fit(scale(values), targets, **_pass_weights(model, weights))
    if is_regressor(model):
        return lambda unknown: model.predict(scale(unknown)).clip(0, objective.top)[:, None]
    columns = np.eye(len(objective.names))[np.unique(targets)]
    return lambda unknown: _predict_probabilities(model, scale(unknown)) @ columns


def make_constant(kind: str) -> Any:
    from sklearn.dummy import DummyClassifier, DummyRegressor

    return {"classes": DummyClassifier(strategy="prior"), "index": DummyRegressor()}[kind]


def _pass_weights(model: Any, weights: np.ndarray) -> dict[str, np.ndarray]:
    """The argument of `fit` that takes the slices' weights: in a pipeline, the last step's."""
    from sklearn.utils.validation import has_fit_parameter

    if steps := getattr(model, "steps", None):
        return {f"{steps[-1][0]}__{key}": weights for key in _pass_weights(steps[-1][1], weights)}
    if has_fit_parameter(model, "sample_weight"):
        return {"sample_weight": weights}
    if np.ptp(weights):
        warn(f"{type(model).__name__} takes no sample_weight, so class_balance has no effect.")
    return {}


def _predict_probabilities(model: Any, values: Values) -> Float[np.ndarray, "slice class"]:
    """A model's probabilities, or else a softmax of its margins, which decides as they do."""
    from scipy.special import softmax

    if hasattr(model, "predict_proba"):
        return model.predict_proba(values)
    if not hasattr(model, "decision_function"):
        return (model.predict(values)[:, None] == model.classes_) * 1.0
    margins = model.decision_function(values)
    return softmax(margins if margins.ndim == 2 else np.outer(margins, [0, 1]), axis=1)


def _fit_scaler(train: Values) -> Transform:
    """`Network.scale`, in float64 on the host."""
    mean, gain = moments(train, np.isfinite(train))
    return lambda values: np.nan_to_num((values - mean) * gain).clip(-Z_LIMIT, Z_LIMIT)
