"""From flat `Settings` to a `Job`: small frozen parts with plain values, which the code takes.

Also which settings count: in a report, in a folder that a run goes on in, and for a saved model.
"""

from collections.abc import Mapping
from dataclasses import asdict, dataclass, replace
from typing import Any

from jaxstress.caches.builtin import SIZES, write_fields
from jaxstress.data.recording import Study
from jaxstress.errors import InputError
from jaxstress.evaluation import splits
from jaxstress.evaluation.objectives import Classes, Index, Objective
from jaxstress.evaluation.paper import PaperProtocol
from jaxstress.evaluation.splits import SCHEMES
from jaxstress.features.calibration import Calibration
from jaxstress.features.sets import FEATURE_SETS, FeatureSet, Streamed
from jaxstress.features.states import Thresholds
from jaxstress.models import MODELS, own
from jaxstress.models.spec import ModelSpec
from jaxstress.registry import is_own
from jaxstress.settings import flat
from jaxstress.settings.flat import Reading, Settings, fill_group, names_in, resolve_defaults


@dataclass(frozen=True, kw_only=True)
class Preparation:
    """How a study becomes a table of features, and targets. `task` is None unless it was chosen."""

    reading: Reading
    features: FeatureSet
    calibration: Calibration | None
    reference: bool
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
        has_task = study.tasks and self.task != flat.OWN_LABELS
        task = self.task if has_task or self.task in Index.names else None
        return replace(self, task=task, classes=() if has_task else self.classes)


@dataclass(frozen=True, kw_only=True)
class Job:
    """A run's settings in parts. The candidates of a search may differ in `model` alone."""

    preparation: Preparation
    scheme: splits.Scheme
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


def describe_network(settings: Settings, network: Any) -> Settings:
    """The settings with those that make this BCSA, or this network of a user's own."""
    from jaxstress.nn.bcsa.module import BCSA

    if type(network) is not BCSA:
        sizes = {n: v for n in own.SIZES if type(v := getattr(network, n, None)) is int}
        return replace(settings, model=type(network), **sizes)  # type: ignore[arg-type]
    values = {name: getattr(network, name) for name in ("predictor", "hidden", "modules", "blocks")}
    return replace(apply_variant(settings, network.variant), model="bcsa", **values)


def apply_variant(settings: Settings, variant: Any) -> Settings:
    """The settings with this cache, its sizes and its options."""
    values: Any = {name: getattr(variant, name) for name in SIZES} | {"cache": type(variant)}
    values |= {"context": max(variant.context, 2), "cache_options": write_fields(variant, SIZES)}
    return replace(settings, **values)


def scheme_of(settings: Settings) -> splits.Scheme:
    settings = resolve_defaults(settings)
    if settings.recipe == "personal":
        return splits.Personal()
    if settings.split in SCHEMES or is_own(settings.split):
        chosen = splits.RepeatedHoldOut if settings.test_subjects > 1 else SCHEMES[settings.split]
    else:
        chosen = splits.LeaveOneGroupOut(column=settings.split)
    scheme = fill_group(chosen, settings) if isinstance(chosen, type) else chosen
    unset = (name for name in names_in(splits.Scheme) if not getattr(scheme, name))
    return splits.replace_fields(scheme, **{name: getattr(settings, name) for name in unset})


def calibration_of(settings: Settings) -> Calibration | None:
    settings = resolve_defaults(settings)
    if not settings.calibration or PaperProtocol.of(settings.paper_protocol).normalises:
        return None
    return Calibration(settings.calibration, settings.calibration_method)


def preparation_of(settings: Settings) -> Preparation:
    features = flat.feature_set(settings)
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


# The settings of any run, whatever its model. Candidates of a search must share them.
SHARED = names_in(flat.InputSettings, Preparation, splits.RepeatedHoldOut, splits.KFold, Job)
SHARED = ((SHARED - {"model"}) & names_in(Settings)) | {"split", "start_from", "pdf"}
# The settings that add outputs, and change none.
OUTPUT_OPTIONS = ("by", "embeddings", "pdf")
# These give a model's weights their shapes and their meaning, so fine-tuning keeps them.
OF_WEIGHTS = (
    *("model", "features", "window", "look_back", "calibration", "calibration_method"),
    *("cache", "cache_options", "predictor", "blocks", "context", "embed", "heads", "hidden"),
    *("modules", "reference", "raw_rate", "moment_weights", "early_fusion", "attx_encoder"),
    *("attx_width", "attx_fusion", "attx_type", "attx_stages"),
)
# These describe the study that a model was trained on, and no other.
_OF_STUDY = (*names_in(Reading), "classes", "ignore", "exclude", "split", "test_subjects")
# These do nothing while they are empty or zero.
_OPTIONAL = (
    *("timezone", "classes", "train_subjects", "only", "ignore", "stand_ins", "thresholds"),
    *("exclude", "stress_share", "paper_protocol", "identify", "cache_options", "fusion_weights"),
    *("namesakes", "start_from", "reference", "carry_cache", *OUTPUT_OPTIONS),
)


def idle_names(spec: type[ModelSpec]) -> set[str]:
    """The settings that have no effect on a model."""
    return names_in(Settings) - SHARED - {"recipe"} - (names_in(spec) - set(spec.ignores))


def select_used(settings: Settings) -> dict[str, Any]:
    """The settings that played a part, without those of other models, features and recipes."""
    settings = resolve_defaults(settings)
    spec, recipe = MODELS[settings.model], settings.recipe
    from_general = (recipe, settings.personal_start) == ("personal", "general")
    tunes = recipe == "thesis" or from_general or bool(settings.start_from)
    taken = {*flat.options_of(FEATURE_SETS[settings.features]), *names_in(spec)}
    is_used = {
        **{name: bool(getattr(settings, name)) for name in _OPTIONAL},
        **{name: name in taken for name in flat.FEATURE_OPTIONS},
        "folds": settings.split == "k-fold",
        "linear_index": settings.regresses,
        "calibration_method": settings.calibration > 0,
        "explain": spec.explains,
        "personal_start": recipe == "personal",
        "fine_tune_steps": tunes,
        "fine_tune_learning_rate": tunes,
        "cache_tune_steps": recipe == "thesis",
        **dict.fromkeys(idle_names(spec), False),
    }
    return {name: value for name, value in asdict(settings).items() if is_used.get(name, True)}


def select_binding(values: Mapping[str, Any]) -> dict[str, Any]:
    """Of a folder's stored settings, those that a run must share to go on there.

    The number of folds at a time is free, so that a run that ran out of memory can go on. A user's
    own model is not imported, so its idle settings bind too.
    """
    idle = idle_names(MODELS[name]) if (name := values["model"]) in MODELS else ()
    unsaid = (name for name in _OPTIONAL if not values.get(name))
    free = (*idle, *unsaid, "folds_per_device", *OUTPUT_OPTIONS)
    return {name: value for name, value in values.items() if name not in free}


def adapt_to_study(trained: Settings, **own: Any) -> Settings:
    """A model's settings for scoring another study, which `own` describes. Nothing is explained."""
    blank = {name: getattr(Settings, name) for name in (*_OF_STUDY, *OUTPUT_OPTIONS)}
    return replace(trained, explain=False, **blank | own)
