"""What the readers of published datasets share: folders by subject, tasks, and pickles' faults."""

import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

from jaxstress.data.formats.files import Entry
from jaxstress.data.recording import Task
from jaxstress.errors import InputError


def make_binary_task(calm: Sequence[str], stressed: Sequence[str]) -> Task:
    class_of = dict.fromkeys(calm, "non-stress") | dict.fromkeys(stressed, "stress")
    return Task(("non-stress", "stress"), class_of)


def make_task(*labels: str) -> Task:
    return Task(labels, {label: label for label in labels})


def find_subject_folders(root: Entry) -> list[Entry]:
    """The folders and zips named as S2 is."""
    return list(filter(_is_subject_folder, root.children()))


def find_subject_files(root: Entry) -> list[Entry]:
    """What lies in a flat folder, in its subjects' folders or zips, and one level inside those."""
    entries = level = root.children() if root.is_folder else [root]
    for _ in range(2):
        level = [inner for each in filter(_is_subject_folder, level) for inner in each.children()]
        entries = entries + level
    return entries


@contextmanager
def laid_out_as(file: Entry, what: str, expected: str) -> Iterator[None]:
    """Report a fault in taking a pickle's content apart as one of its layout."""
    try:
        yield
    except (LookupError, TypeError, AttributeError, ValueError) as fault:
        cause = f"no entry {fault}" if isinstance(fault, KeyError) else fault
        raise InputError(
            f"{file.path}: is not laid out as a {what} pickle ({cause}). Expected {expected}. "
            "Use the original file."
        ) from fault


def _is_subject_folder(entry: Entry) -> bool:
    return bool(re.fullmatch(r"[Ss]\d+", entry.name)) and entry.is_folder
