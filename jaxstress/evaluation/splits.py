"""Schemes that say which slices train, validate and test. They never see a slice's class."""

import inspect
import math
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from copy import copy
from dataclasses import dataclass, replace
from itertools import count
from pathlib import Path
from typing import Any, ClassVar, TypeVar

import numpy as np
import pandas as pd
from jaxtyping import Bool, Int

from jaxstress.data.formats.spellings import merge_spellings
from jaxstress.data.formats.text import is_missing
from jaxstress.errors import InputError, choose
from jaxstress.features.schema import SLICE_S
from jaxstress.registry import Registry

PERSONAL_TRAIN_SHARE = 0.6
MOST_CONTROL_FOLDS = 40

Mask = Bool[np.ndarray, " slice"]
AnyScheme = TypeVar("AnyScheme", bound="Scheme")

# By the names of `--split`. Any other name is a column's.
SCHEMES: Registry[Any] = Registry(
    "split",
    "evaluation.splits:Scheme",
    {
        "subject": "evaluation.splits:LeaveOneSubjectOut",
        "subject-slices": "evaluation.splits:ValidateOnSlices",
        "study": "evaluation.splits:LeaveOneGroupOut",
        "k-fold": "evaluation.splits:KFold",
    },
    objects=True,
)


@dataclass(frozen=True, eq=False, kw_only=True)
class Split:
    """One fold, as masks over a study's slices that do not overlap.

    Attributes:
        train: The slices to learn from.
        test: The slices to score.
        validate: The slices to stop and to choose settings by. By default there are none.
        segment: A number per slice, across whose changes a model remembers nothing. By default it
            changes with the recording, and where the test slices begin or end.
        others: The other people of a personal split, from whom a general model may start.
        number: Seeds the fold's weights and batches. By default it is the fold's position.
    """

    train: Mask
    test: Mask
    validate: Mask | None = None
    segment: Int[np.ndarray, " slice"] | None = None
    others: Mask | None = None
    number: int | None = None


@dataclass(frozen=True, kw_only=True)
class Scheme(ABC):
    """A way to split a study into folds. A subclass writes `splits`.

    The first line of its docstring describes it in reports, and `name` is the `protocol` of its
    runs. If it puts one person's slices on both sides of a fold, runs warn of that, unless
    `shares_subjects` is set.

    Attributes:
        validation_share: The share of the training subjects that `hold_out` sets aside.
        seed: Draws those subjects. In a run, the settings fill any of these that is left at 0.
        train_subjects: The most people that `hold_out` trains on. 0 is all.

    Example:
        >>> class Halves(Scheme):
        ...     '''Each half of the people is scored by a model trained on the other half.'''
        ...
        ...     def splits(self, index):
        ...         people = index["subject"].unique()
        ...         for half in (people[::2], people[1::2]):
        ...             yield self.hold_out(index, index["subject"].isin(half))
        >>> [split.test.tolist() for split in Halves().splits(pd.DataFrame({"subject": [*"abc"]}))]
        [[True, False, True], [False, True, False]]
    """

    validation_share: float = 0.0
    seed: int = 0
    train_subjects: int = 0

    name: ClassVar[str] = "own-split"
    shares_subjects: ClassVar[bool] = False

    @abstractmethod
    def splits(self, index: pd.DataFrame) -> Iterator[Split]:
        """The folds of a study, whose `index` has a row per slice.

        In a run its columns are `study`, `subject`, `recording`, `start_s`, `scored` (whether the
        slice has a target), `stretch` (a number that changes with the label) and `look_back_s`.
        """

    def describe(self) -> str:
        """The scheme in a sentence."""
        return inspect.cleandoc(type(self).__doc__ or f"{type(self).__name__}.").splitlines()[0]

    def hold_out(self, index: pd.DataFrame, test: Mask | pd.Series) -> Split:
        """Test on the people who have a slice in `test`, and train and validate on the rest."""
        subject, pool = number_people(index)
        return self._hold_out(subject, pool, np.unique(subject[np.asarray(test)]).tolist())

    def _hold_out(
        self, subject: np.ndarray, pool: list[int], test: list[int], number: int | None = None
    ) -> Split:
        """The split that tests these people. A share above zero sets aside at least one other."""
        others, share = [each for each in pool if each not in test], self.validation_share
        # One is always left to train on.
        aside = min(max(round(share * len(others)), share > 0), len(others) - 1)
        shuffled = np.random.default_rng([self.seed, *test]).permutation(others)
        parts = shuffled[:aside], shuffled[aside:][: self.train_subjects or None]
        validate, train = (np.isin(subject, each) for each in parts)
        return Split(train=train, test=np.isin(subject, test), validate=validate, number=number)


class LeaveOneSubjectOut(Scheme):
    """Each subject is scored by a model that was trained without them.

    `splits` needs only the column `subject`. Subjects of different `study` are different people.

    Example:
        >>> index = pd.DataFrame({"subject": ["S2", "S2", "S3", "S4"]})
        >>> first, *others = LeaveOneSubjectOut().splits(index)
        >>> first.train.tolist(), first.test.tolist()
        ([False, False, True, True], [True, True, False, False])
    """

    name = "leave-one-subject-out"

    def splits(self, index: pd.DataFrame) -> Iterator[Split]:
        subject, pool = number_people(index)
        if len(pool) < 2:
            raise InputError("The study has one labelled subject. Leaving one out needs two.")
        for own in pool:
            yield self._hold_out(subject, pool, [own], own)


class ValidateOnSlices(LeaveOneSubjectOut):
    """Each subject is left out in turn, and a share of the other people's slices validates.

    That share is drawn from each stretch, so the classes keep their proportions. Its windows
    overlap those that train, so validation scores flatter. Test scores do not.
    """

    def splits(self, index: pd.DataFrame) -> Iterator[Split]:
        for split in LeaveOneSubjectOut.splits(replace_fields(self, validation_share=0), index):
            draws = np.random.default_rng([self.seed, split.number or 0, 3]).random(len(index))
            rank = pd.Series(draws).groupby(index["stretch"].to_numpy()).rank(pct=True)
            aside = split.train & (rank.to_numpy() <= self.validation_share)
            yield replace(split, train=split.train & ~aside, validate=aside)


@dataclass(frozen=True, kw_only=True)
class RepeatedHoldOut(Scheme):
    """A fold per subject, which tests that subject and others drawn by the seed.

    Example:
        >>> index = pd.DataFrame({"subject": [*"abcde"]})
        >>> [int(split.test.sum()) for split in RepeatedHoldOut(test_subjects=2).splits(index)]
        [2, 2, 2, 2, 2]
    """

    test_subjects: int

    name = "repeated-hold-out"

    def splits(self, index: pd.DataFrame) -> Iterator[Split]:
        subject, pool = number_people(index)
        if self.test_subjects >= len(pool):
            raise InputError(
                f"The study has {len(pool)} labelled subjects, so testing {self.test_subjects} "
                "leaves none to train on. Lower test_subjects."
            )
        for own in pool:
            others = [each for each in pool if each != own]
            drawn = np.random.default_rng([self.seed, own, 1]).permutation(others).tolist()
            yield self._hold_out(subject, pool, [own, *drawn[: self.test_subjects - 1]], own)

    def describe(self) -> str:
        return (
            f"Repeated hold-out: each fold tests {self.test_subjects} subjects and trains on the "
            "rest. A slice counts once for each fold that tested it."
        )


class TrainOnAll(Scheme):
    """One model is trained on everyone, and nobody is tested."""

    def splits(self, index: pd.DataFrame) -> Iterator[Split]:
        yield self._hold_out(*number_people(index), [])


class Personal(Scheme):
    """Personal models: each is trained and tested on one person, split by time.

    The start of each labelled stretch trains, and its end tests. A look-back lies between the two,
    so that no sample is in both.
    """

    name = "personal"
    shares_subjects = True

    def splits(self, index: pd.DataFrame) -> Iterator[Split]:
        subject, pool = number_people(index)
        for own in pool:
            if not (split := by_time(index, own)).test.any():
                raise InputError(
                    f"Subject {index['subject'][subject == own].iloc[0]} has no stretch long "
                    f"enough to train, leave a gap of {index['look_back_s'].max():g} s, and "
                    "test. Shorten the look-back."
                )
            yield split


def by_time(index: pd.DataFrame, number: int) -> Split:
    """The `Personal` split of one person. Each block of slices is a segment of its own."""
    own, recording = number_people(index)[0] == number, recordings(index)
    gap = math.ceil(index["look_back_s"].max() / SLICE_S)
    scored = np.flatnonzero(own & index["scored"].to_numpy())
    stretches = np.split(scored, np.flatnonzero(np.diff(index["stretch"].iloc[scored])) + 1)
    train, test = np.zeros((2, len(own)), bool)
    segment, fresh, last_end = recording.copy(), count(recording.max() + 1), None
    for start, end in ((each[0], each[-1] + 1) for each in stretches):
        if last_end is not None and recording[last_end - 1] == recording[start]:
            start = max(start, last_end + gap)
        cut = start + round(PERSONAL_TRAIN_SHARE * (end - start - gap))
        if start < cut < end - gap:
            for mask, block in ((train, slice(start, cut)), (test, slice(cut + gap, end))):
                mask[block], segment[block] = True, next(fresh)
            last_end = end
    return Split(train=train, test=test, segment=segment, others=~own, number=number)


def replace_fields(scheme: AnyScheme, **values: float) -> AnyScheme:
    """`dataclasses.replace`, also for a subclass with an `__init__` of its own."""
    vars(twin := copy(scheme)).update(values)
    return twin


def tidy_groups(cells: pd.Series) -> pd.Series:
    """A user's column with one spelling of each value, and NaN for those marked as missing."""
    if pd.api.types.is_numeric_dtype(cells) or cells.name in ("study", "subject", "recording"):
        return cells
    texts = cells.dropna().astype(str)
    written = texts[~texts.isin([each for each in texts.unique() if is_missing(each.strip())])]
    spellings, _ = merge_spellings(written.tolist(), Path(f"Column {cells.name}"))
    return written.map(spellings).reindex(cells.index)


def number_people(index: pd.DataFrame) -> tuple[Int[np.ndarray, " slice"], list[int]]:
    """Each slice's person, numbered as they appear, and the people who have a scored slice."""
    subject = _number_groups(index, ("study", "subject"))
    return subject, np.unique(subject[index.get("scored", True)]).tolist()


def recordings(index: pd.DataFrame) -> Int[np.ndarray, " slice"]:
    """Each slice's recording, as a number. Two that follow each other may share a name."""
    named = _number_groups(index, ("study", "subject", "recording"))
    anew = (np.diff(named) != 0) | (np.diff(index["start_s"]) <= 0)
    return np.cumsum([0, *anew], dtype=np.int32)


def _number_groups(index: pd.DataFrame, columns: Sequence[str]) -> Int[np.ndarray, " slice"]:
    keys = [name for name in columns if name in index]
    return index.groupby(keys, sort=False, dropna=False, observed=True).ngroup().to_numpy()


@dataclass(frozen=True, kw_only=True)
class LeaveOneGroupOut(Scheme):
    """Each value of a column is scored by a model that never saw the people who have it.

    If anyone has several values, as with days or conditions, only slices are left out, and the run
    warns that its scores do not hold for new people.

    Attributes:
        column: Of the index. Spellings merge, and slices with a missing value are never tested.

    Example:
        >>> index = pd.DataFrame({"subject": [*"abc"], "site": ["north", "north", "south"]})
        >>> [each.test.tolist() for each in LeaveOneGroupOut(column="site").splits(index)]
        [[True, True, False], [False, False, True]]
    """

    column: str = "study"

    @property
    def name(self) -> str:  # type: ignore[override]
        return f"leave-one-{self.column}-out"

    def describe(self) -> str:
        return f"Each {self.column} is scored by a model that was trained without it."

    def splits(self, index: pd.DataFrame) -> Iterator[Split]:
        try:
            cells = choose("column", self.column, dict(index.items()))
        except InputError as error:
            raise InputError(f"--split takes subject, study, k-fold or a column. {error}") from None
        # A user's column that has the name of one of ours is renamed.
        cells = index.get(f"user_{self.column}", cells) if cells.nunique() < 2 else cells
        cells, (subject, pool) = tidy_groups(cells), number_people(index)
        values = cells[cells.notna() & index.get("scored", True)].unique()
        if len(values) < 2:
            raise InputError(
                f"Leaving out each {self.column} needs two of them with labels, and the data has "
                f"{len(values)}.{' Give several DATA.' * (self.column == 'study')}"
            )
        named = cells.isin(values).to_numpy()
        is_within = cells[named].groupby(subject[named]).nunique().max() > 1
        for value in values:
            test = (cells == value).to_numpy()
            if is_within:
                split = self._hold_out(subject, pool, [])
                train, validate = (each & ~test for each in (split.train, split.validate))
                yield Split(train=train, validate=validate, test=test)
            else:
                # A person's unlabelled time belongs to their stream.
                split = self.hold_out(index, test)
                unscored = ~named & ~np.asarray(index.get("scored", True))
                yield replace(split, test=test | (split.test & unscored))


@dataclass(frozen=True, kw_only=True)
class KFold(Scheme):
    """The subjects are dealt into folds, and each fold is scored by a model of the others.

    Attributes:
        folds: How many. Each study's people are spread evenly over them.

    Example:
        >>> index = pd.DataFrame({"subject": [*"abcde"]})
        >>> [int(each.test.sum()) for each in KFold(folds=2).splits(index)]
        [3, 2]
    """

    folds: int = 5

    name = "k-fold"

    def describe(self) -> str:
        return f"Subjects are dealt into {self.folds} folds, each scored by a model of the others."

    def splits(self, index: pd.DataFrame) -> Iterator[Split]:
        subject, pool = number_people(index)
        if len(pool) < self.folds:
            raise InputError(
                f"The study has {len(pool)} labelled subjects, too few for {self.folds} folds. "
                "Lower --folds."
            )
        dealt = np.random.default_rng([self.seed, 2]).permutation(pool)
        if "study" in index:
            studies = index["study"].to_numpy()[np.unique(subject, return_index=True)[1]]
            dealt = dealt[np.argsort(studies[dealt], kind="stable")]
        for fold in range(self.folds):
            yield self._hold_out(subject, pool, sorted(dealt[fold :: self.folds].tolist()))


def choose_control_scheme(scheme: Scheme, subjects: int) -> Scheme:
    """The scheme of a run's controls: its own, or `MOST_CONTROL_FOLDS` in place of more.

    With a fold for each person, their fits would grow with the square of the study.
    """
    if type(scheme) is LeaveOneSubjectOut and subjects > MOST_CONTROL_FOLDS:
        scheme = KFold(**vars(scheme), folds=MOST_CONTROL_FOLDS)
    return replace_fields(scheme, validation_share=0.0)
