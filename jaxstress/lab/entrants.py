"""The variants that a lab compares, read from what a user wrote."""

import re
from collections.abc import Sequence
from typing import Any, NamedTuple

from jaxstress.caches.builtin import VARIANTS, make_variant, write_fields
from jaxstress.caches.protocol import Variant
from jaxstress.errors import InputError
from jaxstress.registry import local_name

CONTROLS = ("none", "mean")


class Entrant(NamedTuple):
    """A variant in a lab. `cache` is the name of its class, as settings hold it."""

    name: str
    cache: str
    variant: Variant


def read_entrants(asked: Sequence[Any]) -> list[Entrant]:
    """The entrant for each name, class or object, once."""
    entrants: dict[str, Entrant] = {}
    for each in map(_read_entrant, asked):
        if entrants.setdefault(each.name, each) != each:
            raise InputError(f"Two caches are called {each.name}. Rename one of the classes.")
    return list(entrants.values())


def _read_entrant(given: Any) -> Entrant:
    """The entrant for a class, an object, or a name such as `evict(budget=8)`."""
    if isinstance(given, str):
        name, listed = re.fullmatch(r"(?s)(.*?)(?:\(([^()]*)\))?", given.strip()).groups("")  # type: ignore[union-attr]
        given = make_variant(VARIANTS[name], [*filter(str.strip, listed.split(","))])
    elif isinstance(given, type):
        name = VARIANTS.name_of(given)
        given = make_variant(VARIANTS[name], ())
    elif isinstance(given, Variant):
        name = VARIANTS.name_of(type(given))
    else:
        raise InputError(f"{given!r} is no cache. Give a name, or a class or object of Variant.")
    fields = ",".join(write_fields(given))
    return Entrant(local_name(name) + f"({fields})" * bool(fields), name, given)
