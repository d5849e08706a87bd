"""Rules that leave out a person's condition, or a person, for too little good signal.

An excluded condition is neither trained on nor scored. Its signals stay, so that no prediction
depends on a verdict that took the whole condition to reach.
"""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, fields, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool

from jaxstress.data.recording import Study
from jaxstress.data.sensors import select_sensors
from jaxstress.errors import InputError, choose, warn
from jaxstress.evaluation.objectives import UNSCORED
from jaxstress.experiment.targets import Targets
from jaxstress.features.conditions import (
    SHARES,
    find_spans,
    measure_quality,
    name_condition,
    pool_quality,
)
from jaxstress.features.schema import SLICE_S
from jaxstress.features.sets import Streamed
from jaxstress.features.table import FeatureTable, RecordingFeatures
from jaxstress.pipeline.featurise import map_chosen
from jaxstress.settings.resolve import Preparation
from jaxstress.training.learner import Mask

COLUMNS = ("subject", "recording", "condition", "reason", "rule", "sensor", "share")
_PERSON = "person"
_WORDS = {"worn": "worn", "usable": "usable", "beats": "covered by valid beats"}


class Rule(NamedTuple):
    """`[person.][SENSOR.]SHARE=LIMIT`: less than that share of the time is too little.

    The time is that of one condition of a person, or with `person` that of all their conditions.
    Without a `sensor`, which is a term of the setting `sensors`, every sensor must pass.
    """

    text: str
    is_of_person: bool
    sensor: str
    share: str
    limit: float

    def describe(self) -> str:
        what = "a person in whom" if self.is_of_person else "a person's condition in which"
        return (
            f"{what} {self.sensor or 'any sensor'} was {_WORDS[self.share]} for less than "
            f"{100 * self.limit:g}% of the time"
        )


def rules_of(pairs: Sequence[str]) -> list[Rule]:
    """The rules of the setting `exclude`. Of two limits for one rule, the later holds."""
    rules = {}
    for name, _, text in (map(str.strip, each.rpartition("=")) for each in pairs):
        is_of_person = name.startswith(f"{_PERSON}.")
        sensor, _, share = name.removeprefix(f"{_PERSON}.").rpartition(".")
        choose("exclusion rule", share, dict.fromkeys(SHARES))
        try:
            limit = float(text)
        except ValueError:
            limit = math.nan
        if not 0 <= limit <= 1:
            raise InputError(
                f"The limit of the exclusion rule {name} must be a share from 0 to 1, such as "
                f"0.8, not {text!r}."
            )
        rules[name] = Rule(f"{name}={limit:g}", is_of_person, sensor, share, limit)
    return [*rules.values()]


def exclusions_frame(rows: Iterable[Sequence[Any]] = ()) -> pd.DataFrame:
    """A row per reason to leave something out. An empty `recording` or `condition` means all.

    `rule`, `sensor` and `share` are empty where the study's own tables gave the reason.
    """
    return pd.DataFrame([*rows], columns=[*COLUMNS]).astype({"share": float})


def exclusions_of(
    study: Study, rules: Sequence[Rule], quality: pd.DataFrame, kinds: Mapping[str, str]
) -> pd.DataFrame:
    """What the study's tables leave out, and then what the rules do. `kinds` are by sensor."""
    rows = [(*each, "", "", math.nan) for each in study.excluded]
    for rule in rules:
        for each in _find_failures(rule, quality, kinds).to_dict("records"):
            sensor, share = each["sensor"], each[rule.share]
            # Rounded down, so that it never reads as the limit itself.
            percent = math.floor(1000 * share) / 10
            reason = f"{sensor} was {_WORDS[rule.share]} for {percent:g}% of the time"
            where = (each["subject"], "", each.get("condition", ""))
            rows.append((*where, reason, rule.text, sensor, share))
    exclusions = exclusions_frame(rows)
    left = are_left_out(exclusions, quality["subject"], quality["condition"])
    if left.any():
        if left.all():
            raise InputError(
                f"The exclusion rules {', '.join(each.text for each in rules)} leave out all of "
                f"{study.name}. Lower their limits. `jaxstress describe` without them lists every "
                "share in quality.csv."
            )
        lost, people = quality[left], {*quality["subject"]}
        warn(
            f"{study.name}: the exclusion rules leave out "
            f"{len(lost[['subject', 'condition']].drop_duplicates())} of "
            f"{len(quality[['subject', 'condition']].drop_duplicates())} pairs of person and "
            f"condition, and {len(people - {*quality['subject'][~left]})} of {len(people)} "
            "people altogether."
        )
    return exclusions


def are_left_out(
    exclusions: pd.DataFrame, subjects: Iterable[str], conditions: Iterable[str]
) -> Bool[np.ndarray, " pair"]:
    """Which pairs a rule leaves out. What the study's own tables exclude was never read."""
    ruled = exclusions[exclusions["rule"] != ""]
    out = {*zip(ruled["subject"], ruled["condition"], strict=True)}
    pairs = zip(subjects, conditions, strict=True)
    return np.array([(who, what) in out or (who, "") in out for who, what in pairs], bool)


def _find_failures(rule: Rule, quality: pd.DataFrame, kinds: Mapping[str, str]) -> pd.DataFrame:
    try:
        names = select_sensors(kinds, [rule.sensor] if rule.sensor else [])
    except InputError as fault:
        raise InputError(f"The exclusion rule {rule.text} needs a sensor in use. {fault}") from None
    unit = ["subject"] if rule.is_of_person else ["subject", "condition"]
    own = pool_quality(quality[quality["sensor"].isin(names)], [*unit, "sensor"])
    if len(quality) and own[rule.share].isna().all():
        raise InputError(
            f"The exclusion rule {rule.text} has nothing to judge in {', '.join(names)}. "
            "Only a pulse wave, an ECG, beat intervals and fNIRS have beats."
        )
    if rule.sensor:
        # Whoever lacks a sensor that the rule names has none of it.
        own = quality[unit].drop_duplicates().merge(own, how="left")
        own.loc[own["sensor"].isna(), ["sensor", rule.share]] = rule.sensor, 0.0
    return own[own[rule.share] < rule.limit]


@dataclass(frozen=True, eq=False, kw_only=True)
class Screened(Study):
    """A study with the verdict of its `rules`, which holds if the controls prepare it again."""

    rules: tuple[str, ...]
    exclusions: pd.DataFrame

    def drop_people(self, table: FeatureTable) -> FeatureTable:
        """The table without the people who have no condition left."""
        if not self.rules:
            return table
        pairs = {
            (r.subject, name_condition(each)) for r in table.recordings for each in r.stretches
        }
        subjects, conditions = np.array([p for p in pairs if p[1]], object).reshape(-1, 2).T
        left = are_left_out(self.exclusions, subjects, conditions)
        gone = {*subjects[left]} - {*subjects[~left]}
        if not (kept := [each for each in table.recordings if each.subject not in gone]):
            raise self._refuse("nobody who has the features")
        return FeatureTable.join(kept) if gone else table

    def unscore(self, targets: Targets, table: FeatureTable) -> Targets:
        """The targets, with none in any slice that touches an excluded condition."""
        if not self.rules:
            return targets
        left = np.concatenate([_find_excluded(each, self.exclusions) for each in table.recordings])
        values = np.where(left, UNSCORED, targets.values).astype(targets.values.dtype)
        scored = (values != UNSCORED) & ~table.extra
        if len(np.unique(values[scored])) < 2:
            raise self._refuse("fewer than two classes or ratings")
        return replace(
            targets,
            values=values,
            subjects=[each for each in targets.subjects if scored[table.subject == each].any()],
            rows=None if targets.rows is None else np.where(left, UNSCORED, targets.rows),
        )

    def _refuse(self, left: str) -> InputError:
        return InputError(
            f"The exclusion rules {', '.join(self.rules)} leave {left} in {self.name}. Lower "
            "their limits. `jaxstress describe` lists every share in quality.csv."
        )


def apply_rules(study: Study, how: Preparation) -> Screened:
    """The study with its rules' verdict. They judge as `describe` does, whatever the features."""
    if isinstance(study, Screened) and study.rules == how.exclude:
        return study
    recordings: list[RecordingFeatures] = []
    if rules := rules_of(how.exclude):
        recordings = map_chosen(
            study,
            Streamed(),
            how.reading.sensors,
            lambda _, found: found.judge(how.thresholds, hindsight=True),
            skip_unfit=True,
        )
    kinds = {name: found.kind for each in recordings for name, found in each.sensors.items()}
    exclusions = exclusions_of(study, rules if kinds else [], measure_quality(recordings), kinds)
    own = {each.name: getattr(study, each.name) for each in fields(Study)}
    return Screened(**own, rules=how.exclude, exclusions=exclusions)


def _find_excluded(recording: RecordingFeatures, exclusions: pd.DataFrame) -> Mask:
    spans, starts_s = find_spans(recording.stretches), SLICE_S * np.arange(len(recording))
    out = are_left_out(exclusions, [recording.subject] * len(spans), [each[0] for each in spans])
    left = np.zeros(len(recording), bool)
    for _, start_s, end_s in (spans[n] for n in np.flatnonzero(out)):
        left |= np.minimum(end_s, starts_s + SLICE_S) - np.maximum(start_s, starts_s) > 1e-3
    return left
