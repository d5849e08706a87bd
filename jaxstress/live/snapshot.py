"""A detector's state in a file: a NumPy archive, with an array for each path in the state's tree.

Its `header` is JSON, with the `format`, the model's digest and the detector's options. Nothing is
pickled. A damaged or malformed file, or another model's, is refused. The format is 4, and files of
the formats 1 and 3 open too.
"""

import io
import json
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any, BinaryIO, TypeVar
from zipfile import ZIP_STORED

import jax
import numpy as np
from pydantic import BaseModel, ConfigDict, ValidationError

from jaxstress.errors import InputError
from jaxstress.live import migration
from jaxstress.pipeline.model import Model
from jaxstress.storage.outputs import write_output

FORMAT = 4

Tree = TypeVar("Tree")


class Options(BaseModel):
    """The arguments that make a detector which the stored arrays fit."""

    model_config = ConfigDict(extra="forbid", strict=True)

    rates_hz: dict[str, float]
    lag_s: float
    jitter_s: float
    origin_s: float | None
    alarm_on: float | None
    alarm_off: float | None
    watch: str | None
    thresholds: str = ""


def write(path: Path, model: Model, options: Options, state: Any) -> None:
    """Write a state, whole or not at all."""
    header = {"format": FORMAT, "model": model.digest(), "options": options.model_dump()}
    file = io.BytesIO()
    np.savez(file, header=json.dumps(header), **name_leaves(state))
    write_output(path, file.getvalue())


class Snapshot:
    """A sound file of the `model`, or of a shipped one whose place it has taken."""

    def __init__(self, path: Path, model: Model) -> None:
        try:
            with path.open("rb") as file, blame_file(path):
                header, self._arrays = _read(file)
        except OSError as error:
            raise InputError(f"{path} cannot be read: {error.strerror}. Check the path.") from None
        self._format = header.get("format")
        if self._format not in (*migration.FORMATS, FORMAT):
            raise InputError(
                f"{path} is not in format {FORMAT} or an earlier one, or is damaged. Upgrade "
                "jaxstress."
            )
        self._model, self._retired = model, migration.find_retired(header.get("model"), model)
        if not self._retired and model.digest() != header.get("model"):
            raise InputError(f"{path} is the state of another model. Restore it with that one.")
        with blame_file(path):
            self.options = _check_options(header.get("options"), self._arrays)

    def read_state(self, fresh: Tree) -> Tree:
        """Put the stored arrays into the tree of a new detector. Their shapes are not checked."""
        named, arrays = name_leaves(fresh), self._arrays
        if self._format != FORMAT:
            stored = [*arrays.values()]
            arrays = migration.name_arrays(stored, self._format, self._model, named, self._retired)
        if arrays.keys() != named.keys():
            raise InputError("Its arrays are not those of this release of jaxstress.")
        return jax.tree.unflatten(jax.tree.structure(fresh), [arrays[name] for name in named])


@contextmanager
def blame_file(path: Path) -> Iterator[None]:
    """Add the file and the remedy to a fault that is found in it."""
    try:
        yield
    except InputError as fault:
        raise InputError(f"{path} cannot be restored. {fault} Start a new Detector.") from None


def name_leaves(state: Any) -> dict[str, Any]:
    """Name each array of a state by its path, as `pipeline/alarm/on`."""
    return {
        jax.tree_util.keystr(path, simple=True, separator="/"): leaf
        for path, leaf in jax.tree.leaves_with_path(state)
    }


def _read(file: BinaryIO) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    """Read a file's header and arrays. An array is no larger than the file, as none is packed."""
    try:
        if file.read(len(migration.MAGIC)) == migration.MAGIC:
            return migration.read(file)
        file.seek(0)
        with np.load(file) as archive:
            if any(each.compress_type != ZIP_STORED for each in archive.zip.infolist()):
                raise ValueError("an array is compressed")
            arrays = {name: np.asarray(each) for name, each in archive.items()}
        return {**json.loads(arrays.pop("header").item())}, arrays
    except Exception:  # Archives, arrays and JSON each fail in many ways of their own.
        raise InputError("It is damaged or cut short, or is no saved Detector.") from None


def _check_options(stored: Any, arrays: Mapping[str, np.ndarray]) -> Options:
    """Check the options' types, and that their buffers fit the file. `Detector` does the rest."""
    try:
        options = Options.model_validate(stored)
    except ValidationError:
        raise InputError("Its options are not those of a Detector.") from None
    samples = options.lag_s * sum(map(abs, options.rates_hz.values()))
    if not samples <= sum(each.size for each in arrays.values()):
        raise InputError("Its options are not those of a Detector with these arrays.")
    return options
