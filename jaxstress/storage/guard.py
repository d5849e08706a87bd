"""The one guard of outputs: nothing that a job reads, and no saved model, is ever replaced.

It knows the job's inputs from the ledger. A job calls `check_files` or `out_folder` before its
work, so that it fails early, and every write to a place that a user named goes through `output`.
"""

import errno
import os
import tempfile
from contextlib import AbstractContextManager, suppress
from importlib.util import find_spec
from pathlib import Path
from typing import BinaryIO

from jaxstress import ledger
from jaxstress.errors import InputError
from jaxstress.storage.atomic import is_stream, real, replacing, writing
from jaxstress.storage.manifest import is_part_of_model

MAX_NAME_BYTES = 255
# The first columns of the tables that commands write, which a second call may write again.
_OWN_TABLES = (
    "subject,recording,start_s,label,",
    "subject,recording,start_s,end_s,duration_s,",
    "subject,recording,sensor,event,",
    "metric,run,reference,",
)
# Only the page of that command has it, since a run's page belongs to its folder.
_PAGE_MARK = "<meta name=generator content=jaxstress report>"
_FIGURES = (".png", ".svg", ".pdf")


def output(path: Path) -> AbstractContextManager[BinaryIO]:
    """`replacing`, unless that would lose an input or a model."""
    with writing(path):
        _refuse_loss(path)
    return replacing(path)


def check_files(*paths: Path | None) -> None:
    """Fail now if one of these files could not be written later. None is an unused option."""
    taken = set()
    for path in filter(None, paths):
        with writing(path):
            _check_name(path)
            if is_stream(path):
                continue
            if path.is_dir():
                raise InputError(f"{path} is a folder. Give the name of a file to write.")
            _refuse_loss(path)
        check_writable(real(path).parent)
        if path.suffix.lower() == ".parquet" and not find_spec("pyarrow"):
            raise InputError(f"{path}: Parquet needs pyarrow. Run `pip install pyarrow`.")
        if real(path) in taken:
            raise InputError(f"{path} is named twice, and would be lost. Choose another name.")
        taken.add(real(path))


def check_beside(named: Path, *paths: Path) -> None:
    """`check_files` for a file that a user named, and for the tables that go beside it.

    The user did not name those, so they replace only what a command wrote.
    """
    check_files(named, *paths)
    for path in paths:
        with writing(path):
            is_foreign = path.is_file() and not _is_own(path)
        if is_foreign:
            raise InputError(
                f"{path} is not a table of jaxstress, and would be lost. Move it, or put "
                f"{named.name} in another folder."
            )


def out_folder(out: str | Path | None) -> Path | None:
    """The folder that a user named for results, if it can be written."""
    if out is None:
        return None
    folder = at_home(out)
    check_writable(folder)
    return folder


def at_home(path: str | Path) -> Path:
    """The path with `~` filled in. Unlike `Path.expanduser`, it leaves an unknown `~name` be."""
    return Path(os.path.expanduser(path))  # noqa: PTH111


def check_writable(folder: Path) -> None:
    """Fail if no file could be made in the folder, and leave nothing behind."""
    with writing(folder):
        _check_name(folder)
        nearest = next(each for each in (real(folder), *real(folder).parents) if each.exists())
        tempfile.TemporaryFile(dir=nearest).close()


def _check_name(path: Path) -> None:
    if "\0" in str(path):
        raise OSError("its name holds a null character")
    if any(len(os.fsencode(part)) > MAX_NAME_BYTES for part in path.parts):
        raise OSError(os.strerror(errno.ENAMETOOLONG))
    with suppress(FileNotFoundError):
        path.stat()  # raises for a loop of links


def _refuse_loss(path: Path) -> None:
    if is_stream(path) or not path.is_file():
        return
    inputs, found = ledger.current(), ledger.file_id(path)
    folders = {ledger.file_id(each) for each in (*path.absolute().parents, *real(path).parents)}
    if is_part_of_model(real(path)):
        cause = "belongs to a saved model"
    elif found in inputs.named:
        cause = "is an input"
    # A study's files are read one by one, and a choice of sensors leaves some of them unread.
    elif (found in inputs.opened or folders & inputs.named) and not _is_own(path):
        cause = "is among the input files"
    else:
        return
    raise InputError(f"{path} {cause}, and would be lost. Choose another name.")


def _is_own(path: Path) -> bool:
    """Whether the file is empty, a figure, or a table or page that a command wrote."""
    with path.open("rb") as file:
        header = file.read(200).replace(b'"', b"").decode("latin-1")
    if header.startswith("PAR1"):
        with suppress(ImportError, ValueError):
            from pyarrow.parquet import read_schema

            header = ",".join(read_schema(path).names)
    is_page = header.lstrip().startswith("<!doctype html>") and _PAGE_MARK in header
    return (
        not header
        or header.startswith(_OWN_TABLES)
        or is_page
        or real(path).suffix.lower() in _FIGURES
    )
