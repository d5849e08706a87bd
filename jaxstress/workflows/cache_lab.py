"""The cache lab: variants side by side, on tasks that need memory and on a real study."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import asdict, replace
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd

from jaxstress import job_log
from jaxstress.backend.process import prepare_for_folds
from jaxstress.caches.builtin import VARIANTS
from jaxstress.caches.check import check_variant
from jaxstress.errors import InputError
from jaxstress.experiment.case import check_settings
from jaxstress.experiment.folds import AnyLearner
from jaxstress.experiment.problem import prepare
from jaxstress.lab.entrants import CONTROLS, read_entrants
from jaxstress.lab.measurements import Plan, measure_on_tasks
from jaxstress.lab.studies import measure_on_study
from jaxstress.lab.tables import build_tables
from jaxstress.pipeline.featurise import Data, as_study
from jaxstress.progress import track
from jaxstress.registry import is_own, source_of
from jaxstress.report.lab import lab_files
from jaxstress.settings.flat import Settings, resolve_defaults
from jaxstress.settings.resolve import as_settings
from jaxstress.storage.outputs import out_folder
from jaxstress.workflows.output import OutFolder

LOOK_BACK_S = 6.0


@job_log.open_log()
def cache_lab(
    *variants: Any,
    out: str | Path | None = None,
    data: Data | None = None,
    settings: Settings | None = None,
    seeds: int = 3,
    steps: int = 300,
    difficulty: float = 1.0,
    contexts: Sequence[int] = (20, 150),
) -> dict[str, pd.DataFrame]:
    """Check, train and time cache variants beside the controls, and return the tables by name.

    Args:
        *variants: Names such as `kv` or `evict(budget=8)`, classes or objects. By default, all
            that are built in.
        out: A folder for the tables and a page. A lab that was stopped there goes on.
        data: A study to evaluate them on too, leave-one-subject-out.
        settings: For that study. Its features look back 6 s, unless these say otherwise.
        seeds: How many times each is trained.
        steps: Of training, on a generated task.
        difficulty: Multiplies the lags of those tasks.
        contexts: At which the costs are measured too.
    """
    prepare_for_folds()
    plan = Plan(seeds, steps, difficulty).validate()
    entrants, learner = read_entrants([*CONTROLS, *(variants or VARIANTS)]), AnyLearner()
    contexts = [Settings(context=each).context for each in contexts]
    settings, problem = _study_settings(settings, data), None
    if data is not None:
        problem = prepare(as_study(data, settings), check_settings(settings).preparation)
    names, folder = [each.name for each in entrants], OutFolder(out_folder(out))
    identity = {
        "variants": names,
        **plan._asdict(),
        "contexts": contexts,
        "study": problem and asdict(resolve_defaults(settings)),
    }
    sources = {each.name: is_own(each.cache) and source_of(each.cache) for each in entrants}
    rows: dict[str, list[Any]] = defaultdict(list)

    def measure(place: int, facts: Any, work: Any, **more: Any) -> None:
        whose = {"variant": names[place], "place": place, **more}
        for table, found in folder.run_once([identity, place, facts], work).items():
            rows[table] += [whose | row for row in found]

    with folder.claim(identity, problem):
        for each in track(entrants[len(CONTROLS) :], "Laws", len(entrants) - len(CONTROLS)):
            folder.run_once([each.name, sources[each.name]], partial(check_variant, each.variant))
        for place, each in track(enumerate(entrants), "Variants", len(entrants)):
            work = partial(measure_on_tasks, each.variant, plan, contexts, learner.runner.devices)
            measure(place, sources[each.name], work)
            if problem is None:
                continue
            for seed in range(seeds):
                seeded = replace(settings, seed=seed)
                work = partial(measure_on_study, problem, seeded, each, entrants, learner)
                measure(place, [sources, seed, problem.digest()], work, seed=seed)
        tables = build_tables(rows)
        study = problem and (problem.study, resolve_defaults(settings))
        folder.write(lambda: lab_files(tables, plan, study))
    return tables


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
