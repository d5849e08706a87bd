"""The learner of scikit-learn's models: a loop over trials on the host."""

from collections.abc import Callable, Iterable, Iterator
from functools import cache
from typing import Any

import numpy as np
from jaxtyping import Float

from jaxstress.errors import warn
from jaxstress.features.schema import Z_LIMIT
from jaxstress.features.table import FeatureTable
from jaxstress.nn.network import moments
from jaxstress.training.learner import Outcome, Trial

Values = Float[np.ndarray, "slice column"]


def fit_estimators(table: FeatureTable, trials: Iterable[Trial]) -> Iterator[Outcome]:
    """Trials whose models are `EstimatorSpec`s. Validation scores are on the networks' scale."""
    from threadpoolctl import ThreadpoolController

    threads, inputs = ThreadpoolController(), cache(lambda read: read(table).astype(float))
    for trial in trials:
        values, objective, scores = inputs(type(trial.model).inputs), trial.objective, {}
        # At this size, BLAS threads cost more than they bring.
        with threads.limit(limits=1):
            predict = _fit(trial, values, trial.weights(table, trial.train)[trial.train])
        if trial.validate.any():
            truth, estimates = trial.targets[trial.validate], predict(values[trial.validate])
            strata = objective.strata(truth)
            right = objective.strata(objective.decide(estimates)) == strata
            scores = {
                "loss": objective.mean_loss(truth, estimates),
                "accuracy": float(right.mean()),
                "balanced_accuracy": float(
                    np.mean([right[strata == n].mean() for n in set(strata)])
                ),
            }
        yield Outcome.of(table, trial, predict(values[trial.test]), scores)


def _fit(trial: Trial, inputs: Values, weights: np.ndarray) -> Callable[[Values], np.ndarray]:
    from sklearn.base import is_regressor

    values, targets = inputs[trial.train], trial.targets[trial.train]
    scale = _scaler(values if trial.scaled is None else inputs[trial.scaled])
    objective, spec = trial.objective, trial.model
    model = spec.estimator(objective) if len(set(targets)) > 1 else constant(objective.kind)
    spec.check_slices(len(values))
    model.fit(scale(values), targets, **_weighing(model, weights))
    if is_regressor(model):
        return lambda unknown: model.predict(scale(unknown)).clip(0, objective.top)[:, None]
    columns = np.eye(len(objective.names))[np.unique(targets)]
    return lambda unknown: _probabilities(model, scale(unknown)) @ columns


def constant(kind: str) -> Any:
    from sklearn.dummy import DummyClassifier, DummyRegressor

    return {"classes": DummyClassifier(strategy="prior"), "index": DummyRegressor()}[kind]


def _weighing(model: Any, weights: np.ndarray) -> dict[str, np.ndarray]:
    """The argument of `fit` that takes the slices' weights: in a pipeline, the last step's."""
    from sklearn.utils.validation import has_fit_parameter

    if steps := getattr(model, "steps", None):
        return {f"{steps[-1][0]}__{key}": weights for key in _weighing(steps[-1][1], weights)}
    if has_fit_parameter(model, "sample_weight"):
        return {"sample_weight": weights}
    if np.ptp(weights):
        warn(f"{type(model).__name__} takes no sample_weight, so class_balance has no effect.")
    return {}


def _probabilities(model: Any, values: Values) -> Float[np.ndarray, "slice class"]:
    """Without `predict_proba`, a softmax of the margins, which never overrules their decision."""
    from scipy.special import softmax

    if hasattr(model, "predict_proba"):
        return model.predict_proba(values)
    if not hasattr(model, "decision_function"):
        return (model.predict(values)[:, None] == model.classes_) * 1.0
    margins = model.decision_function(values)
    return softmax(margins if margins.ndim == 2 else np.outer(margins, [0, 1]), axis=1)


def _scaler(train: Values) -> Callable[[Values], Values]:
    """`Network.scale`, in float64 on the host."""
    mean, gain = moments(train, np.isfinite(train))
    return lambda values: np.nan_to_num((values - mean) * gain).clip(-Z_LIMIT, Z_LIMIT)
