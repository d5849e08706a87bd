"""Self-reports: what each subject answered after each condition."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxstress.data.formats.spellings import spelling_key
from jaxstress.errors import InputError

RATINGS = ("stress", "relax", "valence", "arousal")
_RATING_OF_NAME = {"relaxation": "relax", "relaxed": "relax", "stressed": "stress"}
_TOP_RATING = 10
_DIMENSIONAL = "stress_dim"


class Report(NamedTuple):
    """Whose answers a row holds, and about what.

    `condition` groups rows in tables. `label` is that of the stretch that was rated, and
    `occurrence` counts the subject's earlier stretches with that label. None stands for them all.
    """

    subject: str
    condition: str
    label: str
    occurrence: int | None


def list_reports(subject: str, conditions: Sequence[str], labels: Sequence[str]) -> list[Report]:
    """A report for each of a subject's stretches, given in order of time."""
    return [
        Report(subject, condition, label, labels[:place].count(label))
        for place, (condition, label) in enumerate(zip(conditions, labels, strict=True))
    ]


@dataclass(frozen=True, eq=False)
class Questionnaire:
    """A row of answers for each report. NaN marks a missing one.

    `answers` holds every column, and `items` names those that make the index. `reverse` names
    those that fall as stress rises. `factors` is None unless the form or the user fixes it.
    `scales` are means of columns, to compare the index with. `source` is for messages.
    """

    source: str
    reports: tuple[Report, ...]
    answers: Mapping[str, Float[np.ndarray, " row"]]
    items: tuple[str, ...]
    reverse: frozenset[str] = frozenset()
    factors: int | None = None
    scales: Mapping[str, tuple[str, ...]] = field(default_factory=dict)
    notes: tuple[str, ...] = ()

    def __len__(self) -> int:
        return len(self.reports)

    @property
    def subjects(self) -> np.ndarray:
        return np.array([report.subject for report in self.reports])

    @property
    def conditions(self) -> np.ndarray:
        return np.array([report.condition for report in self.reports])

    def row_of(self, subject: str, label: str, occurrence: int = 0) -> int | None:
        """The row that rates a stretch, if any does. A label's first stretch is occurrence 0."""
        key = (spelling_key(subject), spelling_key(label))
        return self._rows.get((*key, occurrence), self._rows.get((*key, None)))

    @cached_property
    def _rows(self) -> dict[tuple[str, str, int | None], int]:
        return {
            (spelling_key(report.subject), spelling_key(report.label), report.occurrence): row
            for row, report in enumerate(self.reports)
        }

    def keyed(self, items: Iterable[str]) -> Float[np.ndarray, "row item"]:
        """The answers to those items, negated where an item is reversed."""
        names = self._resolve_names(items)
        signs = [-1.0 if name in self.reverse else 1.0 for name in names]
        return np.reshape([self.answers[name] for name in names], (len(names), len(self))).T * signs

    def choose(
        self,
        items: Sequence[str] = (),
        drop: Sequence[str] = (),
        reverse: Sequence[str] = (),
        factors: int | None = None,
    ) -> "Questionnaire":
        """A copy with other items, or more reversed. StressID's four ratings become three items."""
        dropped = self._resolve_names(drop)
        wanted = self._resolve_names(items) or self.items
        kept = tuple(name for name in wanted if name not in dropped)
        chosen = replace(
            self,
            items=kept,
            reverse=self.reverse.union(self._resolve_names(reverse)),
            factors=self.factors if set(kept) == set(self.items) else None,
        )._combine_ratings()
        return chosen if factors is None else replace(chosen, factors=factors)

    def _resolve_names(self, names: Iterable[str]) -> list[str]:
        known = {spelling_key(name): name for name in self.answers}
        try:
            return list(dict.fromkeys(known[spelling_key(name)] for name in names))
        except KeyError as fault:
            raise InputError(
                f"{self.source}: has no item {fault}. Choose from: {', '.join(self.answers)}."
            ) from None

    def _combine_ratings(self) -> "Questionnaire":
        keys = [spelling_key(name) for name in self.items]
        ratings = [_RATING_OF_NAME.get(key, key) for key in keys]
        if sorted(ratings) != sorted(RATINGS):
            return self
        stress, relax, valence, arousal = (self.items[ratings.index(each)] for each in RATINGS)
        if unexpected := self.reverse.intersection((stress, arousal)):
            raise InputError(
                f"{self.source}: among the four ratings, {min(unexpected)} must rise with stress. "
                "Turn it round in the table, and do not name it as reversed."
            )
        for name in self.items:
            if (outside := (self.answers[name] < 0) | (self.answers[name] > _TOP_RATING)).any():
                report = self.reports[outside.argmax()]
                raise InputError(
                    f"{self.source}: {name} is {self.answers[name][outside][0]:g} for "
                    f"{report.subject} in {report.condition}, but the four ratings run from 0 to "
                    f"{_TOP_RATING}. Rescale them, and leave missing ones empty."
                )
        # The distance from a pleasant and calm state.
        distance = np.hypot(_TOP_RATING - self.answers[valence], self.answers[arousal])
        note = f"{_DIMENSIONAL} is sqrt(({_TOP_RATING} - {valence})^2 + {arousal}^2)."
        return replace(
            self,
            answers={**self.answers, _DIMENSIONAL: distance},
            items=(stress, relax, _DIMENSIONAL),
            reverse=self.reverse | {relax},
            factors=1,
            notes=self.notes if note in self.notes else (*self.notes, note),
        )
