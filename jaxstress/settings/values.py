"""One setting's value: its type, its range, and the name of a user's own class."""

import math
import sys
from collections.abc import Mapping
from dataclasses import Field, field
from datetime import date, time
from pathlib import Path
from typing import Any, get_args

from jaxstress.caches.builtin import VARIANTS
from jaxstress.errors import InputError
from jaxstress.evaluation.schemes import SCHEMES
from jaxstress.features.sets import FEATURE_SETS
from jaxstress.models import MODELS
from jaxstress.nn.bcsa.predictors import PREDICTORS
from jaxstress.registry import Registry

# The settings that name a thing, which may be a user's own.
REGISTRIES: dict[str, Registry] = {
    "model": MODELS,
    "cache": VARIANTS,
    "predictor": PREDICTORS,
    "swap_from": PREDICTORS,
    "split": SCHEMES,
    "features": FEATURE_SETS,
}


def within(default: Any, *bounds: float) -> Any:
    """The field of a setting whose number has a lowest value, and perhaps a highest."""
    return field(default=default, metadata={"range": bounds})


def by_model(usual: Any, *bounds: float) -> Any:
    """The field of a setting that is None until the model, or else `usual`, gives its value."""
    return field(default=None, metadata={"usual": usual, "range": bounds})


def pairs(form: str) -> Any:
    """The field of a setting that lists pairs of that form. It also takes a mapping."""
    return field(default=(), metadata={"pairs": form})


def default_of(setting: Field) -> Any:
    """The default that users are shown, which is BCSA's where it depends on the model."""
    return setting.metadata.get("usual", setting.default)


def normalise(setting: Field, value: Any) -> Any:
    """The value in its setting's own type, so that equal settings compare and print alike."""
    data = str | Path | int | float | list | tuple | dict | date | time | None
    if setting.name in REGISTRIES and not isinstance(value, data):
        return REGISTRIES[setting.name].name_of(value)
    usual = default_of(setting)
    kind: Any = get_args(setting.type)[0] if usual is None else type(usual)
    if kind is tuple:
        terms = [value] if isinstance(value, str) else value
        if isinstance(value, Mapping) and "pairs" in setting.metadata:
            terms = [f"{name}={meaning}" for name, meaning in value.items()]
        if isinstance(terms, list | tuple) and all(isinstance(term, str) for term in terms):
            parts = [part.strip() for term in terms for part in term.split(",") if part.strip()]
            for part in parts:
                if (form := setting.metadata.get("pairs")) and "=" not in part:
                    raise InputError(f"{setting.name} must be {form}, not {part!r}.")
            return tuple(parts)
        raise InputError(f"{setting.name} must be a list of names, not {value!r}.")
    value = str(value) if isinstance(value, Path) else value
    value = value.item() if hasattr(value, "item") else value
    if type(value) is not kind and (kind, type(value)) != (float, int):
        wanted = {int: "a whole number", float: "a number", str: "text", bool: "true or false"}
        raise InputError(f"{setting.name} must be {wanted[kind]}, not {value!r}.")
    if bounds := setting.metadata.get("range"):
        low, high = (*bounds, math.inf)[:2]
        if not (low <= value <= high and value <= sys.float_info.max):
            span = f"at least {low}" if high == math.inf else f"from {low} to {high}"
            raise InputError(f"{setting.name} must be {span}, not {value}.")
    return kind(value)
