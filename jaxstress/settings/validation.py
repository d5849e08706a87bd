"""Types and ranges of values from outside, checked by pydantic and refused in our own words."""

import reprlib
from functools import cache
from typing import Annotated, Any

from jaxstress.errors import InputError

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
