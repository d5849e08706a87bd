"""A sweep's table, with a row for each case."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import astuple, replace
from typing import Any

import numpy as np
import pandas as pd

from jaxstress.evaluation.alarms import FALSE_ALARMS_PER_HOUR
from jaxstress.evaluation.metrics import lower_tail, summarise
from jaxstress.experiment.run import Run
from jaxstress.settings.sweep_file import Case

Row = dict[str, Any]


def sweep_table(finished: Iterable[tuple[Case, Sequence[Run]]]) -> pd.DataFrame:
    """A row for each case, from its runs, one per seed. Only one case's are held at a time."""
    rows, keys, first = [], [], {"case": None}
    modular: dict[Any, Row] = {}
    for case, runs in finished:
        rows.append(_summarise_case(case, runs))
        apart_from_sensors = replace(case.settings, sensors=(), explain=False)
        for sensors, subset in _score_subsets(runs):
            modular.setdefault((apart_from_sensors, sensors), subset)
        keys.append((apart_from_sensors, runs[0].data.sensors))
        first |= case.varied
    table = pd.DataFrame([row | modular.get(key, {}) for row, key in zip(rows, keys, strict=True)])
    return table[[*first, *table.columns.drop([*first])]]


def _score_subsets(runs: Sequence[Run]) -> Iterator[tuple[tuple[str, ...], Row]]:
    """A modular model's scores on each subset, to set beside a case trained on that subset."""
    for same in zip(*(run.explanation.subsets for run in runs if run.explanation), strict=True):
        accuracy, macro_f1 = np.mean([(each.accuracy, each.macro_f1) for each in same], axis=0)
        yield same[0].sensors, {"modular_accuracy": accuracy, "modular_macro_f1": macro_f1}


def _summarise_case(case: Case, runs: Sequence[Run]) -> Row:
    """A case's row. Each subject's score is first averaged over seeds."""
    varied = {k: ",".join(v) if isinstance(v, list) else v for k, v in case.varied.items()}
    row = {"case": case.name, **varied, "data": runs[0].data.name, "seeds": len(runs)}
    by_subject = {
        name: pd.concat([run.subjects[name] for run in runs], axis=1).mean(axis=1).to_numpy()
        for name in runs[0].metrics
    }
    for name, scores in by_subject.items():
        if summary := summarise(scores):
            low, high = summary.ci95
            row |= {name: summary.mean, f"{name}_low": low, f"{name}_high": high}
    for name in (each for each in runs[0].main_metrics if each in by_subject):
        row[f"worst_{name}"] = lower_tail(by_subject[name], name)["worst"]
    found = [astuple(run.identification) for run in runs if run.identification]
    if len(found) == len(runs):
        row["identification"], row["identification_chance"] = np.mean(found, axis=0)
    row |= {"parameters": runs[0].parameters, "folds_s": runs[0].seconds["folds"]}
    row |= {"protocol": runs[0].protocol, "auxiliary": case.settings.auxiliary}
    controls, headline = runs[0].controls, runs[0].main_metrics[0]
    row |= {f"{name}_control": controls[name][headline].mean for name in controls}
    if (balanced := "balanced_accuracy") in by_subject:
        row |= {f"{name}_control_{balanced}": controls[name][balanced].mean for name in controls}
    if runs[0].withheld:
        row["withheld"] = runs[0].withheld.share
    return row | _average_onsets(runs)


def _average_onsets(runs: Sequence[Run]) -> Row:
    """The alarms' means over seeds, each at its own threshold for one rate of false alarms."""
    onsets = [run.onset for run in runs]
    points = [each and each.episodes and each.at(FALSE_ALARMS_PER_HOUR) for each in onsets]
    if not all(points):
        return {}
    names = ("threshold", "false_alarms_per_hour", "fresh", "fresh_caught", "fresh_delay_s")
    means = np.array([[getattr(each, name) for name in names] for each in points], float).mean(0)
    return {f"onset_{name}": mean for name, mean in zip(names, means, strict=True)}
