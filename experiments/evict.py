"""Why the cache `evict` gains on UBFC-Phys, where each recording has one label: ablations."""

from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

import numpy as np

from jaxstress import Settings
from jaxstress.caches import KV, Evict
from jaxstress.experiment.folds import AnyLearner, run_trials, trials_of
from jaxstress.experiment.problem import Problem, prepare
from jaxstress.experiment.scoring import summaries_of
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
    "kv, with the whole recording as its context": ({"cache": KV, "context": 30}, keep),
    "evict, with no lifetime": (FOR_GOOD, keep),
    "Keeping only the first slices": ({"cache": Evict(lifetime=0, decay=1.0)}, keep),
    "With the first 30 s moved to the end": (FOR_GOOD, start_later),
    "With each person's labels mixed": (FOR_GOOD, mix_recordings),
}


def score(study: Path, case: str) -> float:
    """The accuracy of one of the `CASES`, over the seeds."""
    (changes, change), scores = CASES[case], []
    problem = prepare(study, resolve(BASE).preparation)
    for seed in SEEDS:
        job = resolve(replace(BASE, **changes, seed=seed))
        changed = change(problem, np.random.default_rng(seed))
        outcomes = run_trials(
            changed.table, trials_of(changed, job.scheme, job.model), AnyLearner()
        )
        scores.append(summaries_of(changed, [*outcomes])["accuracy"].mean)
    return float(np.mean(scores))
