"""A study made ready for learning: its table of features, and each slice's target."""

import hashlib
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import jax
import numpy as np
import pandas as pd

from jaxstress.data.recording import Study
from jaxstress.evaluation.objectives import UNSCORED
from jaxstress.experiment.exclusions import (
    apply_rules,
    drop_excluded_people,
    exclusions_frame,
    unscore_excluded,
)
from jaxstress.experiment.extra_slices import add_auxiliary, make_shifted_copies
from jaxstress.experiment.targets import Targets, own_task, targets_of
from jaxstress.features.calibration import calibrated
from jaxstress.features.substitute_sensors import with_stand_ins
from jaxstress.features.table import FeatureTable
from jaxstress.pipeline.featurise import as_study, feature_table
from jaxstress.settings.flat import BINARY, OWN_LABELS, Reading, Settings, resolve_defaults
from jaxstress.settings.resolve import Preparation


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
        return pd.concat(
            [pd.DataFrame(columns), table.details.drop(columns="study", errors="ignore")], axis=1
        )

    def digest(self) -> str:
        """A hash that differs whenever the slices, their features or their targets do."""
        table = self.table
        names = [(each.subject, each.name, len(each)) for each in table.recordings]
        digest = hashlib.sha256(repr([names, table.columns, self.targets.objective.names]).encode())
        for array in (
            table.values,
            table.present,
            self.targets.values,
            *jax.tree.leaves(self.start),
        ):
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
    table = drop_excluded_people(table, study)
    table = with_stand_ins(table, how.stand_ins, how.features) if how.stand_ins else table
    table = calibrated(table, how.calibration)
    if how.paper_protocol.normalises:
        table = how.paper_protocol.normalise(table, how.calibration_method)
    targets, auxiliary = unscore_excluded(targets_of(study, table, how), table, study), {}
    if how.auxiliary:
        # The rate and the columns describe the main study's files alone.
        other, own = as_study(how.auxiliary, Reading()), len(table.subjects)
        table, targets = add_auxiliary(other, table, targets, how)
        auxiliary[other.name] = list(table.subjects[own:])
    table = table.without(how.without) if how.without else table
    table = table.only(how.only) if how.only else table
    return Problem(study, how, table, targets, auxiliary, exclusions=study.exclusions)
