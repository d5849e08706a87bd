"""The cache lab: variants side by side, on tasks that need memory and on real recordings."""

from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import asdict, dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd

from jaxstress import job_log
from jaxstress.backend.process import prepare_for_folds
from jaxstress.backend.stores import store_folder
from jaxstress.caches.builtin import VARIANTS
from jaxstress.caches.check import check_variant
from jaxstress.errors import InputError
from jaxstress.experiment.case import check_settings
from jaxstress.experiment.folds import AnyLearner
from jaxstress.experiment.problem import Problem, prepare
from jaxstress.experiment.targets import leave_unlabelled
from jaxstress.lab import forecasts, measurements
from jaxstress.lab.entrants import CONTROLS, Entrant, read_entrants
from jaxstress.lab.measurements import Plan, Row
from jaxstress.lab.studies import measure_on_study
from jaxstress.lab.tables import build_tables
from jaxstress.lab.tasks import read_tasks
from jaxstress.pipeline.featurise import Data
from jaxstress.progress import track
from jaxstress.registry import is_own, source_of
from jaxstress.report.lab import lab_files
from jaxstress.settings.flat import Settings, resolve_defaults
from jaxstress.settings.resolve import as_settings
from jaxstress.storage.outputs import out_folder
from jaxstress.storage.store import key_of
from jaxstress.workflows.output import OutFolder

LOOK_BACK_S = 6.0


@job_log.open_log()
def cache_lab(
    *variants: Any,
    out: str | Path | None = None,
    data: Data | None = None,
    forecast: Data | None = None,
    settings: Settings | None = None,
    tasks: Sequence[Any] = (),
    seeds: int = 3,
    steps: int = 300,
    difficulty: float = 1.0,
    contexts: Sequence[int] = (20, 150),
) -> dict[str, pd.DataFrame]:
    """Check, train and time cache variants beside the controls, and return the tables by name.

    What the controls score on the tasks and in forecasts is stored, and serves later labs too.

    Args:
        *variants: Names such as `kv` or `evict(budget=8)`, classes or objects. By default, all
            that are built in.
        out: A folder for the tables and a page. A lab that was stopped there goes on.
        data: A study to evaluate them on too, leave-one-subject-out.
        forecast: Long recordings of several people to forecast, or a list to pool. No labels.
        settings: For those two. Their features look back 6 s, unless these say otherwise.
        tasks: Names of generated tasks, or your own functions. By default, all built-in ones.
        seeds: How many times each is trained.
        steps: Of training, on a generated task or to forecast.
        difficulty: Multiplies the lags of those tasks.
        contexts: At which the costs are measured too.
    """
    prepare_for_folds()
    plan = Plan(read_tasks(tasks), seeds, steps, difficulty).validate()
    entrants = read_entrants([*CONTROLS, *(variants or VARIANTS)])
    contexts = [Settings(context=each).context for each in contexts]
    settings = _study_settings(settings, data or forecast)
    lab, how = _Lab(OutFolder(out_folder(out)), plan), check_settings(settings).preparation
    problem = None if data is None else prepare(data, how)
    long = None if forecast is None else prepare(forecast, how, leave_unlabelled)
    benchmark: Any = long and forecasts.Benchmark.of(long.table)
    identity = {
        "variants": [each.name for each in entrants],
        **plan._asdict(),
        "tasks": measurements.digest_tasks(plan),
        "contexts": contexts,
        "study": (problem or long) and asdict(resolve_defaults(settings)),
        "forecast": long and key_of(long.digest(), long.table.model_values()),
    }
    with lab.folder.claim(identity, problem):
        for each in track(entrants[len(CONTROLS) :], "Laws", len(entrants) - len(CONTROLS)):
            lab.run_once(each, "laws", partial(check_variant, each.variant))
        for each in track(entrants, "Variants", len(entrants)):
            lab.measure_tasks(each, identity["tasks"], contexts)
            if benchmark:
                lab.measure_forecasts(each, identity["forecast"], benchmark)
            if problem:
                lab.measure_study(each, entrants, problem, settings)
        for name in forecasts.HALF_LIVES if benchmark else ():
            work = partial(forecasts.forecast_with_ridge, name, benchmark)
            lab.add(name, "forecasts", _keep([name, identity["forecast"]], work))
        tables = build_tables(lab.rows)
        studies = {"study": problem and problem.study, "forecast": long and long.study}
        lab.folder.write(lambda: lab_files(tables, plan, settings.look_back, **studies))
    return tables


@dataclass
class _Lab:
    """The `rows` that have been measured, by table. Each measurement is made once."""

    folder: OutFolder
    plan: Plan
    learner: AnyLearner = field(default_factory=AnyLearner)
    rows: dict[str, list[Row]] = field(default_factory=lambda: defaultdict(list))

    def add(self, name: str, table: str, rows: Sequence[Row], **more: Any) -> None:
        self.rows[table] += [{"variant": name, **row, **more} for row in rows]

    def run_once(self, entrant: Entrant, facts: Any, work: Callable[[], Any]) -> Any:
        """What `work` gives for an entrant, from the folder's checkpoint if there is one."""
        return self.folder.run_once([entrant.name, _read_source(entrant), facts], work)

    def train_both(self, entrant: Entrant, facts: Any, train: Callable[..., Any]) -> list[Any]:
        """What `train` gives for the variant, and for it at an equal size of state."""
        devices, found = self.learner.runner.devices, {}
        run = _keep if entrant.name in CONTROLS else partial(self.run_once, entrant)
        for each in (both := (entrant.variant, measurements.match_state(entrant.variant))):
            if each not in found:
                work = partial(train, each, plan=self.plan, devices=devices)
                found[each] = run([each, facts, self.plan[1:], devices.platform], work)
        return [found[each] for each in both]

    def measure_tasks(self, entrant: Entrant, digest: Any, contexts: Sequence[int]) -> None:
        name, variant = entrant.name, entrant.variant
        own, equal = self.train_both(entrant, digest, measurements.score_on_tasks)
        self.add(name, "scores", own["scores"])
        self.add(name, "lags", own["lags"])
        self.add(name, "equal", equal["scores"], **measurements.describe_equal(variant))
        for each in dict.fromkeys([variant, *(replace(variant, context=n) for n in contexts)]):
            costs = self.run_once(entrant, each, partial(measurements.measure_costs, each))
            self.add(name, "costs", [costs])

    def measure_forecasts(self, entrant: Entrant, digest: Any, benchmark: Any) -> None:
        train = partial(forecasts.forecast_with, benchmark=benchmark)
        tables = ("forecasts", "equal_forecasts")
        for table, rows in zip(tables, self.train_both(entrant, digest, train), strict=True):
            self.add(entrant.name, table, rows)

    def measure_study(
        self, entrant: Entrant, entrants: list[Entrant], problem: Problem, settings: Settings
    ) -> None:
        facts = [problem.digest(), resolve_defaults(settings), *map(_read_source, entrants)]
        for seed in range(self.plan.seeds):
            given = (problem, replace(settings, seed=seed), entrant, entrants, self.learner)
            work = partial(measure_on_study, *given)
            for table, rows in self.run_once(entrant, [facts, seed], work).items():
                self.add(entrant.name, table, rows)


def _read_source(entrant: Entrant) -> str:
    """The code of a user's own variant."""
    return source_of(entrant.cache) if is_own(entrant.cache) else ""


def _keep(facts: Any, work: Callable[[], Any]) -> Any:
    """What `work` gives for a control, from the store that all labs share."""
    return OutFolder(store_folder("labs")).run_once(facts, work)


def _study_settings(settings: Settings | None, data: Data | None) -> Settings:
    if data is None and settings is not None:
        raise InputError("Settings describe a study. Give its data too, or leave them out.")
    settings = as_settings(settings)
    if settings.look_back is None:
        settings = replace(settings, look_back=LOOK_BACK_S)
    if settings.model != "bcsa" or settings.regresses:
        raise InputError("The lab trains BCSA on classes. Leave out the model, and the qsi task.")
    if settings.paper_protocol:
        raise InputError("The lab keeps test subjects out of training. Leave out paper_protocol.")
    return replace(settings, explain=False)
