"""What the benchmarks share: their options, their rows, and a study and a model to time."""

import argparse
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from jaxstress import Settings, Stretch, Study
from jaxstress.experiment.folds import trials_of
from jaxstress.experiment.problem import Problem
from jaxstress.experiment.targets import targets_of
from jaxstress.features.schema import SLICE_S, Feature, SensorFeatures
from jaxstress.features.table import FeatureTable, RecordingFeatures
from jaxstress.lab.latency import FEATURES_PER_SENSOR
from jaxstress.lab.measurements import random_variables
from jaxstress.lab.timing import Contender
from jaxstress.nn.network import Network, Variables
from jaxstress.settings.resolve import model_of, resolve
from jaxstress.storage.text_files import write_json
from jaxstress.training.learner import Trial

Row = dict[str, Any]


def options(description: str | None) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--json", type=Path, help="write the rows to this file")
    parser.add_argument("--quick", action="store_true", help="fewer cases and repeats")
    return parser


def report(rows: Iterable[Row], path: Path | None) -> list[Row]:
    """Print each row as it is measured; rows hold `case`, `peer`, `ours_s`, `peer_s` and more."""
    kept = []
    for row in rows:
        extra = {name: value for name, value in row.items() if name not in ("case", "peer")}
        details = "  ".join(
            f"{name}={value:{'' if isinstance(value, str) else '.4g'}}"
            for name, value in extra.items()
        )
        ratio = row["peer_s"] / row["ours_s"]
        print(f"{row['case']:<24}{row['peer']:<20}{ratio:8.1f}x  {details}", flush=True)
        kept.append(row)
    if path:
        write_json(kept, path)
    return kept


def compare_times(
    case: str, ours: str, peer: str, contenders: Mapping[str, Contender], times_s: Mapping[str, Any]
) -> Row:
    """The row of two of the contenders, from the times of their calls."""
    sides = {"ours": ours, "peer": peer}
    return (
        {"case": case, "peer": peer}
        | {f"{side}_s": float(np.median(times_s[name])) for side, name in sides.items()}
        | {f"{side}_compile_s": contenders[name].compile_s for side, name in sides.items()}
    )


def random_table(sensors: int, subjects: int = 15, slices: int = 1000) -> FeatureTable:
    """Random features of WESAD's size, shifted under stress. Time does not depend on values."""
    rng = np.random.default_rng(0)
    features = tuple(Feature(f"f{index}", "", SLICE_S) for index in range(FEATURES_PER_SENSOR))
    half_s = slices // 2 * SLICE_S
    stretches = [Stretch(0, half_s, "non-stress"), Stretch(half_s, slices * SLICE_S, "stress")]
    shift = 0.3 * (np.arange(slices) >= slices // 2)[:, None]

    def sensor() -> SensorFeatures:
        values = rng.normal(size=(slices, len(features))) + shift
        return SensorFeatures("eda", features, values, np.ones(slices, bool), {})

    return FeatureTable.join(
        [
            RecordingFeatures(
                name, name, stretches, {f"s{m}": sensor() for m in range(sensors)}, slices
            )
            for name in map(str, range(subjects))
        ]
    )


def pose_problem(table: FeatureTable, settings: Settings) -> Problem:
    """The problem of a table that comes from no study."""
    study, how = Study("random", []), resolve(settings).preparation
    return Problem(study, how, table, targets_of(study, table, how))


def loso_trials(table: FeatureTable, settings: Settings) -> Iterator[Trial]:
    job = resolve(settings)
    return trials_of(pose_problem(table, settings), job.scheme, job.model)


def random_model(sensors: int, settings: Settings) -> tuple[Network, Variables]:
    network = model_of(settings).network(random_table(sensors, 1, 2).sensors, 2)
    return network, random_variables(network)
