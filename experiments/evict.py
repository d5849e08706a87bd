"""Why the cache `evict` gains on UBFC-Phys, where each recording has one label: ablations.

python -m experiments.evict path/to/UBFC-Phys
"""

import sys
from collections.abc import Callable
from dataclasses import replace

import numpy as np
import pandas as pd

from jaxstress import Settings, configure
from jaxstress.caches import KV, Evict
from jaxstress.experiment.folds import AnyLearner, run_trials, trials_of
from jaxstress.experiment.problem import Problem, prepare
from jaxstress.experiment.scoring import summaries_of
from jaxstress.pipeline.featurise import as_study
from jaxstress.settings.resolve import resolve

SEEDS = (0, 1, 2)
BASE = Settings(look_back=6, split="k-fold")
FOR_GOOD = {"cache": Evict(lifetime=0)}

Change = Callable[[Problem, np.random.Generator], Problem]


def keep(problem: Problem, _: np.random.Generator) -> Problem:
    return problem


def reorder(problem: Problem, rows: np.ndarray) -> Problem:
    """The problem with the features of these rows, under its own labels."""
    table = problem.table
    moved = {name: getattr(table, name)[rows] for name in ("values", "present", "reasons")}
    return replace(problem, table=replace(table, **moved))


def shuffle_slices(problem: Problem, random: np.random.Generator) -> Problem:
    """Each recording's slices in a random order, which hides its start and its course."""
    recording = problem.table.recording
    return reorder(problem, np.lexsort([random.random(len(recording)), recording]))


def start_later(problem: Problem, _: np.random.Generator) -> Problem:
    """Each recording with its first 30 s moved to its end."""
    table = problem.table
    return reorder(problem, np.lexsort([table.start_s < 30, table.recording]))


def mix_recordings(problem: Problem, random: np.random.Generator) -> Problem:
    """Each person's recordings under each other's labels, which leaves nothing to learn."""
    table = problem.table
    drawn = random.random(len(table.recordings))[table.recording]
    return reorder(problem, np.lexsort([drawn, table.subject]))


CASES: dict[str, tuple[dict, Change]] = {
    "kv": ({"cache": KV}, keep),
    "kv, on sequences as long as evict's": ({"cache": KV, "sequence_length": 64}, keep),
    "kv, with the whole recording as its context": ({"cache": KV, "context": 30}, keep),
    "evict": ({"cache": Evict}, keep),
    "evict, without a lifetime": (FOR_GOOD, keep),
    "evict, keeping the first slices": ({"cache": Evict(lifetime=0, decay=1.0)}, keep),
    "evict without a lifetime, from 30 s on": (FOR_GOOD, start_later),
    "evict without a lifetime, on shuffled slices": (FOR_GOOD, shuffle_slices),
    "kv, on shuffled slices": ({"cache": KV}, shuffle_slices),
    "evict without a lifetime, under mixed labels": (FOR_GOOD, mix_recordings),
}


def score_case(problem: Problem, changes: dict, change: Change, seed: int) -> dict[str, float]:
    job, changed = (
        resolve(replace(BASE, **changes, seed=seed)),
        change(problem, np.random.default_rng(seed)),
    )
    trials = trials_of(changed, job.scheme, job.model)
    scores = summaries_of(changed, [*run_trials(changed.table, trials, AnyLearner())])
    return {name: scores[name].mean for name in ("accuracy", "balanced_accuracy")}


def main() -> None:
    configure()
    problem = prepare(as_study(sys.argv[1], BASE), resolve(BASE).preparation)
    for name, case in CASES.items():
        scores = pd.DataFrame(score_case(problem, *case, seed) for seed in SEEDS)
        print(name, scores.round(3).to_dict("list"), scores.mean().round(3).to_dict(), flush=True)


if __name__ == "__main__":
    main()
