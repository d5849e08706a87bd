"""Slices that only ever train: those of a second study, and of copies that start later."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial

import jax
import numpy as np

from jaxstress.data.recording import Recording, Study
from jaxstress.data.sensors import match_sensors
from jaxstress.errors import InputError
from jaxstress.evaluation.objectives import UNSCORED
from jaxstress.experiment.targets import Targets, in_order_of, targets_of
from jaxstress.features.calibration import calibrated
from jaxstress.features.schema import SLICE_S
from jaxstress.features.table import FeatureTable, RecordingFeatures
from jaxstress.pipeline.featurise import feature_table
from jaxstress.settings.resolve import Preparation


def add_auxiliary(
    study: Study, table: FeatureTable, targets: Targets, how: Preparation
) -> tuple[FeatureTable, Targets]:
    """The table and targets with the auxiliary `study`'s slices last. It has its own index."""
    added = _auxiliary_table(study, table, how)
    own = how.for_study(study)
    values = in_order_of(targets.objective.names, targets_of(study, added, own), study).values
    recordings = (
        replace(each, study=f"auxiliary {study.name}", extra=True) for each in added.recordings
    )
    joined = FeatureTable(
        (*table.recordings, *recordings),
        table.sensors,
        np.concatenate([table.values, added.values]),
        np.concatenate([table.present, added.present]),
        np.concatenate([table.reasons, added.reasons]),
        jax.tree.map(lambda *both: np.concatenate(both), table.baselines, added.baselines),
    )
    rows = None if targets.rows is None else np.append(targets.rows, np.full(len(added), UNSCORED))
    return joined, replace(targets, values=np.concatenate([targets.values, values]), rows=rows)


def _auxiliary_table(study: Study, main: FeatureTable, how: Preparation) -> FeatureTable:
    known = {sensor.name: sensor.kind for sensor in main.sensors}
    found = feature_table(study, how.features, (), how.thresholds)
    names = match_sensors(known, {sensor.name: sensor.kind for sensor in found.sensors})
    if not names:
        raise InputError(
            f"{how.auxiliary} has none of the sensors {', '.join(known)}. Choose another "
            "auxiliary study, or other sensors."
        )
    recordings = [
        replace(each, sensors={names[n]: s for n, s in each.sensors.items() if n in names})
        for each in found.recordings
    ]
    seen = {mark for each in main.recordings for mark in _fingerprints(each)}
    for each in recordings:
        if not seen.isdisjoint(_fingerprints(each)):
            raise InputError(
                f"{how.auxiliary}: recording {each.name} of {each.subject} is also in the "
                "study itself, so a test subject would be trained on. Give a study of other people."
            )
    table = FeatureTable.join([each for each in recordings if each.sensors], main.sensors)
    return calibrated(table, how.calibration)


def _fingerprints(recording: RecordingFeatures) -> list[bytes]:
    """Each varying sensor's first usable rows, which tell one recording from all others."""
    firsts = (each.values[each.present][:10] for each in recording.sensors.values())
    return [rows.tobytes() for rows in firsts if len(np.unique(np.nan_to_num(rows), axis=0)) > 5]


def make_shifted_copies(study: Study, how: Preparation) -> Iterator[RecordingFeatures]:
    """Copies that start later, so that with the study a slice ends every `how.shift` seconds."""
    for number in range(1, round(SLICE_S / how.shift)):
        offset_s = number * how.shift
        copy = replace(
            study, loaders=[partial(_load_shifted, load, offset_s) for load in study.loaders]
        )
        for each in feature_table(
            copy, how.features, how.reading.sensors, how.thresholds
        ).recordings:
            yield replace(each, extra=True, offset_s=offset_s)


def _load_shifted(load: Callable[[], Recording], offset_s: float) -> Recording:
    whole = load()
    return replace(
        whole,
        name=f"{whole.name}+{offset_s:g}s",
        signals={k: replace(s, start_s=s.start_s - offset_s) for k, s in whole.signals.items()},
        stretches=[
            replace(each, start_s=each.start_s - offset_s, end_s=each.end_s - offset_s)
            for each in whole.stretches
        ],
    )
