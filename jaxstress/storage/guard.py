"""Files and folders that a user named for output: checking them before the work, and writing them.

A job calls `check_files` or `out_folder` first, so that it fails early. `output_folder` has the
rule of who owns a file.
"""

import errno
import io
import os
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from importlib.util import find_spec
from pathlib import Path
from typing import BinaryIO

from jaxstress.errors import InputError
from jaxstress.storage.atomic import is_stream, real, write_whole, writing
from jaxstress.storage.output_folder import is_in_the_way, own_files, write_files

MAX_NAME_BYTES = 255


@contextmanager
def output(path: Path) -> Iterator[BinaryIO]:
    """A file that is written to `path` when the block ends, as an output of its own."""
    yield (content := io.BytesIO())
    with writing(path):
        if is_stream(path):
            write_whole(path, content.getvalue())
        else:
            target = real(path)
            write_files(target.parent, {target.name: content.getvalue()}, target.name)


def check_files(*paths: Path | None, owner: str = "") -> None:
    """Fail now if one of these files cannot be written, or is not its output's to replace.

    None is an unused option. Each file is an output of its own, unless all have one `owner`.
    """
    taken = set()
    for path in filter(None, paths):
        with writing(path):
            _check_name(path)
            if is_stream(path):
                continue
            if path.is_dir():
                raise InputError(f"{path} is a folder. Give the name of a file to write.")
            target = path if owner else real(path)
            if is_in_the_way(path, target.name in own_files(target.parent, owner or target.name)):
                raise InputError(
                    f"{path} is not an unchanged file that this output wrote, and would be lost. "
                    "Move or remove it, or choose another place."
                )
        check_writable(real(path).parent)
        if path.suffix.lower() == ".parquet" and not find_spec("pyarrow"):
            raise InputError(f"{path}: Parquet needs pyarrow. Run `pip install pyarrow`.")
        if real(path) in taken:
            raise InputError(f"{path} is named twice, and would be lost. Choose another name.")
        taken.add(real(path))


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
