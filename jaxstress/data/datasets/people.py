"""A folder or zip of people and their recordings, as `P1/monday.zip` or `P1/day2/ecg.csv`.

A recording's person is the first name on its path that says more than when it was made. Dates, Unix
times and words such as `day2`, `session 1` or `monday` do not count, so `P1_day2.zip` is P1's, and
a folder with only such names is one person's. A code such as `P01` or `S2` is the person at any
level, if it lies in one place only, as in `control/P01`. For any other layout, write a `study.csv`.

Devices may differ, and may lie up to six folders down. A table counts if its header names a sensor.
"""

import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from itertools import zip_longest

from jaxstress.data.columns.channels import Hints
from jaxstress.data.columns.header import has_numbers
from jaxstress.data.columns.names import interpret
from jaxstress.data.devices import bids
from jaxstress.data.formats import text
from jaxstress.data.formats.files import Entry, get_folder
from jaxstress.data.readers import READERS, Rank, Reader, load_recording
from jaxstress.data.recording import Recording, Study
from jaxstress.data.sensors import KINDS
from jaxstress.errors import InputError, warn

_DEEPEST = 6
_WHEN = re.compile(
    r"(?i)[-_ ]*(?<![a-z\d])(\d{10}(\d{3})?|(19|20)\d\d[-_.]?\d\d[-_.]?\d\d([-_ T]\d[-_.\d]*\d)?"
    r"|(day|night|week|shift|ses|session|visit|rec|recording)[-_ ]?\d+"
    r"|(mon|tues|wednes|thurs|fri|satur|sun)day|morning|afternoon|evening)(?![a-z\d])"
)
_CODE = re.compile(r"(?i)(s|p|sub|subject|participant)[-_ ]?\d+")
# Beside `subject`, any of these heads a table of results or of self-reports.
_LISTING = {"recording", "start", "rating", "p_stress"}


def make_reader(hints: Hints) -> Reader:
    """The reader of such folders. The `hints` tell it which columns of tables are sensors."""
    return Reader("a folder of people", partial(_recognises, hints), _read, Rank.EXPORT)


def _recognises(hints: Hints, root: Entry) -> bool:
    """Whether it holds recordings that a device's own reader would miss, or take for people."""
    found = [each for each, is_recording in _walk(root, hints) if is_recording]
    if not found or root in found or any(bids.name_subject(f) != f.path.stem for f in found):
        return False
    if len(people := {*_name_people(root, found)}) < len(found):
        return True
    known = [{each.stem for each in own} for own in (*_ask(root), *_ask(root.unwrap()))]
    if not any(known) and len({get_folder(each).path for each in found}) == 1:
        # Tables side by side, unless they are numbered, may well be one recording's sensors.
        return len(found) > 1 and all(re.fullmatch(r"\D*\d+", name) for name in people)
    return not any(people <= own for own in known)


def _read(root: Entry, hints: Hints) -> Study:
    """The study of all recordings. Other files beside the people's folders are passed over."""
    walked = [*_walk(root, hints)]
    found = [each for each, is_recording in walked if is_recording]
    people, shared = _name_people(root, found), replace(hints, shared=True)
    above = {*found[0].path.parents} & {*found[-1].path.parents}
    if left := [f.path for f, is_known in walked if not (is_known or f.path.parent in above)]:
        warn(f"Files that name no sensor are left out: {len(left)}, such as {left[0]}.")
    if len({*people}) == 1 < len(found):
        warn(f"{root.path}: is read as one person's. If it holds several, give each a folder.")
    loaders = [partial(_load, root, *each, shared) for each in zip(found, people, strict=True)]
    return Study(root.name, loaders, listed=frozenset(people))


def _load(root: Entry, entry: Entry, subject: str, hints: Hints) -> Recording:
    """One recording, under its person's name and its path."""
    name = re.sub(r"(?i)(?<=\.gz)/.*", "", entry.path.relative_to(root.path).as_posix())
    return replace(load_recording(entry, hints, Rank.EXPORT), subject=subject, name=name)


def _ask(folder: Entry) -> Iterator[list[Entry]]:
    """The recordings that each device's reader finds in a folder."""
    devices = (each for each in READERS.values() if each.rank in (Rank.EXPORT, Rank.DEVICE))
    return (own for each in devices if isinstance(own := each.recognises(folder), list))


def _walk(folder: Entry, hints: Hints, depth: int = _DEEPEST) -> Iterator[tuple[Entry, bool]]:
    """The recordings in a folder and below it, and with False the files that belong to none."""
    files = set()
    for own in _ask(folder) if folder.is_folder else ():
        if folder in own:
            yield folder, True
            return
        files |= {each.path for each in own if not each.is_folder}
    children = folder.children()
    unzipped = {f"{each.path.name}.zip" for each in children if each.is_folder}
    for child in (each for each in children if each.path.name not in unzipped):
        if child.is_folder and depth:
            yield from _walk(child, hints, depth - 1)
        elif child.path in files or not files:  # A device's file may have others beside it.
            yield child, bool(files) or _names_sensor(child, hints)


def _names_sensor(file: Entry, hints: Hints) -> bool:
    """Whether a file is a table of signals, by its header."""
    rows = text.read_first_rows(file) if file.find_files(".csv", ".tsv", ".txt") else []
    worded = [row.cells for row in rows if not has_numbers(row)]
    if 2 * len(worded) >= len(rows):
        return False
    for cells in worded:
        if "subject" in (names := {*map(str.lower, cells)}) and names & _LISTING:
            return False
        with suppress(InputError):
            if any(each.role in KINDS for each in interpret(cells, hints.columns)):
                return True
    return any(map(str.isdigit, hints.columns))


def _name_people(root: Entry, found: Sequence[Entry]) -> list[str]:
    """Whose each recording is, by the names on its path."""
    below = ((each.path.parent / each.stem).relative_to(root.path).as_posix() for each in found)
    written = [
        re.sub(r"(?i)\.zip(?=/)|/[^/]*\.gz(?=/)", "", f"{root.name}/{each}") for each in below
    ]
    paths = [_split_names(_WHEN.sub("", each)) or (root.name,) for each in written]
    codes = [next(filter(_CODE.fullmatch, path), "") for path in paths]
    places = {p[: p.index(code) + 1] for p, code in zip(paths, codes, strict=True) if code}
    if all(codes) and len({*codes}) == len(places):
        return codes
    if len({*paths}) == 1:  # What follows the time, such as a serial number, names no person.
        return [(root.name, *_split_names(_WHEN.split(written[0])[0]))[-1]] * len(found)
    shared = next(n for n, names in enumerate(zip_longest(*paths)) if len({*names}) > 1)
    people = [path[min(shared, len(path) - 1)] for path in paths]
    if all(codes) and not re.search(r"\d", "".join(people)):
        raise InputError(
            f"{root.path}: its people could be such as {people[0]}, or such as {codes[0]}. List "
            "each recording with its subject in a study.csv."
        )
    return people


def _split_names(path: str) -> tuple[str, ...]:
    """The names on a path, without the marks that tied them to a time."""
    return tuple(name for part in path.split("/") if (name := part.strip("-_ ")))
