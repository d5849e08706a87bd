"""The one store of what can be computed again: features, controls, checkpoints and traces.

An entry is a few named arrays. Its key covers the package's code, so it is never stale, and it ends
with a digest of its key and its content. One that does not match counts as missing.
"""

import hashlib
import io
import pickle
import re
import sys
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from functools import cache
from importlib.metadata import version
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from jaxstress.backend.stores import store_folder
from jaxstress.errors import InputError
from jaxstress.storage.atomic import partial_of, write_whole

_NUMERICAL = ("jax", "jaxlib", "flax", "optax", "chex", "numpy", "scipy", "neurokit2", "pywavelets")
_NAME = r"[0-9a-f]{32}\.npz"
_DIGEST_BYTES = 32

Entry = dict[str, Any]
Result = TypeVar("Result")


@cache
def code_digest(root: Path = Path(__file__).parents[1]) -> str:
    """A digest of every source file of the package, and of the versions of its numerics."""
    digest = hashlib.sha256(repr([sys.version, *map(version, ("pandas", *_NUMERICAL))]).encode())
    for source in sorted([*root.rglob("*.py"), *root.rglob("*.toml")]):
        digest.update(source.read_bytes())
    return digest.hexdigest()


def key_of(*facts: Any) -> str:
    """The key of what these facts decide. An array counts by its content, all else by `repr`."""
    digest = hashlib.sha256(code_digest().encode())
    for fact in facts:
        if isinstance(fact, np.ndarray):
            digest.update(repr((fact.shape, fact.dtype.str)).encode() + fact.tobytes())
        else:
            digest.update(repr([fact]).encode())
    return digest.hexdigest()[:32]


def nest(part: str, arrays: Mapping[str, Any]) -> Entry:
    """The arrays under the names that they have as one part of an entry."""
    return {f"{part}/{name}": each for name, each in arrays.items()}


def part_of(part: str, entry: Entry) -> Entry:
    """The arrays that `nest` put into an entry."""
    prefix = f"{part}/"
    return {n.removeprefix(prefix): each for n, each in entry.items() if n.startswith(prefix)}


@dataclass(frozen=True)
class Store:
    """A folder of entries. `share` hands the bytes that one host has read to all of them."""

    folder: Path
    share: Callable[[bytes], bytes] = bytes

    def read(self, key: str) -> Entry | None:
        """The entry, or None if it is missing or damaged."""
        path, stored = self.folder / f"{key}.npz", b""
        with suppress(OSError):
            stored = path.read_bytes()
            path.touch()  # pruning keeps what was used last
        stored = self.share(stored)
        if stored == _seal(key, content := stored[:-_DIGEST_BYTES]):
            # Python 3.11 can raise this when two threads parse the headers of arrays at once.
            with suppress(SystemError):
                return dict(np.load(io.BytesIO(content)))
        return None

    def write(self, key: str, entry: Entry) -> None:
        np.savez(content := io.BytesIO(), **entry)
        write_whole(self.folder / f"{key}.npz", _seal(key, content.getvalue()))

    def fetch(self, key: str, compute: Callable[[], Entry]) -> Entry:
        """The stored entry, or else a new one. A store that cannot be written costs only time."""
        if (entry := self.read(key)) is None:
            entry = compute()
            with suppress(InputError):
                self.write(key, entry)
        return entry

    def entries(self) -> list[Path]:
        """The store's own files, whole or not."""
        pattern = f"{_NAME}|{partial_of(_NAME)}"
        return [each for each in self.folder.glob("*") if re.fullmatch(pattern, each.name)]

    def remove(self) -> None:
        """Remove the entries, and then the folder unless it holds files of the user's."""
        with suppress(OSError):
            for each in self.entries():
                each.unlink()
            self.folder.rmdir()


def recall(name: str, key: str, compute: Callable[[], Result]) -> Result:
    """What `compute` gives, from the user's store of that name if it is there."""
    if not (folder := store_folder(name)):  # which nobody else can write a pickle to
        return compute()

    def pack() -> Entry:
        return {"pickle": np.frombuffer(pickle.dumps(compute()), np.uint8)}

    return pickle.loads(Store(folder).fetch(key, pack)["pickle"])


def _seal(key: str, content: bytes) -> bytes:
    return content + hashlib.sha256(key.encode() + content).digest()
