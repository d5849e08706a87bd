"""A detector's state in a file: a line of JSON, the arrays' bytes, and the SHA-256 of both.

Nothing is pickled. A damaged or malformed file, or another model's, is refused. The format is 3. A
file of an older format goes on with a fresh heart-rate tracker and fresh states, as if it had met
no gap.
"""

import hashlib
import json
import math
import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, BinaryIO

import jax
import numpy as np

from jaxstress.errors import InputError
from jaxstress.inference.model import Model
from jaxstress.storage.guard import output

FORMAT = 3
# The fields that each format added. From an older file, they start as in a new detector.
_ADDED = {
    2: re.compile(r"\.(silent|clocks)|\.features.*\.gaps\."),
    3: re.compile(r"\.judged|\.features.*\.(tracker|tracked)\."),
}
_MAGIC = b"jaxstress detector\n"
_DIGEST_BYTES = hashlib.sha256().digest_size
_MAX_HEADER_BYTES = _BLOCK_BYTES = 2**22
# As `_layout` writes an array's type and shape.
_ENTRY = re.compile(r"[<>|][biufcV](\d\d?)\(((?:\d{1,12}, ?){0,16}\d{0,12})\)", re.ASCII)
_NUMBERS = ("lag_s", "jitter_s", "alarm_on", "alarm_off")
_DAMAGED = "It is damaged or cut short."


def write(path: Path, model: Model, options: dict[str, Any], state: Any) -> None:
    leaves = jax.tree.leaves(state)
    header = {"format": FORMAT, "model": model.digest(), "options": options}
    line = json.dumps(header | {"layout": _layout(leaves)}).encode()
    content = b"".join([_MAGIC, line, b"\n", *(leaf.tobytes() for leaf in leaves)])
    with output(path) as file:
        file.write(content + hashlib.sha256(content).digest())


@contextmanager
def blaming(path: Path) -> Iterator[None]:
    """Adds the file and the remedy to a fault that is found in it."""
    try:
        yield
    except InputError as fault:
        raise InputError(f"{path} cannot be restored. {fault} Start a new Detector.") from None


class Snapshot:
    """A sound file of one of the `models`. Its `options` make a detector that its state fits."""

    def __init__(self, path: Path, *models: Model) -> None:
        self.path = path
        try:
            with path.open("rb") as file:
                header, self._bytes = self._read(file)
        except InputError:
            raise
        except (OSError, ValueError) as error:  # ValueError: a path that no file can have.
            cause = getattr(error, "strerror", error)
            raise InputError(f"{path} cannot be read: {cause}. Check the path.") from None
        if not (own := [each for each in models if each.digest() == header.get("model")]):
            raise InputError(f"{path} is the state of another model. Restore it with that one.")
        self.model, self._format, self._layout = own[0], header["format"], header["layout"]
        with blaming(path):
            self.options = _checked_options(header.get("options"), len(self._bytes))

    def state(self, like: Any) -> Any:
        """The stored arrays in the structure of `like`. Their shapes are yet to be checked."""
        named, structure = jax.tree.flatten_with_path(like)
        leaves = [leaf for _, leaf in named]
        lacking = [fields for since, fields in _ADDED.items() if since > self._format]
        stored = [
            index
            for index, (path, _) in enumerate(named)
            if not any(each.match(jax.tree_util.keystr(path)) for each in lacking)
        ]
        types = [entry.partition("(")[0] for entry in self._layout]
        if types != [leaves[index].dtype.str for index in stored]:
            raise InputError("Its arrays are not those of this release of jaxstress.")
        start = 0
        for index, entry in zip(stored, self._layout, strict=True):
            size, shape = _size_and_shape(entry)
            part = np.frombuffer(self._bytes[start : start + size], leaves[index].dtype)
            leaves[index], start = part.reshape(shape), start + size
        return jax.tree.unflatten(structure, leaves)

    def _read(self, file: BinaryIO) -> tuple[dict[str, Any], bytes]:
        """Reads no more than the header promises, and no more than the file holds."""
        if file.read(len(_MAGIC)) != _MAGIC:
            raise InputError(f"{self.path} is no saved Detector. Give a file from its save().")
        line = file.readline(_MAX_HEADER_BYTES)
        try:
            header = json.loads(line, parse_int=float)
        except (ValueError, RecursionError):
            header = None
        version = header.get("format") if isinstance(header, dict) else None
        if isinstance(version, float) and version > FORMAT:
            raise InputError(
                f"{self.path} is in format {version:g}, not {FORMAT}, or is damaged. Upgrade "
                "jaxstress."
            )
        with blaming(self.path):
            known = isinstance(version, float) and version in range(1, FORMAT + 1)
            if not (known and isinstance(header.get("layout"), list)):
                raise InputError(_DAMAGED)
            left, blocks = sum(_size_and_shape(entry)[0] for entry in header["layout"]), []
            while left and (block := file.read(min(left, _BLOCK_BYTES))):
                blocks.append(block)
                left -= len(block)
            content = b"".join(blocks)
            if file.read(_DIGEST_BYTES + 1) != hashlib.sha256(_MAGIC + line + content).digest():
                raise InputError(_DAMAGED)
        return header, content


def _layout(leaves: list[np.ndarray]) -> list[str]:
    return [f"{leaf.dtype.str}{leaf.shape}" for leaf in leaves]


def _size_and_shape(entry: Any) -> tuple[int, tuple[int, ...]]:
    """Of an array of the layout. The size is in bytes."""
    if not (found := isinstance(entry, str) and _ENTRY.fullmatch(entry)):
        raise InputError(_DAMAGED)
    shape = tuple(map(int, re.findall(r"\d+", found[2])))
    # NumPy refuses even an empty array whose other axes are too long.
    if math.prod(filter(None, shape)) > 2**40:
        raise InputError(_DAMAGED)
    return int(found[1]) * math.prod(shape), shape


def _checked_options(options: Any, stored_bytes: int) -> dict[str, Any]:
    """Checks their types, and that their buffers fit in the file. `Detector` does the rest."""
    types: dict[str, Any] = dict.fromkeys(_NUMBERS, float)
    types |= {"rates_hz": dict, "origin_s": float | None, "watch": str | None}
    types |= {"thresholds": str} if isinstance(options, dict) and "thresholds" in options else {}
    sound = (
        isinstance(options, dict)
        and options.keys() == types.keys()
        and all(isinstance(options[name], each) for name, each in types.items())
        and all(isinstance(rate_hz, float) for rate_hz in options["rates_hz"].values())
        and 8 * options["lag_s"] * sum(map(abs, options["rates_hz"].values())) <= stored_bytes
    )
    if not sound:
        raise InputError("Its options are not those of a Detector with these arrays.")
    return options
