"""What a model could have learned instead: a constant, the clock, movement or a linear rule."""

from collections.abc import Iterator
from concurrent.futures import CancelledError
from functools import partial
from importlib.metadata import version
from threading import Event
from typing import Any

import numpy as np
from sklearn.tree import DecisionTreeClassifier, DecisionTreeRegressor

from jaxstress.data.sensors import SENSOR_TYPES
from jaxstress.evaluation.objectives import Objective
from jaxstress.evaluation.splits import choose_control_scheme
from jaxstress.experiment.folds import trials_of
from jaxstress.experiment.problem import Problem
from jaxstress.experiment.scoring import Controls, summaries_of
from jaxstress.features.kinds import KINDS
from jaxstress.features.schema import count_by_sensor
from jaxstress.features.table import FeatureTable
from jaxstress.models.estimators import Logistic, Ridge
from jaxstress.models.spec import EstimatorSpec
from jaxstress.settings.resolve import Job
from jaxstress.storage.store import key_of, recall
from jaxstress.training.learner import Trial, fit_estimators, make_constant

_LINEAR = {"classes": Logistic, "index": Ridge}


class Clock(EstimatorSpec):
    """A small tree on the time since the recording began."""

    @staticmethod
    def inputs(table: FeatureTable) -> np.ndarray:
        return table.start_s[:, None]

    def estimator(self, objective: Objective) -> Any:
        tree = {"classes": DecisionTreeClassifier, "index": DecisionTreeRegressor}[objective.kind]
        return tree(max_leaf_nodes=8, random_state=self.seed)


class Constant(Clock):
    """The majority class, or the mean index."""

    def estimator(self, objective: Objective) -> Any:
        return make_constant(objective.kind)


class Movement(EstimatorSpec):
    """A linear rule on acceleration, and on how good and how complete the other signals are."""

    @staticmethod
    def inputs(table: FeatureTable) -> np.ndarray:
        values = table.model_values()
        kept = [
            SENSOR_TYPES[sensor.kind].is_motion
            or each.name.startswith(KINDS[sensor.kind].of_quality)
            for sensor in table.sensors
            for each in sensor.features
        ]
        # Of other kinds, a feature goes missing for the body's own reasons, as without a response.
        pulses = [SENSOR_TYPES[sensor.kind].is_pulse for sensor in table.sensors]
        missing = count_by_sensor(np.isnan(values), table.widths)[:, pulses]
        return np.column_stack([values[:, kept], missing, table.present])

    def estimator(self, objective: Objective) -> Any:
        return _LINEAR[objective.kind](**vars(self)).estimator(objective)


def score_controls(problem: Problem, job: Job, ended: Event | None = None) -> Controls:
    """Each control's metrics on a problem from `pose_for_controls`. Setting `ended` cancels it.

    They are stored, since every model that is tried on a study has the same.
    """
    scheme = choose_control_scheme(job.scheme, len(problem.targets.subjects))
    objective = problem.targets.objective
    (always, linear), seed = objective.controls, job.model.seed
    specs = {always: Constant, "clock": Clock, "movement": Movement}
    # Weights would blur what the majority is.
    models = {
        name: spec(model=name, seed=seed, class_balance=float(name != always))
        for name, spec in (specs | {linear: _LINEAR[objective.kind]}).items()
    }

    def list_trials(model: EstimatorSpec) -> Iterator[Trial]:
        for trial in trials_of(problem, scheme, model):
            if ended and ended.is_set():
                raise CancelledError
            yield trial

    def score() -> Controls:
        fit = partial(fit_estimators, problem.table)
        return {n: summaries_of(problem, [*fit(list_trials(each))]) for n, each in models.items()}

    return recall("features", _make_key(problem, list_trials(models[linear]), seed), score)


def _make_key(problem: Problem, trials: Iterator[Trial], seed: int) -> str:
    """The key of the controls' scores, from all that they see and each fold's own slices."""
    table, targets = problem.table, problem.targets
    folds = [key_of(targets.of_fold(t.test), t.train, t.test, t.scaled) for t in trials]
    seen = (table.model_values(), table.present, table.start_s, table.subject, table.sensors)
    return key_of(*seen, table.people, targets.objective, folds, seed, version("scikit-learn"))
