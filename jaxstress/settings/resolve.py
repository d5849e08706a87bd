"""From flat `Settings` to a `Job`: small frozen parts with plain values, which the code takes."""

from dataclasses import dataclass, replace

from jaxstress.data.recording import Study
from jaxstress.errors import InputError
from jaxstress.evaluation.objectives import Classes, Index, Objective
from jaxstress.evaluation.paper import PaperProtocol
from jaxstress.evaluation.schemes import SCHEMES
from jaxstress.evaluation.splits import (
    LeaveOneGroupOut,
    Personal,
    RepeatedHoldOut,
    Scheme,
    replace_fields,
)
from jaxstress.features.calibration import Calibration
from jaxstress.features.sets import FeatureSet, Streamed
from jaxstress.features.wear.thresholds import Thresholds
from jaxstress.models import MODELS
from jaxstress.models.spec import ModelSpec
from jaxstress.registry import is_own
from jaxstress.settings.flat import (
    OWN_LABELS,
    Reading,
    Settings,
    feature_set,
    fill_group,
    names_in,
    resolve_defaults,
)


@dataclass(frozen=True, kw_only=True)
class Preparation:
    """How a study becomes a table of features, and targets. `task` is None unless it was chosen."""

    reading: Reading
    features: FeatureSet
    calibration: Calibration | None
    task: str | None
    classes: tuple[str, ...]
    linear_index: bool
    shift: float
    auxiliary: str
    without: tuple[str, ...]
    thresholds: Thresholds
    only: tuple[str, ...]
    ignore: tuple[str, ...]
    stand_ins: tuple[str, ...]
    exclude: tuple[str, ...]
    stress_share: float
    paper_protocol: PaperProtocol
    calibration_method: str

    @property
    def objective(self) -> Objective:
        """An objective of the right kind. Only the data can name the classes."""
        return Index() if self.task in Index.names else Classes(("", ""))

    def for_study(self, study: Study) -> "Preparation":
        """The preparation of a second study.

        One without tasks of its own has its labels as classes. One with tasks keeps their classes.
        """
        has_task = study.tasks and self.task != OWN_LABELS
        task = self.task if has_task or self.task in Index.names else None
        return replace(self, task=task, classes=() if has_task else self.classes)


@dataclass(frozen=True, kw_only=True)
class Job:
    """A run's settings in parts. The candidates of a search may differ in `model` alone."""

    preparation: Preparation
    scheme: Scheme
    model: ModelSpec
    streamed: Streamed  # the features of the controls
    explain: bool
    identify: bool
    by: tuple[str, ...]
    embeddings: bool
    folds_per_device: int


def resolve(settings: Settings) -> Job:
    """The job of these settings. It imports any of the user's code that they name."""
    preparation, settings = preparation_of(settings), resolve_defaults(settings)
    model = model_of(settings)
    if preparation.paper_protocol.chooses_on_test and "paper_protocol" not in names_in(model):
        raise InputError(f"{model.title} has nothing for choose-on-test to choose. Leave it out.")
    return Job(
        preparation=preparation,
        scheme=scheme_of(settings),
        model=model,
        streamed=Streamed(look_back=settings.look_back),
        explain=settings.explain and model.explains and not settings.regresses,
        identify=settings.identifies,
        by=settings.by,
        embeddings=settings.embeddings,
        folds_per_device=settings.folds_per_device,
    )


def as_settings(settings: Settings | None) -> Settings:
    """The settings that a public function was given, or the defaults for None."""
    if not isinstance(settings, Settings | None):
        raise InputError(
            f"The settings must be a jaxstress.Settings, not {type(settings).__name__}. Give "
            "Settings(task=...), and the folder as out=."
        )
    return settings or Settings()


def model_of(settings: Settings) -> ModelSpec:
    return fill_group(MODELS[settings.model], resolve_defaults(settings))


def scheme_of(settings: Settings) -> Scheme:
    settings = resolve_defaults(settings)
    if settings.recipe == "personal":
        return Personal()
    if settings.split in SCHEMES or is_own(settings.split):
        chosen = RepeatedHoldOut if settings.test_subjects > 1 else SCHEMES[settings.split]
    else:
        chosen = LeaveOneGroupOut(column=settings.split)
    scheme = fill_group(chosen, settings) if isinstance(chosen, type) else chosen
    unset = (name for name in names_in(Scheme) if not getattr(scheme, name))
    return replace_fields(scheme, **{name: getattr(settings, name) for name in unset})


def calibration_of(settings: Settings) -> Calibration | None:
    settings = resolve_defaults(settings)
    if not settings.calibration or PaperProtocol.of(settings.paper_protocol).normalises:
        return None
    return Calibration(settings.calibration, settings.calibration_method)


def preparation_of(settings: Settings) -> Preparation:
    features = feature_set(settings)
    window_s = features.look_back if isinstance(features, Streamed) else features.window
    paper = PaperProtocol.of(settings.paper_protocol, window_s)
    return fill_group(
        Preparation,
        resolve_defaults(settings),
        reading=fill_group(Reading, settings),
        features=paper.features(features),
        calibration=calibration_of(settings),
        thresholds=Thresholds.of(settings.thresholds),
        paper_protocol=paper,
        task=settings.task,
    )
