"""A lab's variants on a real study, and each in the place of the others under their weights."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any, cast

import numpy as np

from jaxstress.caches.protocol import Variant
from jaxstress.errors import InputError
from jaxstress.evaluation.objectives import UNSCORED
from jaxstress.experiment.breakdown import by_position
from jaxstress.experiment.folds import AnyLearner, run_trials, trials_of
from jaxstress.experiment.problem import Problem
from jaxstress.experiment.scoring import summaries_of
from jaxstress.lab.entrants import CONTROLS, Entrant
from jaxstress.lab.measurements import Row
from jaxstress.nn.bcsa.transfer import swap_variant
from jaxstress.progress import track
from jaxstress.settings.flat import Settings
from jaxstress.settings.resolve import apply_variant, resolve
from jaxstress.training.devices import Devices
from jaxstress.training.learner import Outcome
from jaxstress.training.replay import ReadEstimates, replay
from jaxstress.training.runner import estimate_bytes

METRICS = ("accuracy", "balanced_accuracy")
SHORTER_CONTEXT = 2

StandIns = dict[str, Variant]


def measure_on_study(
    problem: Problem, settings: Settings, own: Entrant, others: list[Entrant], learner: AnyLearner
) -> dict[str, list[Row]]:
    """For one seed, a row per left-out subject, and one per other cache that can be swapped in."""
    job = resolve(apply_variant(settings, own.variant))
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
        {"subject": subject} | {name: each.get(subject) for name, each in scores.items()}
        for subject in scores["accuracy"]
    ]
    stand_ins = _list_stand_ins(own, others)
    swaps = _swap(problem, job.model, outcomes, stand_ins, learner.runner.devices)
    return {"subjects": subjects, "swaps": list(swaps)}


def _list_stand_ins(entrant: Entrant, others: Sequence[Entrant]) -> StandIns:
    """The other variants, and this one with a shorter context."""
    if entrant.name in CONTROLS:
        return {}
    stand_ins = {each.name: each.variant for each in others if each != entrant}
    if entrant.variant.reach and entrant.variant.context > SHORTER_CONTEXT:
        stand_ins[f"context {SHORTER_CONTEXT}"] = replace(entrant.variant, context=SHORTER_CONTEXT)
    return stand_ins


def _swap(
    problem: Problem, model: Any, outcomes: list[Outcome], stand_ins: StandIns, devices: Devices
) -> Iterator[Row]:
    """A row for each stand-in that fits the trained weights: how far it moves the estimates."""
    table, objective = problem.table, problem.targets.objective
    trained = model.network(table.sensors, len(objective.names))
    scored = np.concatenate([problem.targets.values[each.tested] != UNSCORED for each in outcomes])
    before = np.concatenate([each.estimates for each in outcomes])[scored]
    accuracy = _score(problem, outcomes)
    shared = devices.share((table.model_values(), table.present))
    size = estimate_bytes(model, trained, table)
    for name, variant in stand_ins.items():
        network = trained.clone(variant=variant)
        try:
            weights = [swap_variant(trained, each.variables, network) for each in outcomes]
        except InputError:
            continue
        reading, changed = (network, ReadEstimates(objective)), []
        for group in devices.groups(zip(outcomes, weights, strict=True), size):
            folds = ((own, *each.masks(len(table)), each.sensors) for each, own in group.members)
            rows = group.fetch(devices.map(replay, reading, shared, *group.split(folds)))
            for (each, _), own in zip(group.members, rows, strict=True):
                changed.append(replace(each, estimates=own[: len(each.tested)]))
        after = np.concatenate([each.estimates for each in changed])[scored]
        drift = abs(after - before).max(1)
        yield {
            "swapped_to": name,
            "accuracy_change": _score(problem, changed) - accuracy,
            "mean_drift": float(drift.mean()),
            "largest_drift": float(drift.max()),
            "decisions_changed": float((after.argmax(1) != before.argmax(1)).mean()),
        }


def _score(problem: Problem, outcomes: Sequence[Outcome]) -> float:
    return summaries_of(problem, outcomes)["accuracy"].mean
