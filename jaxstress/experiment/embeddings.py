"""What the folds' networks make of each slice before they decide, and how it tells people apart."""

from collections.abc import Iterator, Sequence
from dataclasses import astuple
from itertools import groupby
from operator import attrgetter, itemgetter
from typing import cast

import numpy as np
import pandas as pd
from jaxtyping import Array, Float, Int
from threadpoolctl import threadpool_limits

from jaxstress.errors import warn
from jaxstress.evaluation.metrics import Identification, probe
from jaxstress.evaluation.splits import Split, by_time
from jaxstress.experiment.problem import Outcomes, Problem
from jaxstress.nn.network import output_shapes
from jaxstress.settings.resolve import Job
from jaxstress.training.devices import Devices
from jaxstress.training.learner import Mask
from jaxstress.training.replay import replay

_EMBEDDINGS = attrgetter("embeddings")

Jobs = Sequence[Job]  # one for each fold
# The slices to stream, and each slice's segment.
Wanted = tuple[Mask, Int[np.ndarray, " slice"]]


def embeddings_table(
    problem: Problem, jobs: Jobs, outcomes: Outcomes, devices: Devices
) -> pd.DataFrame | None:
    """A row per scored slice: its keys, `label`, `fold`, then `<sensor>.0` and so on.

    Each fold's network has axes of its own. An absent sensor's cells are NaN.
    """
    if not all(job.embeddings for job in jobs):
        return None
    table, index, parts = problem.table, problem.table.index(), []
    tested = [each.masks(len(table)) for each in outcomes]
    found = replay_embeddings(problem, jobs, outcomes, tested, devices)
    for fold, (outcome, rows) in enumerate(zip(outcomes, found, strict=True)):
        names = [f"{sensor.name}.{n}" for sensor in table.sensors for n in range(rows.shape[-1])]
        cells = pd.DataFrame(rows.reshape(len(rows), -1), outcome.tested, names)
        part = index.iloc[outcome.tested].assign(fold=fold).join(cells)
        parts.append(part[problem.index["scored"].to_numpy()[outcome.tested]])
    return pd.concat(parts).sort_index(kind="stable").reset_index(drop=True)


def replay_embeddings(
    problem: Problem, jobs: Jobs, outcomes: Outcomes, wanted: Sequence[Wanted], devices: Devices
) -> Iterator[Float[np.ndarray, "slice sensor embed"]]:
    """Each fold's embeddings of its wanted slices, with NaN for an absent sensor."""
    table = problem.table
    data = devices.share((table.model_inputs(), table.present))
    networks = [problem.build_network(job.model) for job in jobs]
    for network, alike in groupby(zip(networks, outcomes, wanted, strict=True), itemgetter(0)):
        fold_bytes = 4 * len(table) * cast(Array, output_shapes(network).embeddings).size
        for group in devices.groups(alike, fold_bytes):
            folds = ((o.variables, *own, o.sensors) for _, o, own in group.members)
            streamed = devices.map(replay, (network, _EMBEDDINGS), data, *group.split(folds))
            for rows, (_, outcome, own) in zip(group.fetch(streamed), group.members, strict=True):
                present = table.present[own[0]] & outcome.sensors
                yield np.where(present[..., None], rows[: len(present)], np.nan)


def identify(
    problem: Problem, jobs: Jobs, outcomes: Outcomes, devices: Devices
) -> Identification | None:
    """How well the embeddings tell people apart, as a mean over folds. None unless asked for.

    A probe learns the fold's training subjects from the start of their labelled stretches, and is
    scored on the ends: neighbouring slices share samples, and would give anyone away.
    """
    if not all(job.identify for job in jobs):
        return None
    table, blocks = problem.table, _split_by_time(problem)
    splits = jobs[0].scheme.splits(problem.index)
    wanted = [(blocks.train | blocks.test) & each.train for each in splits]
    if any(len(np.unique(table.subject[each])) < 2 for each in wanted):
        warn(
            "Subject identification is not measured. It needs two training subjects in each fold, "
            "with labelled stretches longer than the features' look-back."
        )
        return None
    scores = []
    # Each block starts from an empty cache.
    streams = [(own, np.asarray(blocks.segment)) for own in wanted]
    replayed = replay_embeddings(problem, jobs, outcomes, streams, devices)
    for found, own in zip(replayed, wanted, strict=True):
        rows = np.nan_to_num(found).reshape(len(found), -1)
        with threadpool_limits(1):
            scores.append(astuple(probe(rows, table.subject[own], blocks.train[own])))
    return Identification(*np.mean(scores, axis=0).tolist())


def _split_by_time(problem: Problem) -> Split:
    """Everyone's personal split in one, of scored slices. Whoever has too few is left out."""
    table, targets = problem.table, problem.targets
    train, test = np.zeros((2, len(table)), bool)
    segment, scored = table.recording.copy(), problem.index["scored"].to_numpy()
    for subject in targets.subjects:
        split, own = by_time(problem.index, subject), table.subject == subject
        if (split.train & scored).sum() > 1 and (split.test & scored).any():
            train, test = train | split.train, test | split.test
            segment[own] = np.asarray(split.segment)[own]
    return Split(train=train & scored, test=test & scored, segment=segment)
