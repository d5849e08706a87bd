"""The default model: the README's table, eight studies, the reference, onset and pretraining."""

import numpy as np

from experiments import pretraining, reference
from experiments.measuring import Measurer, Scores
from experiments.tables.parts import (
    BALANCED,
    UBFC,
    WESAD,
    Part,
    Rows,
    for_each,
    list_cases,
    write_interval,
    write_mean,
    write_p,
    write_star,
)
from jaxstress.evaluation import paired_test
from jaxstress.report.tables import format_value

STUDIES = (WESAD, UBFC, "Stress-Predict", "Campanella", "Hongn", "Non-EEG", "eegmat", "GUDB")
HEADLINES = {
    "WESAD, stress or not": (WESAD, "table-5.1-5.2-wesad-wrist", "acc+bvp+eda+temp"),
    "WESAD, three classes": (WESAD, "table-5.1-wesad-wrist-three-class", "all"),
    "UBFC-Phys, stress or not": (UBFC, "table-5.3-ubfc-phys", "all-binary"),
}
CONTROLS = {"Logistic": "logistic", "Clock": "clock", "Movement": "movement"}
INPUTS = {
    "Everything at the wrist": ("physiology", "all"),
    "No acceleration, and no measure of the pulse's quality": (
        "physiology",
        "no-movement-or-quality",
    ),
    "Only the tracked heart rate, EDA and temperature": ("physiology", "tracked-rate-eda-temp"),
    "Only EDA and temperature": ("physiology", "eda-temp"),
    "Features of the last 30 s": ("look-back", "30"),
    "Features of the last 6 s": ("look-back", "6"),
}
BESIDE_THESES = {
    "UBFC-Phys, accuracy": (UBFC, None, "accuracy", ".3f"),
    "WESAD, three classes, accuracy": (WESAD, "three-class", "accuracy", ".3f"),
    "WESAD, the stress index, MAE": (WESAD, "qsi", "mae", ".1f"),
}


def fill_headline(measurer: Measurer, study: str) -> Rows:
    for label, case in HEADLINES.items():
        if case[0] == study:
            scores = measurer.score(*case)
            cells = {"Logistic regression": "logistic_control", "Clock only": "clock_control"}
            cells = {heading: write_mean(scores, name) for heading, name in cells.items()}
            yield label, cells | {"BCSA (95% interval)": write_interval(scores)}


def fill_study(measurer: Measurer, study: str) -> Rows:
    scores = measurer.score(study, "studies", "defaults")
    both = scores.subjects[[BALANCED, f"control_{BALANCED}"]].dropna().to_numpy().T
    cells = {
        "People": str(len(scores.subjects)),
        "BCSA": write_interval(scores, BALANCED),
        "p": write_p(paired_test(*both).p),
        "Withheld": f"{scores.row['withheld']:.1%}",
    }
    yield (
        study,
        cells | {h: write_mean(scores, f"{n}_control_{BALANCED}") for h, n in CONTROLS.items()},
    )


def fill_mean_of_studies(measurer: Measurer, *studies: str) -> Rows:
    rows = [measurer.score(study, "studies", "defaults").row for study in studies]
    columns = {"BCSA": BALANCED, "Logistic": f"logistic_control_{BALANCED}"}
    yield "Mean", {h: f"{np.mean([row[n] for row in rows]):.3f}" for h, n in columns.items()}


def fill_inputs(measurer: Measurer, study: str) -> Rows:
    for label, case in INPUTS.items():
        yield label, {"Accuracy": write_interval(measurer.score(study, *case))}
    control = write_mean(measurer.score(study, "physiology", "all"), "movement_control")
    yield "Only movement and quality (the control)", {"Accuracy": control}


def fill_reference(measurer: Measurer, *studies: str) -> Rows:
    """The row of one study, or the mean of several."""
    found = [measurer.measure(reference.score, measurer.find(each), None) for each in studies]
    means = sum(each.loc[BALANCED] for each in found) / len(found)
    yield "Mean" if studies[1:] else studies[0], dict(means.map("{:.3f}".format))


def fill_beside_theses(measurer: Measurer, study: str) -> Rows:
    for label, (own, task, metric, form) in BESIDE_THESES.items():
        if own == study:
            found = measurer.measure(reference.score, measurer.find(study), task).loc[metric]
            yield label, {heading: format(each, form) for heading, each in found.items()}


def fill_calibration(measurer: Measurer, study: str) -> Rows:
    cases = {"Without": "0", "With a minute of rest": "60"}
    yield (
        study,
        {
            h: write_mean(measurer.score(study, "calibration", n), BALANCED)
            for h, n in cases.items()
        },
    )


def fill_onset(measurer: Measurer, study: str) -> Rows:
    def write(scores: Scores) -> str:
        forms = {"fresh_caught": ".0%", "fresh_delay_s": ".0f", "false_alarms_per_hour": ".1f"}
        return ", ".join(format_value(scores.row.get(f"onset_{n}"), f) for n, f in forms.items())

    models = {"BCSA": "bcsa", "Logistic regression": "logistic"}
    for seconds in (6, 30, 60):
        found = {h: measurer.score(study, "onset", f"{n}-{seconds}") for h, n in models.items()}
        yield f"{study}, {seconds} s", {heading: write(each) for heading, each in found.items()}


def fill_recipe(measurer: Measurer, *studies: str) -> Rows:
    for name in list_cases("recipe"):
        found = [measurer.score(study, "recipe", name).subjects for study in studies]
        three = measurer.score(WESAD, "recipe", name, task="three-class").subjects
        means = {
            "Eight studies": np.mean([each[f"validation_{BALANCED}"].mean() for each in found]),
            "WESAD's accuracy": found[0]["validation_accuracy"].mean(),
            "With three classes": three["validation_accuracy"].mean(),
        }
        yield name, {heading: f"{each:.3f}" for heading, each in means.items()}


def fill_pretraining(measurer: Measurer, unlabelled: str, study: str) -> Rows:
    for people in pretraining.PEOPLE:
        found = measurer.measure(
            pretraining.score, *map(measurer.find, (unlabelled, study)), people
        )
        cells = {name: f"{mean:.3f}{write_star(p)}" for name, (mean, p) in found.items()}
        yield f"{study}, {people}", cells


PARTS = [
    *for_each("headline", fill_headline, WESAD, UBFC),
    *for_each("studies", fill_study, *STUDIES),
    Part("studies", fill_mean_of_studies, STUDIES),
    *for_each("inputs", fill_inputs, WESAD),
    Part("recipe", fill_recipe, STUDIES),
    *for_each("reference", fill_reference, *STUDIES),
    Part("reference", fill_reference, STUDIES),
    *for_each("reference-theses", fill_beside_theses, WESAD, UBFC),
    *for_each("calibration", fill_calibration, UBFC, "Stress-Predict"),
    *for_each("onset", fill_onset, "Hongn", "Stress-Predict"),
    *(Part("pretraining", fill_pretraining, ("Nurses", each)) for each in (WESAD, UBFC)),
]
