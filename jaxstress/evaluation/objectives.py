"""What a model predicts: classes, or the stress index. All that differs between the two is here."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, ArrayLike, Float, Int, Shaped

from jaxstress.data.labels import find_stress, is_rest
from jaxstress.evaluation import metrics

UNSCORED = -1  # the target of a slice that has none

Logits = Float[Array, "*batch class"]
Estimates = Float[np.ndarray, "slice class"]
Truth = Shaped[np.ndarray, " slice"]


@dataclass(frozen=True)
class _Named:
    """A kind of target, with a name for each of a model's outputs.

    An estimate is what a user sees of an output: probabilities, or the index. It runs from 0 to
    `top`. Strata are the groups of targets that training balances.
    """

    names: tuple[str, ...]

    kind: ClassVar[str]  # as in `ModelSpec.predicts`
    estimates_are: ClassVar[str]
    top: ClassVar[float]
    watched: ClassVar[str]  # what an alarm follows by default
    main_metrics: ClassVar[tuple[str, ...]]  # the headline comes first
    judged_by: ClassVar[tuple[str, ...]]  # the metrics of verdicts; the first decides
    controls: ClassVar[tuple[str, str]]  # the names of the constant and of the linear control

    @property
    def stress(self) -> str | None:
        """The output that stands for stress, if the names tell: `TSST`, or `task` beside `rest`."""
        return find_stress(self.names)

    def columns(self: Any, estimates: Estimates) -> dict[str, np.ndarray]:
        return dict(zip(map(self.column, self.names), estimates.T, strict=True))

    def weights(self: Any, targets: Truth, balance: float) -> Float[np.ndarray, " stratum"]:
        """Inverse frequency to the power `balance`, with a mean of one over the slices."""
        counts = np.bincount(self.strata(targets), minlength=max(len(self.names), 2))
        weights = np.maximum(counts, 1) ** -float(balance)
        return weights / weights[self.strata(targets)].mean()


class Classes(_Named):
    """Targets are indices into `names`."""

    kind, estimates_are, top, watched = "classes", "probabilities", 1.0, "stress"
    main_metrics = metrics.CLASS_METRICS
    judged_by = ("balanced_accuracy", "accuracy")  # accuracy flatters where a class is rare
    controls = ("majority", "logistic")

    @property
    def title(self) -> str:
        return " / ".join(self.names)

    @property
    def positive(self) -> str | None:
        """The class that sensitivity is of: stress, or else the second of two, but never a rest."""
        if self.stress or len(self.names) != 2 or is_rest(self.names[1]):
            return self.stress
        return self.names[1]

    def estimate(self, logits: Logits) -> Logits:
        return jax.nn.softmax(logits)

    def loss(self, logits: Logits, targets: Array, gamma: ArrayLike = 0.0) -> Array:
        """Each slice's loss."""
        return focal_loss(logits, targets, gamma)

    def mean_loss(self, truth: Truth, estimates: Estimates) -> float:
        """The mean of `loss`, for a model that gives estimates and no logits."""
        return float(-np.log(estimates[np.arange(len(truth)), truth].clip(1e-12)).mean())

    def decide(self, estimates: Any) -> Any:
        """The target that each row of estimates stands for."""
        return estimates.argmax(-1)

    def strata(self, targets: Any) -> Any:
        return targets

    def scores(self, truth: Truth, estimates: Estimates) -> dict[str, float]:
        counts = metrics.confusion(truth, self.decide(estimates), len(self.names))
        positive = None if self.positive is None else self.names.index(self.positive)
        return metrics.class_scores(truth, estimates) | metrics.detection_scores(counts, positive)

    def paired_scores(self, truth: Truth, decided: Truth) -> dict[str, float]:
        """The scores that need decisions alone, and that every subject has."""
        return metrics.decision_scores(truth.astype(int), decided.astype(int), len(self.names))

    def name_targets(self, targets: Truth) -> np.ndarray:
        """Targets as a table shows them."""
        return np.array(self.names, object)[targets]

    def parse_targets(self, cells: pd.Series) -> Truth:
        """The reverse of `name_targets`, with NaN for a cell that is no target."""
        return cells.map({name: index for index, name in enumerate(self.names)}).to_numpy(float)

    def column(self, name: str) -> str:
        """The column of a table that holds an output's estimates."""
        return f"p_{name}"

    def summary(self, targets: Truth) -> dict[str, Any]:
        """What a saved model records of the targets that it was trained on."""
        return {"slices": {name: int(np.sum(targets == n)) for n, name in enumerate(self.names)}}

    def constant(self, summary: Mapping[str, Any]) -> Any:
        """The best constant estimates that such a record allows, or None."""
        counts = summary.get("slices")
        return counts and [counts[name] / sum(counts.values()) for name in self.names]


@dataclass(frozen=True)
class Index(_Named):
    """The stress index, from 0 to 100, with the methods of `Classes`. Its strata are its halves."""

    names: tuple[str, ...] = ("qsi",)

    kind, estimates_are, top, watched = "index", "index", 100.0, "qsi"
    title = "the stress index, 0 to 100"
    main_metrics = metrics.INDEX_METRICS
    judged_by = ("mae",)
    controls = ("mean", "ridge")
    # Points of the index per unit of output, which keeps outputs near the size of logits.
    unit, middle = 25.0, 50.0

    def estimate(self, logits: Logits) -> Logits:
        return jnp.clip(self.middle + self.unit * logits, 0, self.top)

    def loss(self, logits: Logits, targets: Array, gamma: ArrayLike = 0.0) -> Array:
        return jnp.abs(logits[..., 0] - (targets - self.middle) / self.unit)

    def mean_loss(self, truth: Truth, estimates: Estimates) -> float:
        return float(np.abs(estimates[:, 0] - truth).mean() / self.unit)

    def decide(self, estimates: Any) -> Any:
        return estimates[..., 0]

    def strata(self, targets: Any) -> Any:
        return (targets >= self.middle) * 1

    def scores(self, truth: Truth, estimates: Estimates) -> dict[str, float]:
        return metrics.index_scores(truth, estimates[:, 0])

    def paired_scores(self, truth: Truth, decided: Truth) -> dict[str, float]:
        scores = metrics.index_scores(truth, decided)
        return {name: scores[name] for name in ("mae", "rmse")}

    def name_targets(self, targets: Truth) -> np.ndarray:
        return targets

    def parse_targets(self, cells: pd.Series) -> Truth:
        return pd.to_numeric(cells, errors="coerce").to_numpy(float)

    def column(self, name: str) -> str:
        return "predicted"

    def summary(self, targets: Truth) -> dict[str, Any]:
        return {"mean_index": float(targets.mean())}

    def constant(self, summary: Mapping[str, Any]) -> Any:
        return [summary["mean_index"]]


Objective = Classes | Index


def objective_of(classes: Sequence[str]) -> Objective:
    """The objective of a stored run or model, which lists its outputs as `classes`."""
    return Index() if tuple(classes) == Index.names else Classes(tuple(classes))


def focal_loss(
    logits: Logits, targets: Int[Array, "*#batch"], gamma: ArrayLike = 0.0
) -> Float[Array, "*batch"]:
    """-(1 - p)^gamma log p, for the target's probability p (Lin et al. 2017)."""
    log_p = (jax.nn.log_softmax(logits) * jax.nn.one_hot(targets, logits.shape[-1])).sum(-1)
    # The floor keeps the power's gradient finite where p rounds to 1.
    return -(jnp.maximum(-jnp.expm1(log_p), 1e-7) ** gamma) * log_p
