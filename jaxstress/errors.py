"""The one error and the one warning that a user's input can cause."""

import difflib
import warnings
from collections.abc import Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager
from importlib import import_module
from typing import Any, TypeVar

from jaxstress import job_log

Choice = TypeVar("Choice")
_MAX_DEPTH = 30


class InputError(ValueError):
    """A fault in a file or a setting. The message names the file, the cause and the remedy."""


class InputWarning(UserWarning):
    """Something odd in the input that the run can go on with."""


def warn(message: str) -> None:
    """Tell the user, and keep the message for the results of the running job."""
    job_log.current().warnings[message] = None
    warnings.warn(message, InputWarning, stacklevel=3)


@contextmanager
def naming(source: object) -> Iterator[None]:
    """Put a file's name before the message of a fault that lacks it."""
    try:
        yield
    except InputError as fault:
        if str(fault).startswith(str(source)):
            raise
        raise InputError(f"{source}: {fault}") from fault


@contextmanager
def refusing(problem: str, remedy: str, *faults: type[Exception]) -> Iterator[None]:
    """Raise those faults, or any if none are named, as an InputError with a cause and a remedy."""
    caught = faults or (Exception,)
    try:
        yield
    except InputError:
        raise
    except caught as fault:
        cause = getattr(fault, "strerror", "") or str(fault).strip()[:200] or type(fault).__name__
        cause = f"it lacks {cause}" if isinstance(fault, KeyError) else cause
        raise InputError(f"{problem} ({cause}). {remedy}") from fault


def parsing(what: str, remedy: str = "Export or copy it again.") -> AbstractContextManager[None]:
    """Refuse a file at whatever its format's library raises: few have errors of their own."""
    return refusing(f"is not a valid {what}", remedy)


def how_to_install(extra: str) -> str:
    """The remedy for a missing optional package. No package index holds jaxstress itself."""
    return f'In your clone of jaxstress, run: pip install ".[{extra}]"'


def import_optional(package: str, extra: str, needs: str) -> Any:
    """The package, or an error that opens with `needs`, names it, and says how to install it."""
    try:
        return import_module(package)
    except ImportError as fault:
        raise InputError(f"{needs} {package}. {how_to_install(extra)}") from fault


def check_bounded(value: Any, depth: int = 0) -> None:
    """Raise RecursionError or ValueError for parsed values too deep or large for a message."""
    if depth > _MAX_DEPTH:
        raise RecursionError
    if isinstance(value, int) and value.bit_length() > 64:
        raise ValueError("a whole number has over 64 bits")
    if isinstance(value, dict | list):
        for each in value.values() if isinstance(value, dict) else value:
            check_bounded(each, depth + 1)


def choose(what: str, name: str, table: Mapping[str, Choice]) -> Choice:
    """`table[name]`, or an error that says what there is to choose from."""
    if name in table:
        return table[name]
    close = difflib.get_close_matches(name, table, n=1)
    hint = f"Did you mean {close[0]}? " if close else ""
    raise InputError(f"There is no {what} {name!r}. {hint}Choose from: {', '.join(table)}.")
