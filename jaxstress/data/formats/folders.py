"""Finding a format's files in a folder, also in one that is laid out as BIDS."""

import re
from collections.abc import Iterator

from jaxstress.data.formats.files import Entry, get_folder

_BIDS_FOLDER = re.compile(
    r"(sub|ses)-[^_]+|anat|beh|dwi|eeg|emg|func|ieeg|meg|motion|nirs|perf|pet|physio", re.I
)
# A subject, a session and a type of data.
_BIDS_DEPTH = 3


def find_files(root: Entry, *suffixes: str, in_bids: bool = False) -> list[Entry]:
    """The file itself or a folder's files, if their names end so in any case."""
    files = _walk(root, _BIDS_DEPTH if in_bids else 0) if root.is_folder else [root]
    return [file for file in files if file.name.lower().endswith(suffixes)]


def list_bids_folders(file: Entry) -> list[Entry]:
    """The folders whose files may describe this one, from the dataset's down to its own."""
    folders = [get_folder(file)]
    while len(folders) <= _BIDS_DEPTH and _BIDS_FOLDER.fullmatch(folders[0].name):
        folders.insert(0, get_folder(folders[0]))
    return folders


def name_subject(file: Entry) -> str:
    """`sub-01` for `sub-01_task-rest_eeg.xdf`. Any other file is a subject of its own."""
    named = re.match(r"sub-[^_]+(?=_[a-z]+(-|$))", file.path.stem)
    return named[0] if named else file.path.stem


def _walk(folder: Entry, depth: int) -> Iterator[Entry]:
    for child in folder.children():
        if not child.is_folder:
            yield child
        elif depth and _BIDS_FOLDER.fullmatch(child.name):
            yield from _walk(child, depth - 1)
