"""What an experiment sees of any model: trials in, outcomes out."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from jaxtyping import Bool, Float, Int, Shaped

from jaxstress.evaluation.objectives import Objective
from jaxstress.features.table import FeatureTable

Mask = Bool[np.ndarray, " slice"]


@dataclass(frozen=True, eq=False)
class Trial:
    """One `model`, a `ModelSpec`, to fit on one fold.

    The masks are those of the fold's `Split`, but `train`, `validate` and `others` hold only
    slices with a target. `targets` are `UNSCORED` on all test slices. `start` are a network's first
    variables, with NaN where they are to be drawn. Only a paper's protocol validates on test
    slices, or fits the scaler on other slices, `scaled`, than those that train.
    """

    model: Any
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

    def weights(self, table: FeatureTable, train: Mask) -> Float[np.ndarray, " slice"]:
        """Of each of those slices. Studies weigh alike, and classes by `class_balance`."""
        weights, objective = np.zeros(len(train)), self.objective
        studies = [train & (table.study == name) for name in dict.fromkeys(table.study[train])]
        for own in studies:
            of_class = objective.weights(self.targets[own], self.model.class_balance)
            weights[own] = of_class[objective.strata(self.targets[own])] / own.sum()
        return weights * (train.sum() / max(len(studies), 1))

    def known_sensors(self, table: FeatureTable) -> Bool[np.ndarray, " sensor"]:
        """Those that training sees. Any other has only random weights, so it counts as absent."""
        return table.present[self.train].any(0)


@dataclass(frozen=True, eq=False)
class Outcome:
    """A trial's estimates, a row per test slice, and its scores on any validation subjects.

    `tested` is each row's slice and `segment` its segment. `sensors` are those the model knows.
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
    curves: Float[np.ndarray, "row 5"] | None = None  # a network's, with `curves.COLUMNS`

    def masks(self, slices: int) -> tuple[Mask, Int[np.ndarray, " slice"]]:
        """The slices that the fold tested and their segments, over the whole table."""
        tested, segment = np.zeros(slices, bool), np.zeros(slices, np.int32)
        tested[self.tested], segment[self.tested] = True, self.segment
        return tested, segment

    @classmethod
    def of(cls, table: FeatureTable, trial: Trial, *results: Any) -> "Outcome":
        tested = np.flatnonzero(trial.test)
        return cls(trial.fold, tested, trial.segment[tested], trial.known_sensors(table), *results)


# One outcome per trial, in order. Trials are drawn as they are needed.
Learner = Callable[[FeatureTable, Iterable[Trial]], Iterator[Outcome]]
