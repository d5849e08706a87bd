"""Files that appear whole or not at all, and checks that they can be written."""

import errno
import os
import secrets
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from jaxstress.errors import InputError

MAX_NAME_BYTES = 255
# What shares of VirtualBox and SMB, and some FUSE file systems, answer to `fsync`.
_CANNOT_SYNC = (errno.EINVAL, errno.ENOTSUP, errno.ENOSYS, errno.EBADF, errno.EACCES)
# Here a name such as /dev/stdout stands for a file that is open, which a rename would not reach.
_OPEN_FILES = (Path("/dev"), Path("/dev/fd"), Path("/proc/self/fd"))


def write_whole(path: Path, content: bytes) -> None:
    """Put the content in the place of `path`, and wait until the disk has it.

    A link, a pipe or a device is written through. For a place that a user named, see
    `outputs.write_output`.
    """
    with writing(path):
        if is_stream(path):
            with path.open("ab") as stream:
                stream.write(content)
        else:
            _replace(real(path), content)


def _replace(path: Path, content: bytes) -> None:
    """Write beside the file, and rename. `boltons.atomic_save` fails where `chmod` is refused."""
    # `partial_of` matches this name. Its start is cut so that it is never too long.
    partial = path.parent / f".{path.name[:50]}.{secrets.token_hex(4)}.partial"
    path.parent.mkdir(parents=True, exist_ok=True)
    try:
        with partial.open("xb") as file:
            with suppress(OSError):  # a private file stays private
                shutil.copymode(path, partial)
            file.write(content)
            file.flush()
            _fsync(file.fileno())
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)
    sync(path.parent)


def partial_of(name: str) -> str:
    """A pattern for what a killed process may leave of the files that match the pattern `name`."""
    return rf"\.({name})\.[0-9a-f]{{8}}\.partial"


def is_stream(path: Path) -> bool:
    """Whether `path` is a pipe, a device or an open file, and so cannot be replaced."""
    special = path.absolute().parent in _OPEN_FILES or not path.is_file()
    return path.exists() and special and not path.is_dir()


def real(path: Path) -> Path:
    """Where links lead, even if nothing is there yet."""
    return Path(os.path.realpath(path))


@contextmanager
def writing(path: Path) -> Iterator[None]:
    """Turn the system's refusal to write into a message for the user."""
    try:
        yield
    except OSError as error:
        raise InputError(
            f"{path} cannot be written: {error.strerror or error}. Choose another place, or make "
            "room there."
        ) from None


def check_writable(folder: Path) -> None:
    """Fail if no file could be made in the folder, and leave nothing behind."""
    with writing(folder):
        check_name(folder)
        nearest = next(each for each in (real(folder), *real(folder).parents) if each.exists())
        tempfile.TemporaryFile(dir=nearest).close()


def check_name(path: Path) -> None:
    """Raise the system's error for a name that no file can have."""
    if "\0" in str(path):
        raise OSError("its name holds a null character")
    if any(len(os.fsencode(part)) > MAX_NAME_BYTES for part in path.parts):
        raise OSError(os.strerror(errno.ENAMETOOLONG))
    with suppress(FileNotFoundError):
        path.stat()  # raises for a loop of links


@contextmanager
def lock_folder(folder: Path, *, shared: bool = False) -> Iterator[None]:
    """Wait for a turn to write to a folder, made if need be, or for a `shared` turn to read it.

    The system frees the lock of a killed process.
    """
    if not shared:
        real(folder).mkdir(parents=True, exist_ok=True)
    with ExitStack() as stack:
        # Windows and some network file systems have no such locks.
        with suppress(ImportError, OSError):
            import fcntl

            stack.callback(os.close, descriptor := os.open(folder, os.O_RDONLY))
            fcntl.flock(descriptor, fcntl.LOCK_SH if shared else fcntl.LOCK_EX)
        yield


def sync(path: Path) -> None:
    """Wait until the disk has a file, or a folder's list of files."""
    with suppress(PermissionError):  # Windows opens no folder, nor Unix one that is write-only
        descriptor = os.open(path, os.O_RDONLY)
        try:
            _fsync(descriptor)
        finally:
            os.close(descriptor)


def _fsync(descriptor: int) -> None:
    try:
        os.fsync(descriptor)
    except OSError as error:
        if error.errno not in _CANNOT_SYNC:
            raise
