"""One model from a whole study: trained on its labels, pretrained without, or trained by hand."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from jaxstress import job_log
from jaxstress.backend import process
from jaxstress.backend.xla import jit
from jaxstress.data.recording import Study
from jaxstress.data.simulate import simulate
from jaxstress.errors import InputError, choose
from jaxstress.evaluation.splits import TrainOnAll
from jaxstress.experiment.case import check_settings
from jaxstress.experiment.fine_tune import load_start, transfer_weights
from jaxstress.experiment.folds import AnyLearner, run_trials, trials_of
from jaxstress.experiment.problem import Problem, prepare
from jaxstress.experiment.targets import Targets, leave_unlabelled, targets_of
from jaxstress.features.table import FeatureTable
from jaxstress.models.spec import NetworkSpec
from jaxstress.nn.layers import Noise
from jaxstress.nn.network import Network
from jaxstress.pipeline.blueprint import Blueprint, Trained
from jaxstress.pipeline.featurise import Data
from jaxstress.pipeline.model import Model, name_units
from jaxstress.settings.flat import Settings, fill_group, resolve_defaults
from jaxstress.settings.resolve import Job, Preparation, as_settings, preparation_of
from jaxstress.storage.model_folder import check_place
from jaxstress.storage.outputs import at_home
from jaxstress.training import batches
from jaxstress.training.fitting import Fold, fit, initialise
from jaxstress.training.losses import Loss
from jaxstress.training.pretexts import Pretext
from jaxstress.training.recipe import OwnTraining, build_optimiser
from jaxstress.training.runner import Runner

# The logits of a network in pretraining, which a pretext's head reads if there are no embeddings.
UNITS = 16
_LONG_TRAINING = {"steps": 2000, "learning_rate": 3e-3, "momentum": 0.9, "weight_decay": 12.0}
# By a pretext's name: what makes its loss, and its defaults of settings.
PRETEXTS: Mapping[str, tuple[Callable[..., Pretext], dict[str, Any]]] = {
    "forecast": (Pretext.forecast, _LONG_TRAINING),
    "masked": (Pretext.fill_in, _LONG_TRAINING | {"sensor_dropout": 0.5}),
}


@job_log.open_log()
def train(
    data: Data,
    settings: Settings | None = None,
    *,
    out: str | Path | None = None,
    loss: Loss | None = None,
    optimiser: Any = None,
    fit: Callable[..., Any] | None = None,
) -> Model:
    """Train on every subject. How well such a model does on new people is what `loso` tells.

    With `out`, the model is also saved as that folder. Your own `loss`, `optimiser` or `fit` is as
    in `loso`.
    """
    process.prepare_for_folds()
    settings, start = load_start(as_settings(settings))
    job, own = _check_job(settings, out), OwnTraining(fit, loss, optimiser)
    problem = transfer_weights(prepare(data, job.preparation), start)
    (trial,) = trials_of(problem, fill_group(TrainOnAll, resolve_defaults(settings)), job.model)
    learner = AnyLearner(Runner(own=own)).dealing(job.folds_per_device)
    (outcome,) = run_trials(problem.table, [trial], learner)
    model = problem.make_blueprint(settings).fill(problem.record_training(outcome))
    return _save(model.with_own_training(own.parts), out)


@job_log.open_log()
def pretrain(
    data: Data,
    settings: Settings | None = None,
    *,
    pretext: str = "forecast",
    out: str | Path | None = None,
) -> Model:
    """Train a network on recordings without their labels, as a `start_from` for `loso` or `train`.

    The model decides nothing until it is fine-tuned, and nobody whom it saw can then be tested.

    Args:
        data: A study, the path of one, or a list to pool.
        settings: Those of the features, the network and its training. `steps` is 2,000 by default.
        pretext: `forecast` tells every feature 6 s, 1 min and 5 min ahead. `masked` tells those of
            the sensors that `sensor_dropout` hides, which is then 0.5 by default.
        out: A folder to save the model as.
    """
    process.prepare_for_folds()
    make_loss, defaults = choose("pretext", pretext, PRETEXTS)
    settings = as_settings(settings)
    if settings.start_from or settings.auxiliary or settings.regresses:
        raise InputError("Pretraining takes no start_from, auxiliary or qsi task. Pool the data.")
    settings = replace(settings, **{n: v for n, v in defaults.items() if vars(settings)[n] is None})
    job = _check_job(settings, out)
    problem = prepare(data, job.preparation, leave_unlabelled)
    table, spec = problem.table, job.model
    assert isinstance(spec, NetworkSpec)
    spec.check_sensors(table.sensors)
    network = spec.build_trainable(table.sensors, UNITS)
    fold = Fold(jnp.ones(len(table), bool), jax.random.key(spec.seed))
    fitted = jit(partial(_fit_pretext, network, spec, make_loss))(_gather_data(problem), fold)
    variables, losses = jax.device_get((fitted.variables, fitted.losses.training))
    if not all(np.isfinite(each).all() for each in jax.tree.leaves(variables)):
        raise InputError("Pretraining diverged. Lower the learning rate.")
    if not np.nansum(losses):
        raise InputError(
            f"{problem.study.name} leaves the pretext {pretext} nothing to tell. forecast needs "
            "recordings of several slices, and masked two sensors at once and a sensor_dropout."
        )
    facts = {"pretext": pretext, "losses": losses[np.isfinite(losses)].tolist()}
    unused = [
        s.name for s, worn in zip(table.sensors, table.present.T, strict=True) if not worn.any()
    ]
    model = problem.make_blueprint(settings).fill(Trained(variables, table.subjects, facts, unused))
    return _save(replace(model, classes=name_units(UNITS)), out)


def _fit_pretext(
    network: Network, spec: NetworkSpec, make_loss: Any, data: batches.Data, fold: Fold
) -> Any:
    dropouts = (spec.dropout or None, spec.attention_dropout or None)
    return fit(
        network,
        initialise(network, data, fold),
        data,
        fold,
        optimiser=build_optimiser(spec, data, fold),
        loss=make_loss(network, data, fold),
        steps=spec.steps,
        batch_size=spec.batch,
        noise=Noise(spec.input_noise, spec.offset_noise, *dropouts),
        sensor_dropout=spec.sensor_dropout,
        sequence_length=spec.sequence_length,
        carry_cache=spec.carry_cache,
    )


def _check_job(settings: Settings, out: str | Path | None) -> Job:
    """The job of settings that give a model to save, if there is a place for that."""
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
    return job


def _save(model: Model, out: str | Path | None) -> Model:
    if out is not None and process.is_leader():
        model.save(out)
    return model


class Arrays(NamedTuple):
    """A study's slices, with its recordings end to end.

    Attributes:
        data: For `training.fit` and `nn.stream`. Targets are indices into `classes`, or -1.
        index: A row per slice, for a `Scheme`.
        classes: The task's, in order. A study without labels has none.
        widths: How many columns each sensor has, for a `Network`.
        sensors: Their names.
        columns: The name of each column of the inputs, as `<sensor>.<feature>`.
        blueprint: What `Model.from_variables` needs to know of the study.
    """

    data: batches.Data
    index: pd.DataFrame
    classes: tuple[str, ...]
    widths: tuple[int, ...]
    sensors: tuple[str, ...]
    columns: tuple[str, ...]
    blueprint: Blueprint


def as_arrays(data: Data | None = None, settings: Settings | None = None) -> Arrays:
    """A study's features and targets, as `loso` would train on them. Nothing is fitted to them.

    Args:
        data: A study, or the path of one, with labels or without. By default, a simulated cohort.
        settings: Those that choose the sensors, features, task and calibration apply.

    Example:
        >>> study = as_arrays(jaxstress.simulate(2, 12), jaxstress.Settings(sensors="temp"))
        >>> study.data.inputs.shape, study.widths, study.classes
        ((240, 7), (7,), ('non-stress', 'stress'))
    """
    settings = as_settings(settings)
    if settings.regresses or settings.auxiliary or settings.shift != Settings.shift:
        raise InputError("The qsi task, auxiliary and shift differ from fold to fold. Use loso.")
    how = preparation_of(settings)
    problem = prepare(simulate() if data is None else data, how, _find_any_targets)
    table, classes = problem.table, problem.targets.objective.names
    names = (classes, table.widths, tuple(each.name for each in table.sensors), (*table.columns,))
    return Arrays(_gather_data(problem), problem.index, *names, problem.make_blueprint(settings))


def _find_any_targets(study: Study, table: FeatureTable, how: Preparation) -> Targets:
    return (targets_of if any(table.label) else leave_unlabelled)(study, table, how)


def _gather_data(problem: Problem) -> batches.Data:
    table = problem.table
    arrays = (table.model_inputs(), table.present, problem.targets.values, table.recording)
    return batches.Data(*jax.device_put(arrays))
