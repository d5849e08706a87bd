"""One file of an EmbracePlus: Avro, through the optional package fastavro, or a sensor's CSV."""

import io
import re
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from itertools import islice
from typing import Any, NamedTuple

import numpy as np

from jaxstress.data.columns import clock
from jaxstress.data.devices.named_channels import Run, parsing
from jaxstress.data.formats import text
from jaxstress.data.formats.files import MEGABYTE, Entry, naming
from jaxstress.errors import InputError, import_optional

MAX_AVRO_BYTES = 20 * MEGABYTE
SENSORS = {"bvp": "wrist_bvp", "eda": "wrist_eda", "temperature": "wrist_temp"}
SENSORS = dict.fromkeys("xyz", "wrist_acc") | SENSORS

# The columns of each sensor's CSV file. Avro has the same names, but for a lone one: `values`.
_COLUMNS = {"accelerometer": ("x", "y", "z"), "bvp": ("bvp",), "eda": ("eda",)}
_COLUMNS |= {"temperature": ("temperature",), "tags": ()}
_CSV_NAME = re.compile(rf"({'|'.join(_COLUMNS)})([-_ ].*)?\.csv")
_CLOCKS = ("unix_timestamp", "tags_timestamp")
_MICROSECONDS = (1e15, 1e16)
_FIRST_SCHEMA_WITH_FACTOR = (6, 5)
_SCHEMA_BYTES = 32_768


class Chunk(NamedTuple):
    """Runs by the name of their column, and tags, both in Unix time."""

    participant: str
    runs: Mapping[str, Run]
    tags_s: Sequence[float]

    @property
    def start_s(self) -> float:
        return min((run.start_s for run in self.runs.values()), default=0.0)


def is_avro(file: Entry) -> bool:
    """Whether it is Avro with Empatica's schema, or too damaged to have any."""
    if file.path.suffix.lower() != ".avro":
        return False
    with file.open(file.size_bytes) as stream:
        start = stream.read(_SCHEMA_BYTES)
    return b"rawData" in start or b"avro.schema" not in start


def is_named_as_csv(file: Entry, may_be_numbered: bool) -> bool:
    named = _CSV_NAME.fullmatch(file.name.lower())
    return bool(named and (may_be_numbered or not named[2]))


def is_csv(file: Entry) -> bool:
    """Whether it has the header of Empatica's script, and stamps in microseconds."""
    with suppress(InputError, ValueError):
        rows = text.read_first_rows(file)
        header, names = _find_header(rows)
        column = names.index(_CLOCKS[0])
        cells = (row.cells[column] for row in rows if row.line > header.line and row.cells[column:])
        first = next((cell for cell in cells if cell[:1].isdigit()), "")
        return _MICROSECONDS[0] <= text.parse_number(first) < _MICROSECONDS[1]
    return False


def read(file: Entry) -> Chunk:
    with naming(file.path):
        return (_read_avro if file.path.suffix.lower() == ".avro" else _read_csv)(file)


def _read_avro(file: Entry) -> Chunk:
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
        return Chunk(str(participant), runs, [stamp / 1e6 for stamp in tags_us])


def _find_scale(samples: Mapping[str, Any], version: Mapping[str, int]) -> float:
    """What makes g of the accelerometer's counts. Other sensors are in their units."""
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


def _read_csv(file: Entry) -> Chunk:
    """Chunks may have been appended in any order, and some of them twice."""
    table = text.read_delimited(file)
    if not table.content.strip():
        return Chunk("", {}, [])
    header, names = _find_header(table.rows())
    columns = _COLUMNS[re.split(r"\W|_", file.name.lower())[0]]
    if absent := [column for column in columns if column not in names]:
        raise InputError(f"has no column named {absent[0]}. Use the file as it was written.")
    if not any(row.cells and row.line > header.line for row in table.rows()):
        return Chunk("", {}, [])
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
        return Chunk("", {}, [] if columns else list(times_us / 1e6))
    values = np.column_stack([text.parse_numbers(frame[column])[rows] for column in columns])
    grid, rate_hz = clock.put_on_grid((times_us - times_us[0]) / 1e6, values)
    runs = [Run(column, rate_hz, times_us[0] / 1e6) for column in grid.T]
    return Chunk("", dict(zip(columns, runs, strict=True)), [])
