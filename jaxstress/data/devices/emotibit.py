"""EmotiBit: the packets on its SD card, or the file for each stream that DataParser makes of them.

Either way a packet is stamped at its last sample, in milliseconds since the device started.

The sensors are `eda`, `bvp` from the green light, `temp` from `T1`, and `acc`. `--columns PI=bvp`
uses the infrared light instead. The device's own beat intervals are left out beside a waveform,
unless you map them. Notes and LSL markers give the tags. The card's file is in local time, and
DataParser's are in UTC.

It has been tested on generated files only.
"""

import re
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from datetime import UTC, datetime
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxstress.data.columns import channels, frames, units, zones
from jaxstress.data.columns.channels import Hints, number_repeats, pick, with_preset
from jaxstress.data.devices.tables import find_text_files
from jaxstress.data.formats import dates, text
from jaxstress.data.formats.files import Entry
from jaxstress.data.readers import device_reader
from jaxstress.data.recording import Recording, Tag
from jaxstress.data.sensors import Column
from jaxstress.errors import InputError, naming, warn

_TYPE = re.compile("[A-Z][A-Z0-9%]")
_CELLS = (r"\d+", r"\d+", r"\d+", _TYPE.pattern, r"\d+", r"\d+")
_PACKETS = re.compile(r'(?m)(^[ "]*' + '[ ",;\t|]+'.join(_CELLS) + r".*\n){2}")
_PARSED = re.compile(r"(?im)^(?=.*PacketNumber)(?=.*TypeTag).*EmotiBitTimestamp")
# `_TX_LC_LM.csv` and its like compare clocks, and are no streams.
_STREAM_FILE = re.compile(r"(?i)(?!.*_TX_.._..\.csv)(.+)_([a-z][a-z0-9%])\.csv")
_MOMENT = re.compile(r"\d{4}-\d\d-\d\d_\d\d-\d\d-\d\d-\d+")
_SENSORS = {
    "eda": ["EA"], "bvp": ["PG", "PI", "PR"], "temp": ["T1", "T0", "TH"], "acc": ["A[XYZ]"],
    "ibi": ["BI"],
}  # fmt: skip
_NOTES, _CLOCKS = ("UN", "LM"), ("TL", "RB")
_STAMP, _UNIX_STAMPS = "EMOTIBITTIMESTAMP", ["LOCALTIMESTAMP", "EPOCHTIMESTAMP"]
_HEAD_CELLS = 6
_AXES_APART_S = 0.02
_MAX_RATE_HZ = 1000
_FEW_SAMPLES = 20


class _Stream(NamedTuple):
    stamps_s: Column
    values: Column


class _Session(NamedTuple):
    """Streams and notes on the device's clock, and the date-time at one of its readings."""

    streams: Mapping[str, _Stream]
    notes: Sequence[Tag]
    clock: tuple[float, datetime] | None


def find(root: Entry) -> list[Entry]:
    """A raw file or one stream's, a folder of one session's streams, or a folder of sessions."""
    if own := _find_in_folder(root):
        return own
    folders = [child for child in root.children() if child.is_folder and _may_hold(child)]
    return [entry for folder in folders for entry in _find_in_folder(folder)]


def load(entry: Entry, hints: Hints) -> Recording:
    name = entry.stem
    files = _find_parsed(entry)
    session = _read_parsed(files, hints) if files else _read_raw(entry, hints)
    headers = sorted(session.streams)
    layout = channels.lay_out(headers, with_preset(hints, headers, pick(headers, _SENSORS)))
    wanted = {
        sensor: [_spread(session.streams[headers[index]]) for index in group]
        for sensor, group in layout.sensors.items()
    }
    first_s = min(streams[0].stamps_s[0] for streams in wanted.values())
    signals, notes = {}, list(layout.notes)
    for sensor, streams in wanted.items():
        meaning, stamps_s = layout.meanings[layout.sensors[sensor][0]], streams[0].stamps_s
        values = np.column_stack([_sample_at(stamps_s, stream) for stream in streams])
        values, converted = units.convert(values, meaning.role, meaning.unit, sensor)
        signals[sensor] = frames.space_by_stamps(meaning.role, values, stamps_s - first_s)
        channels.check_waveform(sensor, signals[sensor])
        notes += converted
    started = None
    if session.clock:
        started = zones.add_seconds(session.clock[1], first_s - session.clock[0], hints.zone)
    tags = [Tag(time_s - first_s, note) for time_s, note in session.notes]
    return Recording(name, name, signals, (), tuple(notes), started, tags=tags)


def _may_hold(folder: Entry) -> bool:
    """Whether a folder's names make its files worth opening."""
    return any(_MOMENT.search(each.name) for each in (folder, *folder.children()))


def _find_in_folder(root: Entry) -> list[Entry]:
    parsed = _find_parsed(root)
    raw = [] if parsed and not root.is_folder else find_text_files(_PACKETS, root)
    sessions = {file.name[:-7] for file in parsed} | {file.path.stem for file in raw}
    return [root] if parsed and (len(sessions) == 1 or len(raw) < len(sessions)) else raw


def _find_parsed(entry: Entry) -> list[Entry]:
    named = [file for file in entry.children() if _STREAM_FILE.fullmatch(file.name)]
    return [file for file in (entry, *named) if _PARSED.search(text.read_opening(file))]


def _read_raw(file: Entry, hints: Hints) -> _Session:
    stamps_s: dict[str, list[float]] = defaultdict(list)
    values: dict[str, list[float]] = defaultdict(list)
    notes, clocks, damaged = [], [], []
    for row in text.read_delimited(file).rows(by_line=True):
        if row.is_comment or len(row.cells) < _HEAD_CELLS:
            continue
        (stamp, _, count, stream, _, _), payload = row.cells[:_HEAD_CELLS], row.cells[_HEAD_CELLS:]
        try:
            stamp_s = int(stamp) / 1000
            if not _TYPE.fullmatch(stream):
                raise ValueError
            if stream in _NOTES:
                notes.append(Tag(stamp_s, _clean_note(payload)))
            elif stream in _CLOCKS and (moment := _MOMENT.match("".join(payload))):
                shown = datetime.strptime(moment[0], "%Y-%m-%d_%H-%M-%S-%f")
                clocks.append((_CLOCKS.index(stream), stamp_s, shown))
            elif _is_wanted(stream, hints):
                if int(count) != len(payload):
                    raise ValueError
                values[stream] += [text.parse_number(cell) for cell in payload]
                stamps_s[stream] += [stamp_s] * len(payload)
        except (ValueError, OverflowError):
            damaged.append(row.line)
    if damaged:
        warn(f"{file.path}: {len(damaged)} damaged packets are left out, from line {damaged[0]}.")
    streams = {key: _Stream(np.array(stamps_s[key]), np.array(values[key])) for key in stamps_s}
    return _Session(_keep_usable(streams.items()), notes, min(clocks)[1:] if clocks else None)


def _read_parsed(files: Sequence[Entry], hints: Hints) -> _Session:
    if len(files) > 1 and len({file.name[:-7] for file in files}) > 1:
        raise InputError("holds several EmotiBit sessions. Give each a folder of its own.")
    streams, notes, clock = [], [], None
    for file in files:
        with naming(file.path):
            line, names, stream = _find_header(file)
            place = names.index(_STAMP)
            if stream in _NOTES:
                notes += _read_notes(file, line, place, names.index(stream))
            elif _is_wanted(stream, hints) or len(files) == 1:
                frame = text.read_delimited(file).read_cells(len(names), line)
                frame = frame.set_axis(number_repeats(names), axis="columns")
                stamps_s = text.parse_numbers(frame[_STAMP]) / 1000
                streams.append((stream, _Stream(stamps_s, text.parse_numbers(frame[stream]))))
                for name in frame.columns.intersection(_UNIX_STAMPS):
                    clock = clock or _find_unix_clock(stamps_s, text.parse_numbers(frame[name]))
    return _Session(_keep_usable(streams), notes, clock)


def _find_header(file: Entry) -> tuple[int, list[str], str]:
    """A parsed file's line of names, those names in capitals, and the one that is its stream's."""
    for row in text.read_first_rows(file):
        names = [cell.upper() for cell in row.cells]
        if _STAMP in names and (streams := list(filter(_TYPE.fullmatch, names))):
            return row.line, names, streams[-1]
    raise InputError("has no header that names its stream. Use the file as DataParser wrote it.")


def _read_notes(file: Entry, line: int, place: int, first: int) -> list[Tag]:
    rows = [row.cells for row in text.read_delimited(file).rows(by_line=True) if row.line > line]
    rows = [cells for cells in rows if len(cells) > max(first, place)]
    stamps_s = text.parse_numbers(pd.Series([cells[place] for cells in rows], dtype=object)) / 1000
    pairs = zip(stamps_s, rows, strict=True)
    return [Tag(at_s, _clean_note(cells[first:])) for at_s, cells in pairs if np.isfinite(at_s)]


def _find_unix_clock(stamps_s: Column, unix_s: Column) -> tuple[float, datetime] | None:
    """DataParser has no Unix times for a session that never met a computer."""
    low, high = dates.UNIX_TIME_RANGE_S
    unix_s = np.where(unix_s >= 1000 * low, unix_s / 1000, unix_s)  # From milliseconds.
    known = np.flatnonzero(np.isfinite(stamps_s) & (low <= unix_s) & (unix_s < high))
    if not len(known) or np.array_equal(unix_s[known] / 1000, stamps_s[known]):
        return None
    return float(stamps_s[known[0]]), datetime.fromtimestamp(unix_s[known[0]], UTC)


def _is_wanted(stream: str, hints: Hints) -> bool:
    patterns = [pattern for each in _SENSORS.values() for pattern in each]
    return stream in map(str.upper, hints.columns) or bool(re.fullmatch("|".join(patterns), stream))


def _clean_note(payload: Sequence[str]) -> str:
    """A user's note without its date, or an LSL marker without its clocks."""
    words = payload[payload.index("LD") + 1 :] if "LD" in payload else payload
    return ", ".join(word for word in words if not _MOMENT.fullmatch(word))


def _keep_usable(streams: Iterable[tuple[str, _Stream]]) -> dict[str, _Stream]:
    usable = {}
    for name, (stamps_s, values) in streams:
        known, values = np.isfinite(stamps_s), np.where(np.isfinite(values), values, np.nan)
        if (np.diff(stamps_s[known]) < -1).any():
            raise InputError(f"the stamps of {name} run backwards. Give one recording at a time.")
        if known.sum() > _FEW_SAMPLES and 0 < np.ptp(stamps_s[known]) * _MAX_RATE_HZ < known.sum():
            raise InputError(
                f"the stamps of {name} give over {_MAX_RATE_HZ:,} samples a second. Write them in "
                "milliseconds, with no thousands marks."
            )
        if len(np.unique(stamps_s[known & np.isfinite(values)])) > 1:
            usable[name] = _Stream(np.sort(stamps_s[known]), values[known])
    if not usable:
        raise InputError("holds no EDA, PPG, temperature or acceleration. Record it again.")
    return usable


def _spread(stream: _Stream) -> _Stream:
    """Samples that share their packet's stamp, counted back from it."""
    packets_s, counts = np.unique(stream.stamps_s, return_counts=True)
    steps_s = np.diff(packets_s) / counts[1:]
    is_whole = steps_s < 1.5 * np.median(steps_s)
    step_s = np.average(steps_s[is_whole], weights=counts[1:][is_whole])
    to_come = np.repeat(np.cumsum(counts), counts) - np.arange(1, counts.sum() + 1)
    return stream._replace(stamps_s=np.sort(stream.stamps_s - step_s * to_come))


def _sample_at(times_s: Column, stream: _Stream) -> Column:
    """An axis at the times of another, as each may have lost its own packets."""
    if np.array_equal(times_s, stream.stamps_s):
        return stream.values
    rows = np.interp(times_s, stream.stamps_s, np.arange(len(stream.values))).round().astype(int)
    is_near = np.abs(stream.stamps_s[rows] - times_s) <= _AXES_APART_S
    return np.where(is_near, stream.values[rows], np.nan)


READER = device_reader("an EmotiBit recording, raw or parsed", find, load)
