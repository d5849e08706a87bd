"""A study made ready for learning: its features and its targets.

Extra slices only ever train: those of a second study, and of copies that start later.
"""

import hashlib
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any

import jax
import numpy as np
import pandas as pd

from jaxstress import job_log
from jaxstress.data.copies import AUXILIARY, Ledger
from jaxstress.data.fingerprints import NO_MARKS, encode_marks
from jaxstress.data.recording import Recording, Study
from jaxstress.data.sensors import match_sensors
from jaxstress.data.subjects import match_namesakes
from jaxstress.errors import InputError
from jaxstress.evaluation.objectives import UNSCORED
from jaxstress.experiment.exclusions import apply_rules, exclusions_frame
from jaxstress.experiment.run import versions
from jaxstress.experiment.targets import (
    Targets,
    in_order_of,
    own_task,
    put_reference_first,
    targets_of,
)
from jaxstress.features.calibration import calibrate
from jaxstress.features.reference import add_reference
from jaxstress.features.schema import SLICE_S
from jaxstress.features.sets import Streamed
from jaxstress.features.table import FeatureTable, RecordingFeatures, add_stand_ins
from jaxstress.models.spec import ModelSpec
from jaxstress.nn.network import Network
from jaxstress.pipeline.blueprint import Blueprint, Trained
from jaxstress.pipeline.featurise import Data, as_study, build_table
from jaxstress.pipeline.model import Model
from jaxstress.settings.flat import BINARY, OWN_LABELS, Reading, Settings, resolve_defaults
from jaxstress.settings.resolve import Preparation
from jaxstress.storage.features import recall_features
from jaxstress.training.learner import Outcome

Outcomes = Sequence[Outcome]  # one for each fold
FindTargets = Callable[[Study, FeatureTable, Preparation], Targets]


@dataclass(frozen=True, eq=False)
class Problem:
    """A study with its features and targets. `auxiliary` lists the people who only ever train.

    `exclusions` says who was left out and why, by the study's own tables or by a rule.
    `visitors` pairs the index of an auxiliary person with their index as a subject of the study.
    """

    study: Study
    preparation: Preparation
    table: FeatureTable
    targets: Targets
    auxiliary: Mapping[str, list[str]] = field(default_factory=dict)
    start: Any = None  # a network's first variables, with NaN where they are to be drawn
    seen: tuple[str, ...] = ()  # the subjects whom those were trained on
    exclusions: pd.DataFrame = field(default_factory=exclusions_frame)
    ledger: Ledger = field(default_factory=Ledger)
    visitors: Sequence[tuple[int, int]] = ()
    ancestor: Model | None = None  # the model that `start` is from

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
        classes = len(self.targets.objective.names)  # none in pretraining
        unasked = settings.task in (None, BINARY) and classes not in (0, 2)
        return resolve_defaults(replace(settings, task=OWN_LABELS) if unasked else settings)

    def make_blueprint(self, settings: Settings) -> Blueprint:
        """What all models of this study and these settings share."""
        table, ancestor = self.table, self.ancestor
        keys = self.ledger.gather_keys()
        known = [keys.pop(None), ancestor.fingerprints if ancestor else NO_MARKS]
        provenance = {
            "data": self.study.name,
            "simulated": self.study.simulated,
            # Whoever the starting model was trained on stays known.
            "auxiliary": {**(ancestor.trained_on if ancestor else {}), **self.auxiliary},
            "fingerprints": encode_marks(np.concatenate(known)),
            "versions": versions(),
        }
        classes = self.targets.objective.names
        bare = Model(self.record_settings(settings), classes, table.sensors, {}, provenance)
        # The sensors that were only judged become witnesses. A reference always takes movement.
        kinds = {n: s.kind for each in table.recordings for n, s in each.sensors.items()}
        kinds |= {"acc": "acc"} if settings.reference and "acc" not in kinds.values() else {}
        return Blueprint(bare.with_witnesses(kinds), {n: encode_marks(keys[n]) for n in keys})

    def record_training(self, outcome: Outcome) -> Trained:
        """What a network's outcome adds to the blueprint."""
        table, names, own = self.table, self.table.subjects, set(self.targets.subjects)
        return Trained(
            outcome.variables,
            subjects=[names[each] for each in outcome.subjects if each in own],
            facts={**outcome.summary, "validation": dict(outcome.validation)},
            untrained=[table.sensors[index].name for index in np.flatnonzero(~outcome.sensors)],
            chosen=outcome.chosen,
            tested=[names[each] for each in np.unique(table.subject[outcome.tested])],
        )


@job_log.open_log()  # which lists the files that were read
def prepare(data: Data, how: Preparation, find_targets: FindTargets = targets_of) -> Problem:
    """A study's features and targets, after its exclusions and calibration."""
    own_task(whole := as_study(data, how.reading), how)  # a wrong task fails before the features
    study = apply_rules(whole, how)
    facts = (how.reading, how.thresholds, how.paper_protocol, how.shift, how.exclude)
    recordings, ledger = recall_features(data, how.features, facts, partial(_measure, study, how))
    table = FeatureTable.join(recordings)
    table = study.drop_people(table)
    table = add_stand_ins(table, how.stand_ins, how.features) if how.stand_ins else table
    table = calibrate(table, how.calibration)
    if how.paper_protocol.normalises:
        table = how.paper_protocol.normalise(table, how.calibration_method)
    targets, auxiliary = study.unscore(find_targets(study, table, how), table), {}
    targets, visitors = put_reference_first(targets, table, study), []
    if how.auxiliary:
        # The rate and the columns describe the main study's files alone.
        other, own = (
            ledger.watch(as_study(how.auxiliary, Reading()), AUXILIARY),
            len(table.subjects),
        )
        table, targets = add_auxiliary(other, table, targets, how)
        auxiliary[other.name] = list(table.subjects[own:])
        visitors = _find_visitors(study, other, table, own, how.reading.namesakes)
    ledger.refuse_copies()
    table = table.without(how.without) if how.without else table
    table = table.only(how.only) if how.only else table
    table = add_reference(table) if how.reference else table
    problem = Problem(study, how, table, targets, auxiliary, exclusions=study.exclusions)
    return replace(problem, ledger=ledger, visitors=visitors)


def _measure(study: Study, how: Preparation) -> tuple[list[RecordingFeatures], Ledger]:
    """The features of the study's recordings and of their shifted copies, and their ledger."""
    seen = how.paper_protocol.rewrite((ledger := Ledger()).watch(study))
    table = build_table(seen, how.features, how.reading.sensors, how.thresholds)
    return [*table.recordings, *make_shifted_copies(seen, how)], ledger


def pose_for_controls(problem: Problem, streamed: Streamed) -> Problem:
    """The problem on those features, all of them, and with no slice added or thinned out."""
    how = replace(problem.preparation, stress_share=0)
    plain = replace(how, features=streamed, shift=Settings.shift, auxiliary="", without=(), only=())
    if plain == how:
        return problem if how == problem.preparation else replace(problem, preparation=how)
    names = tuple(each.name for each in problem.table.sensors)
    sensors = how.reading.sensors if how.stand_ins else names
    return prepare(problem.study, replace(plain, reading=Reading(sensors=sensors)))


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
        np.concatenate([table.baseline_row, table.baseline_row.max() + 1 + added.baseline_row]),
    )
    rows = None if targets.rows is None else np.append(targets.rows, np.full(len(added), UNSCORED))
    return joined, replace(targets, values=np.concatenate([targets.values, values]), rows=rows)


def _read_auxiliary(study: Study, main: FeatureTable, how: Preparation) -> FeatureTable:
    known = {sensor.name: sensor.kind for sensor in main.sensors}
    found = build_table(study, how.features, (), how.thresholds)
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
    table = FeatureTable.join([each for each in recordings if each.sensors], main.sensors)
    return calibrate(table, how.calibration)


def _find_visitors(
    study: Study, other: Study, table: FeatureTable, subjects: int, namesakes: str
) -> list[tuple[int, int]]:
    """Pair the `other` study's people with their namesakes among the table's first `subjects`."""
    datasets = {each.name for each in study.parts or [study] if each.tasks or other.tasks}
    visiting, pairs = {name: n for n, name in enumerate(table.subjects) if n >= subjects}, []
    for place, (part, name) in enumerate(table.people[:subjects]):
        if namesakes or (part or study.name) not in datasets:
            both = f"{part or study.name} and the auxiliary study {other.name}"
            shared = match_namesakes([name.removeprefix(f"{part}/")], visiting, both, namesakes)
            pairs += [(visiting[each], place) for each in shared]
    return pairs


def make_shifted_copies(study: Study, how: Preparation) -> Iterator[RecordingFeatures]:
    """Copies that start later, so that with the study a slice ends every `how.shift` seconds."""
    for number in range(1, round(SLICE_S / how.shift)):
        offset_s = number * how.shift
        loaders = [partial(_load_shifted, load, offset_s) for load in study.loaders]
        copy = replace(study, loaders=loaders)
        table = build_table(copy, how.features, how.reading.sensors, how.thresholds)
        for each in table.recordings:
            yield replace(each, extra=True, offset_s=offset_s)


def _load_shifted(load: Callable[[], Recording], offset_s: float) -> Recording:
    whole = load()
    signals = {n: replace(s, start_s=s.start_s - offset_s) for n, s in whole.signals.items()}
    stretches = [
        replace(s, start_s=s.start_s - offset_s, end_s=s.end_s - offset_s) for s in whole.stretches
    ]
    return replace(whole, name=f"{whole.name}+{offset_s:g}s", signals=signals, stretches=stretches)
