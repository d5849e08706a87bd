"""The bytes inside a gzip, unpacked as they are read and never past a limit."""

import gzip
import io
import zlib
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from pathlib import Path
from typing import IO, Any

from jaxstress.errors import InputError

_MAGIC = b"\x1f\x8b"
_BYTES_PER_READ = 2**20


@contextmanager
def _open_gzip(
    packed: AbstractContextManager[IO[bytes]], path: Path, limit_bytes: int
) -> Iterator[IO[bytes]]:
    """The content of a `.gz` file, also of one that a browser has unpacked but not renamed."""
    with packed as stream:
        is_packed = stream.read(len(_MAGIC)) == _MAGIC
        stream.seek(0)
        source = gzip.GzipFile(fileobj=stream) if is_packed else stream
        yield io.BufferedReader(_Counted(source, path, limit_bytes))


class _Counted(io.RawIOBase):
    """Counts what it hands out, since the size that a gzip states covers only its last part."""

    def __init__(self, source: gzip.GzipFile | IO[bytes], path: Path, limit_bytes: int) -> None:
        self._source, self._path, self._limit_bytes = source, path, limit_bytes

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        try:
            piece = self._source.read(min(len(buffer), _BYTES_PER_READ))
        except (gzip.BadGzipFile, EOFError, zlib.error) as fault:
            raise InputError(
                f"{self._path}: the gzip is damaged or cut short ({fault}). Copy it again."
            ) from fault
        if self._source.tell() > self._limit_bytes:
            raise InputError(
                f"{self._path}: unpacks to over the limit of {self._limit_bytes / 1e6:,.0f} MB. "
                "If it is a real recording, unpack it or split it."
            )
        buffer[: len(piece)] = piece
        return len(piece)
