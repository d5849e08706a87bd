"""Refusing the same samples under two people, and those that a model was trained on."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import compress
from typing import Any, NamedTuple

import numpy as np

from jaxstress.data.fingerprints import NO_MARKS, Fingerprint, Marks, find_matches, take_fingerprint
from jaxstress.data.recording import Recording, Study
from jaxstress.errors import InputError

MAIN, AUXILIARY = "subject", "auxiliary subject"


class _Entry(NamedTuple):
    role: str
    subject: str
    recording: str
    fingerprint: Fingerprint

    def __str__(self) -> str:
        return f"{self.role} {self.subject} (in {self.recording})"


@dataclass(frozen=True, eq=False)
class Ledger:
    """The fingerprints of a job's recordings. It fills as they load, from any thread."""

    _entries: dict[tuple[str, int], _Entry] = field(default_factory=dict)

    def watch(self, study: Study, role: str = MAIN) -> Study:
        """The study, whose recordings are entered here as they load."""
        loaders = [partial(self._enter, role, *each) for each in enumerate(study.loaders)]
        return replace(study, loaders=loaders)

    def _enter(self, role: str, place: int, load: Callable[[], Recording]) -> Recording:
        recording = load()
        if (role, place) not in self._entries:
            fingerprint = take_fingerprint(recording.signals)
            self._entries[role, place] = _Entry(
                role, recording.subject, recording.name, fingerprint
            )
        return recording

    def refuse_copies(self) -> None:
        """Refuse two people who have any of the same samples."""
        entries = [self._entries[each] for each in sorted(self._entries)]
        keys = [each.fingerprint.personal for each in entries]
        owners = [place for place, own in enumerate(keys) for _ in range(len(own))]
        marks = (each.fingerprint.marks for each in entries)
        for holder, found in enumerate(find_matches(np.concatenate([NO_MARKS, *keys]), marks)):
            for first, second in (sorted([holder, owners[key]]) for key in found):
                if entries[first][:2] != entries[second][:2]:
                    raise InputError(
                        f"The same samples are under {entries[first]} and {entries[second]}, so "
                        "one person would count as two, and could be both trained on and tested. "
                        "Remove the copy, or give each person only their own part of it."
                    )

    def refuse_trained_on(self, keys: Marks, model: str) -> None:
        """Refuse to score a recording that has any of the `keys` of a model's training data."""
        scored = [entry for _, entry in sorted(self._entries.items()) if entry.role == MAIN]
        if seen := [*compress(scored, find_matches(keys, (e.fingerprint.marks for e in scored)))]:
            raise InputError(
                f"{model} was trained on the samples of {len(seen)} of these {len(scored)} "
                f"recordings, such as {seen[0].recording} of {seen[0].subject}, so a score on them "
                "says nothing about new people. Leave them out, or run loso from scratch."
            )

    def gather_keys(self) -> dict[Any, Marks]:
        """The keys of each subject's recordings, and under None those of the auxiliary ones."""
        found: dict[str | None, list[Marks]] = {None: [NO_MARKS]}
        for _, entry in sorted(self._entries.items()):
            whose = entry.subject if entry.role == MAIN else None
            found.setdefault(whose, []).append(entry.fingerprint.keys)
        return {whose: np.concatenate(keys) for whose, keys in found.items()}
