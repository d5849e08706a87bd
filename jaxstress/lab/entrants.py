"""The variants that a lab compares: from what a user wrote, and again at an equal size of state."""

import re
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import jax

from jaxstress.caches.builtin import VARIANTS
from jaxstress.caches.options import SIZES, with_options, written
from jaxstress.caches.protocol import Variant
from jaxstress.caches.score import Score
from jaxstress.errors import InputError
from jaxstress.nn.cost import bytes_of
from jaxstress.registry import local_name

CONTROLS = ("none", "mean")
MAX_CONTEXT = 200


class Entrant(NamedTuple):
    """A variant in a lab. `cache` is the name of its class, as settings hold it."""

    name: str
    cache: str
    variant: Variant


def entrants_of(asked: Sequence[Any]) -> list[Entrant]:
    """The controls, and then each name, class or object. Without any, all that are built in."""
    entrants: dict[str, Entrant] = {}
    for each in map(_read_entrant, [*CONTROLS, *(asked or VARIANTS)]):
        if entrants.setdefault(each.name, each) != each:
            raise InputError(f"Two caches are called {each.name}. Rename one of the classes.")
    return list(entrants.values())


def _read_entrant(given: Any) -> Entrant:
    """The entrant for a class, an object, or a name such as `evict(budget=8)`."""
    if isinstance(given, str):
        name, listed = re.fullmatch(r"(?s)(.*?)(?:\(([^()]*)\))?", given.strip()).groups("")  # type: ignore[union-attr]
        given = with_options(VARIANTS[name], [*filter(str.strip, listed.split(","))])
    elif isinstance(given, type):
        name = VARIANTS.name_of(given)
        given = with_options(VARIANTS[name], ())
    elif isinstance(given, Variant):
        name = VARIANTS.name_of(type(given))
    else:
        raise InputError(f"{given!r} is no cache. Give a name, or a class or object of Variant.")
    fields = ",".join(written(given))
    return Entrant(local_name(name) + f"({fields})" * bool(fields), name, given)


def at_equal_state(variant: Variant) -> Variant:
    """The variant with the largest state that is no larger than that of `Score`, or its smallest.

    Its context changes. If that changes no state, its heads do.
    """
    budget = _state_bytes(Score(**{name: getattr(Variant, name) for name in SIZES}))
    contexts = (replace(variant, context=each) for each in range(2, MAX_CONTEXT + 1))
    divisors = (each for each in range(variant.embed, 0, -1) if variant.embed % each == 0)
    for others in (contexts, (replace(variant, heads=each) for each in divisors)):
        best = first = next(others)
        for other in others:
            if not _state_bytes(best) < _state_bytes(other) <= budget:
                break
            best = other
        if best is not first or _state_bytes(other) > _state_bytes(first):
            return best
    return variant


def _state_bytes(variant: Variant) -> int:
    return bytes_of(jax.eval_shape(variant.init))
