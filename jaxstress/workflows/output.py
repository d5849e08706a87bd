"""A job's `out` folder: its hold on it, the checkpoints there, and the results."""

import hashlib
import json
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import asdict, dataclass
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd

from jaxstress.backend import hosts
from jaxstress.experiment.checkpoints import Resuming, kept_or_done
from jaxstress.experiment.problem import Problem
from jaxstress.experiment.run import Run
from jaxstress.experiment.run_folder import write_page, write_run
from jaxstress.models import MODELS
from jaxstress.report.figures import Chart
from jaxstress.report.methods import Methods
from jaxstress.report.run.page import Report
from jaxstress.report.tables import Table
from jaxstress.settings.flat import OUTPUT_OPTIONS, Settings
from jaxstress.settings.resolve import Job, idle_names
from jaxstress.storage.exhibits import write_exhibits
from jaxstress.storage.folder import claim, remove_checkpoints
from jaxstress.storage.text_files import csv_bytes, read_table, write_table
from jaxstress.training.learner import Learner

Exhibit = Table | Chart | Methods


@dataclass(frozen=True)
class OutFolder:
    """Does nothing without a `path`, and writes nothing on any host but the leading one."""

    path: Path | None

    def __truediv__(self, name: str) -> "OutFolder":
        return OutFolder(self.path and self.path / name)

    @contextmanager
    def held(self, identity: Mapping[str, Any], problem: Problem | None = None) -> Iterator[None]:
        """Claim the folder for the job with this identity and data, and tidy it after success."""
        if not (path := self._written):
            yield
            return
        data = {"data": problem.digest()} if problem else {}
        has_slices = partial(_has_slices, problem) if problem else None
        with claim(path, {**identity, **data}, has_slices, _comparable):
            yield
            remove_checkpoints(path)

    def resuming(self, learner: Learner, problem: Problem, jobs: Iterable[Job]) -> Learner:
        """The learner with checkpoints, which hold weights if one of the jobs reads them later."""
        if self.path is None:
            return learner
        inputs = hashlib.sha256(problem.table.model_values().tobytes()).hexdigest()
        keeps_weights = any(job.explain or job.identify or job.embeddings for job in jobs)
        return Resuming(learner, self.path, problem.digest() + inputs, keeps_weights)

    def kept(self, facts: Any, work: Callable[[], Any]) -> Any:
        """What `work` gives in JSON's types, from a checkpoint if these `facts` have one."""
        return work() if self.path is None else kept_or_done(self.path, facts, work)

    def write_page(self, page: str) -> None:
        if path := self._written:
            write_page(page, path)

    def write_run(self, run: Run) -> None:
        if path := self._written:
            report, rows = Report.of(run), run.embeddings
            exhibits: list[Exhibit] = [*report.tables.values(), *report.charts.values()]
            more = {} if rows is None else {"embeddings.csv": csv_bytes(rows)}
            write_exhibits(path, _files([*exhibits, report.methods], run.settings.pdf) | more)
            write_run(run, report.page(), path)

    def write_table(self, name: str, table: pd.DataFrame) -> None:
        if path := self._written:
            write_table(table, path / name)

    def write_exhibits(self, exhibits: Iterable[Exhibit], pdf: bool = False) -> None:
        """All of a job's at once, since those that were written before are removed."""
        if path := self._written:
            write_exhibits(path, _files(exhibits, pdf))

    @property
    def _written(self) -> Path | None:
        return self.path if self.path and hosts.leads() else None


def _files(exhibits: Iterable[Exhibit], pdf: bool) -> dict[str, bytes]:
    return {name: content for each in exhibits for name, content in each.files(pdf).items()}


def _comparable(identity: Any) -> Any:
    """Settings that an earlier release lacked were at their defaults, and idle ones don't count.

    Nor does the number of folds at a time, so that a run that ran out of memory can go on, nor do
    the settings that only add outputs.
    """
    if not isinstance(identity, dict):
        return identity
    if not isinstance(name := identity.get("model"), str):
        return {key: _comparable(each) for key, each in identity.items()}
    idle = idle_names(spec) if (spec := MODELS.if_loaded(name)) else ()
    whole = json.loads(json.dumps(asdict(Settings()))) | identity
    free = (*idle, "folds_per_device", *OUTPUT_OPTIONS)
    return {key: each for key, each in whole.items() if key not in free}


def _has_slices(problem: Problem, predictions: Path) -> bool:
    """Whether a stored table scores the problem's subjects, on slices that it has."""

    def slices(frame: pd.DataFrame) -> set[tuple[str, str, float]]:
        return {*zip(frame.subject, frame.recording, frame.start_s.astype(float), strict=True)}

    stored, table = read_table(predictions), problem.table
    subjects = {table.subjects[subject] for subject in problem.targets.subjects}
    try:
        return set(stored.subject) == subjects and slices(stored) <= slices(table.index())
    except (AttributeError, ValueError):
        return False
