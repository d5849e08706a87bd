"""What every reader returns: signals, labelled stretches, recordings, and studies of them."""

import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from datetime import datetime, tzinfo
from functools import partial
from itertools import pairwise
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from jaxtyping import Float, Shaped
from numpy.typing import ArrayLike

from jaxstress.data.formats.files import decode_name
from jaxstress.data.formats.spellings import BINARY_CLASSES
from jaxstress.data.questionnaire import Questionnaire
from jaxstress.data.sensors import Column
from jaxstress.data.subjects import Origin, Register
from jaxstress.display import Displayed
from jaxstress.errors import InputError, naming

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False)
class Signal:
    """Evenly spaced samples of one sensor. NaN marks a gap.

    Units by kind: `acc` g (three channels), `eda` µS, `temp` °C, `ibi` seconds (each sample
    holds the last completed beat interval). Other kinds may be in the device's own.
    `start_s` is the time of the first sample, counted from the recording's first sample.
    """

    kind: str
    values: Float[np.ndarray, "sample channel"]
    rate_hz: float
    start_s: float = 0.0

    def __post_init__(self) -> None:
        values = np.asarray(self.values)
        if values.ndim not in (1, 2) or values.dtype.kind not in "iuf":
            raise InputError(
                f"The {self.kind} signal has shape {values.shape} and type {values.dtype}. "
                "Give numbers, with a row per sample and a column per channel."
            )
        if not (0 < self.rate_hz < math.inf and math.isfinite(self.start_s)):
            raise InputError(
                f"The {self.kind} signal has a rate of {self.rate_hz} Hz and starts at "
                f"{self.start_s} s. Give a positive rate and a finite start."
            )
        if values.dtype.kind != "f":
            values = values.astype(float)
        object.__setattr__(self, "values", values[:, None] if values.ndim == 1 else values)

    @property
    def end_s(self) -> float:
        return self.start_s + len(self.values) / self.rate_hz


class Tag(NamedTuple):
    """A moment that was marked during a recording: a button press, a marker or an annotation.

    `time_s` counts from the recording's first sample. `name` is empty where the device has none.
    """

    time_s: float
    name: str = ""


class FirstStamp(NamedTuple):
    """Where a time column without dates begins: in seconds of a count, or since midnight."""

    time_s: float
    is_time_of_day: bool


@dataclass(frozen=True)
class Stretch:
    """What held during `[start_s, end_s)`.

    `label` is what a model learns; a stretch with an empty one is not scored. `condition` is what
    the person did, and `details` are the user's other columns, as text. No model sees those two.
    """

    start_s: float
    end_s: float
    label: str
    condition: str = ""
    details: Mapping[str, str] = field(default_factory=dict, hash=False)

    def __post_init__(self) -> None:
        object.__setattr__(self, "label", str(self.label))
        if not self.start_s < self.end_s:
            raise InputError(
                f"The stretch {self.label!r} runs from {self.start_s:g} s to {self.end_s:g} s. "
                "It must end after it starts."
            )


def split_stretches(
    codes: Shaped[np.ndarray, " row"], times_s: Column, labels: Mapping[Any, str]
) -> list[Stretch]:
    """A stretch for each run of rows with one code, if `labels` names it and it lasts.

    `times_s` has the time at which each row starts, and then that at which the last ends.
    """
    changes = np.flatnonzero(codes[1:] != codes[:-1]) + 1
    return [
        Stretch(float(times_s[first]), float(times_s[after]), labels[codes[first]])
        for first, after in pairwise([0, *changes, len(codes)])
        if first < after and codes[first] in labels and times_s[first] < times_s[after]
    ]


@dataclass(frozen=True, repr=False)
class Recording(Displayed):
    """One sitting of one person: signals by sensor name (`wrist_bvp`), and their labels.

    `notes` tell how the files were understood. `started` dates the first sample, if they did.
    `origin` is set by the study that it came from. `tags` are put in the order of their times.
    `timezone` is the zone that tables show its times in, and that of a `started` which names none.
    `details` are the user's columns that hold for all of it, such as the person's age, as text.
    `first_stamp` serves to join it to other files, where it has times but no dates.
    `study` names its own in a pool of several. `untimed_s` is where pauses of unknown length begin.
    """

    subject: str
    name: str
    signals: Mapping[str, Signal]
    stretches: Sequence[Stretch] = ()
    notes: tuple[str, ...] = ()
    started: datetime | None = None
    origin: Origin | None = field(default=None, compare=False)
    tags: Sequence[Tag] = ()
    timezone: tzinfo | None = None
    details: Mapping[str, str] = field(default_factory=dict)
    first_stamp: FirstStamp | None = field(default=None, compare=False)
    study: str = ""
    untimed_s: Sequence[float] = ()

    def __repr__(self) -> str:
        whose, sensors = f"{self.name} of {self.subject}", ", ".join(self.signals)
        return f"<Recording: {whose}, {self.duration_s / 60:.1f} min of {sensors}>"

    def plot(self, span_s: tuple[float, float] | None = None) -> "Figure":
        """Draw its signals, the events found in them and its labels, whole or for some seconds."""
        return self._plot(span_s)

    def __hash__(self) -> int:
        return hash((self.subject, self.name))

    def __post_init__(self) -> None:
        object.__setattr__(self, "subject", decode_name(str(self.subject)))
        object.__setattr__(self, "name", decode_name(str(self.name)))
        object.__setattr__(self, "notes", tuple(map(decode_name, self.notes)))
        tags = (Tag(float(time_s), decode_name(str(name))) for time_s, name in self.tags)
        object.__setattr__(self, "tags", tuple(sorted(tags, key=lambda tag: tag.time_s)))
        if not self.signals:
            raise InputError(f"Recording {self.name} has no signals. Give at least one.")
        for first, second in pairwise(sorted(self.stretches, key=lambda each: each.start_s)):
            if second.start_s < first.end_s:
                raise InputError(
                    f"Recording {self.name}: {second.label!r} starts at {second.start_s:g} s, but "
                    f"{first.label!r} lasts until {first.end_s:g} s. Stretches must not overlap."
                )

    @classmethod
    def from_arrays(
        cls,
        arrays: Mapping[str, ArrayLike],
        rate_hz: float | Mapping[str, float] | None = None,
        *,
        stretches: Iterable[tuple[float, float, str]] = (),
        subject: str = "subject",
        name: str = "recording",
    ) -> "Recording":
        """Arrays that start together, each named for its kind (`eda`, `wrist_bvp`, `ecg [uV]`).

        `rate_hz` is one rate or one per name. `stretches` are `(start_s, end_s, label)`.
        """
        from jaxstress.data.columns import frames  # Late, as pandas is slow to import.

        signals, notes = frames.read_arrays(arrays, rate_hz)
        return cls(subject, name, signals, [Stretch(*each) for each in stretches], tuple(notes))

    @classmethod
    def from_frame(
        cls,
        frame: "pd.DataFrame",
        rate_hz: float | None = None,
        *,
        columns: Mapping[str, str] | None = None,
        stretches: Iterable[tuple[float, float, str]] = (),
        subject: str = "subject",
        name: str = "recording",
    ) -> "Recording":
        """A data frame, read as a table is: timed by a column, by its index or by `rate_hz`.

        Without `stretches`, a `label` column gives them.
        """
        from jaxstress.data.columns import channels, frames

        with naming(name):
            recording = frames.read_table(frame, name, channels.Hints(rate_hz, columns or {}))
        labelled = [Stretch(*each) for each in stretches] or recording.stretches
        return replace(recording, subject=subject, stretches=labelled)

    @property
    def duration_s(self) -> float:
        return max(signal.end_s for signal in self.signals.values())


@dataclass(frozen=True)
class Task:
    """Classes in output order, and the class of each stretch label. Other labels go unscored."""

    classes: tuple[str, ...]
    class_of: Mapping[str, str]

    @classmethod
    def of(cls, *labels: str) -> "Task":
        return cls(labels, {label: label for label in labels})

    @classmethod
    def of_stress(cls, calm: Sequence[str], stressed: Sequence[str]) -> "Task":
        class_of = dict.fromkeys(calm, "non-stress") | dict.fromkeys(stressed, "stress")
        return cls(BINARY_CLASSES, class_of)


class Exclusion(NamedTuple):
    """What a user left out of a study. An empty `recording` or `condition` means all of them."""

    subject: str
    recording: str
    condition: str
    reason: str


@dataclass(frozen=True, eq=False, repr=False)
class Study(Displayed):
    """Recordings of several people, read one at a time so that memory stays bounded.

    `tasks` holds a dataset's own tasks by name. Without any, the labels are the classes.
    `label_lag_s` is how long after a condition's start its label begins.
    `questionnaire` reads the subjects' self-reports, if the study has any.
    As recordings load, `register` refuses one name for subjects of two studies.
    `excluded` lists what its tables leave out, as `(subject, recording, condition, reason)`.
    `listed` are the subjects that a table names, and `parts` the studies of a pool.
    """

    name: str
    loaders: Sequence[Callable[[], Recording]]
    tasks: Mapping[str, Task] = field(default_factory=dict)
    simulated: bool = False
    label_lag_s: float = 0.0
    questionnaire: Callable[[], Questionnaire] | None = None
    register: Register = field(default_factory=Register)
    excluded: tuple[Exclusion, ...] = ()
    listed: frozenset[str] = frozenset()
    parts: "tuple[Study, ...]" = ()

    def __post_init__(self) -> None:
        object.__setattr__(self, "name", decode_name(str(self.name)))
        # A study made by `replace` brings its register, which its loaders already report to.
        if not self.register.is_in_use:
            self.register.is_in_use = True
            loaders = [partial(_load, self.register, each) for each in self.loaders]
            object.__setattr__(self, "loaders", loaders)

    @classmethod
    def of(
        cls, recordings: Iterable[Recording], name: str = "study", *, same_people: bool = False
    ) -> "Study":
        """A study of recordings that are already in memory. Their labels are the classes.

        A subject's name that two studies use is refused, unless they are the `same_people`.
        """
        held, register = list(recordings), Register()
        for place, recording in enumerate(held):
            if not isinstance(recording, Recording):
                raise InputError(
                    f"Study.of takes recordings, not a {type(recording).__name__}. To join "
                    "studies, give [*first, *second]."
                )
            if same_people:
                held[place] = replace(recording, origin=None)
            register.enrol(recording.subject, held[place].origin)
        loaders = [partial(held.__getitem__, place) for place in range(len(held))]
        return cls(name, loaders, register=register)

    def __repr__(self) -> str:
        return f"<Study: {self.name}, {len(self)} {'simulated ' * self.simulated}recordings>"

    def plot(self) -> "Figure":
        """Draw the labels of its first 40 recordings over time."""
        return self._plot()

    def __iter__(self) -> Iterator[Recording]:
        return (load() for load in self.loaders)

    def __len__(self) -> int:
        return len(self.loaders)


def _load(register: Register, load: Callable[[], Recording]) -> Recording:
    recording = load()
    register.enrol(recording.subject, recording.origin)
    return replace(recording, origin=register.origin(recording.subject))
