"""Which settings count: in a report, in a folder that a run goes on in, and for a saved model."""

from collections.abc import Mapping
from dataclasses import asdict, replace
from typing import Any

from jaxstress.evaluation.splits import KFold, RepeatedHoldOut
from jaxstress.features.sets import FEATURE_SETS
from jaxstress.models import MODELS
from jaxstress.models.spec import ModelSpec
from jaxstress.settings.flat import (
    FEATURE_OPTIONS,
    InputSettings,
    Reading,
    Settings,
    names_in,
    options_of,
    resolve_defaults,
)
from jaxstress.settings.resolve import Job, Preparation

# The settings of any run, whatever its model. Candidates of a search must share them.
SHARED = names_in(InputSettings, Preparation, RepeatedHoldOut, KFold, Job) - {"model"}
SHARED = (SHARED & names_in(Settings)) | {"split", "start_from", "pdf"}
# The settings that add outputs, and change none.
OUTPUT_OPTIONS = ("by", "embeddings", "pdf")
# These give a model's weights their shapes and their meaning, so fine-tuning keeps them.
OF_WEIGHTS = (
    *("model", "features", "window", "look_back", "calibration", "calibration_method"),
    *("cache", "cache_options", "predictor", "blocks", "context", "embed", "heads", "hidden"),
    "modules",
)
# These describe the study that a model was trained on, and no other.
_OF_STUDY = (*names_in(Reading), "classes", "ignore", "exclude", "split", "test_subjects")
# These do nothing while they are empty or zero.
_OPTIONAL = (
    *("timezone", "classes", "train_subjects", "only", "ignore", "stand_ins", "thresholds"),
    *("exclude", "stress_share", "paper_protocol", "identify", "cache_options", "fusion_weights"),
    *("start_from", *OUTPUT_OPTIONS),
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
    taken = {*options_of(FEATURE_SETS[settings.features]), *names_in(spec)}
    is_used = {
        **{name: bool(getattr(settings, name)) for name in _OPTIONAL},
        **{name: name in taken for name in FEATURE_OPTIONS},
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
    free = (*idle, "folds_per_device", *OUTPUT_OPTIONS)
    return {name: value for name, value in values.items() if name not in free}


def adapt_to_study(trained: Settings, **own: Any) -> Settings:
    """A model's settings for scoring another study, which `own` describes. Nothing is explained."""
    blank = {name: getattr(Settings, name) for name in (*_OF_STUDY, *OUTPUT_OPTIONS)}
    return replace(trained, explain=False, **blank | own)
