"""MATLAB files: named vectors and matrices, also within structs, read as a table's columns.

Any `labels` and `units` are used. The timing comes from `fs`, a sensor's own `fs_ecg`, a time
vector or `--rate`. Files saved with `-v7.3` and `table` objects are not read. A file may unpack to
1 GB.

It has been tested on real files.
"""

import io
import re
import struct
import zlib
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Real

from jaxstress.data.columns import frames, names
from jaxstress.data.columns.channels import Hints, lay_out, number_repeats, with_preset
from jaxstress.data.columns.names import IGNORE, LABEL, TAG, TIME, interpret, plain_name
from jaxstress.data.devices.assembly import join
from jaxstress.data.formats import text
from jaxstress.data.formats.files import MAX_BINARY_BYTES, MEGABYTE, Entry
from jaxstress.data.readers import device_reader
from jaxstress.data.recording import Recording
from jaxstress.data.sensors import KINDS, SECONDS_PER, SENSOR_TYPES
from jaxstress.errors import InputError, parsing, warn

_Struct = Mapping[str, Any]
_RATE = re.compile(
    r"\b(sampl(e|es|ing)? ?(rate|freq(uency)?|per second)|f ?sample|s ?(rate|freq)|fs|sr|hz)\b"
    r"|^rate$"
)
_LABELS = re.compile(r"(?i)(ch|chan|channel|col|column)?_?(label|name)s?|channels|columns")
_UNITS = re.compile(r"(?i)(ch|chan|channel)?_?units?")
_MOST_CHANNELS = 500
_HEADER_BYTES = 128
_PLAIN_TYPES = {1, 2, 3, 4, 5, 6, 7, 9, 12, 13, 16, 17, 18}
_MATRIX, _COMPRESSED = 14, 15
_PLAIN_CLASSES, _SPARSE, _IS_COMPLEX = range(4, 16), 5, 0x800


class _Column(NamedTuple):
    variable: str
    header: str
    values: Real[np.ndarray, " sample"]
    rate_hz: float | None


def find(root: Entry) -> list[Entry]:
    """The binary `.mat` files. MATLAB also saves text under this suffix, which is a table."""
    return [file for file in root.find_files(".mat") if not text.read_first_rows(file)]


def load(file: Entry, hints: Hints) -> Recording:
    """A file's recording, joined from a table for each length and rate of its columns."""
    name = file.path.stem
    with parsing("MATLAB file"):
        found = list(_find_columns(_read_variables(file), "", {}))
    if not found:
        raise InputError("holds no vectors of numbers. Save each signal as one, with fs in Hz.")
    headers = number_repeats([column.header for column in found])
    columns = dict(zip(headers, found, strict=True))
    # A matrix's name stands for each of its columns.
    hints = with_preset(hints, headers, {}, [(key, columns[key].variable) for key in headers])
    layout, mapped = lay_out(headers, hints), names.match_targets(headers, hints.columns)
    beside = [headers[index] for role in (TIME, LABEL, TAG) for index in layout.with_role(role)]
    tables: dict[tuple[int, float | None], dict[str, str]] = {}
    for sensor, group in layout.sensors.items():
        first = columns[headers[group[0]]]
        table = tables.setdefault((len(first.values), first.rate_hz), {})
        table |= {headers[index]: sensor for index in group}
    parts = []
    for (length, rate_hz), sensors in tables.items():
        chosen = {header: columns[header].values for header in (*sensors, *beside)}
        frame = pd.DataFrame({key: each for key, each in chosen.items() if len(each) == length})
        own = replace(hints.prefer_rate(rate_hz, file.path), columns=sensors | mapped, shared=True)
        parts.append(frames.read_table(frame, name, own))
    _check_durations(parts)
    are_timed = all(part.first_stamp for part in parts)
    offsets_s = [None if part.started or are_timed else 0.0 for part in parts]
    joined = join(parts, offsets_s, name, hints.zone, share_count=True)
    notes = [note for part in parts for note in part.notes if " is read as " not in note]
    if len(parts) > 1 and not are_timed:
        notes.append("Variables of different lengths are taken to start together.")
    stretches = next((part.stretches for part in parts if part.stretches), ())
    return replace(joined, stretches=stretches, notes=(*layout.notes, *notes))


def _find_columns(fields: _Struct, path: str, outer: Mapping[str, float]) -> Iterator[_Column]:
    """The columns within a struct. A rate applies to all that lies beside and below it."""
    rates_hz = {**outer, **_find_rates_hz(fields)}
    labels, units = _find_texts(fields, _LABELS), _find_texts(fields, _UNITS)
    for field, value in fields.items():
        name = f"{path}{field}"
        if isinstance(value, dict):
            yield from _find_columns(value, f"{name}.", rates_hz | _pick_rate(name, rates_hz))
        elif isinstance(value, list) or (type(value) is np.ndarray and value.dtype == object):
            cells = {f"{field} {number}": cell for number, cell in enumerate(value, start=1)}
            yield from _find_columns(cells, path, rates_hz)
        elif _is_series(value):
            rows = np.atleast_2d(value.T if len(value) > value.shape[-1] else value)
            role = interpret([field], {})[0].role
            is_listed = len(labels) == len(rows) and role == IGNORE
            headers = labels if is_listed else _name_channels(name, len(rows))
            stated = units if len(units) == len(rows) and role != TIME else [""] * len(rows)
            for label, unit, row in zip(headers, stated, rows, strict=True):
                rate_hz = (rates_hz | _pick_rate(label, rates_hz)).get("")
                yield _Column(name, f"{label} [{unit}]".removesuffix(" []"), row, rate_hz)


def _is_series(value: Any) -> bool:
    is_real = isinstance(value, np.ndarray) and value.dtype.kind in "iuf" and value.size > 1
    return is_real and (value.ndim == 1 or (value.ndim == 2 and min(value.shape) <= _MOST_CHANNELS))


def _name_channels(name: str, count: int) -> list[str]:
    """The names of a matrix's channels: the axes of its sensor, or else numbers from 1."""
    sensor = SENSOR_TYPES.get(interpret([name], {})[0].role)
    if count == 1:
        return [name]
    suffixes = "xyz" if sensor and sensor.channels == count else range(1, count + 1)
    return [f"{name} {suffix}" for suffix in suffixes]


def _find_rates_hz(fields: _Struct) -> dict[str, float]:
    """The stated rates, by what they are for: `ecg` for `fs_ecg`, and nothing for `fs`."""
    scalars = {key: float(each) for key, each in fields.items() if isinstance(each, int | float)}
    words = {re.sub("(?<=[a-z])(?=[A-Z])|_", " ", key).lower(): key for key in scalars}
    stated = filter(_RATE.search, words)
    rates_hz = {_RATE.sub("", name).strip(): scalars[words[name]] for name in stated}
    if scalars.get("isi") and (unit := str(fields.get("isi_units"))) in SECONDS_PER:  # BIOPAC
        rates_hz[""] = 1 / (scalars["isi"] * SECONDS_PER[unit])
    return rates_hz


def _pick_rate(name: str, rates_hz: Mapping[str, float]) -> dict[str, float]:
    """The rate that is stated for this variable, or else for its kind of sensor."""
    words, kind = set(plain_name(name).split()), interpret([name], {})[0].role
    keys = [key for key in rates_hz if key and set(key.split()) <= words]
    if not keys and kind in KINDS:
        keys = [key for key in rates_hz if interpret([key], {})[0].role == kind]
    return {"": rates_hz[max(keys, key=len)]} if keys else {}


def _find_texts(fields: _Struct, pattern: re.Pattern[str]) -> list[str]:
    """The first list of texts under such a name. MATLAB pads them, and an empty one is an array."""
    for key, value in fields.items():
        if pattern.fullmatch(key) and not isinstance(value, dict):
            cells = [value] if isinstance(value, str) or not np.iterable(value) else list(value)
            if any(isinstance(cell, str) for cell in cells):
                return [cell.strip() if isinstance(cell, str) else "" for cell in cells]
    return []


def _check_durations(parts: list[Recording]) -> None:
    """Refuse signals that differ in length, as when one was given the rate of another."""
    signals = {name: each for part in parts for name, each in part.signals.items()}
    lasts_s = {name: each.end_s for name, each in signals.items() if each.kind != "ibi"}
    if lasts_s and min(lasts_s.values()) < 0.9 * max(lasts_s.values()):
        listed = ", ".join(f"{name} {seconds:g} s" for name, seconds in lasts_s.items())
        raise InputError(
            f"its signals differ in length ({listed}), so a rate may be wrong. Save one for each, "
            "as fs_ecg and fs_eda, or map a variable to ignore."
        )


def _read_variables(file: Entry) -> dict[str, Any]:
    """A file's variables, with structs as dicts, and cells as lists or arrays of objects."""
    from scipy.io import matlab

    content = file.read_bytes()
    version, _ = matlab.matfile_version(io.BytesIO(content))
    if version == 2:
        raise InputError("is a MATLAB 7.3 file, which is HDF5. Save it again with the option -v7.")
    if version == 1:
        order = "<" if content[:_HEADER_BYTES].endswith(b"IM") else ">"
        _check_elements(memoryview(content)[_HEADER_BYTES:], order, MAX_BINARY_BYTES)
    variables = matlab.loadmat(io.BytesIO(content), simplify_cells=True)
    if any(isinstance(each, matlab.MatlabOpaque) for each in variables.values()):
        warn(f"{file.path}: a table or other object in it is left out. Save it as a struct.")
    return {name: value for name, value in variables.items() if not name.startswith("__")}


def _split_elements(content: memoryview, order: str) -> Iterator[tuple[int, memoryview]]:
    while len(content) >= 8:
        kind, size = struct.unpack_from(f"{order}II", content)
        if kind >> 16:  # A small element has its size and its bytes within these eight.
            kind, size = kind & 0xFFFF, 0
        yield kind, content[8 : 8 + size]
        content = content[8 + size + (0 if kind == _COMPRESSED else -size % 8) :]


def _check_elements(content: memoryview, order: str, spare_bytes: int) -> int:
    """Refuse what would crash SciPy or unpack too far, and return the bytes left to spare."""
    for kind, body in _split_elements(content, order):
        if kind == _COMPRESSED:
            body = memoryview(zlib.decompressobj().decompress(body, spare_bytes + 1))
            if (spare_bytes := spare_bytes - len(body)) < 0:
                limit = f"{MAX_BINARY_BYTES // MEGABYTE:,} MB"
                raise InputError(f"unpacks to over the limit of {limit}. Split it.")
        elif kind == _MATRIX and body:
            _check_parts(body, order)
        elif kind not in (*_PLAIN_TYPES, _MATRIX):
            raise ValueError(f"an element has the unknown type {kind}")
        if kind in (_MATRIX, _COMPRESSED):
            spare_bytes = _check_elements(body, order, spare_bytes)
    return spare_bytes


def _check_parts(matrix: memoryview, order: str) -> None:
    """Refuse an array that lacks its flags, shape, name, or real or imaginary part."""
    (flags,) = struct.unpack_from(f"{order}I", matrix, 8)
    kinds = [kind for kind, _ in _split_elements(matrix[16:], order)]
    count = 3 + bool(flags & _IS_COMPLEX) + 2 * (flags & 0xFF == _SPARSE)
    if flags & 0xFF in _PLAIN_CLASSES and (len(kinds) < count or {*kinds} - _PLAIN_TYPES):
        raise ValueError("an array lacks some of its parts")


READER = device_reader("a MATLAB file", find, load)
