"""The files of a folder that a user may edit or already have: tables, figures and methods.

A hidden list has a digest of each as it was written. Only a file that still matches is replaced.
"""

import hashlib
import json
import re
import shutil
from collections.abc import Mapping, Sequence
from contextlib import suppress
from itertools import count
from pathlib import Path

from jaxstress.errors import warn
from jaxstress.storage.atomic import partial_of, writing
from jaxstress.storage.guard import check_files, output
from jaxstress.storage.text_files import write_json

FORMAT = 1
LIST = ".exhibits.json"
_NAME = re.compile(r"(\w+/)?[\w-]+\.\w+")


def write_exhibits(folder: Path, files: Mapping[str, bytes]) -> None:
    """Write the files by their names in the folder, and remove those of an earlier call."""
    with writing(folder):
        own = unchanged(folder)
        there = {folder / name: files[name] for name in files if (folder / name).is_file()}
        foreign = [p for p, new in there.items() if p not in own and p.read_bytes() != new]
        check_files(*foreign)
        if foreign:
            warn(
                f"{', '.join(str(each.relative_to(folder)) for each in foreign)}: yours, or edited "
                f"since it was written, and so moved to the subfolder {set_aside(folder, foreign)}."
            )
        for path in {*own} - there.keys():
            path.unlink()
        partial = partial_of("|".join(re.escape(Path(name).name[:50]) for name in files))
        for place in {(folder / name).parent for name in files}:
            for path in (each for each in place.glob(".*") if re.fullmatch(partial, each.name)):
                path.unlink()
    for name, content in files.items():
        with output(folder / name) as file:
            file.write(content)
    digests = {name: _digest(content) for name, content in files.items()}
    write_json({"format": FORMAT, "files": digests}, folder / LIST)


def unchanged(folder: Path) -> list[Path]:
    """The listed files that are as they were written. A damaged list has none."""
    with suppress(OSError, ValueError, KeyError, TypeError, AttributeError, RecursionError):
        listed = json.loads((folder / LIST).read_bytes())["files"]
        paths = {folder / name: each for name, each in listed.items() if _NAME.fullmatch(name)}
        return [p for p, each in paths.items() if p.is_file() and _digest(p.read_bytes()) == each]
    return []


def set_aside(folder: Path, paths: Sequence[Path]) -> str:
    """Move files of the folder into a new subfolder, and return its name."""
    kept = next(each for n in count(1) if not (each := folder / f"earlier-{n}").exists())
    for path in paths:
        (kept / path.relative_to(folder)).parent.mkdir(parents=True, exist_ok=True)
        shutil.move(path, kept / path.relative_to(folder))
    return kept.name


def _digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()
