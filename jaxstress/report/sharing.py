"""What a page leaves out so that it can be shared: folders, and settings that played no part."""

import os
import re
from dataclasses import asdict
from typing import Any

from jaxstress.features.sets import FEATURE_SETS
from jaxstress.models import MODELS
from jaxstress.settings.flat import FEATURE_OPTIONS, OUTPUT_OPTIONS, Settings, options_of
from jaxstress.settings.resolve import idle_names
from jaxstress.terminal import as_text

_ROOT = re.compile(r"""(?<![^\s'"(\[=,])(?:/|[A-Za-z]:[\\/]|\\\\)(?=\S)""")
_SEPARATOR = re.compile(r"[\\/](?=\S)")
_SENTENCE = re.compile(r"[:,;.] |\.\w+ | $")


def shareable(text: str) -> str:
    """The text with each absolute path cut to its last part, and control characters spelled out."""
    kept = ""
    while root := _ROOT.search(text):
        end = root.end()
        for separator in _SEPARATOR.finditer(text, end):
            # A folder's name may read like the sentence after a path. Then only the disk can tell.
            path = text[root.start() : separator.start()]
            if _SENTENCE.search(text[end : separator.start()]) and not os.path.exists(path):  # noqa: PTH110
                break
            end = separator.end()
        kept, text = kept + text[: root.start()], text[end:]
    return as_text(kept + text)


def used_settings(settings: Settings) -> dict[str, Any]:
    """The settings by name, without those of other models, features and recipes."""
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
    return {
        n: value for n, value in asdict(settings).items() if used.get(n, True) and n not in idle
    }
