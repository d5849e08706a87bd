"""Empatica EmbracePlus: finding its chunks in a folder tree, and joining them into recordings.

The chunks are Avro files of up to 20 MB, or the CSV files that Empatica's script makes of them.
They give the four wrist sensors in UTC, and button presses become tags. A participant's recording
ends after 24 hours, or where chunks start over 2 hours apart. A `study.csv` joins a whole folder.

It has been tested only on files generated after third parties' code.
"""

import io
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from datetime import UTC, datetime
from functools import partial
from itertools import islice, pairwise
from typing import Any, NamedTuple

import numpy as np

from jaxstress.data.columns import clock
from jaxstress.data.columns.channels import Hints
from jaxstress.data.devices.assembly import Channel, Contents, Run, read_contents
from jaxstress.data.formats import text
from jaxstress.data.formats.files import MEGABYTE, Entry, order_naturally
from jaxstress.data.readers import Rank, Reader
from jaxstress.data.recording import Recording, Study, Tag
from jaxstress.errors import InputError, import_optional, naming, parsing, warn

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
MAX_AVRO_BYTES = 20 * MEGABYTE
_SENSORS = {"bvp": "wrist_bvp", "eda": "wrist_eda", "temperature": "wrist_temp"}
_SENSORS = dict.fromkeys("xyz", "wrist_acc") | _SENSORS

# The columns of each sensor's CSV file. Avro has the same names, but for a lone one: `values`.
_COLUMNS = {"accelerometer": ("x", "y", "z"), "bvp": ("bvp",), "eda": ("eda",)}
_COLUMNS |= {"temperature": ("temperature",), "tags": ()}
_CSV_NAME = re.compile(rf"({'|'.join(_COLUMNS)})([-_ ].*)?\.csv")
_CLOCKS = ("unix_timestamp", "tags_timestamp")
_MICROSECONDS = (1e15, 1e16)
_FIRST_SCHEMA_WITH_FACTOR = (6, 5)
_SCHEMA_BYTES = 32_768


class _Part(NamedTuple):
    """An Avro file or a folder's CSV files. `start_s` is 0 where no name tells it."""

    subject: str
    start_s: float
    files: Sequence[Entry]


def recognises(root: Entry) -> bool:
    """Whether a tree holds chunks. Few files are opened, as an E4's have the same names."""
    with suppress(InputError):  # A fault in another format's folder is for its reader to report.
        for folder, files in islice(_walk(root), _FOLDERS_TO_TRY):
            if any(map(_is_avro, files)):
                return True
            if named := [file for file in files if _is_named_as_csv(file, folder.is_folder)]:
                return any(map(_is_csv, named[:8]))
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
    return Study(root.stem, loaders)


def _load_only(root: Entry, hints: Hints) -> Recording | None:
    """One recording of all that a participant recorded, whatever the pauses."""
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
        csv = [file for file in files if _is_named_as_csv(file, True)]
        if any(map(_is_csv, csv)):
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
    """A file's subject and start, from its name or else from its content."""
    if named := _CHUNK_NAME.fullmatch(file.stem):
        return _Part(named[1], float(named[2]), [file])
    chunk = _read_chunk(file)
    start_s = min((run.start_s for run in chunk.runs.values()), default=0.0)
    return _Part(chunk.participant or _find_person(file), start_s, [file])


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
    read = [_read_chunk(file) for part in parts for file in part.files]
    with naming(root.path), naming(name):
        if len(people := sorted({chunk.participant for chunk in read} - {""})) > 1:
            raise InputError(f"mixes the participants {', '.join(people)}. Keep their files apart.")
        channels = [
            Channel(label, "", runs, sensor)
            for label, sensor in _SENSORS.items()
            if (runs := [chunk.runs[label] for chunk in read if label in chunk.runs])
        ]
        if not channels:
            raise InputError("holds no samples. Export it again.")
        tags = [Tag(time_s) for time_s in {each for chunk in read for each in chunk.tags_s}]
        contents = Contents(channels, datetime.fromtimestamp(0, UTC), tags)
        return read_contents(contents, parts[0].subject, name, hints)


class _Chunk(NamedTuple):
    """Runs by the name of their column, and tags, both in Unix time."""

    participant: str
    runs: Mapping[str, Run]
    tags_s: Sequence[float]


def _is_avro(file: Entry) -> bool:
    """Whether it is Avro with Empatica's schema, or too damaged to have any."""
    if file.path.suffix.lower() != ".avro":
        return False
    with file.open(file.size_bytes) as stream:
        start = stream.read(_SCHEMA_BYTES)
    return b"rawData" in start or b"avro.schema" not in start


def _is_named_as_csv(file: Entry, may_be_numbered: bool) -> bool:
    named = _CSV_NAME.fullmatch(file.name.lower())
    return bool(named and (may_be_numbered or not named[2]))


def _is_csv(file: Entry) -> bool:
    """Whether it has the header of Empatica's script, and stamps in microseconds."""
    with suppress(InputError, ValueError):
        rows = text.read_first_rows(file)
        header, names = _find_header(rows)
        column = names.index(_CLOCKS[0])
        cells = (row.cells[column] for row in rows if row.line > header.line and row.cells[column:])
        first = next((cell for cell in cells if cell[:1].isdigit()), "")
        return _MICROSECONDS[0] <= text.parse_number(first) < _MICROSECONDS[1]
    return False


def _read_chunk(file: Entry) -> _Chunk:
    """One file: Avro, through the optional package fastavro, or a sensor's CSV."""
    with naming(file.path):
        return (_read_avro if file.path.suffix.lower() == ".avro" else _read_csv)(file)


def _read_avro(file: Entry) -> _Chunk:
    fastavro = import_optional("fastavro", "formats", "reading it needs the package")
    content = io.BytesIO(file.read_bytes(MAX_AVRO_BYTES))
    with parsing("EmbracePlus file"):
        (record,) = fastavro.reader(content)
        raw, runs = record["rawData"], {}
        for sensor, columns in _COLUMNS.items():
            samples = raw.get(sensor) or {}
            for column in columns:
                if values := samples.get(column, samples.get("values")):
                    scaled = np.array(values, float) * _find_scale(samples, record["schemaVersion"])
                    start_s = samples["timestampStart"] / 1e6
                    runs[column] = Run(scaled, float(samples["samplingFrequency"]), start_s)
        tags_us = (raw.get("tags") or {}).get("tagsTimeMicros") or ()
        participant = (record.get("enrollment") or {}).get("participantID") or ""
        return _Chunk(str(participant), runs, [stamp / 1e6 for stamp in tags_us])


def _find_scale(samples: Mapping[str, Any], version: Mapping[str, int]) -> float:
    """The factor from the accelerometer's counts to g. Other sensors are in their units."""
    if not (imu := samples.get("imuParams")):
        return 1.0
    has_factor = (version["major"], version["minor"]) >= _FIRST_SCHEMA_WITH_FACTOR
    if has_factor and imu.get("conversionFactor"):
        return imu["conversionFactor"]
    return (imu["physicalMax"] - imu["physicalMin"]) / (imu["digitalMax"] - imu["digitalMin"])


def _find_header(rows: Iterable[text.Row]) -> tuple[text.Row, list[str]]:
    for row in islice(rows, text.MAX_HEADER_ROWS):
        names = [re.sub(r"\s+", "_", cell.lower()) for cell in row.cells]
        if set(names).intersection(_CLOCKS):
            return row, names
    raise InputError(f"has no column named {' or '.join(_CLOCKS)}. Use the file as it was written.")


def _read_csv(file: Entry) -> _Chunk:
    """A sensor's CSV file. Chunks may have been appended in any order, and some twice."""
    table = text.read_delimited(file)
    if not table.content.strip():
        return _Chunk("", {}, [])
    header, names = _find_header(table.rows())
    columns = _COLUMNS[re.split(r"\W|_", file.name.lower())[0]]
    if absent := [column for column in columns if column not in names]:
        raise InputError(f"has no column named {absent[0]}. Use the file as it was written.")
    if not any(row.cells and row.line > header.line for row in table.rows()):
        return _Chunk("", {}, [])
    frame = table.read_cells(len(names), header.line).set_axis(names, axis="columns")
    frame = frame.loc[:, ~frame.columns.duplicated()]
    stamps = frame[next(name for name in _CLOCKS if name in names)]
    is_sample = stamps.notna() & ~stamps.isin(header.cells)
    frame, stamps_us = frame[is_sample], text.parse_numbers(stamps[is_sample])
    people = {str(each) for each in frame.get("participant_id", ())}
    if len(people) > 1:
        raise InputError(f"mixes the participants {', '.join(sorted(people))}. Split it.")
    if not ((_MICROSECONDS[0] <= stamps_us) & (stamps_us < _MICROSECONDS[1])).all():
        raise InputError("has stamps that are not Unix times in microseconds. Write it again.")
    if len(stamps_us) > 1 and (stamps_us % 1e9 == 0).all():
        raise InputError(
            "its stamps are rounded, as a spreadsheet does when it saves 1.71E+15. Use the file as "
            "it was written."
        )
    times_us, rows = np.unique(stamps_us, return_index=True)
    if not columns or len(rows) < 2:
        return _Chunk("", {}, [] if columns else list(times_us / 1e6))
    values = np.column_stack([text.parse_numbers(frame[column])[rows] for column in columns])
    grid, rate_hz = clock.put_on_grid((times_us - times_us[0]) / 1e6, values)
    runs = [Run(column, rate_hz, times_us[0] / 1e6) for column in grid.T]
    return _Chunk("", dict(zip(columns, runs, strict=True)), [])


# Its CSV files have an E4's names, so it is asked first.
READER = Reader("an EmbracePlus export", recognises, read, Rank.LOOKALIKE, _load_only)
