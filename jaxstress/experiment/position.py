"""A run's score by how long its model has been streaming, beside the length it was trained on."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from jaxstress.errors import warn
from jaxstress.evaluation.objectives import UNSCORED
from jaxstress.experiment.problem import Problem
from jaxstress.experiment.run import ByPosition, Span
from jaxstress.models.spec import ModelSpec, NetworkSpec
from jaxstress.training.batches import positions
from jaxstress.training.learner import Outcome
from jaxstress.training.runner import lengths_of

# A smaller loss of accuracy is within the scatter of seeds.
NOTABLE_LOSS = 0.02


def by_position(
    problem: Problem, model: ModelSpec, outcomes: Sequence[Outcome]
) -> ByPosition | None:
    """Accuracy by position in the stream, or None without memory. It warns if length does harm.

    Labels follow the clock, so accuracy varies by position for any model. Harm is therefore judged
    against the same model on the same slices, with its cache emptied at each trained length.
    """
    if not isinstance(model, NetworkSpec):
        return None
    table, objective = problem.table, problem.targets.objective
    last = model.stages(table.sensors)[-1]
    network = last.model.network(table.sensors, len(objective.names))
    if network.reach == 1:
        return None
    trained = sum(lengths_of(network, last))
    slices = pd.concat(_mark_correct(problem, each) for each in outcomes)
    doublings = np.ceil(np.log2(slices.pop("position") // trained + 1)).astype(int)
    spans = tuple(
        Span(trained * 2**step // 2 * (step > 0), trained * 2**step, len(own), *own.mean().tolist())
        for step, own in slices.groupby(doublings.to_numpy())
    )
    late = slices[doublings.to_numpy() > 0].mean()
    streamed, restarted = late["estimates"], late.get("restarted", np.nan)
    if restarted - streamed > NOTABLE_LOSS:
        warn(
            f"The model was trained on sequences of {trained} slices. Past that length its "
            f"accuracy is {streamed:.3f}, but {restarted:.3f} if its cache is emptied so often. "
            "Raise --sequence-length, or let the cache forget."
        )
    return ByPosition(trained, spans)


def _mark_correct(problem: Problem, outcome: Outcome) -> pd.DataFrame:
    """Whether each scored slice is right. The stress index is right if its stratum is."""
    objective, truth = (
        problem.targets.objective,
        problem.targets.of_fold(outcome.tested)[outcome.tested],
    )
    scored = (truth != UNSCORED) & problem.table.present[outcome.tested].any(1)
    columns = {
        name: objective.strata(objective.decide(getattr(outcome, name)[scored]))
        == objective.strata(truth[scored])
        for name in ("estimates", "restarted")
        if getattr(outcome, name) is not None
    }
    return pd.DataFrame({"position": positions(outcome.segment)[scored], **columns})
