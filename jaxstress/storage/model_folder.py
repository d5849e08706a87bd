"""A model's folder: `model.json`, and the Orbax checkpoint that it names and has checksums of.

A save writes a checkpoint under a new name, and then replaces `model.json`. That one rename takes
the folder from the old model to the new.
"""

import hashlib
import json
import re
import secrets
import shutil
import tempfile
from collections.abc import Iterable, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from jaxstress.errors import InputError, check_bounded
from jaxstress.job_log import note_input
from jaxstress.storage import atomic
from jaxstress.storage.atomic import lock_folder, partial_of, writing

MANIFEST = "model.json"
MARK = "jaxstress model"
WEIGHTS = r"weights-[0-9a-f]{16}"
MAX_MANIFEST_MB = 16
FORMAT = 1
MAX_FILE_MB = 4000
# Checkpoints, and what a killed save may leave of a manifest.
_OWN = re.compile(f"{WEIGHTS}|{partial_of(MANIFEST)}")


def check_place(folder: Path) -> None:
    """Refuse anything but a model, an empty folder, or a free name that can be written to."""
    with writing(folder):
        if folder.exists() and not (folder.is_dir() and _is_replaceable(folder)):
            raise InputError(
                f"{folder} exists and is not a saved model, so it is left alone. Give a new or "
                "empty folder."
            )
    atomic.check_writable(folder)


def write_folder(description: Mapping[str, Any], files: Mapping[str, bytes], folder: Path) -> None:
    """Save a model. `files` are the checkpoint's, by relative path."""
    check_place(folder)
    weights = folder / f"weights-{secrets.token_hex(8)}"
    digests = {name: hashlib.sha256(content).hexdigest() for name, content in files.items()}
    manifest = {"content": MARK, "format": FORMAT, **description}
    manifest |= {"weights": weights.name, "files": digests}
    with writing(folder), lock_folder(folder):
        try:
            for name, content in files.items():
                (weights / name).parent.mkdir(parents=True, exist_ok=True)
                (weights / name).write_bytes(content)
            for each in (*weights.rglob("*"), weights, folder, folder.absolute().parent):
                atomic.sync(each)
            text = json.dumps(manifest | {"sha256": _digest(manifest)}, indent=2, allow_nan=False)
            atomic.write_whole(folder / MANIFEST, f"{text}\n".encode())
        finally:
            _tidy(folder, weights.name)


def read_folder(folder: Path) -> tuple[dict[str, Any], dict[str, bytes]]:
    """The description and the checkpoint's files, each of which has matched its checksum."""
    note_input(folder / MANIFEST)
    try:
        if not folder.is_dir():
            raise InputError(f"{folder} is not a folder. Give one that `jaxstress train` wrote.")
        with lock_folder(folder, shared=True):
            manifest = _read_manifest(folder)
            files = {name: _read_file(folder, manifest, name) for name in manifest["files"]}
            return manifest, files
    except OSError as error:
        raise InputError(
            f"{error.filename or folder} cannot be read: {error.strerror or error}. Check its "
            "permissions."
        ) from None
    except (KeyError, TypeError):
        raise explain_damage(folder, f"{MANIFEST} lists no weights") from None


def explain_damage(folder: Path, cause: str) -> InputError:
    return InputError(f"The model {folder} is damaged: {cause}. Copy it again, or train it again.")


def _read_manifest(folder: Path) -> dict[str, Any]:
    if not (folder / MANIFEST).is_file():
        raise InputError(
            f"{folder} has no {MANIFEST}, so it is not a saved model, or is a damaged one. Give "
            "the folder that `jaxstress train` wrote. For a run's, call load_run(...).model(0)."
        )
    manifest = parse_manifest(folder / MANIFEST)
    if manifest is None:
        raise explain_damage(folder, f"{MANIFEST} is cut short, or is not from jaxstress")
    if manifest["format"] > FORMAT:
        raise InputError(
            f"The model {folder} has the newer format {manifest['format']}, and this version "
            f"reads format {FORMAT}. Upgrade jaxstress."
        )
    if manifest.pop("sha256", None) != _digest(manifest):
        raise explain_damage(folder, f"{MANIFEST} has changed since it was saved")
    return manifest


def _read_file(folder: Path, manifest: Mapping[str, Any], name: str) -> bytes:
    inside = Path(manifest["weights"], name)
    if inside.anchor or ".." in inside.parts or not (folder / inside).is_file():
        raise explain_damage(folder, f"{inside} is missing")
    if (folder / inside).stat().st_size <= MAX_FILE_MB * 1e6:
        content = (folder / inside).read_bytes()
        if hashlib.sha256(content).hexdigest() == manifest["files"][name]:
            return content
    raise explain_damage(folder, f"{inside} is cut short or changed")


def _is_replaceable(folder: Path) -> bool:
    names = [each.name for each in folder.iterdir()]
    return not names or any(map(_OWN.fullmatch, names)) or bool(parse_manifest(folder / MANIFEST))


def _tidy(folder: Path, new: str) -> None:
    """Remove what the manifest does not name. Without a manifest, only this save's own files."""
    with suppress(OSError):
        manifest = parse_manifest(folder / MANIFEST)
        for each in folder.iterdir():
            unused = each.name != manifest.get("weights") if manifest else new in each.name
            if unused and _OWN.fullmatch(each.name):
                shutil.rmtree(each) if each.is_dir() else each.unlink()


def _digest(manifest: Mapping[str, Any]) -> str:
    return hashlib.sha256(json.dumps(manifest, sort_keys=True).encode()).hexdigest()


def parse_manifest(path: Path) -> dict[str, Any] | None:
    """The content of a manifest of any format, or None if the file is not one."""
    with suppress(ValueError, KeyError, TypeError, RecursionError):
        if path.is_file() and path.stat().st_size <= MAX_MANIFEST_MB * 1e6:
            check_bounded(manifest := json.loads(path.read_bytes()))
            if manifest["content"] == MARK and isinstance(manifest["format"], int):
                return dict(manifest)
    return None


def is_part_of_model(path: Path) -> bool:
    """Whether the file is a model's manifest, or lies in its weights."""
    folders = [each.parent for each in path.parents if re.fullmatch(WEIGHTS, each.name)]
    if path.name.lower() == MANIFEST:
        folders.append(path.parent)
    return any(parse_manifest(folder / MANIFEST) for folder in folders)


def to_files(arrays: Mapping[str, np.ndarray]) -> dict[str, bytes]:
    """The files of an Orbax checkpoint of the arrays, by relative path. No array may be empty.

    Orbax works in a temporary folder: it takes brackets in a path for a pattern, and then writes a
    checkpoint that cannot be read.
    """
    with writing(Path(tempfile.gettempdir())), tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch, "weights")
        try:
            _checkpointer().save(folder, dict(arrays))
        except ValueError as error:
            # TensorStore reports the system's refusals so, with a trail of its own source lines.
            raise OSError(str(error).split(" [")[0]) from None
        # Orbax notes the temporary folder's path there, which can hold the user's name.
        for note in folder.rglob("commit_success.txt"):
            note.write_text("Checkpoint commit was successful")
        files = sorted(each for each in folder.rglob("*") if each.is_file())
        return {each.relative_to(folder).as_posix(): each.read_bytes() for each in files}


def from_files(files: Mapping[str, bytes], names: Iterable[str]) -> dict[str, np.ndarray]:
    import orbax.checkpoint as ocp

    how = {name: ocp.RestoreArgs(restore_type=np.ndarray) for name in names}
    with writing(Path(tempfile.gettempdir())), tempfile.TemporaryDirectory() as scratch:
        for name, content in files.items():
            Path(scratch, name).parent.mkdir(parents=True, exist_ok=True)
            Path(scratch, name).write_bytes(content)
        try:
            return dict(_checkpointer().restore(scratch, restore_args=how))
        except FileNotFoundError as error:
            raise ValueError("the checkpoint lacks a file") from error


def _checkpointer() -> Any:
    """A checkpointer that works alone, where Orbax would wait for every host of a run."""
    import jax
    import orbax.checkpoint as ocp

    own = jax.process_index()
    alone = ocp.options.MultiprocessingOptions(primary_host=own, active_processes={own})
    handler = ocp.PyTreeCheckpointHandler(multiprocessing_options=alone)
    return ocp.Checkpointer(handler, multiprocessing_options=alone)
