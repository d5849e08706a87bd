"""Whether pretraining without labels, or the shipped model, helps a study with few labelled people.

Each seed pretrains anew. Scores are balanced accuracy in five folds by subject, and p is that of
the paired test against training from scratch, over the subjects' means of the seeds.
"""

from dataclasses import replace
from functools import cache
from pathlib import Path

import pandas as pd

import jaxstress
from jaxstress.evaluation import paired_test
from jaxstress.experiment.fine_tune import STEPS_FROM_PRETEXT

SEEDS, PEOPLE, METRIC = (0, 1, 2), (1, 2, 4, 8), "balanced_accuracy"
BASE = jaxstress.Settings(split="k-fold", explain=False)


@cache
def list_starts(unlabelled: Path, seed: int) -> dict[str, jaxstress.Settings]:
    base = replace(BASE, seed=seed)
    starts = {"From scratch": "", "`pretrained:wrist`": "pretrained:wrist"}
    for pretext in ("forecast", "masked"):
        starts[f"`{pretext}`"] = jaxstress.pretrain(unlabelled, base, pretext=pretext)
    # From scratch too, but with the steps and the rate of fine-tuning.
    gently = replace(base, steps=STEPS_FROM_PRETEXT, learning_rate=base.fine_tune_learning_rate)
    return {"Gently": gently} | {n: replace(base, start_from=start) for n, start in starts.items()}


def score(unlabelled: Path, study: Path, people: int) -> dict[str, tuple[float, float]]:
    """The score and the p of each start."""
    scores = {
        (name, seed): jaxstress.loso(study, replace(own, train_subjects=people)).subjects[METRIC]
        for seed in SEEDS
        for name, own in list_starts(unlabelled, seed).items()
    }
    means = pd.DataFrame(scores).T.groupby(level=0).mean()
    scratch = means.loc["From scratch"].to_numpy()
    return {n: (own.mean(), paired_test(own.to_numpy(), scratch).p) for n, own in means.iterrows()}
