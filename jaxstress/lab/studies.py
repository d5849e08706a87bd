"""A variant on a real study, leave-one-subject-out, and other caches under its trained weights."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any, cast

import numpy as np

from jaxstress.caches.options import SIZES, written
from jaxstress.errors import InputError
from jaxstress.evaluation.objectives import UNSCORED
from jaxstress.experiment.folds import AnyLearner, run_trials, trials_of
from jaxstress.experiment.position import by_position
from jaxstress.experiment.problem import Problem
from jaxstress.experiment.scoring import summaries_of
from jaxstress.lab.entrants import CONTROLS, Entrant
from jaxstress.nn.bcsa.swap import swapped
from jaxstress.progress import track
from jaxstress.settings.flat import Settings
from jaxstress.settings.resolve import resolve
from jaxstress.training.devices import Devices
from jaxstress.training.learner import Outcome
from jaxstress.training.replay import Estimating, replay
from jaxstress.training.runner import fold_bytes

METRICS = ("accuracy", "balanced_accuracy")
SHORTER_CONTEXT = 2

Row = dict[str, Any]


def settings_of(entrant: Entrant, settings: Settings) -> Settings:
    sizes = {name: getattr(entrant.variant, name) for name in SIZES}
    options = tuple(each for each in written(entrant.variant) if each.split("=")[0] not in SIZES)
    sizes["context"] = max(sizes["context"], 2)
    return replace(settings, cache=entrant.cache, cache_options=options, **sizes)


def on_study(
    problem: Problem,
    settings: Settings,
    entrant: Entrant,
    others: Sequence[Entrant],
    learner: AnyLearner,
) -> dict[str, list[Row]]:
    """For one seed, a row per subject, and a row for each of the others that can be swapped in."""
    job = resolve(settings_of(entrant, settings))
    trials = list(trials_of(problem, job.scheme, job.model))
    outcomes = list(track(run_trials(problem.table, trials, learner), "Folds", len(trials)))
    summaries = summaries_of(problem, outcomes)
    scores = {name: summaries[name].by_subject for name in METRICS}
    scores["restarted_accuracy"] = {}
    by_position(problem, job.model, outcomes)  # for its warning
    if outcomes[0].restarted is not None:
        restarted = [replace(each, estimates=cast(Any, each.restarted)) for each in outcomes]
        scores["restarted_accuracy"] = summaries_of(problem, restarted)["accuracy"].by_subject
    subjects = [
        {"subject": subject} | {name: own.get(subject) for name, own in scores.items()}
        for subject in scores["accuracy"]
    ]
    swaps = _swaps(
        problem, job.model, outcomes, _stand_ins(entrant, others), learner.runner.devices
    )
    return {"subjects": subjects, "swaps": list(swaps)}


def _stand_ins(entrant: Entrant, others: Sequence[Entrant]) -> dict[str, Any]:
    """The other variants, and this one with a shorter context."""
    if entrant.name in CONTROLS:
        return {}
    shorter = {f"context {SHORTER_CONTEXT}": replace(entrant.variant, context=SHORTER_CONTEXT)}
    return {each.name: each.variant for each in others if each != entrant} | (
        shorter if entrant.variant.reach and entrant.variant.context > SHORTER_CONTEXT else {}
    )


def _swaps(
    problem: Problem,
    model: Any,
    outcomes: Sequence[Outcome],
    stand_ins: dict[str, Any],
    devices: Devices,
) -> Iterator[Row]:
    """A row for each stand-in that fits the trained weights: how far it moves the estimates."""
    table, objective = problem.table, problem.targets.objective
    trained = model.network(table.sensors, len(objective.names))
    scored = np.concatenate([problem.targets.values[each.tested] != UNSCORED for each in outcomes])
    before, accuracy = (
        np.concatenate([each.estimates for each in outcomes])[scored],
        _accuracy(problem, outcomes),
    )
    shared, size = (
        devices.share((table.model_values(), table.present)),
        fold_bytes(model, trained, table),
    )
    for name, variant in stand_ins.items():
        network, weights = trained.clone(variant=variant), None
        with suppress(InputError):
            weights = [swapped(trained, each.variables, network) for each in outcomes]
        if weights is None:
            continue
        changed = []
        for group in devices.groups(zip(outcomes, weights, strict=True), size):
            folds = ((own, *each.masks(len(table)), each.sensors) for each, own in group.members)
            rows = devices.map(
                replay, (network, Estimating(objective)), shared, *group.split(folds)
            )
            pairs = zip(group.members, group.fetch(rows), strict=True)
            changed += [
                replace(each, estimates=own[: len(each.tested)]) for (each, _), own in pairs
            ]
        after = np.concatenate([each.estimates for each in changed])[scored]
        drift = abs(after - before).max(1)
        yield {
            "swapped_to": name,
            "accuracy_change": _accuracy(problem, changed) - accuracy,
            "mean_drift": float(drift.mean()),
            "largest_drift": float(drift.max()),
            "decisions_changed": float((after.argmax(1) != before.argmax(1)).mean()),
        }


def _accuracy(problem: Problem, outcomes: Sequence[Outcome]) -> float:
    return summaries_of(problem, outcomes)["accuracy"].mean
