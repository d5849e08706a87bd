"""A trained model, scored on another study."""

import time
from collections.abc import Mapping, Sequence
from dataclasses import asdict, replace
from pathlib import Path
from typing import cast

import numpy as np

from jaxstress import job_log
from jaxstress.data.recording import Study
from jaxstress.errors import warn
from jaxstress.evaluation.objectives import Estimates
from jaxstress.experiment.exclusions import apply_rules
from jaxstress.experiment.problem import Problem
from jaxstress.experiment.run import Origin, Run
from jaxstress.experiment.scoring import Controls, score_run, summaries_of
from jaxstress.experiment.targets import check_classes, in_order_of, own_task, targets_of
from jaxstress.features.table import FeatureTable
from jaxstress.models.spec import weights_of
from jaxstress.pipeline.featurise import Data, as_study
from jaxstress.pipeline.loading import as_model
from jaxstress.pipeline.matching import model_table
from jaxstress.pipeline.model import Model
from jaxstress.pipeline.scan import decide_table
from jaxstress.pipeline.stages import init_deciding
from jaxstress.settings.flat import resolve_defaults
from jaxstress.settings.relevance import adapt_to_study
from jaxstress.settings.resolve import Preparation, preparation_of
from jaxstress.storage.guard import out_folder
from jaxstress.training.learner import Outcome
from jaxstress.workflows.output import OutFolder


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
    thresholds: Sequence[str] | Mapping[str, float] = (),
    by: Sequence[str] = (),
    pdf: bool = False,
) -> Run:
    """Score a model on each subject of a labelled study. Nothing is fitted to that study.

    The task, by default the model's, must have no class that the model lacks. The other options are
    as in `Settings`, and describe `data`. With `out`, the results are also written to that folder.
    """
    model, started = as_model(model).with_thresholds(thresholds), time.perf_counter()
    reading = {"sensors": sensors, "rate": rate, "columns": columns, "timezone": timezone}
    settings = adapt_to_study(model.settings, **reading, classes=classes, by=by, pdf=pdf)
    study = as_study(data, settings)
    task = task or preparation_of(settings).for_study(study).task
    settings, folder = replace(settings, task=cast(str, task)), OutFolder(out_folder(out))
    how = preparation_of(settings)
    if own := own_task(study, how):
        check_classes(model.classes, own.classes, study)
    table, featurised = model_table(model, study, how.reading.sensors), time.perf_counter()
    decisions, _ = decide_table(model, init_deciding(model), table)
    table = replace(table, present=decisions.sensors, reasons=decisions.reasons)
    problem = _prepare(model, study, how, table)
    with folder.claim(
        asdict(resolve_defaults(settings)) | {"saved model": model.digest()}, problem
    ):
        outcomes = _by_subject(problem, decisions.p)
        seconds = {"features": featurised - started, "predicting": time.perf_counter() - featurised}
        origin, weights = _origin(model, problem), weights_of(model.network)
        controls = _controls(model, problem)
        run = score_run(problem, settings, outcomes, controls, seconds, parameters=weights)
        worn = tuple(run.data.sensors[n] for n in np.flatnonzero(table.present.any(0)))
        run = replace(run, data=replace(run.data, sensors=worn, origin=origin))
        folder.write_run(run)
    return run


def _prepare(model: Model, study: Study, how: Preparation, table: FeatureTable) -> Problem:
    """Set the table beside its targets, which are in the order of the model's classes."""
    targets = in_order_of(model.classes, targets_of(study, table, how, 1), study)
    # One model serves all subjects, so they share the whole study's index.
    left_out = apply_rules(study, how).exclusions
    return Problem(study, how, table, replace(targets, rows=None), exclusions=left_out)


def _by_subject(problem: Problem, estimates: Estimates) -> list[Outcome]:
    table = problem.table
    rows = (np.flatnonzero(table.subject == subject) for subject in problem.targets.subjects)
    sensors = np.asarray(table.present.any(0))
    return [Outcome(0, own, table.recording[own], sensors, estimates[own]) for own in rows]


def _controls(model: Model, problem: Problem) -> Controls:
    """The training data's majority or mean. The other controls would have to be fitted."""
    if not (constant := model.objective.constant(model.provenance)):
        return {}
    outcomes = _by_subject(problem, np.tile(constant, (len(problem.table), 1)))
    return {model.objective.controls[0]: summaries_of(problem, outcomes)}


def _origin(model: Model, problem: Problem) -> Origin:
    scored = [problem.table.subjects[subject] for subject in problem.targets.subjects]
    name, seen = (
        model.provenance.get("data", "unknown data"),
        model.seen_among(problem.study.name, scored),
    )
    if seen:
        warn(
            f"By their names, the model was trained on {len(seen)} of these subjects. "
            "Such scores say nothing about new people: use loso for that."
        )
    return Origin(name, bool(model.provenance.get("simulated")), model.digest(), seen)
