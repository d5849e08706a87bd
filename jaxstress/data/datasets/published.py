"""What the readers of published datasets share: folders by subject, and tasks."""

import re
from collections.abc import Sequence

from jaxstress.data.formats.files import Entry
from jaxstress.data.formats.spellings import BINARY_CLASSES
from jaxstress.data.recording import Task


def make_binary_task(calm: Sequence[str], stressed: Sequence[str]) -> Task:
    class_of = dict.fromkeys(calm, "non-stress") | dict.fromkeys(stressed, "stress")
    return Task(BINARY_CLASSES, class_of)


def make_task(*labels: str) -> Task:
    return Task(labels, {label: label for label in labels})


def find_subject_folders(root: Entry) -> list[Entry]:
    """The folders and zips named as S2 is."""
    return list(filter(_is_subject_folder, root.children()))


def find_subject_files(root: Entry) -> list[Entry]:
    """The entries of a flat folder, of its subjects' folders or zips, and one level below."""
    entries = level = root.children() if root.is_folder else [root]
    for _ in range(2):
        level = [inner for each in filter(_is_subject_folder, level) for inner in each.children()]
        entries = entries + level
    return entries


def _is_subject_folder(entry: Entry) -> bool:
    return bool(re.fullmatch(r"[Ss]\d+", entry.name)) and entry.is_folder
