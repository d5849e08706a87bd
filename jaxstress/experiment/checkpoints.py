"""Finished folds on disk, so that a run that was stopped can go on."""

import json
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from itertools import groupby, tee
from pathlib import Path
from typing import Any

from flax.traverse_util import flatten_dict, unflatten_dict

from jaxstress import job_log
from jaxstress.backend import process
from jaxstress.errors import warn
from jaxstress.features.table import FeatureTable
from jaxstress.registry import is_own, source_of
from jaxstress.settings.values import REGISTRIES
from jaxstress.storage.outputs import CHECKPOINTS
from jaxstress.storage.store import Store, key_of, nest, part_of
from jaxstress.training.learner import Learner, Outcome, Trial

_OPTIONAL = ("restarted", "curves")


def _open_store(folder: Path) -> Store:
    """The checkpoints of a job's folder. The leading host reads and writes for all."""
    return Store(folder / CHECKPOINTS, process.from_leader)


@dataclass
class Resuming:
    """A learner that passes on only the trials that have no sound checkpoint in `folder`.

    `data` is a digest of the models' inputs, and of any training of the user's own.
    """

    learner: Learner
    folder: Path
    data: str

    def __call__(self, table: FeatureTable, trials: Iterable[Trial]) -> Iterator[Outcome]:
        found: Any = (self._read(table, trial) or trial for trial in trials)
        for kind, alike in groupby(found, type):
            if kind is Outcome:
                yield from alike
            else:
                to_name, to_run = tee(alike)
                yield from map(partial(self._write, table), to_name, self.learner(table, to_run))

    def _key(self, table: FeatureTable, trial: Trial) -> str:
        """The key of a fold. It covers a user's own code too."""
        names = (getattr(trial.model, setting, "") for setting in REGISTRIES)
        own = [source_of(each) for each in names if is_own(each)]
        facts = (own, self.data, table.columns, trial.model, trial.fold)
        masks = (trial.train, trial.validate, trial.test, trial.others, trial.scaled)
        return key_of(*facts, trial.targets, trial.segment, *masks)

    def _read(self, table: FeatureTable, trial: Trial) -> Outcome | None:
        if not (entry := _open_store(self.folder).read(self._key(table, trial))):
            return None
        validation = json.loads(entry["validation"].item())
        weights = unflatten_dict(part_of("weights", entry), "/") or None
        outcome = Outcome.of(table, trial, entry["estimates"], validation, weights)
        return replace(outcome, **{name: entry[name] for name in _OPTIONAL if name in entry})

    def _write(self, table: FeatureTable, trial: Trial, outcome: Outcome) -> Outcome:
        if process.is_leader():
            entry = {"estimates": outcome.estimates, "validation": json.dumps(outcome.validation)}
            entry |= {n: each for n in _OPTIONAL if (each := getattr(outcome, n)) is not None}
            if outcome.variables:
                entry |= nest("weights", flatten_dict(outcome.variables, sep="/"))
            _open_store(self.folder).write(self._key(table, trial), entry)
        return outcome


def run_once(folder: Path, facts: Any, work: Callable[[], Any]) -> Any:
    """What `work` gives in JSON's types, with its warnings, from a checkpoint if there is one."""
    store, key = _open_store(folder), key_of(facts)
    if entry := store.read(key):
        result, warnings = json.loads(entry["result"].item())
        for warning in warnings:
            warn(warning)
        return result
    with job_log.open_log() as log:
        result = work()
    if process.is_leader():
        store.write(key, {"result": json.dumps([result, [*log.warnings]])})
    return result
