"""Folders, zips and gzips as one read-only tree, so that no reader needs to tell them apart.

File names may be in any case, the data may lie one folder down, and zips may hold zips. Hidden
files and `__MACOSX` are skipped. A name that is not UTF-8 is read as Latin-1. Any file but a WFDB
record may be gzipped.

Larger inputs than these are refused before they are parsed:

- A zip may have 8 GB packed, 64 GB unpacked and 100,000 files. One inside another may have 500 MB
  packed.
- Beyond 64 MB, a file in a zip, a gzip or a workbook may unpack to 200 times its packed size.
- A binary file may have 1 GB.
"""

import gzip
import io
import lzma
import os
import re
import stat
import zipfile
import zlib
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any

from jaxstress.errors import InputError, refusing
from jaxstress.job_log import note_input

MEGABYTE = 1_000_000
# WESAD as published is the largest input: under 3 GB packed and 20 GB unpacked.
MAX_ZIP_PACKED_BYTES = 8_000 * MEGABYTE
MAX_ZIP_UNPACKED_BYTES = 64_000 * MEGABYTE
MAX_ZIP_MEMBERS = 100_000
MAX_INNER_ZIP_BYTES = 500 * MEGABYTE
MAX_BINARY_BYTES = 1_000 * MEGABYTE
WORKBOOK_SUFFIXES = (".xlsx", ".xlsm")
# Recorded signals shrink 3 to 20 times in a zip. A large file that shrinks this much is one value
# over and over, and would fill the memory before any other limit could refuse it.
MAX_PACKING_RATIO = 200
ANY_RATIO_BYTES = 64 * MEGABYTE

_Stream = AbstractContextManager[IO[bytes]]
_UNPACKING_FAULTS = (zlib.error, lzma.LZMAError, EOFError, OSError)
# zipfile raises RuntimeError for a password or a compression method that it lacks.
_ZIP_FAULTS = (*_UNPACKING_FAULTS, zipfile.BadZipFile, RuntimeError, ValueError, OverflowError)
_GZIP_MAGIC = b"\x1f\x8b"
_ESCAPES_TO_LATIN_1 = {0xDC00 + byte: byte for byte in range(128, 256)}
_BYTES_PER_READ = 2**20


def order_naturally(name: str) -> list[str | int]:
    """A sort key under which S2 comes before S10."""
    pieces = re.split(r"(\d{1,18})", name.lower())
    return [int(piece) if index % 2 else piece for index, piece in enumerate(pieces)]


def decode_name(name: str) -> str:
    """A file's name as text that can be printed and saved, also if it is in Latin-1."""
    as_utf8 = name.encode(errors="surrogateescape").decode(errors="surrogateescape")
    return as_utf8.translate(_ESCAPES_TO_LATIN_1)


def bound_unpacked_bytes(packed_bytes: int) -> int:
    """The most bytes that a packed file of that size may unpack to."""
    return max(ANY_RATIO_BYTES, MAX_PACKING_RATIO * packed_bytes)


class Entry(ABC):
    """A file or a folder, on disk or in a zip. A zip counts as a folder.

    An entry holds no open handle, so several threads may read it at once.
    """

    path: Path
    """For messages: it runs through zips and gzips as if they were folders."""
    _starts_as_zip = False  # Some downloads lose their suffix.

    @property
    @abstractmethod
    def size_bytes(self) -> int: ...

    @property
    @abstractmethod
    def _is_directory(self) -> bool: ...

    def _list_directory(self) -> list["Entry"]:
        return []

    @abstractmethod
    def _open_stream(self) -> _Stream: ...

    def _open_seekable(self) -> _Stream:
        # Each backward seek in a packed file would unpack it again from its start.
        return io.BytesIO(self.read_bytes(MAX_INNER_ZIP_BYTES))

    @property
    def name(self) -> str:
        """The last part of the path, without `.zip`."""
        return re.sub(r"(?i)\.zip$", "", self.path.name)

    @property
    def stem(self) -> str:
        """A folder's name, or a file's without its suffix."""
        return self.name if self.is_folder else self.path.stem

    @property
    def is_folder(self) -> bool:
        return self._starts_as_zip or self._is_directory or self.path.suffix.lower() == ".zip"

    def children(self) -> list["Entry"]:
        """What a folder holds, in natural order, without hidden files. A file holds nothing."""
        if not self.is_folder:
            return []
        entries = self._list_directory() if self._is_directory else self._list_zip()
        visible = [entry for entry in entries if not entry.name.startswith((".", "__MACOSX"))]
        names = {entry.path.name for entry in visible}
        # A gzip beside its unpacked copy stays packed, so that no name is there twice.
        visible = [each if each.path.stem in names else _unwrap_gzip(each) for each in visible]
        return sorted(visible, key=lambda entry: order_naturally(entry.name))

    def child(self, name: str) -> "Entry | None":
        """What a folder holds under that lower-case name, written in any case."""
        return next((child for child in self.children() if child.name.lower() == name), None)

    def find_files(self, *suffixes: str) -> list["Entry"]:
        """This file or this folder's files, if their names end so in any case."""
        files = [each for each in (self, *self.children()) if not each.is_folder]
        return [file for file in files if file.name.lower().endswith(suffixes)]

    def unwrap(self) -> "Entry":
        """The only folder inside this one, as unpacking tends to leave it, or else this one."""
        folders = [child for child in self.children() if child.is_folder]
        return folders[0] if len(folders) == 1 else self

    def open(self, limit_bytes: int) -> _Stream:
        """The bytes of a file, refused unread if there are more than `limit_bytes`."""
        if self._is_directory:
            raise InputError(f"{self.path}: is a folder where a file is expected. Rename it.")
        _check_size(self.path, self.size_bytes, limit_bytes)
        return self._open_stream()

    def read_bytes(self, limit_bytes: int = MAX_BINARY_BYTES) -> bytes:
        with self.open(limit_bytes) as stream:
            return stream.read(self.size_bytes)

    @contextmanager
    def _open_zip(self) -> Iterator[zipfile.ZipFile]:
        problem = f"{self.path}: the zip is damaged, cut short or locked"
        remedy = "Download or copy it again, or unpack it and give the folder."
        with self._open_seekable() as stream, refusing(problem, remedy, *_ZIP_FAULTS):
            yield zipfile.ZipFile(stream)

    def _list_zip(self) -> list["Entry"]:
        with self._open_zip() as archive:
            members = [each for each in archive.infolist() if not each.filename.endswith("/")]
        if len(members) > MAX_ZIP_MEMBERS:
            raise InputError(
                f"{self.path}: holds {len(members):,} files, over the limit of "
                f"{MAX_ZIP_MEMBERS:,}. Unpack it and give the folder."
            )
        # zipfile never yields more than a member's declared size, so the sum is a true bound.
        unpacked_bytes = sum(member.file_size for member in members)
        _check_size(self.path, unpacked_bytes, MAX_ZIP_UNPACKED_BYTES, " unpacked")
        return _group_members(self, self, members, depth=0)


@dataclass(frozen=True)
class _OnDisk(Entry):
    path: Path
    _starts_as_zip: bool = False

    @property
    def size_bytes(self) -> int:
        return self._stat().st_size

    @property
    def _is_directory(self) -> bool:
        with self._reporting_faults():
            return self.path.is_dir()

    def _list_directory(self) -> list[Entry]:
        note_input(self.path, named=False)
        with self._reporting_faults():
            return [_OnDisk(path) for path in self.path.iterdir()]

    @contextmanager
    def _open_stream(self) -> Iterator[IO[bytes]]:
        note_input(self.path, named=False)
        # Opening a pipe would wait for ever.
        if not stat.S_ISREG(self._stat().st_mode):
            raise InputError(f"{self.path}: is a pipe or a device. Save it to a file first.")
        with self._reporting_faults(), self.path.open("rb") as stream:
            yield stream

    def _open_seekable(self) -> _Stream:
        return self.open(MAX_ZIP_PACKED_BYTES)

    def _stat(self) -> os.stat_result:
        with self._reporting_faults():
            try:
                return self.path.stat()
            except (FileNotFoundError, ValueError):  # No file has a NUL in its name.
                raise InputError(f"{self.path}: no such file or folder. Check the path.") from None

    def _reporting_faults(self) -> AbstractContextManager[None]:
        remedy = "Check the path and its permissions."
        return refusing(f"{self.path}: cannot be read", remedy, OSError)


@dataclass(frozen=True)
class _InZip(Entry):
    path: Path
    archive: Entry
    parent: Entry
    members: Sequence[zipfile.ZipInfo]
    depth: int

    @property
    def size_bytes(self) -> int:
        return self.members[0].file_size

    @property
    def _is_directory(self) -> bool:
        return len(_split_name(self.members[0])) > self.depth

    def _list_directory(self) -> list[Entry]:
        return _group_members(self.archive, self, self.members, self.depth)

    @contextmanager
    def _open_stream(self) -> Iterator[IO[bytes]]:
        if len(self.members) > 1:
            raise InputError(f"{self.path}: is in the zip more than once. Pack it again.")
        self._check_packing()
        with self.archive._open_zip() as archive, archive.open(self.members[0]) as stream:
            yield stream

    def _check_packing(self) -> None:
        packed_bytes = self.members[0].compress_size
        if self.size_bytes > bound_unpacked_bytes(packed_bytes):
            raise InputError(
                f"{self.path}: unpacks from {packed_bytes / MEGABYTE:,.1f} MB to "
                f"{self.size_bytes / MEGABYTE:,.0f} MB, over the limit of {MAX_PACKING_RATIO} "
                "times. If it is a real recording, unpack the zip and give the folder."
            )


@dataclass(frozen=True)
class Unpacked(Entry):
    """A file made from another as it is read. `stream` refuses more than the bytes it is given."""

    path: Path
    packed: Entry
    stream: Callable[[int], _Stream]
    _is_directory = False

    @property
    def size_bytes(self) -> int:
        """A bound just above its limit, since its true size shows only at its end."""
        return min(bound_unpacked_bytes(self.packed.size_bytes), MAX_BINARY_BYTES) + 1

    def open(self, limit_bytes: int) -> _Stream:
        return self.stream(min(limit_bytes, self.size_bytes - 1))

    def _open_stream(self) -> _Stream:
        return self.open(MAX_BINARY_BYTES)


@contextmanager
def _open_gzip(packed: _Stream, path: Path, limit_bytes: int) -> Iterator[IO[bytes]]:
    """The content of a `.gz` file, also of one that a browser has unpacked but not renamed."""
    with packed as stream:
        is_packed = stream.read(len(_GZIP_MAGIC)) == _GZIP_MAGIC
        stream.seek(0)
        source = gzip.GzipFile(fileobj=stream) if is_packed else stream
        yield io.BufferedReader(_LimitedGzip(source, path, limit_bytes))


class _LimitedGzip(io.RawIOBase):
    """A stream that stops at a limit, since a gzip states only the size of its last part."""

    def __init__(self, source: gzip.GzipFile | IO[bytes], path: Path, limit_bytes: int) -> None:
        self._source, self._path, self._limit_bytes = source, path, limit_bytes

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        problem = f"{self._path}: the gzip is damaged or cut short"
        with refusing(problem, "Copy it again.", *_UNPACKING_FAULTS):
            piece = self._source.read(min(len(buffer), _BYTES_PER_READ))
        if self._source.tell() > self._limit_bytes:
            raise InputError(
                f"{self._path}: unpacks to over the limit of {self._limit_bytes / 1e6:,.0f} MB. "
                "If it is a real recording, unpack it or split it."
            )
        buffer[: len(piece)] = piece
        return len(piece)


def _unwrap_gzip(file: Entry) -> Entry:
    """The file, or for `a.csv.gz` the `a.csv` inside it."""
    if file.path.suffix.lower() != ".gz" or file.is_folder:
        return file
    path = file.path / file.path.stem
    return Unpacked(path, file, lambda limit: _open_gzip(file._open_stream(), path, limit))


def get_folder(file: Entry) -> Entry:
    """The folder that holds a file. Unlike `entry_at`, it is not itself an input."""
    file = file.packed if isinstance(file, Unpacked) else file
    if isinstance(file, _InZip):
        return file.parent
    return _name_folder(file.path.parent)


def _name_folder(path: Path) -> Entry:
    """The folder at `path` under its own name, which "." and ".." lack."""
    return _OnDisk(path.resolve() if path.name in ("", "..") else path)


def entry_at(path: str | Path) -> Entry:
    """The file, folder or zip at `path`, which no output of the running job may then replace."""
    # Path.expanduser raises for a name such as ~draft.csv.
    entry = _OnDisk(Path(os.path.expanduser(path)))  # noqa: PTH111
    note_input(entry.path)
    if entry._is_directory:
        return _name_folder(entry.path)
    with entry._open_stream() as stream:
        is_zip = stream.read(4) == b"PK\x03\x04"
    is_workbook = entry.path.suffix.lower() in WORKBOOK_SUFFIXES
    return _OnDisk(entry.path, is_zip) if is_zip and not is_workbook else _unwrap_gzip(entry)


def check_packing(path: Path) -> None:
    """Refuse now what reading would refuse later: a zip's top CSV file that unpacks too far."""
    if path.suffix.lower() == ".zip":
        for entry in entry_at(path).unwrap().children():
            if isinstance(entry, _InZip) and entry.path.suffix.lower() == ".csv":
                entry._check_packing()


def _split_name(member: zipfile.ZipInfo) -> list[str]:
    # Some Windows tools write backslashes.
    return [part for part in re.split(r"[/\\]", member.filename) if part not in ("", ".")]


def _group_members(
    archive: Entry, parent: Entry, members: Sequence[zipfile.ZipInfo], depth: int
) -> list[Entry]:
    """The files and folders that the members' names make at that depth.

    `zipfile.Path` holds its zip open, reads every name to list each folder, and misses names
    that start with a slash.
    """
    by_name: dict[str, list[zipfile.ZipInfo]] = {}
    for member in members:
        if len(parts := _split_name(member)) > depth:
            by_name.setdefault(parts[depth], []).append(member)
    return [
        _InZip(parent.path / name, archive, parent, group, depth + 1)
        for name, group in by_name.items()
    ]


def _check_size(path: Path, size_bytes: int, limit_bytes: int, state: str = "") -> None:
    if size_bytes > limit_bytes:
        raise InputError(
            f"{path}: is {size_bytes / MEGABYTE:,.0f} MB{state}, over the limit of "
            f"{limit_bytes / MEGABYTE:,.0f} MB. Split it into smaller files."
        )
