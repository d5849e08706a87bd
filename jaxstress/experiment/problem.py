"""A study made ready for learning: its features, its targets, and any weights to start from.

Extra slices only ever train: those of a second study, and of copies that start later.
"""

import hashlib
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any, cast

import jax
import numpy as np
import pandas as pd

from jaxstress.data.recording import Recording, Study
from jaxstress.data.sensors import match_sensors
from jaxstress.errors import InputError, warn
from jaxstress.evaluation.objectives import UNSCORED
from jaxstress.experiment.exclusions import apply_rules, exclusions_frame
from jaxstress.experiment.targets import Targets, in_order_of, own_task, targets_of
from jaxstress.features.calibration import calibrate
from jaxstress.features.schema import SLICE_S
from jaxstress.features.table import FeatureTable, RecordingFeatures, add_stand_ins
from jaxstress.models.spec import ModelSpec
from jaxstress.nn.bcsa.module import BCSA
from jaxstress.nn.bcsa.transfer import map_weights
from jaxstress.nn.network import Network
from jaxstress.pipeline.featurise import as_study, feature_table
from jaxstress.pipeline.loading import load_model
from jaxstress.pipeline.model import Model
from jaxstress.settings.flat import BINARY, OWN_LABELS, Reading, Settings, resolve_defaults
from jaxstress.settings.resolve import OF_WEIGHTS, Preparation
from jaxstress.settings.values import REGISTRIES
from jaxstress.training.learner import Outcome

Outcomes = Sequence[Outcome]  # one for each fold


@dataclass(frozen=True, eq=False)
class Problem:
    """A study with its features and targets. `auxiliary` lists the people who only ever train.

    `exclusions` says who was left out and why, by the study's own tables or by a rule.
    """

    study: Study
    preparation: Preparation
    table: FeatureTable
    targets: Targets
    auxiliary: Mapping[str, list[str]] = field(default_factory=dict)
    start: Any = None  # a network's first variables, with NaN where they are to be drawn
    seen: tuple[str, ...] = ()  # the subjects whom those were trained on
    exclusions: pd.DataFrame = field(default_factory=exclusions_frame)

    @cached_property
    def index(self) -> pd.DataFrame:
        """What a `Scheme` may know of each slice."""
        table = self.table
        starts, ends = table.stretch_edges()
        studies = np.array([study or self.study.name for study, _ in table.people], object)
        columns = {
            "study": studies[table.subject],
            **table.index().drop(columns="label"),
            "scored": (self.targets.values != UNSCORED) & ~table.extra,
            "stretch": np.repeat(np.arange(len(starts)), ends - starts),
            "look_back_s": max(f.look_back_s for each in table.sensors for f in each.features),
        }
        details = table.details.drop(columns="study", errors="ignore")
        return pd.concat([pd.DataFrame(columns), details], axis=1)

    def build_network(self, model: ModelSpec) -> Network:
        """The model's network for these sensors and targets."""
        return model.network(self.table.sensors, len(self.targets.objective.names))

    def digest(self) -> str:
        """A hash that differs whenever the slices, their features or their targets do."""
        table, targets = self.table, self.targets
        names = [(each.subject, each.name, len(each)) for each in table.recordings]
        digest = hashlib.sha256(repr([names, table.columns, targets.objective.names]).encode())
        for array in (table.values, table.present, targets.values, *jax.tree.leaves(self.start)):
            digest.update(np.ascontiguousarray(array).data)
        return digest.hexdigest()

    def record_settings(self, settings: Settings) -> Settings:
        """The settings with every default fixed, and the task named for what it was."""
        unasked = settings.task in (None, BINARY) and len(self.targets.objective.names) != 2
        return resolve_defaults(replace(settings, task=OWN_LABELS) if unasked else settings)


def prepare(study: Study, how: Preparation) -> Problem:
    """The study's features and targets, after its exclusions and calibration."""
    own_task(study, how)  # so that a wrong task fails before the features are computed
    study = apply_rules(study, how)
    seen = how.paper_protocol.rewrite(study)
    table = feature_table(seen, how.features, how.reading.sensors, how.thresholds)
    if copies := list(make_shifted_copies(seen, how)):
        table = FeatureTable.join([*table.recordings, *copies])
    table = study.drop_people(table)
    table = add_stand_ins(table, how.stand_ins, how.features) if how.stand_ins else table
    table = calibrate(table, how.calibration)
    if how.paper_protocol.normalises:
        table = how.paper_protocol.normalise(table, how.calibration_method)
    targets, auxiliary = study.unscore(targets_of(study, table, how), table), {}
    if how.auxiliary:
        # The rate and the columns describe the main study's files alone.
        other, own = as_study(how.auxiliary, Reading()), len(table.subjects)
        table, targets = add_auxiliary(other, table, targets, how)
        auxiliary[other.name] = list(table.subjects[own:])
    table = table.without(how.without) if how.without else table
    table = table.only(how.only) if how.only else table
    return Problem(study, how, table, targets, auxiliary, exclusions=study.exclusions)


def add_auxiliary(
    study: Study, table: FeatureTable, targets: Targets, how: Preparation
) -> tuple[FeatureTable, Targets]:
    """The table and targets with the auxiliary `study`'s slices last. It has its own index."""
    added = _read_auxiliary(study, table, how)
    own = how.for_study(study)
    values = in_order_of(targets.objective.names, targets_of(study, added, own), study).values
    name = f"auxiliary {study.name}"
    recordings = (replace(each, study=name, extra=True) for each in added.recordings)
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


def _read_auxiliary(study: Study, main: FeatureTable, how: Preparation) -> FeatureTable:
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
    seen = {mark for each in main.recordings for mark in _take_fingerprints(each)}
    for each in recordings:
        if not seen.isdisjoint(_take_fingerprints(each)):
            raise InputError(
                f"{how.auxiliary}: recording {each.name} of {each.subject} is also in the "
                "study itself, so a test subject would be trained on. Give a study of other people."
            )
    table = FeatureTable.join([each for each in recordings if each.sensors], main.sensors)
    return calibrate(table, how.calibration)


def _take_fingerprints(recording: RecordingFeatures) -> list[bytes]:
    """Each varying sensor's first usable rows, which tell one recording from all others."""
    firsts = (each.values[each.present][:10] for each in recording.sensors.values())
    return [rows.tobytes() for rows in firsts if len(np.unique(np.nan_to_num(rows), axis=0)) > 5]


def make_shifted_copies(study: Study, how: Preparation) -> Iterator[RecordingFeatures]:
    """Copies that start later, so that with the study a slice ends every `how.shift` seconds."""
    for number in range(1, round(SLICE_S / how.shift)):
        offset_s = number * how.shift
        loaders = [partial(_load_shifted, load, offset_s) for load in study.loaders]
        copy = replace(study, loaders=loaders)
        table = feature_table(copy, how.features, how.reading.sensors, how.thresholds)
        for each in table.recordings:
            yield replace(each, extra=True, offset_s=offset_s)


def _load_shifted(load: Callable[[], Recording], offset_s: float) -> Recording:
    whole = load()
    signals = {n: replace(s, start_s=s.start_s - offset_s) for n, s in whole.signals.items()}
    stretches = [
        replace(s, start_s=s.start_s - offset_s, end_s=s.end_s - offset_s) for s in whole.stretches
    ]
    return replace(whole, name=f"{whole.name}+{offset_s:g}s", signals=signals, stretches=stretches)


def load_start(settings: Settings) -> tuple[Settings, Model | None]:
    """The settings with the network and the features of the model to start from, and that model.

    Code of the user's own that the settings name is trusted, and no other.
    """
    if not settings.start_from:
        return settings, None
    names = [getattr(settings, each) for each in REGISTRIES]
    model = load_model(settings.start_from, trust=[name for name in names if name])
    if not isinstance(model.network, BCSA):
        raise InputError(f"{settings.start_from} is no BCSA, and only that can be fine-tuned.")
    inherited = {name: getattr(model.settings, name) for name in OF_WEIGHTS}
    for name, value in inherited.items():
        given = getattr(settings, name)
        if given not in (value, None, (), Settings.model):
            raise InputError(
                f"{settings.start_from} has the {name} {value!r}, which fine-tuning keeps. Leave "
                f"out --{name.replace('_', '-')}."
            )
    thresholds = (*model.settings.thresholds, *settings.thresholds)
    return replace(settings, **inherited, thresholds=thresholds), model


def transfer_weights(problem: Problem, model: Model | None) -> Problem:
    """The problem with the model's weights, matched by sensors', features' and classes' names.

    A sensor that the model knows keeps to the model's features, unless the user chose others.
    """
    if model is None:
        return problem
    table, objective = problem.table, problem.targets.objective
    names = model.match({each.name: each.kind for each in table.sensors}, partly=True)
    if not names or objective.kind != model.objective.kind:
        raise InputError(
            f"The model to start from predicts {model.objective.title} from "
            f"{', '.join(model.kinds)}, which {problem.study.name} does not have. Choose another."
        )
    if seen := model.seen_among(problem.study.name, table.subjects):
        warn(
            f"By their names, the model to start from was trained on {len(seen)} of these "
            "subjects, so their scores do not hold for new people."
        )
    if not problem.preparation.only:
        own = [(names.get(s.name), f.name) for s in table.sensors for f in s.features]
        table = table.select(np.array([not s or f"{s}.{f}" in model.columns for s, f in own]))
    sensors = [names.get(each.name, "") for each in table.sensors]
    columns = [f"{names.get(s.name)}.{f.name}" for s in table.sensors for f in s.features]
    known = [each.name for each in model.sensors]
    wanted = ((sensors, known), (columns, model.columns), (objective.names, model.classes))
    places = [np.array([old.index(n) if n in old else -1 for n in new]) for new, old in wanted]
    network = cast(BCSA, model.network)
    new = network.clone(widths=table.widths, classes=len(objective.names))
    start = map_weights(network, model.variables, new, *places)
    return replace(problem, table=table, start=start, seen=seen)
