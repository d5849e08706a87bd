"""AttX's greedy search for the signals that send (Bhatti et al., section III-B)."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import groupby

import numpy as np

from jaxstress.errors import InputError
from jaxstress.evaluation.paper import score_on_test
from jaxstress.features.table import FeatureTable
from jaxstress.models.attx.connection import signal_order
from jaxstress.training.learner import Learner, Outcome, Trial

STAGES = ("1", "2", "3", "1,2", "1,3", "2,3", "1,2,3")

Option = tuple[tuple[str, str], ...]  # settings, each with its value


def greedy_search(learner: Learner, table: FeatureTable, trials: Sequence[Trial]) -> list[Outcome]:
    """Settle `attx_type="search"`. Each outcome's `chosen` has the settings that won.

    Types I, II and III compete on the first two signals alone. Each further signal then joins as
    a receiver or as a sender. Each trial follows its own validation loss. With `choose-on-test` all
    follow their mean test accuracy, and the stages then compete for the type that won.

    Candidates are plain trials, so `learner` can keep checkpoints of them, from which the same
    choice follows.
    """
    on_test = trials[0].model.chooses_on_test
    if not (on_test or all(trial.validate.any() for trial in trials)):
        raise InputError("A search needs validation subjects, and so three or more people.")
    names = [table.sensors[index].name for index in signal_order(table.sensors)]
    senders = [[*names[:2], ",".join(names[:2])] for _ in trials]
    for count in range(2, len(names) + 1):
        joined = np.repeat([sensor.name in names[:count] for sensor in table.sensors], table.widths)
        options = [[(("attx_type", each),) for each in own] for own in senders]
        best = _round(learner, table if joined.all() else table.select(joined), trials, options)
        won = [each.chosen["attx_type"] for each in best]
        senders = [[each, ",".join([each, *names[count : count + 1]])] for each in won]
    if not on_test:
        return best
    given = trials[0].model.attx_stages
    staged = [(("attx_type", won[0]), ("attx_stages", each)) for each in STAGES if each != given]
    others = _round(learner, table, trials, [staged] * len(trials))
    best = [replace(each, chosen={**each.chosen, "attx_stages": given}) for each in best]
    return min(best, others, key=lambda outcomes: _costs(trials, outcomes)[0])


def _round(
    learner: Learner,
    table: FeatureTable,
    trials: Sequence[Trial],
    options: Sequence[Sequence[Option]],
) -> list[Outcome]:
    """Each trial's best option. Sorting brings together the folds that share a program."""
    pairs = sorted((option, number) for number, own in enumerate(options) for option in own)
    candidates = (
        replace(trials[number], model=replace(trials[number].model, **dict(option)))
        for option, number in pairs
    )
    best: dict[int, tuple[float, Outcome]] = {}
    done = zip(pairs, learner(table, candidates), strict=True)
    for option, alike in groupby(done, lambda each: each[0][0]):
        outcomes = {number: replace(each, chosen=dict(option)) for (_, number), each in alike}
        costs = _costs([trials[number] for number in outcomes], list(outcomes.values()))
        for (number, outcome), cost in zip(outcomes.items(), costs, strict=True):
            if number not in best or cost < best[number][0]:
                best[number] = cost, outcome
    return [best[number][1] for number in range(len(trials))]


def _costs(trials: Sequence[Trial], outcomes: Sequence[Outcome]) -> list[float]:
    """What each of an option's outcomes is judged by."""
    if not trials[0].model.chooses_on_test:
        return [each.validation["loss"] for each in outcomes]
    return [-score_on_test("accuracy", trials, (each.estimates for each in outcomes))] * len(trials)
