"""Runs that train nothing: a saved model on another study, and predictions made elsewhere."""

import time
from collections.abc import Mapping, Sequence
from dataclasses import asdict, replace
from pathlib import Path
from typing import cast

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from jaxstress import job_log
from jaxstress.data.copies import Ledger
from jaxstress.evaluation.objectives import Estimates
from jaxstress.experiment.controls import score_controls
from jaxstress.experiment.exclusions import apply_rules
from jaxstress.experiment.fine_tune import check_unseen
from jaxstress.experiment.outside import align_predictions
from jaxstress.experiment.problem import Problem, pose_for_controls, prepare
from jaxstress.experiment.run import Origin, Run
from jaxstress.experiment.scoring import Controls, score_run, summaries_of
from jaxstress.experiment.targets import check_classes, in_order_of, own_task, targets_of
from jaxstress.models.spec import weights_of
from jaxstress.pipeline.featurise import Data, as_study
from jaxstress.pipeline.loading import as_model
from jaxstress.pipeline.matching import measure_study
from jaxstress.pipeline.model import Model
from jaxstress.pipeline.scan import decide_table
from jaxstress.pipeline.stages import init_deciding
from jaxstress.settings.flat import Settings, resolve_defaults
from jaxstress.settings.resolve import adapt_to_study, as_settings, preparation_of, resolve
from jaxstress.storage.outputs import out_folder
from jaxstress.storage.store import key_of
from jaxstress.training.learner import Outcome
from jaxstress.workflows.output import OutFolder


@job_log.open_log()
def score(
    predictions: pd.DataFrame | str | Path | ArrayLike,
    data: Data,
    settings: Settings | None = None,
    *,
    out: str | Path | None = None,
) -> Run:
    """Score predictions that were made elsewhere, beside the controls, as a run like any other.

    It is up to you that no prediction comes from a model that saw its subject or later samples.

    Args:
        predictions: Probabilities `[slice, class]` for the rows of `as_arrays(data, settings)`.
            Or a table, or the path of a CSV file, with `subject`, `start_s`, `recording` if a
            subject has several, and `p_<class>` for each class or else `predicted`. Each labelled
            slice needs one.
        data: The study, whose labels are the truth.
        settings: Those of the task and of the controls, such as `sensors` and `split`.
        out: A folder for the results.
    """
    started, folder = time.perf_counter(), OutFolder(out_folder(out))
    settings = replace(as_settings(settings), model="external")
    job = resolve(settings)
    problem = prepare(data, job.preparation)
    # One index serves all subjects, as it did whoever made the predictions.
    problem = replace(problem, targets=replace(problem.targets, rows=None))
    estimates = align_predictions(predictions, problem)
    identity = asdict(resolve_defaults(settings)) | {"predictions": key_of(estimates)}
    with folder.claim(identity, problem):
        outcomes = _by_subject(problem, estimates)
        controls = score_controls(pose_for_controls(problem, job.streamed), job)
        seconds = {"scoring": time.perf_counter() - started}
        run = score_run(problem, settings, outcomes, controls, seconds, own=("predictions",))
        folder.write_run(run)
    return run


@job_log.open_log()
def evaluate(
    model: Model | str | Path,
    data: Data,
    *,
    task: str | None = None,
    sensors: Sequence[str] = (),
    rate: float | None = None,
    columns: Sequence[str] = (),
    out: str | Path | None = None,
    classes: Sequence[str] | Mapping[str, str] = (),
    timezone: str = "",
    namesakes: str = "",
    thresholds: Sequence[str] | Mapping[str, float] = (),
    by: Sequence[str] = (),
    pdf: bool = False,
) -> Run:
    """Score a model on each subject of a labelled study. Nothing is fitted to that study.

    The task, by default the model's, must have no class that the model lacks. The other options are
    as in `Settings`, and describe `data`. With `out`, the results are also written to that folder.
    A recording that the model was trained on is refused, under any name.
    """
    model, started = as_model(model).with_thresholds(thresholds), time.perf_counter()
    reading = {"sensors": sensors, "rate": rate, "columns": columns, "timezone": timezone}
    reading["namesakes"] = namesakes
    settings = adapt_to_study(model.settings, **reading, classes=classes, by=by, pdf=pdf)
    study = as_study(data, settings)
    task = task or preparation_of(settings).for_study(study).task
    settings, folder = replace(settings, task=cast(str, task)), OutFolder(out_folder(out))
    how, ledger = preparation_of(settings), Ledger()
    if own := own_task(study, how):
        check_classes(model.classes, own.classes, study)
    table = measure_study(model, ledger.watch(study), how.reading.sensors)
    ledger.refuse_copies()
    featurised = time.perf_counter()
    decisions, _ = decide_table(model, init_deciding(model), table)
    table = replace(table, present=decisions.sensors, reasons=decisions.reasons)
    targets = in_order_of(model.classes, targets_of(study, table, how, 1), study)
    # One model serves all subjects, so they share the whole study's index.
    targets = replace(targets, rows=None)
    problem = Problem(study, how, table, targets, exclusions=apply_rules(study, how).exclusions)
    problem = check_unseen(replace(problem, ledger=ledger), model)
    identity = asdict(resolve_defaults(settings)) | {"saved model": model.digest()}
    with folder.claim(identity, problem):
        outcomes = _by_subject(problem, decisions.p)
        seconds = {"features": featurised - started, "predicting": time.perf_counter() - featurised}
        origin, weights = _trace_origin(model, problem), weights_of(model.network)
        controls = _score_constant(model, problem)
        run = score_run(problem, settings, outcomes, controls, seconds, parameters=weights)
        own_parts = tuple(model.provenance.get("own", ()))
        worn = tuple(run.data.sensors[n] for n in np.flatnonzero(table.present.any(0)))
        run = replace(run, data=replace(run.data, sensors=worn, origin=origin), own=own_parts)
        folder.write_run(run)
    return run


def _by_subject(problem: Problem, estimates: Estimates) -> list[Outcome]:
    table = problem.table
    rows = (np.flatnonzero(table.subject == subject) for subject in problem.targets.subjects)
    sensors = np.asarray(table.present.any(0))
    return [Outcome(0, own, table.recording[own], sensors, estimates[own]) for own in rows]


def _score_constant(model: Model, problem: Problem) -> Controls:
    """The training data's majority or mean. The other controls would have to be fitted."""
    if not (constant := model.objective.constant(model.provenance)):
        return {}
    outcomes = _by_subject(problem, np.tile(constant, (len(problem.table), 1)))
    return {model.objective.controls[0]: summaries_of(problem, outcomes)}


def _trace_origin(model: Model, problem: Problem) -> Origin:
    name, simulated = (
        model.provenance.get("data", "unknown data"),
        model.provenance.get("simulated"),
    )
    return Origin(name, bool(simulated), model.digest(), problem.seen)
