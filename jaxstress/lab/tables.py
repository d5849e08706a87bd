"""A lab's measurements as tables. Each has a column `variant`, and is a mean over seeds.

Files:
    caches.csv: A row for each task, with `accuracy`, `chance`, `state_bytes`, `flops` and
        `step_us`. Then come the `score`, which is 0 at chance and 1 without error, the SD over
        seeds, and the accuracy and score at an equal size of state.
    lags.csv: A row for each task and lag, up to 128 slices.
    forecast.csv: With `--forecast`, a row for each `horizon_s`. `skill` is the mean over people,
        `low` to `high` its 95% interval, and `p` that of Wilcoxon's test against `mean`, with
        `p_holm` corrected over the variants. The columns `equal_` are at an equal size of state.
    costs.csv: A row for each context that `--contexts` lists.
    studies.csv: With `--data`, the scores on that study, and paired tests against each control.
    swaps.csv: With `--data`, a row for each other cache that fits the trained weights, with the
        drift of the outputs.
    report.html: All of it, with scores against state size, latency and lag.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxstress.evaluation.metrics import bootstrap_interval
from jaxstress.evaluation.paired import holm, paired_test
from jaxstress.lab.entrants import CONTROLS
from jaxstress.lab.forecasts import HALF_LIVES
from jaxstress.lab.tasks import BEST, CHANCE

NUMBERS = dict.fromkeys(("balanced_accuracy", "restarted_accuracy"), float)

Rows = Mapping[str, Sequence[dict[str, Any]]]


def build_tables(rows: Rows) -> dict[str, pd.DataFrame]:
    """The lab's tables, by the names of their files."""
    names = ("scores", "equal", "lags", "costs", "subjects", "swaps")
    scores, equal, lags, costs, subjects, swaps = (pd.DataFrame(rows.get(n, ())) for n in names)
    places = pd.factorize(costs["variant"])[0]
    tables = {
        "caches": _join_caches(scores, equal, costs),
        "lags": _add_score(_average(lags, "task", "lag")),
        "costs": costs.iloc[np.lexsort([costs["context"], places])],
    }
    if "forecasts" in rows:
        own, equal = (_compare_forecasts(rows[n]) for n in ("forecasts", "equal_forecasts"))
        tables["forecast"] = own.join(equal.add_prefix("equal_")).reset_index()
    if len(subjects):
        tables["studies"] = _compare_subjects(_average(subjects.astype(NUMBERS), "subject"))
    if len(swaps):
        largest = swaps.groupby(["variant", "swapped_to"], sort=False)["largest_drift"].max()
        tables["swaps"] = _average(swaps, "swapped_to").assign(largest_drift=largest.to_numpy())
    return tables


def _average(rows: pd.DataFrame, *keys: str) -> pd.DataFrame:
    rows = rows.drop(columns="seed", errors="ignore")
    return rows.groupby(["variant", *keys], sort=False, as_index=False).mean()


def _add_score(rows: pd.DataFrame) -> pd.DataFrame:
    return rows.assign(score=(rows["accuracy"] - CHANCE) / (BEST - CHANCE))


def _compare_forecasts(rows: Sequence[dict[str, Any]]) -> pd.DataFrame:
    """The skill of each variant at each horizon, and its paired test against `mean`."""
    errors = pd.DataFrame(rows).pivot_table(
        "error", ["horizon_s", "subject"], "variant", sort=False
    )
    skills, found = 1 - errors.div(errors["none"], axis=0), []
    for horizon_s, people in skills.groupby("horizon_s"):
        for name, own in people.items():
            low, high = bootstrap_interval(own.to_numpy())
            p = (
                np.nan
                if name == "mean"
                else paired_test(own.to_numpy(), people["mean"].to_numpy()).p
            )
            found.append((name, horizon_s, own.mean(), low, high, p))
    table = pd.DataFrame(found, columns=["variant", "horizon_s", "skill", "low", "high", "p"])
    tested = table[~table["variant"].isin([*CONTROLS, *HALF_LIVES])]
    table["p_holm"] = tested.groupby("horizon_s")["p"].transform(lambda ps: holm([*ps]))
    return table.set_index(["variant", "horizon_s"]).loc[[*errors]]


def _join_caches(scores: pd.DataFrame, equal: pd.DataFrame, costs: pd.DataFrame) -> pd.DataFrame:
    own = costs.drop_duplicates("variant")[["variant", "state_bytes", "flops", "step_us"]]
    table = _add_score(_average(scores, "task").assign(chance=CHANCE).merge(own))
    keys = ["variant", "task"]
    table["accuracy_sd"] = scores.groupby(keys, sort=False)["accuracy"].std().to_numpy()
    equal = _add_score(_average(equal, "task")).set_index(keys).add_prefix("equal_").reset_index()
    sizes = dict.fromkeys(("equal_context", "equal_heads", "equal_state_bytes"), int)
    return table.merge(equal.astype(sizes))


def _compare_subjects(subjects: pd.DataFrame) -> pd.DataFrame:
    """Each variant's means over subjects, and its paired tests against each control."""
    table = subjects.drop(columns="subject").groupby("variant", sort=False).mean()
    accuracy = subjects.pivot(index="subject", columns="variant", values="accuracy")
    for control in CONTROLS:
        others = table.index.drop(control)
        theirs = accuracy[control].to_numpy()
        tests = [paired_test(accuracy[name].to_numpy(), theirs) for name in others]
        table.loc[others, f"gain_over_{control}"] = [each.difference for each in tests]
        table.loc[others, f"p_{control}"] = holm([each.p for each in tests])
    return table.reset_index()
