"""One value from outside: its type and its range, checked by pydantic and refused in our own words.

A setting's value may also name a user's own class.
"""

import reprlib
from collections.abc import Mapping
from dataclasses import Field, field
from datetime import date, time
from functools import cache
from pathlib import Path
from typing import Annotated, Any

from jaxstress.caches.builtin import VARIANTS
from jaxstress.errors import InputError
from jaxstress.evaluation.splits import SCHEMES
from jaxstress.features.sets import FEATURE_SETS
from jaxstress.models import MODELS
from jaxstress.nn.bcsa import PREDICTORS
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
# The models that were given to `start_from` as objects, by the names that settings hold.
HELD_PREFIX = "model:"
HELD_MODELS: dict[str, Any] = {}

# What a value must be, by the type of pydantic's error. Other errors keep pydantic's words.
_WANTED = {
    "int_type": "a whole number",
    "float_type": "a number",
    "finite_number": "a finite number",
    "string_type": "text",
    "bool_type": "true or false",
    "list_type": "a list",
    "dict_type": "a table",
    "greater_than_equal": "at least {ge:,.12g}",
    "less_than_equal": "at most {le:,.12g}",
    "too_short": "a list of {min_length} or more values",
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
    usual = setting.metadata.get("usual", setting.default)
    return MODELS["bcsa"].defaults.get(setting.name, usual)


def normalise(setting: Field, value: Any) -> Any:
    """The value in its setting's own type, so that equal settings compare and print alike."""
    value = name_thing(setting.name, value)
    if setting.default == ():
        return _split_terms(setting, value)
    value = str(value) if isinstance(value, Path) else value
    value = value.item() if getattr(value, "ndim", None) == 0 else value
    limits = dict(zip(("ge", "le"), setting.metadata.get("range", ()), strict=False))
    return validate(setting.type, value, setting.name, **limits)


def name_thing(setting: str, value: Any) -> Any:
    """The text that a setting holds for a class, an object or a `Model`. Any other value stays."""
    if isinstance(value, str | Path | int | float | list | tuple | dict | date | time | None):
        return value
    if setting == "start_from" and hasattr(value, "variables"):
        HELD_MODELS[name := HELD_PREFIX + value.digest()[:16]] = value
        return name
    return REGISTRIES[setting].name_of(value) if setting in REGISTRIES else value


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


def validate(kind: Any, value: Any, name: str, *, strict: bool = True, **limits: Any) -> Any:
    """The value as that type, or an `InputError` that names its first wrong part, from `name` on.

    Numbers must be finite. Unless `strict`, a list can become a tuple, and a dict a dataclass
    within it. `limits` are those of `pydantic.Field`, such as `ge`.
    """
    from pydantic import ValidationError

    try:
        return _adapter(kind, **limits).validate_python(value, strict=strict)
    except ValidationError as error:
        fault = error.errors()[0]
    place = name + "".join(f"[{at}]" if isinstance(at, int) else f".{at}" for at in fault["loc"])
    if wanted := _WANTED.get(fault["type"], "").format(**fault.get("ctx", {})):
        raise InputError(f"{place} must be {wanted}, not {reprlib.repr(fault['input'])}.")
    raise InputError(f"{place}: {fault['msg']}.")


@cache
def _adapter(kind: Any, **limits: Any) -> Any:
    """The validator of a type. pydantic is imported late, so that `--help` does without it."""
    from pydantic import ConfigDict, Field, TypeAdapter

    return TypeAdapter(Annotated[kind, Field(**limits)], config=ConfigDict(allow_inf_nan=False))
