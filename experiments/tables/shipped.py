"""The shipped models, in laboratories and in daily life. Withheld slices count as non-stress."""

from pathlib import Path

import pandas as pd

import jaxstress
from experiments import daily_life
from experiments.measuring import Measurer, read_plan
from experiments.tables.parts import BALANCED, UBFC, WESAD, Part, Rows, for_each
from jaxstress.evaluation.metrics import Summary

WRIST_STUDIES = ("Stress-Predict", "Campanella", "Hongn", "Non-EEG", "SocialAnxiety")
HEADING = "Balanced accuracy"
WESADS_CALM = dict.fromkeys(("baseline", "amusement", "meditation"), "non-stress")
# By study: each row's label, and the sensors that the model gets.
UNSEEN = {
    WESAD: {
        "WESAD, with meditation as non-stress": (),
        "WESAD, without conductance": ("bvp", "acc"),
    },
    UBFC: {"UBFC-Phys": (), "UBFC-Phys, without conductance": ("bvp",)},
    "FatigueSet": {"FatigueSet, with its exercise as non-stress": ()},
}
DAILY_LIFE = {
    "Nurses": daily_life.list_nurses_work,
    "MMASH": daily_life.list_days_and_nights,
    "Hongn": daily_life.list_cycling,
    "FatigueSet": daily_life.list_treadmill,
}


def leave_out_studies(file: str, *paths: Path) -> list[float]:
    """Each study's score by a model of the others."""
    studies = [
        read_sitting_and_maths(n) if n.stem == "GUDB" else jaxstress.read_study(n) for n in paths
    ]
    run = jaxstress.loso(studies, read_plan(file).cases[0].settings)
    scores = pd.Series(run.withheld.as_calm[BALANCED].by_subject)
    return [scores[scores.index.str.startswith(f"{each.name}/")].mean() for each in studies]


def read_sitting_and_maths(path: Path) -> jaxstress.Study:
    """GUDB without its exercises, in the order in which it was recorded."""
    order = {"sitting": 0, "maths": 1}
    kept = [each for each in jaxstress.read_study(path) if each.stretches[0].condition in order]
    kept.sort(key=lambda each: (each.subject, order[each.stretches[0].condition]))
    return jaxstress.Study.of(kept, "GUDB")


def evaluate_wrist(study: Path, sensors: tuple[str, ...]) -> Summary:
    classes = WESADS_CALM if study.stem == WESAD else {}
    run = jaxstress.evaluate("pretrained:wrist", study, sensors=sensors, classes=classes)
    return run.withheld.as_calm[BALANCED]


def fill_wrist(measurer: Measurer, *studies: str) -> Rows:
    found = measurer.measure(leave_out_studies, "pretrained-wrist", *map(measurer.find, studies))
    yield (
        "The five training studies, as listed above",
        {HEADING: ", ".join(f"{n:.3f}" for n in found)},
    )


def fill_heart(measurer: Measurer, *studies: str) -> Rows:
    found = measurer.measure(leave_out_studies, "pretrained-heart", *map(measurer.find, studies))
    for label, score in zip(("eegmat", "GUDB, sitting and arithmetic"), found, strict=True):
        yield label, {HEADING: f"{score:.3f}"}


def fill_unseen(measurer: Measurer, study: str) -> Rows:
    for label, sensors in UNSEEN[study].items():
        found = measurer.measure(evaluate_wrist, measurer.find(study), sensors)
        yield label, {HEADING: "{:.3f} ({:.3f}–{:.3f})".format(found.mean, *found.ci95)}


def fill_daily_life(measurer: Measurer, study: str) -> Rows:
    for label, rows in measurer.measure(DAILY_LIFE[study], measurer.data).items():
        shares = daily_life.summarise(rows)
        yield (
            label,
            {
                "In state `ok`": f"{shares['ok']:.0%}",
                "Of that, called stress": f"{shares['of_ok']:.1%}",
            },
        )


PARTS = [
    Part("shipped", fill_wrist, WRIST_STUDIES),
    *for_each("shipped", fill_unseen, *UNSEEN),
    Part("shipped", fill_heart, ("eegmat", "GUDB")),
    *for_each("daily-life", fill_daily_life, *DAILY_LIFE),
]
