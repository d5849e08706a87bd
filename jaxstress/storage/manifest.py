"""How to tell the files of a saved model: its manifest, and the weights that lie beside it."""

import json
import re
from contextlib import suppress
from pathlib import Path
from typing import Any

from jaxstress.errors import check_bounded

MANIFEST = "model.json"
MARK = "jaxstress model"
WEIGHTS = r"weights-[0-9a-f]{16}"
MAX_MANIFEST_MB = 16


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
