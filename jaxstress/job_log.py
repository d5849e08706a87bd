"""The log of the running job: its warnings, and the files that no output of it may replace.

A command or a public function opens a log. Readers and `errors.warn` write to it from wherever
they are, so that no argument has to be passed down to them.
"""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field, replace
from pathlib import Path


@dataclass(frozen=True)
class JobLog:
    """A job's `warnings` and `inputs`. The `named` inputs were given, and not found in a folder.

    `stamps` tell how each input was before it was first read.
    """

    warnings: dict[str, None] = field(default_factory=dict)  # in order, each once
    inputs: set[Path] = field(default_factory=set)
    named: set[Path] = field(default_factory=set)
    stamps: dict[Path, tuple[int, ...]] = field(default_factory=dict)


_OPEN: ContextVar[JobLog | None] = ContextVar("log", default=None)


@contextmanager
def open_log(*, joins: bool = True) -> Iterator[JobLog]:
    """Open a log. One within another shares its inputs. If it `joins`, so do its warnings."""
    outer = current()
    token = _OPEN.set(log := replace(outer, warnings={}))
    try:
        yield log
    finally:
        _OPEN.reset(token)
        outer.warnings.update(log.warnings if joins else {})


def current() -> JobLog:
    """The open log. Outside any job, one that nobody reads."""
    return _OPEN.get() or JobLog()


def file_id(path: str | Path) -> Path | None:
    """The one path of a file, through any link, or None if there is no such file."""
    return Path(path).resolve() if os.path.exists(path) else None  # noqa: PTH110


def read_stamp(path: Path) -> tuple[int, ...]:
    """Numbers that change with a file's content, or with the names in a folder."""
    try:
        status = path.stat()
    except OSError:
        return ()
    return status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns


def note_input(path: str | Path, *, named: bool = True) -> None:
    """Record that the job reads this file or folder."""
    if found := file_id(path):
        current().inputs.update([found, given := Path(path).absolute()])
        current().stamps.setdefault(given, read_stamp(given))
        if named:
            current().named.add(found)
