"""MUSED (Powell 2024, appendix A.3): a pickle per subject of labelled data frames by device.

A subject's `SX/SX.pkl` may lack any sensor. `empatica` gives the four wrist sensors. `polar` gives
`chest_ecg` at 130 Hz, `chest_acc` and `chest_ibi`. `quattrocento` gives `shoulder_emg` (upper
trapezius) and `neck_emg` (mastoid) at 2048 Hz. `myndsns` or `myndsens` gives the fNIRS sensors
`head_o2hb`, `head_hhb` and `head_oxy` at 10 Hz.

- Sensors are aligned by the changes in their labels. One whose changes do not line up within 3 s is
  left out with a warning.
- Beat intervals are timed by their own sum. If their labels then do not line up, `chest_ibi` is
  left out with a note.
- Powell gives two rates (25 and 20 Hz) and two units for the chest accelerometer. The labels decide
  the rate, and gravity decides between g, 1/64 g and mg.
- The fNIRS of S2 and S3 is compromised, and Powell leaves both subjects out. They are read with a
  note, so to follow Powell, move their folders away.

It has been run on generated pickles only, never on the real files.
"""

import re
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from jaxstress.data.columns.clock import INTERVAL_RATE_HZ, hold_intervals
from jaxstress.data.columns.units import convert
from jaxstress.data.formats import pickles
from jaxstress.data.formats.files import Entry, order_naturally
from jaxstress.data.readers import Reader, find_subject_files, find_subject_folders, ignore_hints
from jaxstress.data.recording import Recording, Signal, Study, Task, split_stretches
from jaxstress.data.sensors import SENSOR_TYPES, Column, Values
from jaxstress.errors import InputError, naming, parsing, warn

_LABEL_OF_CODE = {1: "sitting", 2: "standing", 3: "anticipation", 4: "interview", 5: "arithmetic"}
_RESTS = ("sitting", "standing")
_STRESSORS = ("anticipation", "interview", "arithmetic")
TASKS = {
    "binary": Task.of_stress(_RESTS, _STRESSORS),
    "four-class": Task(
        ("baseline", *_STRESSORS),
        dict.fromkeys(_RESTS, "baseline") | {label: label for label in _STRESSORS},
    ),
}


class _Sensor(NamedTuple):
    """Where a pickle holds a sensor. `word` is in its column's name, or else its frame's key."""

    name: str
    kind: str
    device: str
    word: str
    rates_hz: tuple[float, ...]


# The first that covers every phase sets the clock, so the least certain rates come last.
_SENSORS = (
    _Sensor("wrist_bvp", "bvp", "empatica", "bvp", (64.0,)),
    _Sensor("wrist_acc", "acc", "empatica", "acc", (32.0,)),
    _Sensor("wrist_eda", "eda", "empatica", "eda", (4.0,)),
    _Sensor("wrist_temp", "temp", "empatica", "temp", (4.0,)),
    _Sensor("chest_ecg", "ecg", "polar", "ecg", (130.0,)),
    _Sensor("shoulder_emg", "emg", "quattrocento", "trapezius", (2048.0,)),
    _Sensor("neck_emg", "emg", "quattrocento", "mastoid", (2048.0,)),
    _Sensor("head_o2hb", "fnirs", "mynds", "o2hb", (10.0,)),
    _Sensor("head_hhb", "fnirs", "mynds", "hhb", (10.0,)),
    _Sensor("head_oxy", "fnirs", "mynds", "brainoxy", (10.0,)),
    _Sensor("chest_ibi", "ibi", "polar", "ibi", (INTERVAL_RATE_HZ,)),
    # Powell gives 25 Hz in the appendix and 20 Hz in Table 3.2.
    _Sensor("chest_acc", "acc", "polar", "acc", (25.0, 20.0)),
)
# Two devices may place a change of phase this far apart: the slowest has a row per beat.
_CLOCK_TOLERANCE_S = 3.0
_BEAT_S = 1.5
_FAULTY_FNIRS_SUBJECTS = ("S2", "S3")
_PICKLE_NAME = r"s\d+\.pkl"
_DEVICE_KEY = re.compile(rb"empatica|polar|quattrocento|mynds", re.IGNORECASE)
_PICKLE_LAYOUT = "Use the original, with data frames by device and sensor, and a Label column."
_SNIFFED_BYTES = 1024


class _Track(NamedTuple):
    """A sensor's samples, and the code of the phase that each belongs to."""

    sensor: _Sensor
    signal: Signal
    codes: Column

    @property
    def is_sampled(self) -> bool:
        """Whether a clock timed its samples. Beat intervals have only their own sum."""
        return self.sensor.kind != "ibi"

    def start_at(self, start_s: float) -> "_Track":
        return self._replace(signal=replace(self.signal, start_s=start_s))


def recognises(root: Entry) -> bool:
    """Whether a pickle's first key is one of MUSED's devices, which shows without unpickling."""
    for _, file in find_subject_files(root, _PICKLE_NAME):
        with file.open(pickles.MAX_PICKLE_BYTES) as stream:
            if _DEVICE_KEY.search(stream.read(_SNIFFED_BYTES)):
                return True
    return False


def read(root: Entry) -> Study:
    """The whole dataset, some of its subjects, one subject's folder or one pickle."""
    files: dict[str, Entry] = {}
    for _, file in find_subject_files(root, _PICKLE_NAME):
        if (first := files.setdefault(file.path.stem.upper(), file)) is not file:
            raise InputError(f"{file.path}: is also at {first.path}. Remove one of them.")
    for folder in find_subject_folders(root.children()):
        if folder.name.upper() not in files:
            raise InputError(
                f"{folder.path}: has no {folder.name}.pkl. Add it, or remove the subject."
            )
    subjects = sorted(files, key=order_naturally)
    return Study("MUSED", [partial(_load, name, files[name]) for name in subjects], TASKS)


def _load(subject: str, file: Entry) -> Recording:
    content = pickles.read_pickle(file, pickles.find_frame_stand_in)
    with naming(file.path), parsing("MUSED pickle", _PICKLE_LAYOUT):
        tracks = [track for sensor in _SENSORS if (track := _find_track(content, sensor))]
        if not tracks:
            raise ValueError("no known sensor has samples")
    tracks, notes = _align_tracks(tracks, file)
    signals = {track.sensor.name: track.signal for track in tracks}
    _, longest, codes = max(tracks, key=_rank_track)
    times_s = longest.start_s + np.arange(len(codes) + 1) / longest.rate_hz
    stretches = split_stretches(np.nan_to_num(codes), times_s, _LABEL_OF_CODE)
    if subject in _FAULTY_FNIRS_SUBJECTS and "head_o2hb" in signals:
        notes.append("The dataset's authors report that this subject's fNIRS is compromised.")
    return Recording(subject, subject, dict(sorted(signals.items())), stretches, tuple(notes))


def _fold_name(name: object) -> str:
    return re.sub(r"[^a-z0-9]", "", str(name).lower())


def _list_frames(content: Any, device: str) -> Iterator[tuple[str, dict[str, np.ndarray]]]:
    """A device's frames by key, with plain names for keys and columns."""
    for device_key, frames in content.items():
        if _fold_name(device_key).startswith(device):
            for key, frame in frames.items():
                if not isinstance(frame, pickles.PickledFrame):
                    raise TypeError(f"{device_key} {key} is not a data frame")
                columns = {_fold_name(name): each for name, each in frame.columns().items()}
                yield _fold_name(key), columns


def _find_track(content: Any, sensor: _Sensor) -> _Track | None:
    """The sensor's track, or None if the subject lacks it."""
    for key, columns in _list_frames(content, sensor.device):
        measured = [name for name in columns if not re.search("label|time|index|unnamed|^$", name)]
        names = [name for name in measured if sensor.word in name]
        if not names and sensor.word in key:
            names = measured
        if not names or not len(columns[names[0]]):
            continue
        if len(names) != SENSOR_TYPES[sensor.kind].channels:
            raise ValueError(f"{sensor.name} has the columns {', '.join(names)}")
        values = np.stack([columns[name] for name in names], axis=1, dtype=np.float32)
        codes = columns["label"]
        if sensor.kind == "acc":  # Powell gives both 1/64 g and mg. Gravity tells which.
            values, _ = convert(values, "acc", "", sensor.name)
        if sensor.kind == "ibi":
            values, codes = _time_by_sum(values[:, 0], codes)
        return _Track(sensor, Signal(sensor.kind, values, sensor.rates_hz[0]), codes)
    return None


def _time_by_sum(intervals_s: Column, codes: Column) -> tuple[Values, Column]:
    """Held intervals and their codes, from a row per beat. A missing one lasts a typical beat."""
    known = np.isfinite(intervals_s) & (intervals_s > 0)
    typical_s = np.median(intervals_s[known]) if known.any() else 1.0
    beats_s = np.cumsum(np.where(known, intervals_s, typical_s), dtype=float)
    held = hold_intervals(beats_s, np.c_[np.where(known, intervals_s, np.nan), codes])
    return held[:, :1], held[:, 1]


def _find_onsets(track: _Track) -> dict[int, int]:
    """The sample at which each phase begins, unless it began before the device did."""
    firsts = {code: int(np.argmax(track.codes == code)) for code in _LABEL_OF_CODE}
    return {code: first for code, first in firsts.items() if first > 0}


def _align_tracks(tracks: list[_Track], file: Entry) -> tuple[list[_Track], list[str]]:
    """Tracks aligned by their changes of phase, as the frames state neither rates nor starts."""
    reference = max(tracks, key=lambda track: (track.is_sampled, len(_find_onsets(track))))
    placed, notes = [], []
    for track in tracks:
        if (signal := _place(track, reference)) is not None:
            placed.append(track._replace(signal=signal))
            continue
        timing = f"at {track.signal.rate_hz:g} Hz" if track.is_sampled else "by its intervals' sum"
        notes.append(
            f"{track.sensor.name} is left out, because {timing} its phases do not line up with "
            f"those of {reference.sensor.name}. Check that neither was resampled or lost rows."
        )
        warn(f"{file.path}: {notes[-1]}")
    # Labels place beat intervals only to within a beat, so within that they start with the rest.
    sampled_s = min((each.signal.start_s for each in placed if each.is_sampled), default=0.0)
    for place, track in enumerate(placed):
        if not track.is_sampled and abs(track.signal.start_s - sampled_s) <= _BEAT_S:
            placed[place] = track.start_at(sampled_s)
    first_s = min(track.signal.start_s for track in placed)
    return [track.start_at(track.signal.start_s - first_s) for track in placed], notes


def _place(track: _Track, reference: _Track) -> Signal | None:
    """The signal with the rate and start at which its phases match the reference's, if any do."""
    own, wanted = _find_onsets(track), _find_onsets(reference)
    shared = own.keys() & wanted.keys()
    if not shared:
        return track.signal
    for rate_hz in track.sensor.rates_hz:
        lags_s = [wanted[code] / reference.signal.rate_hz - own[code] / rate_hz for code in shared]
        if np.ptp(lags_s) <= _CLOCK_TOLERANCE_S:
            lag_s = float(np.median(lags_s))
            # A lag within a sample of either device is only the rounding of the labels.
            is_real = abs(lag_s) > 1 / min(rate_hz, reference.signal.rate_hz)
            return replace(track.signal, rate_hz=rate_hz, start_s=lag_s if is_real else 0.0)
    return None


def _rank_track(track: _Track) -> tuple[bool, int, float]:
    """A sort key of labelled time and then rate, since a battery may have run out."""
    labelled_s = np.isin(track.codes, list(_LABEL_OF_CODE)).sum() / track.signal.rate_hz
    return track.is_sampled, round(labelled_s / _CLOCK_TOLERANCE_S), track.signal.rate_hz


READER = Reader("MUSED", recognises, ignore_hints(read))
