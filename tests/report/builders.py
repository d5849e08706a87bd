"""Runs made by hand, with no training."""

from dataclasses import replace
from itertools import combinations

import numpy as np
import pandas as pd

from jaxstress.evaluation.alarms import Watch, measure_onset
from jaxstress.evaluation.metrics import CLASS_METRICS, Summary, class_scores, confusion, summarise
from jaxstress.experiment.run import Explanation, Run, Source, Subset
from jaxstress.report.run.page import Report
from jaxstress.settings.flat import Settings

WRIST = ("wrist_acc", "wrist_bvp", "wrist_eda", "wrist_temp")
BALANCED = "balanced_accuracy"
BINARY = ("non-stress", "stress")


def render(run):
    return Report.of(run).page()


def summary(mean, half_width=0.02):
    return Summary(mean, half_width, (mean - half_width, mean + half_width))


def summaries(scores):
    return {
        name: replace(summarise(scores[name]), by_subject=scores[name].to_dict())
        for name in scores.columns.drop("slices", errors="ignore")
    }


def explanation(sensors=WRIST, queries=5, keys=5):
    random = np.random.default_rng(0)
    sets = [each for size in range(len(sensors)) for each in combinations(sensors, size + 1)]
    features = [f"{sensor}.feature_{index}" for sensor in sensors for index in range(12)]
    return Explanation(
        subsets=tuple(
            Subset(each, 0.95 - 0.2 / len(each), 0.7, 0.9 - 0.3 / len(each)) for each in sets
        ),
        sensor_importance={BALANCED: {name: 0.05 * index for index, name in enumerate(sensors)}},
        lost_midstream={BALANCED: {name: 0.02 * index for index, name in enumerate(sensors)}},
        feature_importance={
            BALANCED: {name: random.normal(0, 0.01) for name in features},
            "probability": {name: random.exponential(0.01) for name in features},
        },
        attention=random.dirichlet(np.ones(keys), (len(sensors), len(sensors), queries)).tolist(),
    )


def recording(subject, classes, slices, random):
    """Each class in turn, with an unlabelled stretch before each and after the last."""
    phase = np.arange(slices) * (2 * len(classes) + 1) // slices
    truth = np.where(phase % 2, phase // 2, -1)
    noise = random.normal(0, random.uniform(0.2, 0.9), (len(classes), slices))
    drift = np.stack([np.convolve(each, np.ones(9), "same") for each in noise], 1)
    odds = np.exp(drift + 3 * (truth[:, None] == np.arange(len(classes))))
    frame = pd.DataFrame(odds / odds.sum(1, keepdims=True), columns=[f"p_{c}" for c in classes])
    return frame.assign(
        subject=subject,
        recording=subject,
        start_s=6.0 * np.arange(slices),
        label=np.array([*classes, ""], object)[truth],
    )


def onset(frames):
    watches = []
    for frame in frames:
        stress_s = frame["start_s"][frame["label"] == "stress"]
        calm = ~frame["label"].isin(["", "stress"]).to_numpy()
        episode_s = (stress_s.min(), stress_s.max())
        watches.append(Watch(frame["p_stress"].to_numpy(), calm, [episode_s]))
    return measure_onset(watches)


def run(subjects=("S2", "S3", "S4"), slices=60, classes=BINARY, sensors=WRIST, name="WESAD"):
    random = np.random.default_rng(0)
    frames = [recording(subject, classes, slices, random) for subject in subjects]
    rows, counts = {}, 0
    for subject, frame in zip(subjects, frames, strict=True):
        scored = frame[frame["label"] != ""]
        truth = np.array([classes.index(label) for label in scored["label"]])
        probabilities = scored.iloc[:, : len(classes)].to_numpy()
        rows[subject] = {"slices": len(truth)} | class_scores(truth, probabilities)
        rows[subject] |= {"auroc": 0.97, "calibration_error": 0.05}
        counts += confusion(truth, probabilities.argmax(1), len(classes))
    scores = pd.DataFrame.from_dict(rows, orient="index")
    timeline = pd.concat(frames, ignore_index=True)
    return Run(
        settings=Settings(),
        data=Source(name, False, sensors, classes),
        metrics=summaries(scores),
        subjects=scores,
        controls={
            control: summaries(pd.DataFrame(mean, scores.index, CLASS_METRICS))
            for control, mean in {"majority": 0.4, "clock": 0.98, "logistic": 0.85}.items()
        },
        predictions=timeline[timeline["label"] != ""],
        seconds={"features": 3.2, "folds": 41.0},
        timeline=timeline,
        confusion=counts.tolist(),
        onset=onset(frames) if "stress" in classes else None,
        explanation=explanation(sensors),
    )
