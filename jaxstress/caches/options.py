"""A variant's own fields, such as a decay or a budget, as the text that settings hold."""

from collections.abc import Sequence
from dataclasses import MISSING, Field, fields
from typing import Any

from jaxstress.errors import InputError

# These have settings of their own.
SIZES = ("embed", "heads", "context")
_FLAGS = {"true": True, "false": False}


def with_options(kind: Any, options: Sequence[str], *sizes: int) -> Any:
    """A variant of that class, with options written as NAME=VALUE.

    Unless the `SIZES` are given, the options may set those too.
    """
    taken, values = SIZES[: len(sizes)], {}
    own = {each.name: each for each in fields(kind) if each.name not in taken and each.init}
    for name, _, text in (map(str.strip, each.partition("=")) for each in options):
        if (name := name.replace("-", "_")) not in own:
            known = f"It has {', '.join(own)}." if own else "It has none."
            raise InputError(f"The cache {kind.__name__} has no option {name!r}. {known}")
        values[name] = _parse(own[name], text)
    try:
        return kind(*sizes, **values)
    except TypeError as error:
        raise InputError(f"Cannot make the cache {kind.__name__}: {error}.") from error


def written(variant: Any) -> tuple[str, ...]:
    """The fields in which a variant differs from its class's defaults, as NAME=VALUE."""
    try:
        usual = vars(type(variant)())
    except TypeError:  # a field has no default
        usual = {each.name: each.default for each in fields(variant)}
    own = {each.name: getattr(variant, each.name) for each in fields(variant) if each.init}
    return tuple(f"{name}={value}" for name, value in own.items() if value != usual.get(name))


def options_of(variant: Any) -> tuple[str, ...]:
    """The options that make this variant again. Its `SIZES` must be its class's."""
    options = tuple(each for each in written(variant) if each.partition("=")[0] not in SIZES)
    if with_options(type(variant), options) != variant:
        raise InputError(
            f"Settings cannot hold {variant}. Give {', '.join(SIZES)} as settings of their own, "
            "and keep a cache's other fields to numbers, true or false, and words."
        )
    return options


def _parse(field: Field, text: str) -> Any:
    """An option's value, in the type of the field's default, or else in the first that fits."""
    known = field.default is not MISSING and field.default is not None
    readers = {
        bool: lambda: _FLAGS[text.lower()],
        int: lambda: int(text),
        float: lambda: float(text),
    }
    for kind, read in {**readers, str: lambda: text}.items():
        if not known or type(field.default) is kind:
            try:
                return read()
            except (KeyError, ValueError):
                continue
    raise InputError(
        f"The cache's option {field.name} cannot be {text!r}. Its default is {field.default!r}."
    )
