"""Finished folds on disk, so that a run that was stopped can go on."""

import hashlib
import io
import json
import zipfile
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from itertools import groupby, tee
from pathlib import Path
from typing import Any

import numpy as np
from flax.traverse_util import flatten_dict, unflatten_dict

from jaxstress import ledger
from jaxstress.backend import hosts
from jaxstress.errors import warn
from jaxstress.features.table import FeatureTable
from jaxstress.registry import is_own, source_of
from jaxstress.settings.values import REGISTRIES
from jaxstress.storage.atomic import replacing
from jaxstress.storage.code import code_digest
from jaxstress.storage.folder import CHECKPOINTS
from jaxstress.training.learner import Learner, Outcome, Trial

FORMAT = 1
_WEIGHTS = "variables/"
_OPTIONAL = ("restarted", "curves")
# NumPy checks the CRC of each member. Whatever is damaged or missing is simply done again.
_DAMAGE = (OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile, RuntimeError)


@dataclass
class Resuming:
    """A learner that passes on only the trials that have no sound checkpoint in `folder`.

    `data` is a digest of the models' inputs. The leading host reads and writes for all.
    """

    learner: Learner
    folder: Path
    data: str
    keeps_weights: bool

    def __call__(self, table: FeatureTable, trials: Iterable[Trial]) -> Iterator[Outcome]:
        found: Any = (self._read(table, trial) or trial for trial in trials)
        for kind, alike in groupby(found, type):
            if kind is Outcome:
                yield from alike
            else:
                to_name, to_run = tee(alike)
                yield from map(partial(self._write, table), to_name, self.learner(table, to_run))

    def _path(self, table: FeatureTable, trial: Trial) -> Path:
        """Folds of other code, a user's own included, are never mixed in."""
        names = (getattr(trial.model, setting, "") for setting in REGISTRIES)
        own = [source_of(each) for each in names if is_own(each)]
        facts = [FORMAT, code_digest(), own, self.data, table.columns, trial.model, trial.fold]
        digest = hashlib.sha256(repr([*facts, self.keeps_weights]).encode())
        for array in (
            trial.targets,
            trial.train,
            trial.validate,
            trial.test,
            trial.others,
            trial.segment,
            trial.train if trial.scaled is None else trial.scaled,
        ):
            digest.update(array.tobytes())
        return self.folder / CHECKPOINTS / f"{digest.hexdigest()[:32]}.npz"

    def _read(self, table: FeatureTable, trial: Trial) -> Outcome | None:
        try:
            with _opened(self._path(table, trial)) as entry:
                names = [name for name in entry if name.startswith(_WEIGHTS)]
                weights = {name.removeprefix(_WEIGHTS): entry[name] for name in names}
                results = entry["outputs"], json.loads(entry["validation"].item())
                optional = {name: entry.get(name) for name in _OPTIONAL}
        except _DAMAGE:
            return None
        outcome = Outcome.of(table, trial, *results, unflatten_dict(weights, "/") or None)
        return replace(outcome, **optional)

    def _write(self, table: FeatureTable, trial: Trial, outcome: Outcome) -> Outcome:
        if hosts.leads():
            weights = flatten_dict(
                outcome.variables if self.keeps_weights and outcome.variables else {}, sep="/"
            )
            arrays = {_WEIGHTS + name: leaf for name, leaf in weights.items()}
            arrays |= {n: each for n in _OPTIONAL if (each := getattr(outcome, n)) is not None}
            validation = json.dumps(outcome.validation)
            with replacing(self._path(table, trial)) as file:
                np.savez(file, outputs=outcome.estimates, validation=validation, **arrays)
        return outcome


def kept_or_done(folder: Path, facts: Any, work: Callable[[], Any]) -> Any:
    """A checkpoint of any `work` that gives JSON's types. It keeps the work's warnings too."""
    digest = hashlib.sha256(repr([FORMAT, code_digest(), facts]).encode()).hexdigest()
    path, warnings = folder / CHECKPOINTS / f"{digest[:32]}.npz", ledger.current().warnings
    with suppress(*_DAMAGE), _opened(path) as entry:
        result, warned = json.loads(entry["result"].item())
        for warning in warned:
            warn(warning)
        return result
    before, result = len(warnings), work()
    if hosts.leads():
        with replacing(path) as file:
            np.savez(file, result=json.dumps([result, list(warnings)[before:]]))
    return result


def _opened(path: Path) -> Any:
    return np.load(io.BytesIO(hosts.from_leader(path.read_bytes() if path.is_file() else b"")))
