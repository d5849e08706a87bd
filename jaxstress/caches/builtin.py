"""Cache variants as the text that settings hold: their names, and options such as a decay."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import MISSING, Field, fields
from typing import TYPE_CHECKING, Any

from jaxstress.errors import InputError
from jaxstress.registry import Registry

if TYPE_CHECKING:
    from jaxstress.caches.protocol import Variant

VARIANTS: "Registry[type[Variant]]" = Registry(
    "cache",
    "caches.protocol:Variant",
    {
        "score": "caches.score:Score",
        "kv": "caches.kv:KV",
        "recompute": "caches.bidirectional:Recompute",
        "anchor": "caches.anchor:Anchor",
        "linear": "caches.linear:Linear",
        "int8": "caches.int8:Int8",
        "delta": "caches.linear:Delta",
        "evict": "caches.evict:Evict",
        "prefix": "caches.prefix:Prefix",
        "scales": "caches.scales:TimeScales",
        "none": "caches.controls:NoMemory",
        "mean": "caches.controls:MovingMean",
    },
)

# These have settings of their own.
SIZES = ("embed", "heads", "context")
_FLAGS = {"true": True, "false": False}
_READERS: dict[type, Any] = {bool: lambda t: _FLAGS[t.lower()], int: int, float: float, str: str}


def make_variant(kind: Any, options: Sequence[str], *sizes: int) -> Any:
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


def write_fields(variant: Any, omit: Sequence[str] = ()) -> tuple[str, ...]:
    """The fields in which a variant differs from its class's defaults, as NAME=VALUE."""
    try:
        usual = vars(type(variant)())
    except TypeError:  # a field has no default
        usual = {each.name: each.default for each in fields(variant)}
    names = [each.name for each in fields(variant) if each.init and each.name not in omit]
    own = {name: getattr(variant, name) for name in names}
    return tuple(f"{name}={value}" for name, value in own.items() if value != usual.get(name))


def write_options(variant: Any) -> tuple[str, ...]:
    """The options that make this variant again. Its `SIZES` must be its class's."""
    options = write_fields(variant, omit=SIZES)
    if make_variant(type(variant), options) != variant:
        raise InputError(
            f"Settings cannot hold {variant}. Give {', '.join(SIZES)} as settings of their own, "
            "and keep a cache's other fields to numbers, true or false, and words."
        )
    return options


def _parse(field: Field, text: str) -> Any:
    """An option's value, in the type of the field's default, or else in the first that fits."""
    known = field.default is not MISSING and field.default is not None
    for kind, read in _READERS.items():
        if not known or type(field.default) is kind:
            with suppress(KeyError, ValueError):
                return read(text)
    raise InputError(
        f"The cache's option {field.name} cannot be {text!r}. Its default is {field.default!r}."
    )
