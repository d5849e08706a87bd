"""Polar Sensor Logger's text files: one stream each, stamped by the phone and by the sensor.

A file, or the folder of one session, may hold ECG, ACC, RR, PPG and PPI. An H10's sensors have
`chest_` in front. The sensor's clock gives the rate and the gaps, and the phone's gives the local
start. Blocked intervals are gaps, and the marker file gives the tags.

It has been tested on one real PPI file, and otherwise on generated files.
"""

import re
from dataclasses import replace

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxstress.data.columns import clock, intervals, zones
from jaxstress.data.columns.channels import Hints, lay_out
from jaxstress.data.columns.frames import read_table
from jaxstress.data.columns.names import IGNORE, TIME, interpret
from jaxstress.data.columns.presets import number_repeats, with_preset
from jaxstress.data.columns.times import read_date_times
from jaxstress.data.columns.units import convert
from jaxstress.data.devices.delimited import find_text_files, read_frame
from jaxstress.data.devices.join import join
from jaxstress.data.formats import text
from jaxstress.data.formats.files import Entry, naming
from jaxstress.data.readers import device_reader
from jaxstress.data.recording import Recording
from jaxstress.data.signals import Signal, Tag
from jaxstress.errors import InputError, warn

_HEADER = r'(?im)^[ "]*phone (data rx )?timestamp'
_ANY_FILE = re.compile(_HEADER)
# Not those of heart rate, gyroscope and magnetometer.
_STREAM = re.compile(rf"{_HEADER}.*(ecg \[|x \[mg\]|-interval|channel 0)")
_MARKERS = re.compile(rf"{_HEADER}\W+marker")
_SENSOR_CLOCK = "sensor timestamp [ns]"


def find(root: Entry) -> list[Entry]:
    """One stream's file, or a session's folder."""
    return [root] if find_text_files(root, _STREAM if root.is_folder else _ANY_FILE) else []


def load(entry: Entry, hints: Hints) -> Recording:
    if not entry.is_folder:
        return _load_stream(entry, hints)
    files, parts = find_text_files(entry, _STREAM), []
    filled = [file for file in files if len(text.read_first_rows(file)) > 1] or files
    for file in files:
        if file not in filled:
            warn(f"{file.path}: holds no samples, so this sensor is left out.")
            continue
        with naming(file.path):
            parts.append(_load_stream(file, replace(hints, shared=True)))
    if len({name for part in parts for name in part.signals}) < len(parts):
        raise InputError("holds a Polar stream twice. Keep one session in each folder.")
    session = join(parts, [None] * len(parts), entry.name, hints.zone)
    tags = [
        tag for file in find_text_files(entry, _MARKERS) for tag in _read_tags(file, session, hints)
    ]
    return replace(session, tags=[*session.tags, *tags])


def _load_stream(file: Entry, hints: Hints) -> Recording:
    stem = file.path.stem
    frame, _ = read_frame(file, hints)
    # A PPI file calls both of its flags of skin contact so.
    if frame.columns.str.lower().drop("contact", errors="ignore").has_duplicates:
        raise InputError("has two columns of one name. Use the file as it was exported.")
    headers = number_repeats(list(frame))
    frame = frame.set_axis(headers, axis="columns")
    received_s, started = read_date_times(frame.iloc[:, 0], hints.zone, stem)
    # The gyroscope's and the magnetometer's columns are X, Y and Z too.
    preset = {name: IGNORE for name in frame if re.search(r"\[(dps|G)\]", name)}
    preset |= {name: "bvp" for name in frame if name.lower() == "channel 0"}
    # The sensor's clock spaces samples well, but is often unset.
    preset |= {name: TIME for name in frame if name.lower() == _SENSOR_CLOCK}
    hints = with_preset(hints, headers, preset)
    if any(meaning.role == "ibi" for meaning in interpret(headers, hints.columns)):
        recording = _read_intervals(frame, received_s, hints, stem)
    else:
        recording = read_table(frame, stem, hints)
    on_chest = re.search(r"(?i)h10|ecg \[|rr-interval", " ".join([file.name, *frame]))
    signals = {
        f"chest_{name}" if on_chest and name == signal.kind else name: signal
        for name, signal in recording.signals.items()
    }
    return replace(recording, signals=signals, started=started)


def _read_intervals(
    frame: pd.DataFrame, received_s: Float[np.ndarray, " row"], hints: Hints, name: str
) -> Recording:
    layout = lay_out(list(frame), hints)
    index = layout.with_role("ibi")[0]
    sensor = next(sensor for sensor, group in layout.sensors.items() if index in group)
    values = text.parse_numbers(frame.iloc[:, index])
    known = np.isfinite(received_s) & (values > 0)
    is_blocked = intervals.find_blocked(frame, layout)[known]
    signal = Signal("ibi", np.full((1, 1), np.nan), clock.INTERVAL_RATE_HZ)
    if known.any():
        intervals_s, _ = convert(values[known, None], "ibi", layout.meanings[index].unit, sensor)
        beats_s = clock.chain_beats(received_s[known], intervals_s[:, 0])
        signal = intervals.hold(beats_s, intervals_s, is_blocked)
    notes = ["Beat intervals are timed by their sum, from the phone's clock."]
    if is_blocked.any():
        notes.append(f"{is_blocked.sum()} of {known.sum()} are flagged as blocked, and are gaps.")
    return Recording(name, name, {sensor: signal}, notes=tuple(notes))


def _read_tags(file: Entry, session: Recording, hints: Hints) -> list[Tag]:
    rows = text.read_delimited(file, max_cells=text.MAX_LIST_CELLS).rows(by_line=True)
    marks = {row.line: row.cells for row in rows if row.starts_with_digit}
    if not marks or session.started is None:
        return []
    stamps = pd.Series({line: cells[0] for line, cells in marks.items()}, name="Phone timestamp")
    with naming(file.path):
        times_s, first = read_date_times(stamps, hints.zone, file.name)
    times_s = times_s + zones.measure_seconds(session.started, first, hints.zone, file.name)
    return list(map(Tag, times_s, (" ".join(cells[1:]) for cells in marks.values())))


READER = device_reader("a Polar file or session", find, load)
