"""What a model is to the rest of jaxstress. No JAX here, so that `--help` starts at once."""

from __future__ import annotations

import tomllib
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple

from jaxstress.errors import InputError, choose
from jaxstress.registry import short_name
from jaxstress.training.stages import Hyperparameters, Stage

if TYPE_CHECKING:
    import numpy as np

    from jaxstress.evaluation.objectives import Objective
    from jaxstress.features.table import FeatureTable, Sensor
    from jaxstress.nn.network import Network
    from jaxstress.settings.flat import Settings
    from jaxstress.training.learner import Learner, Outcome, Trial


_DEFAULTS = tomllib.loads(Path(__file__).with_name("defaults.toml").read_text("utf-8"))
_FIGURES = tomllib.loads(Path(__file__).with_name("published.toml").read_text("utf-8"))

MAX_FOLD_GB = 8
# The weights, their gradient, Adam's two moments, and the best weights so far.
COPIES_OF_WEIGHTS = 5

# An outcome for each of one model's trials, from candidates that the learner trains.
Search = Callable[["Learner", "FeatureTable", Sequence["Trial"]], list["Outcome"]]
Recipe = Callable[[Sequence["Sensor"]], Iterable[Stage]]


class Published(NamedTuple):
    """One published result. `paper` names the note in the report's template `published.html`."""

    paper: str
    model: str
    table: str
    scores: dict[str, float]


# By the study, the exact set of sensors and the task.
Figures = Mapping[tuple[str, frozenset[str], str], Published]
Defaults = Mapping[str, int | float | str]


def find_defaults(*tables: str) -> Defaults:
    """The settings of these tables of `defaults.toml`. A later one goes before an earlier one."""
    return {name: value for table in tables for name, value in _DEFAULTS[table].items()}


def find_figures(*models: str) -> Figures:
    """The figures in `published.toml` of these models, named as in their papers."""
    figures = {}
    for model in models:
        for each in _FIGURES[model]:
            for sensors, scores in each["scores"].items():
                case = (each["study"], frozenset(sensors.split()), each["task"])
                figures[case] = Published(each["paper"], model, each["table"], scores)
    return figures


# A model that the paper on the index lacks is set beside that paper's best.
BEST_INDEX = find_figures("QSI-CNN")


@dataclass(frozen=True, kw_only=True)
class ModelSpec(ABC):
    """A model with its options. Each field is filled from the setting of the same name.

    `defaults` are for settings that are declared `by_model`, and `index_defaults` come on top for
    the stress index. `ignores` are fields that have no effect on this model.
    """

    model: str
    seed: int
    class_balance: float

    defaults: ClassVar[Defaults] = {}
    index_defaults: ClassVar[Defaults] = {}
    ignores: ClassVar[tuple[str, ...]] = ()
    predicts: ClassVar[tuple[str, ...]] = ("classes",)  # and, or, "index"
    published: ClassVar[Figures] = {}
    cites: ClassVar[tuple[str, ...]] = ()  # keys of `report.references`, for a run's methods
    # Whether the trained model can be streamed again with any of its sensors, to explain it.
    explains: ClassVar[bool] = False

    @property
    def title(self) -> str:
        """The model's name in a report."""
        return short_name(self.model) + self.remark

    @property
    def remark(self) -> str:
        """What must be said wherever the model is named."""
        return ""

    @classmethod
    def choose_defaults(cls, settings: Settings) -> Defaults:
        """The model's defaults beside the settings that were given."""
        return {**cls.defaults, **(cls.index_defaults if settings.regresses else {})}

    def check(self, objective: Objective) -> None:  # noqa: B027
        """Raise an `InputError` for any fault that shows without data."""

    def network(self, sensors: Sequence[Sensor], outputs: int) -> Network:
        """The network that a saved model's weights belong to."""
        raise InputError(f"{self.title} has no network.")

    def check_sensors(self, sensors: Sequence[Sensor]) -> None:  # noqa: B027
        """Raise an `InputError` if a study's sensors do not suit the model."""

    def choose_search(self, table: FeatureTable) -> Search | None:
        """The search among the model's own options, or None if its trials train as they are."""
        return None


@dataclass(frozen=True, kw_only=True)
class EstimatorSpec(ModelSpec):
    """A model with scikit-learn's `fit` and `predict`, which takes one slice's z-scores."""

    cites: ClassVar[tuple[str, ...]] = ("scikit-learn",)

    @abstractmethod
    def estimator(self, objective: Objective) -> Any:
        """A new estimator, which is not fitted."""

    @staticmethod
    def inputs(table: FeatureTable) -> np.ndarray:
        """The columns that it sees, with a row per slice."""
        return table.model_values()

    def check_slices(self, count: int) -> None:
        """Refuse a number of training slices that would take too long."""


@dataclass(frozen=True, kw_only=True)
class NetworkSpec(Hyperparameters, ModelSpec):
    """A Flax `Network`. `smaller` says how to lower the memory that `activations` counts."""

    batch: int
    sequence_length: int
    carry_cache: bool
    stop_on: str
    recipe: str
    start_from: str
    personal_start: str
    fine_tune_steps: int
    fine_tune_learning_rate: float

    ignores: ClassVar[tuple[str, ...]] = ("attention_dropout", "dann")
    smaller: ClassVar[str] = "--batch"
    # Whether the losses of the sensors' own heads are added up, instead of averaged.
    sums_branch_losses: ClassVar[bool] = False

    @abstractmethod
    def network(self, sensors: Sequence[Sensor], outputs: int) -> Network: ...

    def activations(self, network: Any) -> int:
        """Roughly how many floats a training step keeps of one sequence."""
        return 0

    def training_bytes(self, network: Network) -> int:
        """Roughly the memory that training one fold takes."""
        floats = self.batch * self.activations(network) + COPIES_OF_WEIGHTS * weights_of(network)
        return 4 * floats

    def build_trainable(self, sensors: Sequence[Sensor], outputs: int) -> Network:
        """The network, unless its training would not fit in memory."""
        network = self.network(sensors, outputs)
        if (size_gb := self.training_bytes(network) / 1e9) > MAX_FOLD_GB:
            by_batch = 8e-9 * self.batch * self.activations(network) > size_gb
            remedy = self.smaller if by_batch else "its size, as with --embed or --hidden"
            raise InputError(
                f"Training {self.title} would need about {size_gb:.0f} GB per fold, and the limit "
                f"is {MAX_FOLD_GB}. Lower {remedy}."
            )
        return network

    def stages(self, sensors: Sequence[Sensor]) -> list[Stage]:
        """The fits of the recipe, in order. The last one has the final network."""
        if self.start_from:
            return [Stage(self).fine_tune()]
        return list(choose(f"{self.title} recipe", self.recipe, self.recipes())(sensors))

    def recipes(self) -> dict[str, Recipe]:
        return {"streaming": lambda _: [Stage(self)], "personal": self._list_personal_stages}

    def _list_personal_stages(self, _: Sequence[Sensor]) -> Iterator[Stage]:
        general = self.personal_start == "general"
        yield Stage(self, on_others=general)
        if general:
            yield Stage(self).fine_tune()


class External(ModelSpec):
    """What made the predictions that `score` is given."""

    title = "An external model"
    predicts = ("classes", "index")
    ignores = ("class_balance",)

    def check(self, objective: Objective) -> None:
        raise InputError("An external model is trained elsewhere. Give its predictions to score.")


def widths_of(sensors: Sequence[Sensor]) -> tuple[int, ...]:
    return tuple(len(sensor.features) for sensor in sensors)


def weights_of(network: Network) -> int:
    """How many trained numbers a network has."""
    import jax

    from jaxstress.nn.network import variable_shapes

    return sum(leaf.size for leaf in jax.tree.leaves(variable_shapes(network)["params"]))
