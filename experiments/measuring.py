"""Measuring a thing once, and keeping it on disk so that a stopped `make results` goes on."""

import hashlib
import inspect
import pickle
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import pandas as pd
from filelock import FileLock

import jaxstress
from jaxstress.experiment.folds import AnyLearner
from jaxstress.experiment.sweep_table import sweep_table
from jaxstress.settings.sweep_file import Case, Experiment, read_experiment
from jaxstress.storage.atomic import write_whole
from jaxstress.storage.store import code_digest
from jaxstress.workflows.experiments import run_seeds
from jaxstress.workflows.output import OutFolder

Result = TypeVar("Result")


class Scores(NamedTuple):
    """A case's `row` of `sweep.csv`, and what that lacks. Each is a mean over seeds.

    `subjects` has each one's metrics, and the linear control's as `control_<metric>`. `modular` is
    the accuracy with each set of sensors, if the case is explained.
    """

    row: pd.Series
    subjects: pd.DataFrame
    sensors: tuple[str, ...]
    modular: dict[tuple[str, ...], float]


def read_plan(name: str) -> Experiment:
    return read_experiment(Path(__file__).with_name(f"{name}.toml"))


def open_store(folder: Path) -> None:
    """Make the folder, and refuse one that other code has measured into."""
    folder.mkdir(parents=True, exist_ok=True)
    if (stamp := folder / "code").exists() and stamp.read_text() != code_digest():
        raise SystemExit(
            f"jaxstress has changed since {folder} was begun. Delete that folder to start again. "
            "If the change moves no figure, delete just its file `code`."
        )
    stamp.write_text(code_digest())


@dataclass(frozen=True)
class Measurer:
    """The folder of the studies, and the `store` of what has been measured on them."""

    data: Path
    store: Path

    def find(self, study: str) -> Path:
        """The study's folder, or else its zip."""
        return folder if (folder := self.data / study).exists() else self.data / f"{study}.zip"

    def score(self, study: str, file: str, name: str, **changes: Any) -> Scores:
        """The scores of one case of an experiment's file, with any `changes` of its settings."""
        plan = read_plan(file).with_settings(**changes)
        (case,) = (each for each in plan.cases if each.name == name)
        facts = (self.find(study), case.settings, plan.seeds)
        return self._keep(facts, lambda: score_case(self.find(study), plan, case))

    def measure(self, function: Callable[..., Result], *arguments: Any) -> Result:
        """What the function gives. It is measured again if its own source changes."""
        facts = (inspect.getsource(function), arguments)
        return self._keep(facts, lambda: function(*arguments))

    def _keep(self, facts: Any, work: Callable[[], Result]) -> Result:
        path = self.store / f"{hashlib.sha256(repr(facts).encode()).hexdigest()[:32]}.pickle"
        with FileLock(path.with_suffix(".lock")):
            if not path.exists():
                jaxstress.configure()
                with warnings.catch_warnings(action="ignore", category=jaxstress.InputWarning):
                    write_whole(path, pickle.dumps(work()))
        return pickle.loads(path.read_bytes())


def score_case(study: Path, plan: Experiment, case: Case) -> Scores:
    """Run a case as `jaxstress sweep` does."""
    runs = run_seeds(plan, case, study, AnyLearner(), OutFolder(None))
    linear = runs[0].controls[runs[0].objective.controls[1]]
    control = pd.DataFrame({f"control_{name}": each.by_subject for name, each in linear.items()})
    subjects = sum(run.subjects.select_dtypes("number") for run in runs) / len(runs)
    subsets = [each for run in runs if run.explanation for each in run.explanation.subsets]
    modular = dict.fromkeys((each.sensors for each in subsets), 0.0)
    for each in subsets:
        modular[each.sensors] += each.accuracy / len(runs)
    row = sweep_table([(case, runs)]).iloc[0]
    return Scores(row, subjects.join(control), runs[0].data.sensors, modular)
