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
from jaxstress.settings.flat import Settings
from jaxstress.settings.resolve import Job, idle_names
from jaxstress.storage.folder import claim, remove_checkpoints
from jaxstress.storage.guard import output
from jaxstress.storage.text_files import read_table, write_table
from jaxstress.training.learner import Learner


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
            report = Report.of(run)
            self.write_exhibits(
                [*report.tables.values(), *report.colours.values()], run.settings.pdf
            )
            self.write_methods(report.methods)
            write_run(run, report.page(), path)

    def write_table(self, name: str, table: pd.DataFrame) -> None:
        if path := self._written:
            write_table(table, path / name)

    def write_exhibits(self, exhibits: Iterable[Table | Chart], pdf: bool = False) -> None:
        """Each table as CSV and LaTeX, and each chart as SVG and, if asked, as PDF."""
        for each in exhibits if self._written else ():
            if isinstance(each, Table):
                (self / each.folder).write_table(f"{each.name}.csv", each.rows)
                (self / each.folder).write_file(f"{each.name}.tex", each.latex().encode())
            else:
                (self / "figures").write_file(f"{each.name}.svg", each.svg)
                if pdf:
                    (self / "figures").write_file(f"{each.name}.pdf", each.pdf)

    def write_methods(self, methods: Methods) -> None:
        self.write_file("methods.md", methods.markdown().encode())
        self.write_file("methods.tex", methods.latex().encode())
        self.write_file("references.bib", methods.bibtex().encode())

    def write_file(self, name: str, content: bytes) -> None:
        if path := self._written:
            with output(path / name) as file:
                file.write(content)

    @property
    def _written(self) -> Path | None:
        return self.path if self.path and hosts.leads() else None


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
    free = (*idle, "folds_per_device", "by", "embeddings", "pdf")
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
