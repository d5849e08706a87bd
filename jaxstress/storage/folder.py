"""A folder of results belongs to one job, and to one process at a time.

`claim.json` says which job. Only files with the names that jaxstress gives are ever removed.
"""

import json
import re
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout

from jaxstress.errors import InputError, warn
from jaxstress.storage.atomic import partial_of, real, writing
from jaxstress.storage.code import code_digest
from jaxstress.storage.exhibits import set_aside, unchanged
from jaxstress.storage.text_files import write_json

FORMAT = 1
CLAIM = "claim.json"
LOCK = ".lock"
CHECKPOINTS = ".checkpoints"
_CHECKPOINT = r"[0-9a-f]{32}\.npz"
_RESULT = (
    r"results\.json|predictions\.csv|report\.html|sweep\.csv|search\.csv|qsi\.csv|analysis\.json"
    r"|caches\.csv|lags\.csv|costs\.csv|studies\.csv|swaps\.csv"
)
# The settings whose defaults were others in a claim that does not number its `defaults`.
MOVED_DEFAULTS = {"class_balance", "weight_decay", "sensor_dropout", "input_noise", "offset_noise"}
_REMEDY = "Choose another --out, or remove that folder."


@contextmanager
def claim(
    folder: Path,
    identity: Mapping[str, Any],
    has_slices: Callable[[Path], bool] | None = None,
    comparable: Callable[[Any], Any] = lambda identity: identity,
) -> Iterator[None]:
    """Hold the folder for a job, unless another has it or has left other results in it.

    `identity` is all that the results depend on, in JSON's types. Its `data` is a digest of
    features, which another release may compute otherwise from the same recordings. `has_slices`
    then tells whether a stored `predictions.csv` is of this job's data. `comparable` brings the
    identities of any release to one form.
    """
    with _locked(folder):
        with writing(folder):
            stored, results = _stored_claim(folder), _results(folder)
            if results or _files(folder / CHECKPOINTS, _CHECKPOINT):
                earlier = stored and stored | {"identity": comparable(stored["identity"])}
                now = comparable(json.loads(json.dumps(identity)))
                _check(folder, earlier, now, results, has_slices)
            for each in (folder, *folder.glob("seed-*")):
                _remove(each, partial_of(f"{_RESULT}|{CLAIM}"))
        write_json(
            {"format": FORMAT, "identity": identity, "code": code_digest(), "defaults": 2},
            folder / CLAIM,
        )
        yield


def remove_checkpoints(folder: Path) -> None:
    with suppress(OSError):
        if _remove(folder / CHECKPOINTS, f"{_CHECKPOINT}|{partial_of(_CHECKPOINT)}"):
            (folder / CHECKPOINTS).rmdir()  # unless it holds files of the user's


@contextmanager
def _locked(folder: Path) -> Iterator[None]:
    """The system frees the lock of a process that dies."""
    path = folder / LOCK
    lock = FileLock(path, timeout=0)
    with writing(folder):
        real(folder).mkdir(parents=True, exist_ok=True)
        if path.is_symlink() or (path.exists() and path.stat().st_size):
            raise _foreign(path)
        try:
            lock.acquire()
        except Timeout:
            raise InputError(
                f"Another run is writing to {folder}. Wait for it, or choose another --out."
            ) from None
    try:
        yield
    finally:
        lock.release()


def _stored_claim(folder: Path) -> dict[str, Any] | None:
    path = folder / CLAIM
    if not path.exists():
        return None
    try:
        stored = json.loads(path.read_bytes()) if path.is_file() else {}
        newer = stored["format"] > FORMAT
    except (ValueError, KeyError, TypeError, RecursionError):
        raise _foreign(path) from None
    if newer:
        raise InputError(f"{folder} was written by a newer jaxstress. {_REMEDY}")
    if not isinstance(stored.get("identity"), dict):
        raise _foreign(path)
    return dict(stored)


def _foreign(path: Path) -> InputError:
    return InputError(
        f"{path} is not from this jaxstress, and would be lost. Move it, or choose another --out."
    )


def _check(
    folder: Path,
    stored: dict[str, Any] | None,
    identity: dict[str, Any],
    results: list[Path],
    has_slices: Callable[[Path], bool] | None,
) -> None:
    if stored is None:
        raise InputError(
            f"{folder} holds results, and no readable {CLAIM} to say of what. {_REMEDY}"
        )
    differences = dict(_differences(stored["identity"], identity, "the job"))
    excused = {"data"} if has_slices and stored.get("code") != code_digest() else set()
    excused |= set() if "defaults" in stored else MOVED_DEFAULTS
    # A sweep's case does not hold its own settings, so any of those defaults may have moved.
    is_old_case = "defaults" not in stored and identity.keys() == {"data"}
    if (differences or is_old_case) and differences.keys() <= excused:
        tables = [each for each in results if each.name == "predictions.csv"]
        if not has_slices or all(map(has_slices, tables)):
            return _keep_earlier(folder, results)
    for difference in differences.values():
        raise InputError(f"{folder} holds results of other settings: {difference}. {_REMEDY}")


def _keep_earlier(folder: Path, results: list[Path]) -> None:
    """Move aside the results of another release, whose features or defaults may be others."""
    if results:
        exhibits = [path for each in {p.parent for p in results} for path in unchanged(each)]
        kept = set_aside(folder, [*results, *exhibits])
        warn(
            "The folder held results of another release of jaxstress, from other features or "
            f"defaults. They are now in its subfolder {kept}."
        )


def _differences(earlier: Any, now: Any, name: str) -> Iterator[tuple[str, str]]:
    if isinstance(earlier, dict) and isinstance(now, dict):
        for key in now | earlier:
            yield from _differences(earlier.get(key), now.get(key), key)
    elif earlier != now:
        short = len(f"{earlier}{now}") < 80
        yield name, f"{name} was {earlier}, not {now}" if short else f"{name} differs"


def _results(folder: Path) -> list[Path]:
    """The finished files of a run, of a case's seeds, or of a sweep's cases."""
    cases = [each for each in folder.glob("*/seed-*") if not each.parent.match("earlier-*")]
    folders = (folder, *folder.glob("seed-*"), *cases)
    return [path for each in folders for path in _files(each, _RESULT)]


def _files(folder: Path, pattern: str) -> list[Path]:
    return [each for each in folder.glob("*") if re.fullmatch(pattern, each.name)]


def _remove(folder: Path, pattern: str) -> bool:
    """Whether there was anything to remove."""
    found = _files(folder, pattern)
    for each in found:
        each.unlink()
    return bool(found)
