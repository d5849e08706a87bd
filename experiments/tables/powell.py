"""BCSA beside Powell's thesis: his ladder, his sensors, and his ablations."""

from functools import partial

from experiments.measuring import Measurer
from experiments.tables.parts import (
    UBFC,
    WESAD,
    Part,
    Rows,
    climb,
    for_each,
    list_cases,
    write_interval,
    write_mean,
)

_SINGLE = {name.upper(): name for name in ("acc", "bvp", "eda", "temp")}
# By table: the study, the file, and each row's case. The last is the modular model.
SENSORS = {
    "sensors": (
        WESAD,
        "table-5.1-5.2-wesad-wrist",
        _SINGLE
        | {"BVP, EDA": "bvp+eda", "All but ACC": "bvp+eda+temp", "All four": "acc+bvp+eda+temp"},
    ),
    "sensors-three": (
        WESAD,
        "table-5.1-wesad-wrist-three-class",
        _SINGLE | {"All but ACC": "physiological", "All four": "all"},
    ),
}
ABLATIONS = {
    "Self-attention only": "self-only",
    "Cross-attention only": "cross-only",
    "Encoder self-attention (encoder)": "encoder",
    "Encoder-decoder (kv)": "encoder-decoder",
    "Bidirectional (score)": "bidirectional",
    "Bidirectional, tuned through the cache": "fine-tuned",
}
STARTS = {"Ours": "", "His model": "-powell"}


def fill_ladder(measurer: Measurer, study: str) -> Rows:
    return ((name, {study: cell}) for name, _, cell in climb(measurer, study, "ladder-bcsa"))


def fill_sensors(file: str, cases: dict[str, str], measurer: Measurer, study: str) -> Rows:
    modular = measurer.score(study, file, [*cases.values()][-1]).modular
    for label, name in cases.items():
        scores = measurer.score(study, file, name)
        cells = {
            "Accuracy": write_interval(scores),
            "Macro F1": write_mean(scores, "macro_f1"),
            "Modular": f"{modular[scores.sensors]:.3f}",
            "Logistic": write_mean(scores, "logistic_control"),
        }
        yield label, cells


def fill_ubfc_sensors(measurer: Measurer, study: str) -> Rows:
    for classes, task in ((2, "binary"), (3, "three-class")):
        names = {"BVP": "bvp", "EDA": "eda", "Both": "all"}
        cases = {f"{label}, {classes}": f"{name}-{task}" for label, name in names.items()}
        yield from fill_sensors("table-5.3-ubfc-phys", cases, measurer, study)


def fill_ablations(heading: str, measurer: Measurer, study: str) -> Rows:
    file = f"table-5.7-ablations{STARTS[heading]}"
    for label, name in ABLATIONS.items():
        both = (measurer.score(study, file, f"{name}-{task}") for task in ("binary", "three-class"))
        yield label, {heading: ", ".join(map(write_mean, both))}


def fill_predictors(heading: str, measurer: Measurer, study: str) -> Rows:
    for name in list_cases(file := f"table-5.8-predictors{STARTS[heading]}"):
        yield name, {heading: write_mean(measurer.score(study, file, name), "accuracy", "macro_f1")}


def fill_personal(measurer: Measurer, study: str) -> Rows:
    scratch, general = (
        measurer.score(study, "table-5.9-personal", n) for n in ("scratch", "from-general")
    )
    cells = {
        "From scratch": write_mean(scratch),
        "From the general model": write_mean(general),
        "Logistic": write_mean(scratch, "logistic_control"),
        "Clock": write_mean(scratch, "clock_control"),
    }
    yield "Accuracy", cells


PARTS = [
    *(
        Part(table, partial(fill_sensors, *cases), (study,))
        for table, (study, *cases) in SENSORS.items()
    ),
    *for_each("sensors-ubfc", fill_ubfc_sensors, UBFC),
    *for_each("ladder-bcsa", fill_ladder, WESAD, UBFC),
    *(Part("ablations", partial(fill_ablations, each), (WESAD,)) for each in STARTS),
    *(Part("predictors", partial(fill_predictors, each), (WESAD,)) for each in STARTS),
    *for_each("personal", fill_personal, WESAD),
]
