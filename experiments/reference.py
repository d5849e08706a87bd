"""What the person's reference is worth in laboratories, and how much of that is their order.

Each subject is scored by the default model of the others: without a reference, with one, and with
one that meets their slices from last to first. That last score uses later slices on purpose. The
model is the same, trained in the true order.
"""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import jax
import numpy as np
import pandas as pd

import jaxstress
from jaxstress.experiment.folds import AnyLearner, run_trials, trials_of
from jaxstress.experiment.problem import Outcomes, Problem, prepare
from jaxstress.experiment.scoring import summaries_of
from jaxstress.features.reference import add_reference
from jaxstress.features.schema import SensorFeatures
from jaxstress.features.table import FeatureTable
from jaxstress.nn.network import Network
from jaxstress.settings.resolve import resolve
from jaxstress.training.learner import Outcome


def refer_backwards(table: FeatureTable) -> np.ndarray:
    """The model's inputs in the table's order, from a reference that ran the other way."""

    def turn(sensor: SensorFeatures) -> SensorFeatures:
        signs = {name: each[::-1] for name, each in sensor.signs.items()}
        return replace(sensor, signs=signs, reasons=np.flip(sensor.reasons))

    recordings = tuple(
        replace(each, started=None, sensors={n: turn(s) for n, s in each.sensors.items()})
        for each in table.recordings[::-1]
    )
    arrays = (each[::-1] for each in (table.values, table.present, table.reasons))
    return add_reference(FeatureTable(recordings, table.sensors, *arrays)).model_values()[::-1]


def replay_backwards(problem: Problem, network: Network, outcomes: Outcomes) -> Iterator[Outcome]:
    """Each fold's outcome on those inputs."""
    table, estimate = problem.table, problem.targets.objective.estimate
    inputs, longest = refer_backwards(table), max(len(each.tested) for each in outcomes)
    stream = jaxstress.jit(
        lambda variables, *rows: jaxstress.nn.stream(network, variables, None, *rows)
    )
    for each in outcomes:
        rows, starts = np.resize(each.tested, longest), np.diff(each.segment, prepend=-1) != 0
        given = inputs[rows], table.present[rows] & each.sensors, np.resize(starts, longest)
        logits = stream(each.variables, *given)[1].logits
        yield replace(each, estimates=jax.device_get(estimate(logits))[: len(each.tested)])


def score(study: Path, task: str | None) -> pd.DataFrame:
    """Each metric's mean, in the columns `None`, `Reference` and `Backwards`."""
    found = {}
    for name, reference in (("None", False), ("Reference", True)):
        job = resolve(jaxstress.Settings(task=task, reference=reference))
        problem = prepare(study, job.preparation)
        trials = trials_of(problem, job.scheme, job.model)
        found[name] = summaries_of(
            problem, outcomes := [*run_trials(problem.table, trials, AnyLearner())]
        )
    backwards = replay_backwards(problem, problem.build_network(job.model), outcomes)
    found["Backwards"] = summaries_of(problem, [*backwards])
    return pd.DataFrame(found).map(lambda summary: summary.mean)
