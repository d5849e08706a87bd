"""What a page leaves out so that it can be shared: folders, and settings that played no part."""

import os
import re
from collections.abc import Iterable
from dataclasses import asdict
from pathlib import Path
from typing import Any

from jaxstress import ledger
from jaxstress.features.sets import FEATURE_SETS
from jaxstress.models import MODELS
from jaxstress.settings.flat import FEATURE_OPTIONS, OUTPUT_OPTIONS, Settings, options_of
from jaxstress.settings.resolve import idle_names
from jaxstress.settings.values import REGISTRIES
from jaxstress.storage.guard import at_home

# The settings that name a file or a folder, or may name a user's code as `file.py:Name`.
_PATHS = {"auxiliary", "start_from", "moment_weights", *REGISTRIES}


def shorten_path(name: str) -> str:
    """A path, or a `file.py:Name`, without its folders if it is absolute."""
    path, mark, rest = name.partition(".py:")
    return Path(path).name + mark + rest if Path(path).is_absolute() else name


def hide_folders(messages: Iterable[str]) -> list[str]:
    """The messages without the folders that hold the job's inputs, or the user's home."""
    known = {*ledger.current().inputs, at_home("~/file"), Path("file").absolute()}
    folders = {f"{each}{os.sep}" for path in known for each in path.parents[:-1]}
    any_folder = "|".join(map(re.escape, sorted(folders, key=len, reverse=True)))
    pattern = re.compile(rf"(?<![\w./\\])(?:{any_folder})")
    return [pattern.sub("", each) for each in messages]


def used_settings(settings: Settings) -> dict[str, Any]:
    """The settings as a page shows them, without those of other models, features and recipes."""
    recipe, taken = settings.recipe, options_of(FEATURE_SETS[settings.features])
    tunes = recipe == "thesis" or (recipe, settings.personal_start) == ("personal", "general")
    tunes = tunes or bool(settings.start_from)
    optional = ["cache_options", "thresholds", "stand_ins", "start_from", "fusion_weights", "only"]
    optional += ["train_subjects", "ignore", "exclude", "stress_share", "paper_protocol"]
    used = {
        **{name: bool(getattr(settings, name)) for name in (*optional, *OUTPUT_OPTIONS)},
        "folds": settings.split == "k-fold",
        **{name: name in taken for name in FEATURE_OPTIONS},
        "classes": bool(settings.classes),
        "timezone": bool(settings.timezone),
        "linear_index": settings.regresses,
        "calibration_method": settings.calibration > 0,
        "explain": MODELS[settings.model].explains,
        "identify": settings.identify,
        "personal_start": recipe == "personal",
        "fine_tune_steps": tunes,
        "fine_tune_learning_rate": tunes,
        "cache_tune_steps": recipe == "thesis",
    }
    idle = idle_names(MODELS[settings.model])
    values = {n: shorten_path(v) if v and n in _PATHS else v for n, v in asdict(settings).items()}
    return {n: value for n, value in values.items() if used.get(n, True) and n not in idle}
