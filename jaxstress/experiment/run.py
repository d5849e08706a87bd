"""The result of an evaluation."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from importlib.metadata import version
from platform import python_version
from typing import TYPE_CHECKING, Any

import pandas as pd

from jaxstress.display import Displayed
from jaxstress.errors import InputError
from jaxstress.evaluation.alarms import Onset
from jaxstress.evaluation.metrics import METRICS, Identification, Summary, Withheld, lower_tail
from jaxstress.evaluation.objectives import Objective, objective_of
from jaxstress.evaluation.paired import Paired, correct_over_controls, gain_over, verdict
from jaxstress.evaluation.paper import PaperProtocol
from jaxstress.experiment.exclusions import exclusions_frame
from jaxstress.pipeline.blueprint import FoldModels
from jaxstress.pipeline.model import Model
from jaxstress.registry import short_name
from jaxstress.settings.flat import Settings, resolve_defaults
from jaxstress.settings.resolve import scheme_of

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# The largest class may be this many times the smallest.
EVEN_CLASSES = 1.25


@dataclass(frozen=True)
class Origin:
    """Where a saved model comes from. `seen_subjects` are scored, but were also trained on."""

    trained_on: str
    simulated: bool
    model_digest: str
    seen_subjects: tuple[str, ...]


@dataclass(frozen=True)
class Source:
    """What a run was evaluated on. With an `origin`, one saved model scored every subject."""

    name: str
    simulated: bool
    sensors: tuple[str, ...]
    classes: tuple[str, ...]
    origin: Origin | None = None


@dataclass(frozen=True)
class Inputs:
    """What the model learned from: its `features`, each scored label's class, and the `studies`.

    `start` says how and on what the model that training started from was trained, and
    `seen_subjects` are scored although it had learned from them.
    """

    features: int
    look_back_s: float
    class_of: Mapping[str, str]
    studies: tuple[str, ...]
    seen_subjects: tuple[str, ...] = ()
    kinds: tuple[str, ...] = ()  # of its sensors
    start: str = ""


@dataclass(frozen=True)
class Subset:
    """The mean over subjects when the trained models are given these sensors alone."""

    sensors: tuple[str, ...]
    accuracy: float
    macro_f1: float
    balanced_accuracy: float


@dataclass(frozen=True)
class Explanation:
    """What the trained models rely on, measured on their test subjects.

    `sensor_importance` is the score lost without a sensor, as `[metric][sensor]`, for `accuracy`
    and `balanced_accuracy`. `lost_midstream` is the same when it drops out halfway through each
    labelled stretch, and returns after it. `feature_importance` has the `balanced_accuracy` lost
    when a feature goes missing, and the mean share of `probability` that moves.
    `attention` is the first module's mean weight, as `[sensor][source][query][key]`, where index 0
    of `query` and `key` is the newest slice.
    `groups` lists the members of each key that stands for several sensors or columns, and `notes`
    say what was sampled or grouped.
    """

    subsets: tuple[Subset, ...]
    sensor_importance: Mapping[str, Mapping[str, float]]
    lost_midstream: Mapping[str, Mapping[str, float]]
    feature_importance: Mapping[str, Mapping[str, float]]
    attention: list[Any] | None
    groups: Mapping[str, tuple[str, ...]] = field(default_factory=dict)
    notes: tuple[str, ...] = ()


@dataclass(frozen=True)
class Span:
    """The scored `slices` from position `start` of their streams up to `end`.

    `restarted_accuracy` is with the cache emptied at each trained length. It is None for a model
    that reaches no further back than twice that length.
    """

    start: int
    end: int
    slices: int
    accuracy: float
    restarted_accuracy: float | None = None


@dataclass(frozen=True)
class ByPosition:
    """Accuracy by position in the stream, for a model trained on sequences of `trained_slices`."""

    trained_slices: int
    spans: tuple[Span, ...]


@dataclass(frozen=True)
class Usage:
    """A run's devices, with the `folds` that each trained. Resumed folds are not counted."""

    platform: str
    folds: tuple[int, ...]
    name: str


@dataclass(frozen=True, eq=False, repr=False)
class Run(Displayed):
    """The result of an evaluation.

    `metrics` summarise the rows of `subjects`, which score the rows of `predictions`.
    `timeline` has every streamed slice, scored or not: `subject, recording, start_s, label` (the
    recording's own, or ""), and `p_<class>`, or `predicted` for the index. Both tables end with
    `state`, and then `time`, `condition` and the user's own columns, where the study has them.
    `metrics` count slices of every state, and `withheld` has the scores of those that are `ok`.
    `confusion` counts slices as `[truth][predicted]`.
    `onset` is None unless recordings run on into the class of stress, or never have that class.
    `parameters` counts a network's trained weights. `identification` is measured with `dann` or
    `identify`. `warnings` are all that the run gave.
    `breakdown` has the scores by label, by condition, by the columns of `settings.by`, and, as
    `look_back_s`, by whether a slice's features cross a change of label. `curves` has a network's
    loss by `fold`, `stage`, `part` and `step`. `embeddings` are there if the settings ask for them.
    `exclusions` says who was left out, and why. `own` names what the user gave in place of our
    training: a `loss`, an `optimiser`, a `fit` or `predictions`.
    """

    settings: Settings
    data: Source
    metrics: Mapping[str, Summary]
    subjects: pd.DataFrame
    controls: Mapping[str, Mapping[str, Summary]]
    predictions: pd.DataFrame
    seconds: Mapping[str, float]
    timeline: pd.DataFrame
    confusion: list[list[int]] | None
    onset: Onset | None
    explanation: Explanation | None
    parameters: int | None = None
    identification: Identification | None = None
    warnings: tuple[str, ...] = ()
    devices: Usage | None = None
    by_position: ByPosition | None = None
    withheld: Withheld | None = None
    inputs: Inputs | None = None
    breakdown: pd.DataFrame | None = None
    curves: pd.DataFrame | None = None
    embeddings: pd.DataFrame | None = None
    exclusions: pd.DataFrame = field(default_factory=exclusions_frame)
    own: tuple[str, ...] = ()
    models: FoldModels | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "settings", resolve_defaults(self.settings))

    def __repr__(self) -> str:
        metric, model = METRICS[self.headline], short_name(self.settings.model)
        score = f"{metric.noun} {metric.text(self.metrics[self.headline].mean)}"
        return f"<Run: {model} on {self.data.name}, {len(self.subjects)} subjects, {score}>"

    def model(self, fold: int | str) -> Model:
        """A fold's trained network, by the fold's number from 0 or a subject whom it tested.

        It gives the run's predictions, except that like any model it masks an unfamiliar sensor.
        """
        if self.models is None:
            raise InputError(
                "This run has no models. Only networks that it trained itself are kept, without "
                "a paper's protocol, and in a folder up to 1 GB of them."
            )
        return self.models.find(fold).with_own_training(self.own)

    def plot(self, chart: str = "scores-controls") -> "Figure":
        """Draw a chart of the report, such as `subjects`, `confusion`, `curves` or `timeline`."""
        return self._plot(chart)

    @property
    def validation(self) -> dict[str, float]:
        """The folds' mean `loss`, `accuracy` and `balanced_accuracy` on their validation subjects.

        Tune on these, and not on `metrics`. It needs a `validation_share`.
        """
        means = self.subjects.filter(regex="^validation_(?!step)").mean()
        if means.empty:
            raise InputError("Nobody validated this run. Give it a validation_share, such as 0.2.")
        return {name.removeprefix("validation_"): float(mean) for name, mean in means.items()}

    @property
    def objective(self) -> Objective:
        return objective_of(self.data.classes)

    @property
    def main_metrics(self) -> tuple[str, ...]:
        """The metrics that tables of runs show."""
        return self.objective.main_metrics

    @property
    def headline(self) -> str:
        """The metric that summaries lead with. Accuracy does only if the classes are about even."""
        sizes = [sum(row) for row in self.confusion or () if any(row)]
        is_even = sizes and max(sizes) <= EVEN_CLASSES * min(sizes)
        return "accuracy" if is_even else self.judged_by[0]

    @property
    def tails(self) -> dict[str, dict[str, float]]:
        """How the worst subjects fare, by each metric."""
        return {n: lower_tail(self.subjects[n].to_numpy(float), n) for n in self.metrics}

    @property
    def judged_by(self) -> tuple[str, ...]:
        """The metrics of verdicts. The first decides, since accuracy flatters on a rare class."""
        return tuple(name for name in self.objective.judged_by if name in self.metrics)

    @property
    def worst_subjects(self) -> dict[str, str]:
        """The worst subject by each metric of `judged_by`."""
        return {n: str((METRICS[n].sign * self.subjects[n]).idxmin()) for n in self.judged_by}

    @cached_property
    def gains(self) -> dict[str, dict[str, Paired]]:
        """The model's paired test against each control, by each metric of `judged_by`."""
        return {
            control: {
                name: gain
                for name in self.judged_by
                if name in scores and (gain := gain_over(self.metrics[name], scores[name], name))
            }
            for control, scores in self.controls.items()
        }

    @property
    def verdicts(self) -> dict[str, str]:
        """The tests of `gains` in words, by control, with Holm's correction over the controls."""
        gains = correct_over_controls(self.gains)
        return {n: verdict(tests, len(self.subjects), len(gains)) for n, tests in gains.items()}

    @property
    def paper_protocol(self) -> PaperProtocol:
        return PaperProtocol.of(self.settings.paper_protocol)

    @property
    def protocol(self) -> str:
        """The name of the split. It starts with `paper-` if test data reached the training."""
        name = "external" if "predictions" in self.own else scheme_of(self.settings).name
        name = "saved-model" if self.data.origin else name
        return f"paper-{name}" if self.paper_protocol else name


def versions() -> dict[str, str]:
    packages = ("jaxstress", "jax", "jaxlib", "flax", "optax", "numpy", "scikit-learn")
    return {"python": python_version()} | {name: version(name) for name in packages}
