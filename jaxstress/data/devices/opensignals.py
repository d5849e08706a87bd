"""OpenSignals' text files, of BITalino, biosignalsplux and RespiBAN: a JSON header, then counts.

The transfer functions are those of PLUX's biosignalsnotebooks, and for RespiBAN those of WESAD.
The header does not state the range of a wearable's `cACC` or `gACC`, so gravity tells it.

The sensors are `ecg`, `eda`, `emg`, `eeg`, `bvp`, `resp`, `temp` and a three-axis `acc`.
RespiBAN's, as in WESAD's `S2_respiban.txt`, have `chest_` in front. Times are local, skips of
`nSeq` are gaps, and digital inputs give the tags. `--columns A3=eda` converts a `RAW` channel as
EDA, and `A3=eda[uS]` takes it as converted already.

It has been tested on one real BITalino ECG, and otherwise on generated files.
"""

import json
import re
from collections.abc import Callable, Mapping
from dataclasses import replace
from datetime import datetime, timedelta
from itertools import islice
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Int

from jaxstress.data.columns import clock, frames, zones
from jaxstress.data.columns.channels import Hints, number_repeats, with_preset
from jaxstress.data.columns.names import IGNORE, TAG, find_free_name, interpret, plain_name
from jaxstress.data.columns.units import size_of
from jaxstress.data.devices.tables import find_text_files
from jaxstress.data.formats import text
from jaxstress.data.formats.files import Entry
from jaxstress.data.readers import device_reader
from jaxstress.data.recording import Recording
from jaxstress.data.sensors import SENSOR_TYPES, Column
from jaxstress.errors import InputError, parsing, warn

# From a count as a share of the converter's range, to the unit of a kind of sensor.
Transfer = Callable[[Column], Column]

_SIGNATURE = re.compile(r"# ?OpenSignals Text File")
_KINDS = {
    "ecg": "ECG", "eda": "EDA|GSR", "emg": "EMG", "eeg": "EEG", "bvp": "BVP|PPG|PULSE",
    "resp": "RESP|PZT|RIP", "temp": "TE?MP|NTC", "acc": "ACC|XYZ",
}  # fmt: skip
_DIGITAL_INPUT = re.compile(r"DI|I\d")


def _centre(span: float) -> Transfer:
    return lambda share: (share - 0.5) * span


def _scale_to_g(low: float, high: float) -> Transfer:
    return lambda share: 2 * (share - low) / (high - low) - 1


def _convert_thermistor(share: Column) -> Column:
    log_ohms = np.log(1e4 * share / (1 - share))
    return 1 / (1.12764514e-3 + 2.34282709e-4 * log_ohms + 8.77303013e-8 * log_ohms**3) - 273.15


_PLUX: dict[str, Transfer] = {
    "ecg": _centre(3 / 1.019),
    "eda": lambda share: share * 3 / 0.12,
    "emg": _centre(3),
    "eeg": _centre(3 / 0.04199),
    "resp": _centre(100),
    "temp": _convert_thermistor,
    "acc": _scale_to_g(28_000 / 2**16, 38_000 / 2**16),
}
_RESPIBAN = _PLUX | {"ecg": _centre(3)}
_BITALINO = _PLUX | {
    "ecg": _centre(3.3 / 1.1),
    "eda": lambda share: share * 3.3 / 0.132,
    "emg": _centre(3.3 / 1.009),
    "eeg": _centre(3.3 / 0.04),
    "temp": lambda share: (3.3 * share - 0.5) * 100,
    "acc": _scale_to_g(400 / 2**10, 608 / 2**10),
}
_FIRST_BITALINO = _BITALINO | {"eda": lambda share: 1 / (1 - share), "emg": _centre(3.3 / 1.008)}
_BOARDS = {"bitalino_rev": _BITALINO, "bitalino_riot": _BITALINO, "bitalino": _FIRST_BITALINO}
# Sensors whose circuit does not go with the board's.
_SENSORS = {"NTC": _PLUX, "EDABITREV": _BITALINO, "EMGBITREV": _BITALINO}
_ACC_RANGES = [_PLUX["acc"], *map(_centre, (4, 8, 16, 32))]


class _Column(NamedTuple):
    """A column of the file. Only an analogue channel has a sensor."""

    name: str
    sensor: str = ""
    label: str = ""
    bits: int = 0
    transfers: Mapping[str, Transfer] | None = None


def find(root: Entry) -> list[Entry]:
    """One file, or those of a folder, which are one subject each."""
    files = find_text_files(_SIGNATURE, root)
    return [file for file in files if file is root or "EventsAnnotation" not in file.name]


def load(file: Entry, hints: Hints) -> Recording:
    name, table = file.path.stem, text.read_delimited(file)
    with parsing("OpenSignals file of one rate", "Use the file as it was saved."):
        devices, last_line = _read_header(table)
        is_respiban = "respiban" in f"{name} {devices[0].get('device name')}".lower()
        columns = [column for device in devices for column in _read_columns(device, is_respiban)]
        (rate_hz,) = {float(device["sampling rate"]) for device in devices}
    if not 0 < rate_hz <= clock.MAX_RATE_HZ:
        raise InputError(f"states a rate of {rate_hz:g} Hz. Use the file as it was saved.")
    headers = number_repeats([_drop_unit(column.name) for column in columns])
    named = dict(zip(headers, columns, strict=True))
    aliases = [(h, alias) for h, each in named.items() for alias in (each.sensor, each.label)]
    preset = _make_preset(named, "chest_" if is_respiban else "")
    hints = with_preset(hints.prefer_rate(rate_hz, file.path), headers, preset, aliases)
    frame = table.read_cells(len(headers), last_line).set_axis(headers, axis="columns")
    frame = _convert_counts(frame, named, hints)
    if "nSeq" in frame and len(frame):
        places = _place_rows(text.parse_numbers(frame["nSeq"]), rate_hz, name)
        frame = frame.set_axis(places).reindex(range(places[-1] + 1))
    started = zones.settle_start(_read_start(devices[0]), hints.zone, name)
    return replace(frames.read_table(frame, name, hints), started=started)


def _read_header(table: text.Delimited) -> tuple[list[dict[str, Any]], int]:
    """Each device's description in the order of their columns, and the header's last line."""
    rows = [row for row in islice(table.rows(), text.MAX_HEADER_ROWS) if row.cells]
    row = next((row for row in rows if "{" in "".join(row.cells)), rows[0])
    line = table.content.split(b"\n", row.line)[row.line - 1].decode()
    if '""' in line.partition(":")[0]:  # A spreadsheet has quoted it.
        line = ",".join(row.cells)
    devices, _ = json.JSONDecoder().raw_decode(line[line.index("{") :])
    ends = [each.line for each in rows if "EndOfHeader" in each.cells[0]]
    return sorted(devices.values(), key=lambda each: each.get("position", 0)), max(row.line, *ends)


def _read_columns(device: Mapping[str, Any], is_respiban: bool) -> list[_Column]:
    names, sensors = list(map(str, device["column"])), list(map(str, device["sensor"]))
    first = len(names) - len(sensors)
    if first < 0 or len(names) > text.MAX_COLUMNS:
        raise ValueError("its sensors and its columns do not match")
    # BITalino lists the bits of every column, and biosignalsplux those of its channels.
    bits = list(device["resolution"])
    bits = bits[first:] if len(bits) >= len(names) else bits
    labels = [*device.get("label", ()), *[""] * len(sensors)]
    board = _RESPIBAN if is_respiban else _BOARDS.get(device.get("device", ""), _PLUX)
    columns = [_Column(name) for name in names[:first]]
    for index, sensor in enumerate(sensors):
        transfers = None if device.get("convertedValues") else _SENSORS.get(sensor, board)
        width = int(bits[index]) if transfers else 0
        if not 0 <= width <= 32:
            raise ValueError(f"a channel has {width} bits")
        columns.append(_Column(names[first + index], sensor, str(labels[index]), width, transfers))
    return columns


def _drop_unit(name: str) -> str:
    """A name without its unit, since a channel holds counts whatever its label says."""
    return plain_name(name) if interpret([name], {})[0].unit else name


def _make_preset(columns: Mapping[str, _Column], place: str) -> dict[str, str]:
    preset = {
        header: TAG if _DIGITAL_INPUT.fullmatch(column.name) and not column.sensor else IGNORE
        for header, column in columns.items()
    }
    for kind, pattern in _KINDS.items():
        is_kind = re.compile(f"(?i)[cg]?({pattern})").match
        headers = [header for header, column in columns.items() if is_kind(column.sensor)]
        count = SENSOR_TYPES[kind].channels
        for first in range(0, len(headers) - count + 1, count):
            sensor = find_free_name(place + kind, dict.fromkeys(preset.values()))
            preset |= dict.fromkeys(headers[first : first + count], sensor)
    return preset


def _convert_counts(frame: pd.DataFrame, named: dict[str, _Column], hints: Hints) -> pd.DataFrame:
    """The counts of each mapped channel in its kind's unit, unless the user states a unit."""
    meanings = interpret(list(named), hints.columns)
    named = _fit_acc_range(frame, named)
    for (header, column), meaning in zip(named.items(), meanings, strict=True):
        if meaning.role == TAG:  # An input may rest high or low.
            levels = pd.Series(text.parse_numbers(frame[header]), frame.index).ffill().bfill()
            is_active = levels.notna() & (levels != levels.iloc[:1].sum())
            frame[header] = pd.Series(header, frame.index, object).where(is_active)
        elif column.transfers and meaning.role in column.transfers and not meaning.unit:
            counts = text.parse_numbers(frame[header])
            odd = frame.index[(counts < 0) | (counts >= 2**column.bits) | (counts % 1 > 0)]
            if len(odd):
                raise InputError(
                    f"row {odd[0]}: {header} holds no count of {column.bits} bits. If its values "
                    f"are converted, state their unit: --columns '{header}={meaning.role}[UNIT]'."
                )
            with np.errstate(divide="ignore", invalid="ignore"):
                frame[header] = column.transfers[meaning.role](counts / 2**column.bits)
    return frame


def _fit_acc_range(frame: pd.DataFrame, named: dict[str, _Column]) -> dict[str, _Column]:
    """The columns, with the range for a built-in accelerometer that brings it nearest to 1 g."""
    axes = {h: c for h, c in named.items() if c.transfers and c.sensor in ("cACC", "gACC")}
    if not axes:
        return named
    shares = [text.parse_numbers(frame[header]) / 2**each.bits for header, each in axes.items()]
    best = min(_ACC_RANGES, key=lambda to_g: abs(size_of(np.c_[*map(to_g, shares[:3])], "acc") - 1))
    return named | {h: each._replace(transfers=_PLUX | {"acc": best}) for h, each in axes.items()}


def _place_rows(sequence: Column, rate_hz: float, name: str) -> Int[np.ndarray, " row"]:
    """Each row's place among the samples, by a counter that wraps at a power of two."""
    steps = np.nan_to_num(np.diff(sequence), nan=1)
    if not len(steps) or np.mean(steps == 1) < 0.5:
        return np.arange(len(sequence))
    wrap = 2.0 ** np.ceil(np.log2(max(np.nanmax(sequence), 1) + 1))
    places = np.r_[0, np.cumsum(np.maximum(np.round(steps % wrap), 1))]
    clock.check_length(places[-1] / rate_hz, rate_hz, len(places))
    if lost := int(places[-1]) + 1 - len(places):
        warn(f"{name}: its counter nSeq skips {lost:,} samples, which are read as gaps.")
    return places.astype(int)


def _read_start(device: Mapping[str, Any]) -> datetime | None:
    try:
        minute, _, seconds = f"{device['date']} {device['time']}".rpartition(":")
        return datetime.strptime(minute, "%Y-%m-%d %H:%M") + timedelta(seconds=float(seconds))
    except (KeyError, ValueError, OverflowError):
        return None


READER = device_reader("an OpenSignals text file", find, load)
