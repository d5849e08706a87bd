"""What a page leaves out so that it can be shared: the folders of its paths."""

import os
import re
from collections.abc import Iterable
from pathlib import Path

from jaxstress import job_log
from jaxstress.settings.values import REGISTRIES
from jaxstress.storage.guard import at_home

# The settings that name a file or a folder, or may name a user's code as `file.py:Name`.
_PATHS = {"auxiliary", "start_from", "moment_weights", *REGISTRIES}


def shorten_path(name: str) -> str:
    """A path, or a `file.py:Name`, without its folders if it is absolute."""
    path, mark, rest = name.partition(".py:")
    return Path(path).name + mark + rest if Path(path).is_absolute() else name


def hide_folders(messages: Iterable[str]) -> list[str]:
    """The messages without the folders that hold the job's inputs, or the user's home."""
    known = {*job_log.current().inputs, at_home("~/file"), Path("file").absolute()}
    folders = {f"{each}{os.sep}" for path in known for each in path.parents[:-1]}
    any_folder = "|".join(map(re.escape, sorted(folders, key=len, reverse=True)))
    pattern = re.compile(rf"(?<![\w./\\])(?:{any_folder})")
    return [pattern.sub("", each) for each in messages]
