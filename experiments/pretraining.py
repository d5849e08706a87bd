"""Whether pretraining without labels helps a study with few labelled people.

    python -m experiments.pretraining UNLABELLED STUDY...

Each seed pretrains anew. Scores are balanced accuracy in five folds by subject, and p is that of
the paired test against training from scratch, over the subjects' means of the seeds. `brief`
starts from scratch too, but trains as a pretrained model is fine-tuned.
"""

import sys
from dataclasses import replace
from itertools import product

import pandas as pd

import jaxstress
from jaxstress.evaluation import paired_test
from jaxstress.experiment.fine_tune import STEPS_FROM_PRETEXT

SEEDS, PEOPLE, METRIC = (0, 1, 2), (1, 2, 4, 8), "balanced_accuracy"
BASE = jaxstress.Settings(split="k-fold", explain=False)


def main(unlabelled: str, *studies: str) -> None:
    jaxstress.configure()
    starts = {}
    for seed in SEEDS:
        starts["scratch", seed] = base = replace(BASE, seed=seed)
        starts["brief", seed] = replace(base, steps=STEPS_FROM_PRETEXT, learning_rate=1e-3)
        for pretext in ("forecast", "masked"):
            model = jaxstress.pretrain(unlabelled, base, pretext=pretext)
            starts[pretext, seed] = replace(base, start_from=model)
    for study, people in product(map(jaxstress.read_study, studies), PEOPLE):
        scores = {
            key: jaxstress.loso(study, replace(own, train_subjects=people)).subjects[METRIC]
            for key, own in starts.items()
        }
        means = pd.DataFrame(scores).T.groupby(level=0).mean()
        for name, own in means.iterrows():
            p = paired_test(own.to_numpy(), means.loc["scratch"].to_numpy()).p
            print(study.name, people, name, f"{own.mean():.3f} p = {p:.3f}", flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
