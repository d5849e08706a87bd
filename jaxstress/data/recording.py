"""What every reader returns: recordings, and studies of them."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from datetime import datetime, tzinfo
from functools import partial
from itertools import pairwise
from typing import TYPE_CHECKING, NamedTuple

from numpy.typing import ArrayLike

from jaxstress.data.formats.files import decode_name, naming
from jaxstress.data.questionnaire import Questionnaire
from jaxstress.data.signals import FirstStamp, Signal, Stretch, Tag
from jaxstress.data.subjects import Origin, Register
from jaxstress.errors import InputError

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True)
class Recording:
    """One sitting of one person: signals by sensor name (`wrist_bvp`), and their labels.

    `notes` tell how the files were understood. `started` dates the first sample, if they did.
    `origin` is set by the study that it came from. `tags` are put in the order of their times.
    `timezone` is the zone that tables show its times in, and that of a `started` which names none.
    `details` are the user's columns that hold for all of it, such as the person's age, as text.
    `first_stamp` serves to join it to other files, where it has times but no dates.
    `study` names its own in a pool of several.
    """

    subject: str
    name: str
    signals: Mapping[str, Signal]
    stretches: Sequence[Stretch] = ()
    notes: tuple[str, ...] = ()
    started: datetime | None = None
    origin: Origin | None = field(default=None, repr=False, compare=False)
    tags: Sequence[Tag] = ()
    timezone: tzinfo | None = None
    details: Mapping[str, str] = field(default_factory=dict)
    first_stamp: FirstStamp | None = field(default=None, repr=False, compare=False)
    study: str = ""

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


class Exclusion(NamedTuple):
    """What a user left out of a study. An empty `recording` or `condition` means all of them."""

    subject: str
    recording: str
    condition: str
    reason: str


@dataclass(frozen=True, eq=False)
class Study:
    """Recordings of several people, read one at a time so that memory stays bounded.

    `tasks` holds a dataset's own tasks by name. Without any, the labels are the classes.
    `label_lag_s` is how long after a condition's start its label begins.
    `questionnaire` reads the subjects' self-reports, if the study has any.
    As recordings load, `register` warns of samples that two subjects share.
    `excluded` lists what its tables leave out, as `(subject, recording, condition, reason)`.
    `listed` are the subjects that a table names, and `parts` the studies of a pool.
    """

    name: str
    loaders: Sequence[Callable[[], Recording]]
    tasks: Mapping[str, Task] = field(default_factory=dict)
    simulated: bool = False
    label_lag_s: float = 0.0
    questionnaire: Callable[[], Questionnaire] | None = None
    register: Register = field(default_factory=Register, repr=False)
    excluded: tuple[Exclusion, ...] = ()
    listed: frozenset[str] = field(default=frozenset(), repr=False)
    parts: "tuple[Study, ...]" = field(default=(), repr=False)

    def __post_init__(self) -> None:
        object.__setattr__(self, "name", decode_name(str(self.name)))
        # A study made by `replace` brings its register, which its loaders already report to.
        if not self.register.is_in_use:
            self.register.is_in_use = True
            loaders = [partial(_load, self.register, *each) for each in enumerate(self.loaders)]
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

    def __iter__(self) -> Iterator[Recording]:
        return (load() for load in self.loaders)

    def __len__(self) -> int:
        return len(self.loaders)


def _load(register: Register, place: int, load: Callable[[], Recording]) -> Recording:
    recording = load()
    register.enrol(recording.subject, recording.origin)
    samples = {name: signal.values for name, signal in recording.signals.items()}
    register.warn_of_copies(place, recording.subject, recording.name, samples)
    return replace(recording, origin=register.origin(recording.subject))
