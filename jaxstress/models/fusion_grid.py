"""One set of fusion weights for all folds, from a grid (Tavella 2026, section 4.3)."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import product

import numpy as np
from jaxtyping import Float

from jaxstress.errors import InputError
from jaxstress.evaluation.paper import score_on_test
from jaxstress.features.table import FeatureTable
from jaxstress.training.learner import Learner, Outcome, Trial

# The thesis's weights are multiples of 0.05. Four sensors make 1,771 sets of them.
PARTS = 20
MAX_SENSORS = 4
# A branch without any weight must still decide when it is alone.
LEAST_WEIGHT = 1e-3


def grid_search(learner: Learner, table: FeatureTable, trials: Sequence[Trial]) -> list[Outcome]:
    """Train each sensor's classifier alone, and fuse them by the weights with the best test F1."""
    if (count := len(table.sensors)) > MAX_SENSORS:
        raise InputError(
            f"The grid of fusion weights takes {MAX_SENSORS} sensors at most, not {count}. Choose "
            "fewer with --sensors."
        )
    alone = (table.select(np.repeat(own, table.widths)) for own in np.eye(count, dtype=bool))
    by_sensor = [[each.estimates for each in learner(own, trials)] for own in alone]
    chances = [np.stack(each, 1) for each in zip(*by_sensor, strict=True)]
    present = [table.present[trial.test] & trial.known_sensors(table) for trial in trials]

    def fused(weights: Float[np.ndarray, " sensor"]) -> Iterator[Float[np.ndarray, "test class"]]:
        for own, worn in zip(chances, present, strict=True):
            # Where no sensor is present, the estimate goes unused.
            say = np.maximum(weights, LEAST_WEIGHT) * (worn | ~worn.any(1, keepdims=True))
            yield (say[..., None] * own).sum(1) / say.sum(1, keepdims=True)

    parts = (each for each in product(range(PARTS + 1), repeat=count) if sum(each) == PARTS)
    grid = np.array(list(parts)) / PARTS
    best = max(grid, key=lambda weights: score_on_test("macro_f1", trials, fused(weights)))
    named = ",".join(f"{s.name}={weight:g}" for s, weight in zip(table.sensors, best, strict=True))
    return [
        replace(Outcome.of(table, trial, estimates), chosen={"fusion_weights": named})
        for trial, estimates in zip(trials, fused(best), strict=True)
    ]
