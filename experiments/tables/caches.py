"""The cache variants: in forecasts, in the lab, and on stress labels."""

from pathlib import Path

import pandas as pd

import jaxstress
from experiments import evict
from experiments.measuring import Measurer, read_plan
from experiments.tables.parts import (
    UBFC,
    WESAD,
    Part,
    Rows,
    find_p,
    for_each,
    list_cases,
    write_mean,
    write_star,
)
from jaxstress.evaluation.paired import holm
from jaxstress.report.tables import format_value

FORECASTERS = ("score", "kv", "delta", "evict", "scales")
IN_LAB = ("score", "kv", "int8", "anchor", "evict", "linear", "delta", "scales")
HORIZONS = {6: "6 s", 60: "1 min", 300: "5 min"}
SWAPS = {"int8": "From kv to int8", "context 2": "To a context of 2"}


def run_lab() -> pd.DataFrame:
    return jaxstress.cache_lab(*IN_LAB, contexts=())["caches"]


def run_forecasts(study: Path) -> pd.DataFrame:
    return jaxstress.cache_lab(*FORECASTERS, forecast=study, tasks=["recall"], contexts=())[
        "forecast"
    ]


def run_swaps(study: Path) -> pd.DataFrame:
    given = {"data": study, "settings": read_plan("caches").cases[0].settings, "tasks": ["recall"]}
    return jaxstress.cache_lab("kv", "int8", contexts=(), **given)["swaps"]


def fill_lab(measurer: Measurer) -> Rows:
    for name, own in measurer.measure(run_lab).groupby("variant"):
        cells = {f"`{row.task}`": format_value(row.score, ".2f") for row in own.itertuples()}
        first = own.iloc[0]
        sizes = {
            "State (kB)": f"{first.state_bytes / 1e3:.1f}",
            "At 5.5 kB": f"{own.equal_score.mean():.2f}",
            "Context, heads": f"{first.equal_context}, {first.equal_heads}",
        }
        yield name, cells | sizes


def fill_forecasts(measurer: Measurer, study: str) -> Rows:
    found = measurer.measure(run_forecasts, measurer.find(study))
    for row in found[found.variant != "none"].itertuples():
        skill = format_value(row.skill, ".2f") + write_star(row.p_holm)
        yield row.variant, {f"{study}: {HORIZONS[row.horizon_s]}": skill}
        if (study, row.horizon_s) == ("MMASH", 60):
            skill = format_value(row.equal_skill, ".2f") + write_star(row.equal_p_holm)
            yield row.variant, {"1 min, at 5.5 kB": skill}


def fill_labels(measurer: Measurer, study: str) -> Rows:
    found = {name: measurer.score(study, "caches", name) for name in list_cases("caches")}
    ps = {name: find_p(each, found["mean"]) for name, each in found.items() if name != "mean"}
    ps = dict(zip(ps, holm([*ps.values()]), strict=True))
    yield (
        study,
        {f"`{n}`": write_mean(each) + write_star(ps.get(n, 1)) for n, each in found.items()},
    )


def fill_evict(measurer: Measurer, study: str) -> Rows:
    for label in evict.CASES:
        yield (
            label,
            {"Accuracy": f"{measurer.measure(evict.score, measurer.find(study), label):.3f}"},
        )


def fill_swaps(measurer: Measurer, study: str) -> Rows:
    found = measurer.measure(run_swaps, measurer.find(study))
    for row in found[found.variant == "kv"].itertuples():
        if row.swapped_to in SWAPS:
            cells = {
                "Mean change of a probability": f"{row.mean_drift:.4f}",
                "Decisions changed": f"{row.decisions_changed:.2%}",
                "Accuracy": format_value(row.accuracy_change, "+.3f"),
            }
            yield SWAPS[row.swapped_to], cells


PARTS = [
    *for_each("caches", fill_labels, WESAD, UBFC, "Hongn"),
    *for_each("evict", fill_evict, UBFC),
    *for_each("swaps", fill_swaps, WESAD),
    Part("lab", fill_lab, ()),
    *for_each("forecasts", fill_forecasts, "MMASH", "Nurses"),
]
