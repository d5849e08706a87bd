"""A study under its exclusion rules, and what they take from its table and targets.

An excluded condition is neither trained on nor scored. Its signals stay, so that no prediction
depends on a verdict that took the whole condition to reach.
"""

from dataclasses import dataclass, fields, replace

import numpy as np
import pandas as pd
from jaxtyping import Bool

from jaxstress.data.recording import Study
from jaxstress.errors import InputError
from jaxstress.evaluation.objectives import UNSCORED
from jaxstress.experiment.exclusions import are_left_out, exclusions_of, rules_of
from jaxstress.experiment.featurise import map_chosen
from jaxstress.experiment.targets import Targets
from jaxstress.features.quality import condition_of, quality_of, spans_of
from jaxstress.features.schema import SLICE_S
from jaxstress.features.sets import Streamed
from jaxstress.features.table import FeatureTable, RecordingFeatures
from jaxstress.settings.resolve import Preparation


@dataclass(frozen=True, eq=False, kw_only=True)
class Screened(Study):
    """A study with the verdict of its `rules`, which holds if the controls prepare it again."""

    rules: tuple[str, ...]
    exclusions: pd.DataFrame


def screened(study: Study, how: Preparation) -> Screened:
    """The study with its rules' verdict. They judge as `describe` does, whatever the features."""
    if isinstance(study, Screened) and study.rules == how.exclude:
        return study
    recordings: list[RecordingFeatures] = []
    if rules := rules_of(how.exclude):
        recordings = map_chosen(
            study,
            Streamed(),
            how.reading.sensors,
            lambda _, found: found.judged(how.thresholds, hindsight=True),
            skip_unfit=True,
        )
    kinds = {name: found.kind for each in recordings for name, found in each.sensors.items()}
    exclusions = exclusions_of(study, rules if kinds else [], quality_of(recordings), kinds)
    own = {each.name: getattr(study, each.name) for each in fields(Study)}
    return Screened(**own, rules=how.exclude, exclusions=exclusions)


def drop_excluded_people(table: FeatureTable, study: Screened) -> FeatureTable:
    """The table without the people who have no condition left."""
    if not study.rules:
        return table
    pairs = {(r.subject, condition_of(each)) for r in table.recordings for each in r.stretches}
    subjects, conditions = np.array([p for p in pairs if p[1]], object).reshape(-1, 2).T
    left = are_left_out(study.exclusions, subjects, conditions)
    gone = {*subjects[left]} - {*subjects[~left]}
    if not (kept := [each for each in table.recordings if each.subject not in gone]):
        raise _too_strict(study, "nobody who has the features")
    return FeatureTable.join(kept) if gone else table


def unscore_excluded(targets: Targets, table: FeatureTable, study: Screened) -> Targets:
    """The targets, with none in any slice that touches an excluded condition."""
    if not study.rules:
        return targets
    left = np.concatenate([_find_excluded(each, study.exclusions) for each in table.recordings])
    values = np.where(left, UNSCORED, targets.values).astype(targets.values.dtype)
    scored = (values != UNSCORED) & ~table.extra
    if len(np.unique(values[scored])) < 2:
        raise _too_strict(study, "fewer than two classes or ratings")
    return replace(
        targets,
        values=values,
        subjects=[each for each in targets.subjects if scored[table.subject == each].any()],
        rows=None if targets.rows is None else np.where(left, UNSCORED, targets.rows),
    )


def _find_excluded(
    recording: RecordingFeatures, exclusions: pd.DataFrame
) -> Bool[np.ndarray, " slice"]:
    spans, starts_s = spans_of(recording.stretches), SLICE_S * np.arange(len(recording))
    out = are_left_out(exclusions, [recording.subject] * len(spans), [each[0] for each in spans])
    left = np.zeros(len(recording), bool)
    for _, start_s, end_s in (spans[n] for n in np.flatnonzero(out)):
        left |= np.minimum(end_s, starts_s + SLICE_S) - np.maximum(start_s, starts_s) > 1e-3
    return left


def _too_strict(study: Screened, left: str) -> InputError:
    return InputError(
        f"The exclusion rules {', '.join(study.rules)} leave {left} in {study.name}. Lower their "
        "limits. `jaxstress describe` lists every share in quality.csv."
    )
