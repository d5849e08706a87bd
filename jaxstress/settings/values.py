"""One setting's value: its type, its range, and the name of a user's own class."""

from collections.abc import Mapping
from dataclasses import Field, field
from datetime import date, time
from pathlib import Path
from typing import Any

from jaxstress.caches.builtin import VARIANTS
from jaxstress.errors import InputError
from jaxstress.evaluation.schemes import SCHEMES
from jaxstress.features.sets import FEATURE_SETS
from jaxstress.models import MODELS
from jaxstress.nn.bcsa.predictors import PREDICTORS
from jaxstress.registry import Registry
from jaxstress.settings.validation import validate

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
    if setting.default == ():
        return _split_terms(setting, value)
    value = str(value) if isinstance(value, Path) else value
    value = value.item() if getattr(value, "ndim", None) == 0 else value
    limits = dict(zip(("ge", "le"), setting.metadata.get("range", ()), strict=False))
    return validate(setting.type, value, setting.name, **limits)


def _split_terms(setting: Field, value: Any) -> tuple[str, ...]:
    """A list's terms, from text with commas, from several such texts, or from a mapping."""
    form, terms = setting.metadata.get("pairs"), [value] if isinstance(value, str) else value
    if form and isinstance(value, Mapping):
        terms = [f"{name}={meaning}" for name, meaning in value.items()]
    terms = validate(list[str], [*terms] if isinstance(terms, tuple) else terms, setting.name)
    parts = tuple(part.strip() for term in terms for part in term.split(",") if part.strip())
    if form and (lone := [part for part in parts if "=" not in part]):
        raise InputError(f"{setting.name} must be {form}, not {lone[0]!r}.")
    return parts
