"""Saved models and detector states as targets. Most get a true checksum after their damage."""

import contextlib
import hashlib
import json
import tempfile
from functools import cache
from pathlib import Path
from random import Random
from typing import Any

from fuzz import Tree
from fuzz.mutate import change_bytes

_SEALED_SHARE = 0.9
_DIGEST_BYTES = hashlib.sha256().digest_size
_RELEASED = Path(__file__).parents[1] / "tests/released/v1"


@cache
def _model() -> Any:
    """A small released model, of which there is a released state too."""
    from jaxstress import load_model

    return load_model(_RELEASED / "models/calibrated")


def models() -> list[Tree]:
    with tempfile.TemporaryDirectory() as scratch:
        _model().save(scratch)
        files = sorted(each for each in Path(scratch).rglob("*") if each.is_file())
        return [{each.relative_to(scratch).as_posix(): each.read_bytes() for each in files}]


def sealed(tree: Tree) -> Tree:
    """A model's files, with the checksum that its `model.json` should now have."""
    manifest = json.loads(tree["model.json"])
    manifest.pop("sha256", None)
    digest = hashlib.sha256(json.dumps(manifest, sort_keys=True).encode()).hexdigest()
    return tree | {"model.json": json.dumps(manifest | {"sha256": digest}).encode()}


def seal_model(tree: Tree, rng: Random | None) -> Tree:
    with contextlib.suppress(ValueError, TypeError, AttributeError, RecursionError):
        return sealed(tree) if rng and rng.random() < _SEALED_SHARE else tree
    return tree


def read_model(folder: Path) -> object:
    from jaxstress import load_model

    model = load_model(folder)
    names = [*model.columns, *model.kinds, *model.kinds.values()]
    return model.digest(), ",".join(names), hash((model.classes, model.sensors))


def states() -> list[Tree]:
    """A state's archive, and one of format 1 in three parts, each damaged in its own way."""
    from jaxstress import Detector

    with tempfile.TemporaryDirectory() as scratch:
        Detector(_model(), {"eda": 4.0, "temp": 4.0}, baseline="first").save(
            path := Path(scratch, "state")
        )
        archive = {"state.zip": path.read_bytes()}
    released = (_RELEASED / "states/calibrated.state").read_bytes()[:-_DIGEST_BYTES]
    mark, header, arrays = released.split(b"\n", 2)
    return [archive, {"weights.mark": mark, "header.json": header, "arrays.bin": arrays}]


def seal_state(tree: Tree, rng: Random | None) -> Tree:
    content = b"\n".join(tree.values())
    content += hashlib.sha256(content).digest() * (len(tree) > 1)
    return {
        "state": change_bytes(content, rng) if rng and rng.random() > _SEALED_SHARE else content
    }


def read_state(folder: Path) -> object:
    from jaxstress import Detector

    return Detector.restore(_model(), folder / "state")
