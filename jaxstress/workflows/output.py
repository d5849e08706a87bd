"""A job's `out` folder: its hold on it, the checkpoints there, and the results."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from pathlib import Path
from threading import Event
from typing import Any

import pandas as pd

from jaxstress.backend import process
from jaxstress.experiment.checkpoints import Resuming, run_once
from jaxstress.experiment.problem import Problem
from jaxstress.experiment.run import Run
from jaxstress.experiment.run_folder import run_files
from jaxstress.settings.resolve import select_binding
from jaxstress.storage.outputs import FOLDER, claim, write_files
from jaxstress.storage.store import key_of
from jaxstress.storage.text_files import csv_bytes
from jaxstress.training.learner import Learner


@dataclass(frozen=True)
class OutFolder:
    """A job's folder. It does nothing without a `path`, and only the leading host writes to it."""

    path: Path | None

    def __truediv__(self, name: str) -> "OutFolder":
        return OutFolder(self.path and self.path / name)

    def claim(
        self, identity: Mapping[str, Any], problem: Problem | None = None
    ) -> AbstractContextManager[None]:
        """Claim the folder for the job with this identity and data."""
        if not (self.path and process.is_leader()):
            return nullcontext()
        data = {"data": problem.digest()} if problem else {}
        return claim(self.path, _drop_idle_settings({**identity, **data}))

    def add_checkpoints(self, learner: Learner, problem: Problem, facts: Any = None) -> Learner:
        """The learner with checkpoints. `facts` are all that it computes from, but for trials."""
        if self.path is None:
            return learner
        return Resuming(
            learner, self.path, key_of(problem.digest(), problem.table.model_values(), facts)
        )

    def run_once(self, facts: Any, work: Callable[[], Any]) -> Any:
        """What `work` gives in JSON's types, from a checkpoint if these `facts` have one."""
        return work() if self.path is None else run_once(self.path, facts, work)

    def write(self, make_files: Callable[[], Mapping[str, bytes]]) -> None:
        """Write all of the job's files. They are made only if they will be written."""
        if self.path and process.is_leader():
            write_files(self.path, make_files(), FOLDER)

    def draw_ahead(self, drawn: list[Any], run: Run, ended: Event) -> None:
        """Add to `drawn` the charts of a run that is still being explained, for `write_run`."""
        if self.path and process.is_leader():
            from jaxstress.report.run.page import Report

            charts = Report.of(run).charts.values()
            drawn.extend(each for each in charts if ended.is_set() or each.svg)

    def write_run(self, run: Run, drawn: Sequence[Any] = ()) -> None:
        from jaxstress.report.run.page import Report  # Matplotlib is slow to import

        self.write(lambda: Report.of(run, drawn).files() | run_files(run))

    def write_table(self, name: str, table: pd.DataFrame) -> None:
        """Write a table as the job's only file."""
        self.write(lambda: {name: csv_bytes(table)})


def _drop_idle_settings(identity: Any) -> Any:
    """The identity without the settings that change no result, so that a run may change them."""
    if not isinstance(identity, dict):
        return identity
    if not isinstance(identity.get("model"), str):
        return {key: _drop_idle_settings(each) for key, each in identity.items()}
    return select_binding(identity)
