"""Paired comparison of finished runs."""

from collections.abc import Sequence
from dataclasses import asdict
from functools import reduce
from pathlib import Path

import pandas as pd

from jaxstress.errors import InputError, warn
from jaxstress.evaluation.metrics import BETWEEN_CLASSES, METRICS
from jaxstress.evaluation.paired import holm, paired_test
from jaxstress.experiment.run import Run
from jaxstress.experiment.run_folder import Decisions, decisions_of

# Points by which rounding may move a reported index.
SAME_INDEX = 1e-3


def compare(*runs: Run | str | Path) -> pd.DataFrame:
    """Test each run against the first, subject by subject, on the slices that all have scored.

    A run is a `Run`, its folder, or a sweep's case folder, whose seeds are averaged. There is a row
    per metric and later run. `p_holm` corrects `p` for the number of later runs. A positive
    `difference` is a gain: a higher score, or a lower error.
    """
    if len(runs) < 2:
        raise InputError("A comparison needs two or more runs. The first is the reference.")
    names = [f"run {n}" if isinstance(run, Run) else str(run) for n, run in enumerate(runs, 1)]
    seeds = [decisions_of(run, name) for run, name in zip(runs, names, strict=True)]
    protocols = zip(names, (each[0].protocol for each in seeds), strict=True)
    if copies := [name for name, protocol in protocols if protocol.startswith("paper")]:
        warn(f"{', '.join(copies)}: a paper's protocol, whose scores hold for no new person.")
    shared = _shared_slices([seed for each in seeds for seed in each])
    scores = [_score_seeds(each, shared) for each in seeds]
    table = pd.concat([_tests(metric, names, scores) for metric in scores[0]], ignore_index=True)
    return table.assign(subjects=len(scores[0]), slices=len(shared), data=seeds[0][0].data)


def _shared_slices(runs: Sequence[Decisions]) -> pd.Index:
    first = runs[0]
    for run in runs:
        if run.objective != first.objective:
            raise InputError(
                f"{first.name} predicts {first.objective.title}, but {run.name} predicts "
                f"{run.objective.title}. Compare runs of the same task."
            )
    shared = reduce(lambda kept, run: kept[kept.isin(run.slices.index)], runs, first.slices.index)
    if shared.empty:
        raise InputError(
            f"{', '.join(run.name for run in runs)} have no slice in common. Compare runs on the "
            "same recordings."
        )
    labels = first.slices["label"].reindex(shared)
    for run in runs:
        own = run.slices["label"].reindex(shared)
        if differing := ((own - labels).abs() > SAME_INDEX).sum():
            raise InputError(
                f"{first.name} and {run.name} give different labels to {differing} of the same "
                "slices. Compare runs of the same task on the same recordings."
            )
    largest = max(runs, key=lambda run: len(run.slices))
    if len(largest.slices) > len(shared):
        warn(
            f"The runs scored different slices. All are scored on the {len(shared)} that they "
            f"share; {largest.name} has {len(largest.slices)}."
        )
    return shared


def _score_seeds(seeds: Sequence[Decisions], shared: pd.Index) -> pd.DataFrame:
    """A row per subject and a column per metric, averaged over seeds."""
    scores, subjects = [], []
    for seed in seeds:
        for subject, rows in seed.slices.reindex(shared).groupby("subject"):
            scores.append(seed.objective.paired_scores(*rows.to_numpy().T))
            subjects.append(subject)
    means = pd.DataFrame(scores, subjects).groupby(level=0).mean()
    one_class = seeds[0].slices["label"].reindex(shared).nunique() == 1
    return means.drop(columns=[*BETWEEN_CLASSES] if one_class else [], errors="ignore")


def _tests(metric: str, names: Sequence[str], scores: Sequence[pd.DataFrame]) -> pd.DataFrame:
    reference, *others = (each[metric].to_numpy() for each in scores)
    sign = METRICS[metric].sign
    table = pd.DataFrame(
        {"metric": metric, "run": name, "reference": names[0]}
        | {"mean": other.mean(), "reference_mean": reference.mean()}
        | asdict(paired_test(sign * other, sign * reference))
        for name, other in zip(names[1:], others, strict=True)
    )
    return table.assign(p_holm=holm(table["p"]))
