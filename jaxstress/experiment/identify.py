"""How much the folds' models know of who a person is."""

from collections.abc import Sequence
from dataclasses import astuple

import numpy as np
from threadpoolctl import threadpool_limits

from jaxstress.errors import warn
from jaxstress.evaluation.identity import Identification, probe
from jaxstress.evaluation.splits import Split, by_time
from jaxstress.experiment.embeddings import embedded
from jaxstress.experiment.problem import Problem
from jaxstress.settings.resolve import Job
from jaxstress.training.devices import Devices
from jaxstress.training.learner import Outcome


def identify(
    problem: Problem,
    jobs: Sequence[Job],
    outcomes: Sequence[Outcome],
    devices: Devices,
) -> Identification | None:
    """The mean over folds, each with its own job. None unless it is asked for.

    A probe learns the fold's training subjects from the start of their labelled stretches, and is
    scored on the ends: neighbouring slices share samples, and would give anyone away.
    """
    if not all(job.identify for job in jobs):
        return None
    table, blocks = problem.table, _blocks(problem)
    wanted = [
        (blocks.train | blocks.test) & each.train for each in jobs[0].scheme.splits(problem.index)
    ]
    if any(len(np.unique(table.subject[each])) < 2 for each in wanted):
        warn(
            "Subject identification is not measured. It needs two training subjects in each fold, "
            "with labelled stretches longer than the features' look-back."
        )
        return None
    scores = []
    # Each block starts from an empty cache.
    streams = [(own, np.asarray(blocks.segment)) for own in wanted]
    for found, own in zip(embedded(problem, jobs, outcomes, streams, devices), wanted, strict=True):
        rows = np.nan_to_num(found).reshape(len(found), -1)
        with threadpool_limits(1):
            scores.append(astuple(probe(rows, table.subject[own], blocks.train[own])))
    return Identification(*np.mean(scores, axis=0).tolist())


def _blocks(problem: Problem) -> Split:
    """Everyone's personal split in one, of scored slices. Whoever has too few is left out."""
    table, targets = problem.table, problem.targets
    train, test = np.zeros((2, len(table)), bool)
    segment, scored = table.recording.copy(), problem.index["scored"].to_numpy()
    for subject in targets.subjects:
        split, own = by_time(problem.index, subject), table.subject == subject
        if (split.train & scored).sum() > 1 and (split.test & scored).any():
            train, test, segment[own] = (
                train | split.train,
                test | split.test,
                np.asarray(split.segment)[own],
            )
    return Split(train=train & scored, test=test & scored, segment=segment)
