"""Empatica EmbracePlus: finding its chunks in a folder tree, and joining them into recordings.

The chunks are Avro files of up to 20 MB, or the CSV files that Empatica's script makes of them.
They give the four wrist sensors in UTC, and button presses become tags. A participant's recording
ends after 24 hours, or where chunks start over 2 hours apart. A `study.csv` joins a whole folder.

It has been tested only on files generated after third parties' code.
"""

import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from datetime import UTC, datetime
from functools import partial
from itertools import islice, pairwise
from typing import NamedTuple

from jaxstress.data.columns.channels import Hints
from jaxstress.data.devices import embraceplus_chunks as chunks
from jaxstress.data.devices.named_channels import Channel, Contents, read_contents
from jaxstress.data.formats.files import Entry, naming, order_naturally
from jaxstress.data.readers import Rank, Reader
from jaxstress.data.recording import Recording, Study
from jaxstress.data.signals import Tag
from jaxstress.errors import InputError, warn

# A chunk lasts up to half an hour.
MAX_STEP_S = 2 * 3600
MAX_RECORDING_S = 24 * 3600
# organisation/study/site/participant_data/date/participant-serial/raw_data/v6
_DEEPEST = 8
_FOLDERS_TO_TRY = 200
_CHUNK_NAME = re.compile(r"(?:\d+-){2}(.+)_(\d{10})")
_NOT_A_PERSON = re.compile(
    r"(?i)raw_data|v\d|csv|output|(ses|session|day|visit)[-_ ]?\d+|\d{4}-\d\d-\d\d"
)
_SERIAL = re.compile(r"-\d[A-Z][0-9A-Z]{8}$")


class _Part(NamedTuple):
    """An Avro file or a folder's CSV files. `start_s` is 0 where no name tells it."""

    subject: str
    start_s: float
    files: Sequence[Entry]


def recognises(root: Entry) -> bool:
    """Only the first files with fitting names are opened, as an E4's have those names too."""
    with suppress(InputError):  # A fault in another format's folder is for its reader to report.
        for folder, files in islice(_walk(root), _FOLDERS_TO_TRY):
            if any(map(chunks.is_avro, files)):
                return True
            if named := [file for file in files if chunks.is_named_as_csv(file, folder.is_folder)]:
                return any(map(chunks.is_csv, named[:8]))
    return False


def read(root: Entry, hints: Hints) -> Study:
    """A recording for each session of each participant."""
    sessions = _split_sessions(_find_parts(root))
    hints = replace(hints, shared=len(sessions) > 1)
    subjects = [parts[0].subject for parts in sessions]
    loaders = []
    for place, (subject, parts) in enumerate(zip(subjects, sessions, strict=True)):
        number = subjects[:place].count(subject) + 1
        name = f"{subject}/{number}" if subjects.count(subject) > 1 else subject
        loaders.append(partial(_load, root, parts, name, hints))
    return Study(root.name if root.is_folder else root.path.stem, loaders)


def _load_only(root: Entry, hints: Hints) -> Recording | None:
    """All that one participant recorded, whatever the pauses."""
    if not recognises(root):
        return None
    parts = _find_parts(root)
    if len(subjects := sorted({part.subject for part in parts})) > 1:
        raise InputError(f"holds the participants {', '.join(subjects)}. Name the folder of one.")
    return _load(root, parts, subjects[0], hints)


def _walk(root: Entry, depth: int = _DEEPEST) -> Iterator[tuple[Entry, list[Entry]]]:
    """Each folder with its files. A file stands for itself."""
    children = root.children() if root.is_folder else [root]
    yield root, [child for child in children if not child.is_folder]
    for folder in (child for child in children if child.is_folder and depth):
        yield from _walk(folder, depth - 1)


def _find_parts(root: Entry) -> list[_Part]:
    """The Avro files, or where there are none, the CSV files that were made from them."""
    avro, tables, others = [], [], []
    for folder, files in _walk(root):
        avro += [_identify_avro(file) for file in files if file.path.suffix.lower() == ".avro"]
        csv = [file for file in files if chunks.is_named_as_csv(file, True)]
        if any(map(chunks.is_csv, csv)):
            named = _CHUNK_NAME.fullmatch(folder.name)
            subject = named[1] if named else _find_person(csv[0])
            tables.append(_Part(subject, float(named[2]) if named else 0.0, csv))
        elif csv:
            others.append(folder.name)
    if others:
        warn(f"{root.path}: {', '.join(others)} is left out, as it is no EmbracePlus export.")
    subjects = {part.subject for part in avro}
    beside = {part.files[0].path.parent for part in avro}
    tables = [
        part
        for part in tables
        if part.subject not in subjects and not beside.intersection(part.files[0].path.parents)
    ]
    return sorted(avro + tables, key=lambda part: (order_naturally(part.subject), part.start_s))


def _identify_avro(file: Entry) -> _Part:
    """Only a file that has lost its name must be read to tell whose it is."""
    if named := _CHUNK_NAME.fullmatch(file.path.stem):
        return _Part(named[1], float(named[2]), [file])
    chunk = chunks.read(file)
    return _Part(chunk.participant or _find_person(file), chunk.start_s, [file])


def _find_person(file: Entry) -> str:
    """The closest folder that is named for a participant, without the device's serial number."""
    names = [re.sub(r"(?i)\.zip$", "", each.name) for each in file.path.absolute().parents]
    names = [name for name in names if not (_NOT_A_PERSON.fullmatch(name) or name.endswith(".gz"))]
    return _SERIAL.sub("", names[0]) or file.path.stem


def _split_sessions(parts: Sequence[_Part]) -> list[list[_Part]]:
    sessions = [[parts[0]]]
    for last, part in pairwise(parts):
        goes_on = (
            part.subject == last.subject
            and part.start_s
            and part.start_s - last.start_s <= MAX_STEP_S
            and part.start_s - sessions[-1][0].start_s < MAX_RECORDING_S
        )
        if not goes_on:
            sessions.append([])
        sessions[-1].append(part)
    return sessions


def _load(root: Entry, parts: Sequence[_Part], name: str, hints: Hints) -> Recording:
    read = [chunks.read(file) for part in parts for file in part.files]
    with naming(root.path), naming(name):
        if len(people := sorted({chunk.participant for chunk in read} - {""})) > 1:
            raise InputError(f"mixes the participants {', '.join(people)}. Keep their files apart.")
        channels = [
            Channel(label, "", runs, sensor)
            for label, sensor in chunks.SENSORS.items()
            if (runs := [chunk.runs[label] for chunk in read if label in chunk.runs])
        ]
        if not channels:
            raise InputError("holds no samples. Export it again.")
        tags = [Tag(time_s) for time_s in {each for chunk in read for each in chunk.tags_s}]
        contents = Contents(channels, datetime.fromtimestamp(0, UTC), tags)
        return read_contents(contents, parts[0].subject, name, hints)


# Its CSV files have an E4's names, so it is asked first.
READER = Reader("an EmbracePlus export", recognises, read, Rank.LOOKALIKE, _load_only)
