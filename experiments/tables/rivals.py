"""The other four methods beside their papers."""

from functools import partial
from pathlib import Path
from typing import Any

import jaxstress
from experiments.measuring import Measurer, Scores
from experiments.tables.parts import (
    BALANCED,
    UBFC,
    WESAD,
    Part,
    Rows,
    climb,
    find_p,
    for_each,
    list_cases,
    write_interval,
    write_mean,
    write_p,
)

NINHS_SENSORS = {
    "EDA": "wrist_eda",
    "BVP": "wrist_bvp",
    "TEMP": "wrist_temp",
    "All three": "wrist+physiological",
}
ATTX = {
    "BVP alone": "bvp",
    "EDA alone": "eda",
    "Feature fusion": "feature-fusion",
    "Score fusion": "score-fusion",
    "Connections": "connected",
}
TAVELLAS_SIGNALS = {"EDA": "eda", "BVP": "bvp", "Early fusion": "early", "Late fusion": "late"}
# Each row's case for the index, and that for stress or not.
QSI_PROTOCOLS = {
    "The thesis's switches": (("ladder-qsi", "short-training"), ("qsi-classify", "paper-qsi-cnn")),
    "With BVP alone": (("qsi-signals", "bvp-index"), ("qsi-signals", "bvp-classes")),
    "With EDA alone": (("qsi-signals", "eda-index"), ("qsi-signals", "eda-classes")),
    "Six test subjects a fold": (("qsi-hold-out", "qsi-cnn"), None),
    "The defaults, with meditation": (None, ("qsi-classify", "loso-with-meditation-qsi-cnn")),
    "The defaults": (None, ("qsi-classify", "loso-qsi-cnn")),
}


def fill_rivals(measurer: Measurer, study: str) -> Rows:
    ours = measurer.score(study, "rivals", "bcsa")
    for name in list_cases("rivals"):
        scores = measurer.score(study, "rivals", name)
        p = "–" if name == "bcsa" else write_p(find_p(scores, ours))
        yield name, {study: write_interval(scores), f"p, {study}": p}


def fill_ladder(file: str, heading: str, metric: str, measurer: Measurer, study: str) -> Rows:
    return ((name, {heading: cell}) for name, _, cell in climb(measurer, study, file, metric))


def fill_attx_ladder(measurer: Measurer, study: str) -> Rows:
    for name, scores, cell in climb(measurer, study, "ladder-attx"):
        yield (
            name,
            {"Accuracy": cell, "Logistic regression": write_mean(scores, "logistic_control")},
        )


def fill_ninh(table: int, metric: str, measurer: Measurer, study: str) -> Rows:
    for label, sensors in NINHS_SENSORS.items():
        for model in ("fusion-net", "svm", "forest"):
            scores = measurer.score(study, f"fusion-net-table-{table}", f"{model}-{sensors}")
            yield label, {f"`{model}`": write_mean(scores, metric)}


def fill_attx(encoder: str, measurer: Measurer, study: str) -> Rows:
    for label, name in ATTX.items():
        scores = measurer.score(study, "attx-baselines", f"{name}-{encoder}")
        yield label, {f"`{encoder}`": write_mean(scores)}


def fill_connections(measurer: Measurer, study: str) -> Rows:
    found = [measurer.score(study, "attx-connections", n) for n in list_cases("attx-connections")]
    yield "All 21 kinds, in five folds", {"`vgg`": _write_range(found, "accuracy")}


def fill_tavella(measurer: Measurer, study: str) -> Rows:
    found = {
        h: measurer.score(study, "late-fusion-signals", n) for h, n in TAVELLAS_SIGNALS.items()
    }
    yield "Ours", {heading: write_mean(each) for heading, each in found.items()}


def fill_dann(measurer: Measurer, study: str) -> Rows:
    for label, name in ((study, "0"), (f"{study}, DANN", "1")):
        scores = measurer.score(study, {WESAD: "dann", UBFC: "dann-stressors"}[study], name)
        cells = {"Worst subject": "worst_accuracy", "Subject identification": "identification"}
        cells = {heading: write_mean(scores, column) for heading, column in cells.items()}
        yield label, cells | {"Accuracy": write_interval(scores)}


def fill_index_models(measurer: Measurer, study: str) -> Rows:
    for name in list_cases("qsi"):
        scores = measurer.score(study, "qsi", name)
        yield (
            name,
            {
                "MAE": write_interval(scores, "mae"),
                "Correlation": f"{scores.row['correlation']:.2f}",
            },
        )
    yield (
        "The training mean",
        {"MAE": write_mean(measurer.score(study, "qsi", "bcsa"), "mean_control")},
    )


def fill_index_protocols(measurer: Measurer, study: str) -> Rows:
    for label, cases in QSI_PROTOCOLS.items():
        pairs = zip(("MAE", "Accuracy"), cases, strict=True)
        yield (
            label,
            {h: write_mean(measurer.score(study, *case), h.lower()) for h, case in pairs if case},
        )


def fill_index_features(measurer: Measurer, study: str) -> Rows:
    models = {
        "`ridge`": ("qsi-ablation", "default", "hr"),
        "`qsi-cnn`": ("qsi-selection-bvp", "selected", "selected-without-hr"),
    }
    for heading, (file, whole, without_rate) in models.items():
        found = {
            name: measurer.score(study, file, name) for name in list_cases(file) if name != "all"
        }
        yield "All features", {heading: write_mean(found.pop(whole), "mae")}
        yield "Without hr", {heading: write_mean(found.pop(without_rate), "mae")}
        yield "Without any other", {heading: _write_range([*found.values()], "mae")}


def analyse_index(study: Path) -> dict[str, Any]:
    return jaxstress.qsi(study).analysis


def fill_index_statistics(measurer: Measurer, study: str) -> Rows:
    found = measurer.measure(analyse_index, measurer.find(study))
    cells = {
        "Cronbach's alpha": f"{found['alpha']:.3f}",
        "Sampling adequacy (KMO)": f"{found['kmo']:.3f}",
        "Bartlett's χ²": f"{found['bartlett_chi2']:.1f}",
        "Misfit of the factors (RMSEA)": f"{found['rmsea']:.3f}",
        "Weights of the factors": ", ".join(f"{each:.2f}" for each in found["weights"]),
        "Mean index under stress": f"{found['conditions']['stress']['mean']:.1f}",
        "Mean index at baseline": f"{found['conditions']['baseline']['mean']:.1f}",
        "F over all conditions": f"{found['anova'][0]['f']:.1f}",
    }
    return ((label, {"jaxstress": cell}) for label, cell in cells.items())


def _write_range(found: list[Scores], metric: str) -> str:
    ordered = sorted(found, key=lambda each: each.row[metric])
    return f"{write_mean(ordered[0], metric)}–{write_mean(ordered[-1], metric)}"


def _list_ladder(file: str, study: str, heading: str = "Accuracy") -> Part:
    return Part(file, partial(fill_ladder, file, heading, heading.lower()), (study,))


PARTS = [
    *for_each("rivals", fill_rivals, WESAD, UBFC),
    _list_ladder("ladder-late-fusion", UBFC),
    *for_each("tavella", fill_tavella, UBFC),
    *for_each("dann", fill_dann, WESAD, UBFC),
    *for_each("ninh-60", partial(fill_ninh, 2, "accuracy"), WESAD),
    *for_each("ninh-120", partial(fill_ninh, 3, BALANCED), WESAD),
    *for_each("index-statistics", fill_index_statistics, WESAD),
    *for_each("index-models", fill_index_models, WESAD),
    _list_ladder("ladder-qsi", WESAD, "MAE"),
    *for_each("index-protocols", fill_index_protocols, WESAD),
    *for_each("index-features", fill_index_features, WESAD),
    _list_ladder("ladder-fusion-net", WESAD),
    *for_each("ladder-attx", fill_attx_ladder, WESAD),
    *(Part("attx", partial(fill_attx, each), (WESAD,)) for each in ("vgg", "resnet")),
    *for_each("attx", fill_connections, WESAD),
]
