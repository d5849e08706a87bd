"""Files and folders that a user named for output: who owns them, and writing them.

A job calls `check_files` or `out_folder` first, so that it fails early. A hidden manifest has the
digest of each file as it was written, and the output that wrote it: the name that a user gave, or
the folder itself. An output replaces only its own unchanged files, and never an input or a saved
model. Whatever else is in its way is moved to a subfolder.
"""

import hashlib
import json
import os
import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from importlib.util import find_spec
from itertools import count
from pathlib import Path
from typing import Any, NamedTuple

from filelock import FileLock, Timeout

from jaxstress import job_log
from jaxstress.errors import InputError, warn
from jaxstress.storage import atomic
from jaxstress.storage.atomic import real, write_whole, writing
from jaxstress.storage.model_folder import is_part_of_model
from jaxstress.storage.store import Store

FORMAT = 2
MANIFEST = ".jaxstress.json"
CLAIM = "claim.json"
LOCK = ".lock"
CHECKPOINTS = ".checkpoints"
# The owner of a job's results, which no user has named one by one.
FOLDER = "."
_DAMAGE = (OSError, ValueError, KeyError, TypeError, RecursionError)
_REMEDY = "Choose another --out, or remove that folder."


class Record(NamedTuple):
    """A row of the manifest: a file by its name in the folder, its owner and its digest."""

    name: str
    owner: str
    sha256: str


def write_files(folder: Path, files: Mapping[str, bytes], owner: str) -> None:
    """Write all of an output's files in order, and remove those that it no longer has."""
    with writing(folder), atomic.lock_folder(folder):
        records = read_manifest(folder)
        own = own_files(folder, records, owner)
        in_the_way = [name for name in files if is_in_the_way(folder / name, name in own)]
        _set_aside(folder, [n for n in in_the_way if (folder / n).read_bytes() != files[n]])
        for name in own.keys() - files.keys():
            (folder / name).unlink()
        _remove_partial_files(folder, [*files, MANIFEST, CLAIM])
        records = [each for each in records if each.owner != owner and each.name not in files]
        # The old digests are listed beside the new ones, so a killed process still owns its files.
        records += [each for name, each in own.items() if name in files]
        records += [Record(n, owner, hashlib.sha256(each).hexdigest()) for n, each in files.items()]
        manifest = {"format": FORMAT, "files": [*dict.fromkeys(records)]}
        for name, content in {MANIFEST: json.dumps(manifest).encode(), **files}.items():
            write_whole(folder / name, content)


def read_manifest(folder: Path) -> list[Record]:
    """The records of the files that the folder still has. A damaged manifest has none."""
    with suppress(*_DAMAGE):
        rows = json.loads((folder / MANIFEST).read_bytes())["files"]
        records = [Record(*map(str, row)) for row in rows]
        inside = [r for r in records if not (Path(r.name).anchor or ".." in Path(r.name).parts)]
        return [each for each in inside if (folder / each.name).is_file()]
    return []


def own_files(folder: Path, records: Sequence[Record], owner: str) -> dict[str, Record]:
    """The files that are as this output wrote them, by name."""
    own = (each for each in records if each.owner == owner)
    return {each.name: each for each in own if _digest(folder / each.name) == each.sha256}


def _digest(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def is_in_the_way(path: Path, is_own: bool) -> bool:
    """Whether to write here would lose somebody's file. An input or a model raises an error."""
    if not path.is_file():
        return False
    if is_part_of_model(real(path)):
        raise InputError(
            f"{path} belongs to a saved model, and would be lost. Choose another name."
        )
    # A reader opens whatever lies in a folder of data, and so also an earlier output there.
    if real(path) in (job_log.current().named if is_own else job_log.current().inputs):
        raise InputError(f"{path} is an input, and would be lost. Choose another name.")
    return not is_own and path.stat().st_size > 0


def _set_aside(folder: Path, names: Sequence[str]) -> None:
    """Move these files into a new subfolder, and tell the user."""
    if not names:
        return
    kept = next(each for n in count(1) if not (each := folder / f"earlier-{n}").exists())
    for name in names:
        (kept / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).rename(kept / name)
    warn(f"{', '.join(names)}: yours, or edited since it was written, and so moved to {kept}.")


def _remove_partial_files(folder: Path, names: Sequence[str]) -> None:
    """Remove what a killed process left of these files."""
    pattern = atomic.partial_of("|".join(re.escape(Path(name).name[:50]) for name in names))
    for place in {(folder / name).parent for name in names}:
        for path in place.glob(".*.partial"):
            if re.fullmatch(pattern, path.name):
                path.unlink()


@contextmanager
def claim(folder: Path, identity: Mapping[str, Any]) -> Iterator[None]:
    """Hold the folder for a job, unless another has it or has left other results in it.

    `identity` is all that the results depend on, in JSON's types. After success, the job's
    checkpoints are removed.
    """
    content = json.dumps({"format": FORMAT, "identity": identity}, indent=2)
    with writing(folder):
        real(folder).mkdir(parents=True, exist_ok=True)
        if (lock := folder / LOCK).is_symlink() or (lock.exists() and lock.stat().st_size):
            raise _foreign_error(lock)
        try:  # The system frees the lock of a process that dies.
            held = FileLock(lock, timeout=0).acquire()
        except Timeout:
            raise InputError(
                f"Another run is writing to {folder}. Wait for it, or choose another --out."
            ) from None
    with held:
        with writing(folder):
            _check_claim(folder, json.loads(content)["identity"])
        write_whole(folder / CLAIM, content.encode())
        yield
        Store(folder / CHECKPOINTS).remove()


def _check_claim(folder: Path, identity: dict[str, Any]) -> None:
    """Refuse a folder of another release, or one with results or checkpoints of another job."""
    if not (path := folder / CLAIM).exists():
        if _has_results(folder):
            raise InputError(f"{folder} holds results, and no {CLAIM} to say of what. {_REMEDY}")
        return
    try:
        stored = json.loads(path.read_bytes()) if path.is_file() else {}
        age, earlier = FORMAT - stored["format"], dict(stored["identity"])
    except _DAMAGE:
        raise _foreign_error(path) from None
    if age:
        release = "an earlier" if age > 0 else "a newer"
        raise InputError(f"{folder} was written by {release} jaxstress, and is kept. {_REMEDY}")
    runs = (folder, *folder.glob("seed-*"), *folder.glob("*/seed-*"))
    if Store(folder / CHECKPOINTS).entries() or any(map(_has_results, runs)):
        for difference in _differences(earlier, identity, "the job"):
            raise InputError(f"{folder} holds results of other settings: {difference}. {_REMEDY}")


def _has_results(folder: Path) -> bool:
    return any(each.owner == FOLDER for each in read_manifest(folder))


def _foreign_error(path: Path) -> InputError:
    return InputError(
        f"{path} is not from jaxstress, and would be lost. Move it, or choose another --out."
    )


def _differences(earlier: Any, now: Any, name: str) -> Iterator[str]:
    """Each way in which two identities differ, in words."""
    if isinstance(earlier, dict) and isinstance(now, dict):
        for key in now | earlier:
            yield from _differences(earlier.get(key), now.get(key), key)
    elif earlier != now:
        is_short = len(f"{earlier}{now}") < 80
        yield f"{name} was {earlier}, not {now}" if is_short else f"{name} differs"


def write_output(path: Path, content: bytes) -> None:
    """Write a file that a user named, as an output of its own."""
    with writing(path):
        if atomic.is_stream(path):
            write_whole(path, content)
        else:
            target = real(path)
            write_files(target.parent, {target.name: content}, target.name)


def check_files(*paths: Path | None, owner: str = "") -> None:
    """Fail now if one of these files cannot be written, or is not its output's to replace.

    None is an unused option. Each file is an output of its own, unless all have one `owner`.
    """
    taken = set()
    for path in filter(None, paths):
        with writing(path):
            atomic.check_name(path)
            if atomic.is_stream(path):
                continue
            if path.is_dir():
                raise InputError(f"{path} is a folder. Give the name of a file to write.")
            target = path if owner else real(path)
            own = own_files(target.parent, read_manifest(target.parent), owner or target.name)
            if is_in_the_way(path, target.name in own):
                raise InputError(
                    f"{path} is not an unchanged file that this output wrote, and would be lost. "
                    "Move or remove it, or choose another place."
                )
        atomic.check_writable(real(path).parent)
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
    atomic.check_writable(folder)
    return folder


def at_home(path: str | Path) -> Path:
    """The path with `~` filled in. Unlike `Path.expanduser`, it leaves an unknown `~name` be."""
    return Path(os.path.expanduser(path))  # noqa: PTH111
