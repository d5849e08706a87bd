"""Models trained and scored on a study in folds: one run, or a sweep of them."""

import time
from collections.abc import Callable, Mapping
from dataclasses import asdict, replace
from functools import partial
from itertools import product
from pathlib import Path
from typing import Any

import pandas as pd

from jaxstress import job_log
from jaxstress.backend.process import prepare_for_folds
from jaxstress.data.simulate import simulate
from jaxstress.errors import InputError, naming
from jaxstress.experiment.case import SEARCH_SCORES, check_settings, run_case
from jaxstress.experiment.fine_tune import check_unseen, load_start, transfer_weights
from jaxstress.experiment.folds import AnyLearner, trials_of
from jaxstress.experiment.problem import Problem, prepare
from jaxstress.experiment.run import Run
from jaxstress.experiment.sweep_table import sweep_table
from jaxstress.models.spec import NetworkSpec
from jaxstress.pipeline.featurise import Data
from jaxstress.pipeline.model import Model
from jaxstress.settings.flat import Settings, resolve_defaults
from jaxstress.settings.resolve import Job, as_settings
from jaxstress.settings.sweep_file import Case, Experiment, parse_experiment, read_experiment
from jaxstress.storage.outputs import at_home, out_folder
from jaxstress.storage.store import key_of
from jaxstress.training.losses import Loss
from jaxstress.training.recipe import OwnTraining
from jaxstress.training.runner import Runner, Update
from jaxstress.workflows.output import OutFolder


@job_log.open_log()
def loso(
    data: Data | None = None,
    settings: Settings | None = None,
    *,
    out: str | Path | None = None,
    loss: Loss | None = None,
    optimiser: Any = None,
    fit: Callable[..., Any] | None = None,
    on_progress: Callable[[Update], object] | None = None,
) -> Run:
    """Score each subject with a model that was trained without them.

    A process keeps its compiled programs, so a call that differs only in numbers such as the
    learning rate traces nothing again. As under `jax.jit`, a network or cache of your own is traced
    once: vary it by its fields, and not by global variables.

    Args:
        data: A study, the path of one, or a list to pool. By default, a simulated cohort.
        settings: By default, BCSA's.
        out: A folder for the results. A run that stopped there goes on.
        loss: Your own `loss(output, batch)`, as for `training.fit`. Use `batch.weights` to keep the
            classes balanced. Validation and stopping keep to cross-entropy, so that runs compare.
        optimiser: One of optax's, in place of AdamW and its decay. Or a function such as
            `optax.lion`, which makes one from the schedule of the settings' `learning_rate`.
        fit: Your own training of a fold, in place of all of ours. `fit(network, variables, data,
            fold)` is traced like `training.fit`, and returns a `Fitted` or the trained variables.
            In its `data`, the test slices are absent and have no targets.
        on_progress: Gets a `training.Update` with a fold's step and losses, as a network trains.
            To stop the run, raise any exception. Finished folds stay in `out`.
    """
    prepare_for_folds()
    began, (settings, start) = time.perf_counter(), load_start(as_settings(settings))
    job, own = check_settings(settings), OwnTraining(fit, loss, optimiser)
    if own.parts and not isinstance(job.model, NetworkSpec):
        raise InputError(f"{job.model.title} is no network, and takes no {own.parts[0]} of yours.")
    folder = OutFolder(out_folder(out))
    problem = _pose_problem(data, job, start)
    learner = AnyLearner(Runner(own=own, on_progress=on_progress)).dealing(job.folds_per_device)
    seconds = {"features": time.perf_counter() - began}
    identity = asdict(resolve_defaults(settings))
    if own.parts:
        first = next(trials_of(problem, job.scheme, job.model))
        programs = learner.runner.build_programs(problem.table, first)
        identity["own training"] = key_of(*(program.own.digest for program, _ in programs))
    with folder.claim(identity, problem):
        resuming = folder.add_checkpoints(learner, problem, identity.get("own training"))
        learning = (resuming, learner.runner.devices)
        charts: list[Any] = []
        draw = partial(folder.draw_ahead, charts)
        (run,), _ = run_case(problem, [settings], *learning, seconds=seconds, preview=draw)
        folder.write_run(run := replace(run, own=own.parts), charts)
    return run


@job_log.open_log()
def sweep(
    experiment: str | Path | Mapping[str, Any],
    data: Data | None = None,
    *,
    out: str | Path | None = None,
    folds_per_device: int | None = None,
) -> pd.DataFrame:
    """Run an experiment, and return a row per case with its mean over seeds.

    The `experiment` is a TOML file, or a dict of the same keys, which may hold your own classes.
    `data` overrides the file's, and a list is pooled. With neither, a simulated cohort is used.
    `out` gets the table as `sweep.csv`, and a run folder per case and seed. A sweep that was
    stopped there goes on. `folds_per_device` overrides that setting in every case.
    """
    prepare_for_folds()
    if isinstance(experiment, Mapping):
        plan, name = parse_experiment(experiment), "The experiment"
    else:
        plan, name = read_experiment(at_home(experiment)), str(experiment)
    if folds_per_device is not None:
        plan = plan.with_settings(folds_per_device=folds_per_device)
    with naming(name):
        for case, pick in product(plan.cases, plan.picks):
            check_settings(replace(case.settings, **pick))
    source, folder = plan.data if data is None else data, OutFolder(out_folder(out))
    identity = {"seeds": plan.seeds, "search": plan.search, "candidates": len(plan.picks)}
    cases = {each.name: asdict(resolve_defaults(each.settings)) for each in plan.cases}
    with folder.claim(identity | {"cases": cases}):
        learner = AnyLearner()
        table = sweep_table((c, run_seeds(plan, c, source, learner, folder)) for c in plan.cases)
        folder.write_table("sweep.csv", table)
    return table


@job_log.open_log()  # each case has warnings of its own
def run_seeds(
    plan: Experiment, case: Case, source: Data | None, learner: AnyLearner, folder: OutFolder
) -> list[Run]:
    settings, start = load_start(case.settings)
    job = check_settings(replace(settings, **plan.picks[0]))
    learner.dealing(job.folds_per_device)
    problem, own = _pose_problem(source, job, start), folder / case.name
    seeded = [replace(settings, seed=seed) for seed in plan.seeds]
    with own.claim({}, problem):
        learning = (folder.add_checkpoints(learner, problem), learner.runner.devices)
        runs, scores = run_case(problem, seeded, *learning, plan.picks, case.name)
        for run in runs:
            (own / f"seed-{run.settings.seed}").write_run(run)
        if plan.search:
            searched = pd.DataFrame(plan.picks)[[*plan.search]]
            searched[[f"validation_{name}" for name in SEARCH_SCORES]] = scores
            own.write_table("search.csv", searched)
    return runs


def _pose_problem(data: Data | None, job: Job, start: Model | None) -> Problem:
    """The problem of the data, or of a simulated cohort, with the weights of any `start`."""
    problem = prepare(simulate() if data is None else data, job.preparation)
    return transfer_weights(check_unseen(problem, start), start)
