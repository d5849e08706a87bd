"""`start_from`: a trained model as the start of training on a new study."""

from dataclasses import replace

import numpy as np

from jaxstress.data.subjects import DIFFERENT
from jaxstress.errors import InputError, warn
from jaxstress.experiment.problem import Problem
from jaxstress.features.reference import add_reference
from jaxstress.nn.bcsa.module import BCSA
from jaxstress.nn.bcsa.transfer import carry_weights, map_weights
from jaxstress.pipeline.loading import load_model
from jaxstress.pipeline.model import Model
from jaxstress.settings.flat import Settings
from jaxstress.settings.resolve import OF_WEIGHTS, model_of
from jaxstress.settings.values import HELD_MODELS, REGISTRIES

# A pretrained network has yet to learn what the labels are.
STEPS_FROM_PRETEXT = 150


def load_start(settings: Settings) -> tuple[Settings, Model | None]:
    """The settings with the network and the features of the model to start from, and that model.

    Code of the user's own that the settings name is trusted, and no other.
    """
    if not settings.start_from:
        return settings, None
    names = [getattr(settings, each) for each in REGISTRIES]
    model = HELD_MODELS.get(settings.start_from)
    model = model or load_model(settings.start_from, trust=[name for name in names if name])
    inherited = {name: getattr(model.settings, name) for name in OF_WEIGHTS}
    for name, value in inherited.items():
        given = getattr(settings, name)
        if given not in (value, getattr(Settings, name)):
            raise InputError(
                f"{settings.start_from} has the {name} {value!r}, which fine-tuning keeps. Leave "
                f"out --{name.replace('_', '-')}."
            )
    if settings.steps is not None and settings.fine_tune_steps is None:
        warn("Fine-tuning does not use steps. Give --fine-tune-steps for its length.")
    if model.pretext and settings.fine_tune_steps is None:
        inherited["fine_tune_steps"] = STEPS_FROM_PRETEXT
    thresholds = (*model.settings.thresholds, *settings.thresholds)
    return replace(settings, **inherited, thresholds=thresholds), model


def transfer_weights(problem: Problem, model: Model | None) -> Problem:
    """The problem with the model's weights, matched by sensors', features' and classes' names.

    A sensor that the model knows keeps to the model's features, unless the user chose others.
    So a kind that it has only as a witness stays one.
    """
    if model is None:
        return problem
    table, objective = problem.table, problem.targets.objective
    names = model.match({each.name: each.kind for each in table.sensors}, partly=True)
    known = [each.name for each in model.deciding]
    if not {*names.values()} & {*known} or not (
        model.pretext or objective.kind == model.objective.kind
    ):
        raise InputError(
            f"The model to start from predicts {model.objective.title} from "
            f"{', '.join(known)}, which {problem.study.name} does not have. Choose another."
        )
    if not problem.preparation.only:
        witnessed = {each.kind for each in model.sensors} - {each.kind for each in model.deciding}
        kept = [
            f"{names[name]}.{each.name}" in model.columns
            if name in names
            else kind not in witnessed and isinstance(model.network, BCSA)
            for name, kind, features in table.sensors
            for each in features
        ]
        table = table.select(np.array(kept))
        table = add_reference(table) if model.settings.reference else table
    sensors = [names.get(each.name, "") for each in table.sensors]
    columns = [f"{names.get(s.name)}.{f.name}" for s in table.sensors for f in s.features]
    wanted = ((sensors, known), (columns, model.columns), (objective.names, model.classes))
    places = [np.array([old.index(n) if n in old else -1 for n in new]) for new, old in wanted]
    old, new = model.network, model_of(model.settings).network(table.sensors, len(objective.names))
    if isinstance(old, BCSA) and isinstance(new, BCSA):
        start = map_weights(old, model.variables, new, *places)
    elif columns == [*model.columns]:
        start = carry_weights(old, model.variables, new, objective.names == model.classes)
    else:
        raise InputError(
            f"The model to start from takes {', '.join(known)}, and {problem.study.name} lacks "
            "some of those or of their features. Only BCSA can change sensors, so train it again "
            "with --sensors that both have."
        )
    return replace(problem, table=table, start=start, ancestor=model)


def check_unseen(problem: Problem, model: Model | None) -> Problem:
    """Refuse to score samples that the model was trained on, and note people whom it may know."""
    if model is None:
        return problem
    problem.ledger.refuse_trained_on(
        model.fingerprints, model.provenance.get("shipped", "The model")
    )
    scored = [problem.table.subjects[subject] for subject in problem.targets.subjects]
    seen = model.seen_among(problem.study.name, scored)
    if seen and model.pretext and problem.preparation.reading.namesakes != DIFFERENT:
        raise InputError(
            f"The model was pretrained on {len(seen)} of these subjects, such as {seen[0]}, so "
            "they cannot be tested. Leave them out, or if only their names are the same, give "
            "--namesakes different."
        )
    if seen and not model.pretext:
        warn(
            f"By their names, the model was trained on {len(seen)} of these subjects, so their "
            "scores do not hold for new people."
        )
    return replace(problem, seen=() if model.pretext else seen)
