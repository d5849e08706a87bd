"""Whether pretraining without labels helps a study with few labelled people.

    python -m experiments.pretraining UNLABELLED STUDY...

Each seed pretrains anew. Scores are balanced accuracy in five folds by subject, and p is that of
the paired test against training from scratch, over the subjects' means of the seeds.
"""

import sys
from dataclasses import replace
from itertools import product

import pandas as pd

import jaxstress
from jaxstress.evaluation import paired_test

SEEDS, PEOPLE = (0, 1, 2), (1, 2, 4, 8)
BASE = jaxstress.Settings(split="k-fold", explain=False)


def main(unlabelled: str, *studies: str) -> None:
    jaxstress.configure()
    starts = {
        (pretext, seed): jaxstress.pretrain(unlabelled, replace(BASE, seed=seed), pretext=pretext)
        for pretext, seed in product(("forecast", "masked"), SEEDS)
    }
    starts |= {("scratch", seed): "" for seed in SEEDS}
    for study, people in product(map(jaxstress.read_study, studies), PEOPLE):
        scores = {
            (name, seed): jaxstress.loso(
                study, replace(BASE, start_from=start, seed=seed, train_subjects=people)
            ).subjects["balanced_accuracy"]
            for (name, seed), start in starts.items()
        }
        means = pd.DataFrame(scores).T.groupby(level=0).mean()
        for name, own in means.iterrows():
            p = paired_test(own.to_numpy(), means.loc["scratch"].to_numpy()).p
            print(study.name, people, name, f"{own.mean():.3f} p = {p:.3f}", flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
