"""Many runs, one table."""

from dataclasses import asdict, replace
from itertools import product
from pathlib import Path

import pandas as pd

from jaxstress import job_log
from jaxstress.backend.process import prepare_for_folds
from jaxstress.data.simulate import simulate
from jaxstress.errors import InputError
from jaxstress.experiment.case import SEARCH_SCORES, run_case
from jaxstress.experiment.checks import check_settings
from jaxstress.experiment.fine_tune import load_start, transfer_weights
from jaxstress.experiment.folds import AnyLearner
from jaxstress.experiment.problem import prepare
from jaxstress.experiment.run import Run
from jaxstress.experiment.sweep_table import sweep_table
from jaxstress.pipeline.featurise import Data, as_study
from jaxstress.settings.flat import resolve_defaults
from jaxstress.settings.sweep_file import Case, Experiment, read_experiment
from jaxstress.storage.guard import at_home, out_folder
from jaxstress.workflows.output import OutFolder


@job_log.open_log()
def sweep(
    experiment: str | Path,
    data: Data | None = None,
    *,
    out: str | Path | None = None,
    folds_per_device: int | None = None,
) -> pd.DataFrame:
    """Run an experiment's file, and return a row per case with its mean over seeds.

    `data` overrides the file's, and a list is pooled. With neither, a simulated cohort is used.
    `out` gets the table as `sweep.csv`, and a run folder per case and seed. A sweep that was
    stopped there goes on. `folds_per_device` overrides that setting in every case.
    """
    prepare_for_folds()
    plan = read_experiment(at_home(experiment))
    if folds_per_device is not None:
        plan = plan.with_settings(folds_per_device=folds_per_device)
    try:
        for case, pick in product(plan.cases, plan.picks):
            check_settings(replace(case.settings, **pick))
    except InputError as error:
        raise InputError(f"{experiment}: {error}") from None
    source, folder = plan.data if data is None else data, OutFolder(out_folder(out))
    identity = {"seeds": plan.seeds, "search": plan.search, "candidates": len(plan.picks)}
    cases = {each.name: asdict(resolve_defaults(each.settings)) for each in plan.cases}
    with folder.claim(identity | {"cases": cases}):
        learner = AnyLearner()
        table = sweep_table((c, _runs(plan, c, source, learner, folder)) for c in plan.cases)
        folder.write_table("sweep.csv", table)
    return table


@job_log.open_log()  # each case has warnings of its own
def _runs(
    plan: Experiment, case: Case, source: Data | None, learner: AnyLearner, folder: OutFolder
) -> list[Run]:
    settings, start = load_start(case.settings)
    jobs = [check_settings(replace(settings, **pick)) for pick in plan.picks]
    study = simulate() if source is None else as_study(source, settings)
    learner.dealing(jobs[0].folds_per_device)
    problem, own = transfer_weights(prepare(study, jobs[0].preparation), start), folder / case.name
    seeded = [replace(settings, seed=seed) for seed in plan.seeds]
    with own.claim({}, problem):
        learning = (folder.add_checkpoints(learner, problem, jobs), learner.runner.devices)
        runs, scores = run_case(problem, seeded, *learning, plan.picks, case.name)
        for run in runs:
            (own / f"seed-{run.settings.seed}").write_run(run)
        if plan.search:
            searched = pd.DataFrame(plan.picks)[[*plan.search]]
            searched[[f"validation_{name}" for name in SEARCH_SCORES]] = scores
            own.write_table("search.csv", searched)
    return runs
