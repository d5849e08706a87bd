"""One model from all of a study."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from jaxstress import job_log
from jaxstress.backend import hosts
from jaxstress.backend.process import prepare_for_folds
from jaxstress.errors import InputError
from jaxstress.evaluation.splits import TrainOnAll
from jaxstress.experiment.checks import check_settings
from jaxstress.experiment.fine_tune import load_start, transfer_weights
from jaxstress.experiment.folds import AnyLearner, run_trials, trials_of
from jaxstress.experiment.problem import prepare
from jaxstress.experiment.run import versions
from jaxstress.models.spec import NetworkSpec
from jaxstress.pipeline.featurise import Data, as_study
from jaxstress.pipeline.model import Model
from jaxstress.settings.flat import Settings, fill_group, resolve_defaults
from jaxstress.settings.resolve import as_settings
from jaxstress.storage.guard import at_home
from jaxstress.storage.model_folder import check_place


@job_log.open_log()
def train(data: Data, settings: Settings | None = None, *, out: str | Path | None = None) -> Model:
    """Train on every subject. How well such a model does on new people is what `loso` tells.

    With `out`, the model is also saved as that folder.
    """
    prepare_for_folds()
    settings, start = load_start(as_settings(settings))
    job = check_settings(settings)
    if not isinstance(job.model, NetworkSpec):
        raise InputError(
            f"{job.model.title} is for comparison only. Train a network, such as bcsa."
        )
    if settings.paper_protocol:
        raise InputError(
            "A model of a paper's protocol holds for no new person, and cannot be saved. Leave out "
            "--paper-protocol."
        )
    if settings.recipe == "personal":
        raise InputError("The personal recipe is an evaluation. Train on that person's data alone.")
    if out is not None:
        check_place(at_home(out))
    problem = transfer_weights(prepare(as_study(data, settings), job.preparation), start)
    table, targets = problem.table, problem.targets
    (trial,) = trials_of(problem, fill_group(TrainOnAll, resolve_defaults(settings)), job.model)
    (outcome,) = run_trials(table, [trial], AnyLearner().dealing(job.folds_per_device))
    settings = problem.record_settings(replace(settings, **outcome.chosen))
    provenance = {
        "data": problem.study.name,
        "simulated": problem.study.simulated,
        "subjects": [table.subjects[subject] for subject in targets.subjects],
        **targets.objective.summary(targets.values[trial.train & ~table.extra]),
        # Whoever the starting model was trained on stays known.
        "auxiliary": {**(start.trained_on if start else {}), **problem.auxiliary},
        "validation": dict(outcome.validation),
        "versions": versions(),
    }
    untrained = tuple(table.sensors[index].name for index in np.flatnonzero(~outcome.sensors))
    model = Model(
        settings, targets.objective.names, table.sensors, outcome.variables, provenance, untrained
    )
    if out is not None and hosts.leads():
        model.save(out)
    return model
