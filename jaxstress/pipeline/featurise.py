"""From a study to its table of features: the one feature path."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import Any

import pandas as pd

from jaxstress.backend.process import cores
from jaxstress.background import map_threads
from jaxstress.data.columns.zones import in_zone
from jaxstress.data.read import in_timezone, pool, read_study
from jaxstress.data.recording import Recording, Signal, Study
from jaxstress.data.sensors import select_sensors, sensors_among
from jaxstress.errors import InputError, warn
from jaxstress.features.extract import count_slices, extract, find_fault
from jaxstress.features.kinds import KINDS
from jaxstress.features.schema import SensorFeatures
from jaxstress.features.sets import FeatureSet, title_of
from jaxstress.features.states import Thresholds
from jaxstress.features.table import FeatureTable, RecordingFeatures
from jaxstress.progress import track
from jaxstress.settings.flat import InputSettings, Reading, feature_set
from jaxstress.storage import features as store

Data = Study | Recording | str | Path | Sequence[Study | Recording | str | Path]
Keep = Callable[[Recording, RecordingFeatures], Any]
Naming = Callable[[Recording], dict[str, str] | None]

# Each thread holds one whole recording.
_THREADS = 2
# Training holds several copies of the table.
MAX_TABLE_GB = 2


def extract_features(data: Data, settings: InputSettings | None = None) -> pd.DataFrame:
    """A row per 6 s slice: `subject, recording, start_s, label`, then `<sensor>.<feature>`.

    `time`, `condition` and the user's own columns follow, where the study has them.
    """
    settings = settings or InputSettings()
    table = build_table(as_study(data, settings), feature_set(settings), settings.sensors)
    return table.to_frame()


def as_study(data: Data, reading: Reading) -> Study:
    """Read or wrap the data as a study. A list of studies or of paths is pooled."""
    if isinstance(data, list | tuple) and not any(isinstance(each, Recording) for each in data):
        return pool([as_study(each, reading) for each in data], namesakes=reading.namesakes)
    if isinstance(data, Recording):
        data = Study.of([data], data.name)
    if isinstance(data, Study):
        return in_timezone(data, reading.timezone)
    if not isinstance(data, str | PathLike):
        raise InputError(
            f"The data must be a path, a Study or a Recording, not {type(data).__name__}. Make "
            "one with Recording.from_frame, Recording.from_arrays or Study.of."
        )
    columns = reading.column_kinds
    return read_study(data, rate_hz=reading.rate, columns=columns, timezone=reading.timezone)


def build_table(
    study: Study,
    features: FeatureSet,
    sensors: Sequence[str] = (),
    thresholds: Thresholds | None = None,
) -> FeatureTable:
    """Build a study's table of features. With `thresholds`, unusable sensors are masked."""
    recordings = map_chosen(
        study, features, sensors, lambda _, found: found.judge(thresholds) if thresholds else found
    )
    for recording in recordings:
        if not recording.sensors:
            warn(f"{recording.name} of {recording.subject} lacks the sensors, and is left out.")
    return FeatureTable.join([recording for recording in recordings if recording.sensors])


def map_chosen(
    study: Study, features: FeatureSet, terms: Sequence[str], keep: Keep, skip_unfit: bool = False
) -> list[Any]:
    """`map_recordings` with the sensors that the terms ask for, if the set has their kinds."""
    available: dict[str, str] = {}
    lacked = KINDS.keys() - features.kinds

    def names_in(recording: Recording) -> dict[str, str]:
        kinds = {name: signal.kind for name, signal in recording.signals.items()}
        available.update(kinds)
        names = [name for name in sensors_among(kinds, terms) if kinds[name] not in lacked]
        return {n: n for n in names if not (skip_unfit and find_fault(recording.signals[n]))}

    kept = map_recordings(study, features, names_in, keep)
    chosen = select_sensors(available, terms)
    if others := [name for name in chosen if available[name] in lacked]:
        cause = f"The {title_of(features)} features exist for {', '.join(features.kinds)} only"
        if len(others) == len(chosen):
            raise InputError(f"{cause}, not for {', '.join(others)}. Choose other sensors.")
        if terms:
            warn(f"{cause}, which leaves out {', '.join(others)}.")
    return kept


def map_recordings(study: Study, features: FeatureSet, names_in: Naming, keep: Keep) -> list[Any]:
    """Load and featurise each recording, and drop all but what `keep` returns.

    `names_in` picks a recording's sensors, and gives each its name in the result. If it gives
    None, the recording is left out.
    """
    sizes_gb: list[float] = []

    def within_limit(
        signal: Signal, slices: int, features: FeatureSet, helper: Signal | None
    ) -> SensorFeatures:
        # Only windows and samples count: they can have thousands of numbers a slice.
        floats = 0 if features.is_streamed else len(features.features(signal.kind))
        sizes_gb.append(
            4e-9 * slices * (floats + features.keeps_samples * KINDS[signal.kind].gap.size)
        )
        if sum(sizes_gb) > MAX_TABLE_GB:
            raise InputError(
                f"The {title_of(features)} features of {study.name} exceed the limit of "
                f"{MAX_TABLE_GB} GB. Use fewer sensors, a longer --shift, or a lower --window or "
                "--raw-rate."
            )
        return store.fetch_features(signal, slices, features, helper)

    def featurise(load: Callable[[], Recording]) -> Any:
        if (names := names_in(whole := load())) is None:
            return None
        found = extract(whole, features, names, within_limit)
        slices = count_slices(whole.duration_s, whole.name)
        result = RecordingFeatures(whole.subject, whole.name, whole.stretches, found, slices)
        started = in_zone(whole.started, whole.timezone)
        return keep(
            whole, replace(result, study=whole.study, started=started, details=whole.details)
        )

    done = map_threads(featurise, study.loaders, min(_THREADS, cores()))
    kept = [each for each in track(done, "Features", len(study)) if each is not None]
    if not kept:
        raise InputError(f"{study.name} has no recordings.")
    store.prune()
    return kept
