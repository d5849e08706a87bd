"""The log of the running job: its warnings, and the files that no output of it may replace.

A command or a public function opens a ledger. Readers and `errors.warn` write to it from wherever
they are, so that no argument has to be passed down to them.
"""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field, replace
from pathlib import Path


@dataclass(frozen=True)
class Ledger:
    """A job's `warnings` and `inputs`. The `named` inputs were given, and not found in a folder."""

    warnings: dict[str, None] = field(default_factory=dict)  # in order, each once
    inputs: set[Path] = field(default_factory=set)
    named: set[Path] = field(default_factory=set)


_OPEN: ContextVar[Ledger | None] = ContextVar("ledger", default=None)


@contextmanager
def keeping() -> Iterator[Ledger]:
    """Open a ledger. One within another shares its inputs, and has warnings of its own."""
    outer = current()
    token = _OPEN.set(ledger := replace(outer, warnings={}))
    try:
        yield ledger
    finally:
        _OPEN.reset(token)
        outer.warnings.update(ledger.warnings)


def current() -> Ledger:
    """The open ledger. Outside any job, one that nobody reads."""
    return _OPEN.get() or Ledger()


def file_id(path: str | Path) -> Path | None:
    """The one path of a file, through any link, or None if there is no such file."""
    return Path(path).resolve() if os.path.exists(path) else None  # noqa: PTH110


def note_input(path: str | Path, *, named: bool = True) -> None:
    """Record that the job reads this file or folder."""
    if found := file_id(path):
        current().inputs.update([found, Path(path).absolute()])
        if named:
            current().named.add(found)
