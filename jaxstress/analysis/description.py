"""A study described by condition: its features and ratings, their effects, and its quality."""

from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import pandas as pd

from jaxstress.analysis.effects import LEAST_PEOPLE, effects_of
from jaxstress.data.formats.spellings import spelling_key
from jaxstress.data.questionnaire import Questionnaire
from jaxstress.data.recording import Recording, Stretch, Study
from jaxstress.errors import InputError, choose, warn
from jaxstress.experiment.exclusions import are_left_out, exclusions_of, rules_of
from jaxstress.experiment.targets import find_rating
from jaxstress.features.calibration import REST_LABELS
from jaxstress.features.conditions import (
    Span,
    list_measures,
    measure_condition,
    measure_quality,
    name_condition,
    scan_conditions,
)
from jaxstress.features.details import tabulate_details
from jaxstress.features.kind import Over
from jaxstress.features.sets import Streamed
from jaxstress.features.states import Thresholds
from jaxstress.features.table import FeatureTable, RecordingFeatures
from jaxstress.pipeline.featurise import map_chosen
from jaxstress.settings.flat import Settings

Recordings = Sequence[RecordingFeatures]
Spans = Sequence[Sequence[tuple[str, str, Span]]]  # by recording, with their condition and sensor
KEYS = ("subject", "condition", "seconds")
STRESS = "stress"
MOST_SHOWN_RATINGS = 4
# By kind, the measures that tables and figures lead with. A stressor should raise those with a
# plus. Of alternatives, the one that most rows have is taken: movement hides each in its own way.
LEADING = {
    "ecg": ("+hr_mean", "rmssd"),
    "ibi": ("+hr_mean", "rmssd"),
    "bvp": ("+heart_rate|pulse_rate", "rmssd"),
    "eda": ("+mean", "+scr_count"),
    "resp": ("breath_rate",),
    "eeg": ("beta_alpha_ratio", "alpha_relative"),
    "fnirs": ("mean", "+hr_mean"),
    "emg": ("rms",),
    "temp": ("mean",),
    "acc": ("movement",),
}
RATING = "rating"
PREFIX = "questionnaire_"


class Leading(NamedTuple):
    """A feature or a rating that the page leads with. `group` is its sensor, or empty."""

    name: str
    group: str
    must_rise: bool = False


@dataclass(frozen=True, eq=False)
class Description:
    """A study by condition, in the tables `conditions`, `effects`, `quality` and `exclusions`.

    `reference` is the condition that changes are counted from, and `stressors` are those with the
    class stress. `kinds` are by sensor, and `units` by feature. `notes` are the questionnaire's.
    """

    name: str
    simulated: bool
    conditions: pd.DataFrame
    effects: pd.DataFrame
    quality: pd.DataFrame
    exclusions: pd.DataFrame
    reference: str
    stressors: tuple[str, ...]
    settings: Settings
    kinds: Mapping[str, str]
    units: Mapping[str, str]
    leading: tuple[Leading, ...]
    notes: tuple[str, ...]

    @property
    def order(self) -> list[str]:
        """The conditions that anyone has left, as they first occur in the study."""
        kept = {*self.conditions["condition"]}
        occurring = [*self.quality["condition"], *self.conditions["condition"]]
        return [*dict.fromkeys(each for each in occurring if each in kept)]

    @property
    def rising(self) -> list[str]:
        """The features in which only a rise counts as a response to a stressor."""
        return [each.name for each in self.leading if each.must_rise and self.stressors]


def describe_study(study: Study, settings: Settings, reference: str | None) -> Description:
    """Measure each person in each condition, and test the changes from the reference."""
    rules, thresholds = rules_of(settings.exclude), Thresholds.of(settings.thresholds)

    def keep(whole: Recording, found: RecordingFeatures) -> tuple[RecordingFeatures, list]:
        found = found.judge(thresholds, hindsight=True)
        return found, scan_conditions(whole, found.sensors)

    recordings, spans = zip(*map_chosen(study, Streamed(), settings.sensors, keep), strict=True)
    for each in recordings:
        if not each.sensors:
            warn(f"{each.name} of {each.subject} lacks the sensors, so it gives no features.")
    if (quality := measure_quality(recordings)).empty:
        raise InputError(
            f"{study.name} has no condition or label to describe. Name its stretches in a "
            "study.csv. `jaxstress report` needs no labels."
        )
    kinds = {each.name: each.kind for each in FeatureTable.join(recordings).sensors}
    exclusions = exclusions_of(study, rules, quality, kinds)
    units = {
        f"{sensor}.{name}": measure.unit + "/min" * (measure.over is Over.MINUTE)
        for sensor, kind in kinds.items()
        for name, measure in list_measures(kind).items()
    }
    features = pd.DataFrame(_measure(recordings, spans, kinds), columns=[*KEYS, *units])
    features = features.round({"seconds": 6})
    questionnaire = study.questionnaire() if study.questionnaire else None
    ratings = _ratings(recordings, questionnaire)
    conditions = features.join(ratings, on=["subject", "condition"])
    reference = _choose_reference(study, recordings, reference)
    left = are_left_out(exclusions, conditions["subject"], conditions["condition"])
    conditions = conditions[~left].reset_index(drop=True)
    _check_pairs(study, conditions, reference)

    leading = _choose_leading(conditions, kinds, _first_ratings(ratings, questionnaire))
    stressors = _find_stressors(study, recordings, reference)
    rising = {(each.name, name) for each in leading if each.must_rise for name in stressors}
    in_order = features[["condition"]].drop_duplicates().merge(conditions)
    effects = effects_of(in_order, [*conditions.columns[len(KEYS) :]], reference, rising)
    return Description(
        name=study.name,
        simulated=study.simulated,
        conditions=conditions,
        effects=effects.assign(unit=[units.get(each, "") for each in effects["feature"]]),
        quality=quality,
        exclusions=exclusions,
        reference=reference,
        stressors=stressors,
        settings=settings,
        kinds=kinds,
        units=units,
        leading=leading,
        notes=questionnaire.notes if questionnaire else (),
    )


def _measure(recordings: Recordings, spans: Spans, kinds: Mapping[str, str]) -> list[dict]:
    """A row of features for each person and condition."""
    rows: dict[tuple[str, str], dict] = {}
    gathered = defaultdict(list)
    for recording, own in zip(recordings, spans, strict=True):
        for each in _sorted_stretches(recording):
            key = (recording.subject, name_condition(each))
            row = rows.setdefault(key, dict(zip(KEYS, (*key, 0.0), strict=True)))
            row["seconds"] += each.end_s - each.start_s
        for condition, sensor, span in own:
            gathered[recording.subject, condition, sensor].append(span)
    for (subject, condition, sensor), parts in gathered.items():
        values = measure_condition(kinds[sensor], parts, subject, condition)
        rows[subject, condition] |= {f"{sensor}.{name}": value for name, value in values.items()}
    return [*rows.values()]


def _sorted_stretches(recording: RecordingFeatures) -> list[Stretch]:
    return sorted(filter(name_condition, recording.stretches), key=lambda each: each.start_s)


def _choose_reference(study: Study, recordings: Recordings, given: str | None) -> str:
    """The reference condition: the one given, or else that of most people's first rest."""
    known = {name_condition(each): None for own in recordings for each in _sorted_stretches(own)}
    if given is not None:
        alike = [each for each in known if spelling_key(each) == spelling_key(str(given))]
        name = alike[0] if alike and given not in known else str(given)
        choose(f"{study.name} condition", name, known)
        return name
    firsts: dict[str, list[str]] = defaultdict(list)
    for recording in recordings:
        stretches = _sorted_stretches(recording)
        rests = [each for each in stretches if _is_rest(each.label) or _is_rest(each.condition)]
        firsts[recording.subject] += map(name_condition, rests[:1])
    # The order of a person's recordings is only that of a list, so a rest by name goes first.
    votes = Counter(next(filter(_is_rest, own), own[0]) for own in firsts.values() if own)
    if votes:
        return votes.most_common(1)[0][0]
    warn(
        f"{study.name} has no condition or label called {', '.join(REST_LABELS)}, so changes are "
        f"counted from its first condition, {next(iter(known))}. Choose another with --reference."
    )
    return next(iter(known))


def _is_rest(name: str) -> bool:
    return spelling_key(name) in map(spelling_key, REST_LABELS)


def _check_pairs(study: Study, conditions: pd.DataFrame, reference: str) -> None:
    is_reference = conditions["condition"] == reference
    if not is_reference.any():
        raise InputError(
            f"The exclusion rules leave out everyone's {reference}, which is the reference. Lower "
            "their limits, or choose another --reference."
        )
    paired = {*conditions["subject"][is_reference]} & {*conditions["subject"][~is_reference]}
    if len(paired) < LEAST_PEOPLE:
        warn(
            f"{study.name}: {len(paired)} of its people have both {reference} and another "
            f"condition. A test and an effect size need {LEAST_PEOPLE}."
        )


def _find_stressors(study: Study, recordings: Recordings, reference: str) -> tuple[str, ...]:
    """The conditions of the class stress. None count if the reference is one of them."""
    class_of = study.tasks["binary"].class_of if "binary" in study.tasks else {}
    found = {
        name_condition(each): None
        for recording in recordings
        for each in _sorted_stretches(recording)
        if spelling_key(class_of.get(each.label, each.label)) == STRESS
    }
    return () if reference in found else tuple(found)


def _choose_leading(
    conditions: pd.DataFrame, kinds: Mapping[str, str], ratings: Sequence[str]
) -> tuple[Leading, ...]:
    """The measures to lead with: each sensor's, then the first ratings, if they have a value."""
    counts, leading = conditions.count(), []
    places = {kind: place for place, kind in enumerate(LEADING)}
    for sensor, kind in sorted(kinds.items(), key=lambda each: places.get(each[1], len(places))):
        for term in LEADING.get(kind, [*list_measures(kind)][:1]):
            names = [f"{sensor}.{name}" for name in term.removeprefix("+").split("|")]
            leading.append(Leading(max(names, key=counts.__getitem__), sensor, term[0] == "+"))
    leading += [Leading(name, "") for name in ratings[:MOST_SHOWN_RATINGS]]
    return tuple(each for each in leading if counts[each.name])


def _ratings(recordings: Recordings, questionnaire: Questionnaire | None) -> pd.DataFrame:
    """By subject and condition, the mean over its stretches of each rating and answer.

    A rating is the column `rating`, or any column of numbers that varies within a person.
    """
    stretches = [(own, each) for own in recordings for each in _sorted_stretches(own)]
    subjects = pd.Series([recording.subject for recording, _ in stretches], name="subject")
    conditions = pd.Series([name_condition(each) for _, each in stretches], name="condition")
    details = tabulate_details([{**own.details, **each.details} for own, each in stretches])
    numbers = details.select_dtypes("number")
    if RATING in details.columns.difference(numbers.columns) and details[RATING].any():
        warn(f"The column {RATING} holds more than numbers, so it is not described.")
    varies = numbers.groupby(subjects).nunique().max() > 1
    ratings = numbers.loc[:, varies | (numbers.columns == RATING)]
    if questionnaire is not None:
        rated = [(recording.subject, each) for recording, each in stretches]
        answers = _answers(questionnaire, rated)
        ratings = ratings.rename(columns={name: f"user_{name}" for name in answers}).join(answers)
    return ratings.groupby([subjects, conditions], sort=False).mean()


def _first_ratings(ratings: pd.DataFrame, questionnaire: Questionnaire | None) -> list[str]:
    """The ratings to lead with: `rating`, the form's scales and index items, then any others."""
    own = [name for name in ratings.columns if not name.startswith(PREFIX)]
    names = [name for name in own if name.startswith(RATING)]
    if questionnaire is not None:
        scales = [name if its[1:] else its[0] for name, its in questionnaire.scales.items()]
        names += map(_column_of, [*scales, *questionnaire.items])
    return [*dict.fromkeys([*names, *own])]


def _column_of(score: str) -> str:
    """A questionnaire's score in a table, where only features have a dot in their names."""
    return PREFIX + score.replace(".", "_")


def _answers(questionnaire: Questionnaire, rated: Sequence[tuple[str, Stretch]]) -> pd.DataFrame:
    """A row per stretch: the form's scales of several items, and then every answer."""
    scales = {name: items for name, items in questionnaire.scales.items() if len(items) > 1}
    scores = {name: questionnaire.keyed(items).mean(1) for name, items in scales.items()}
    table = pd.DataFrame({**scores, **questionnaire.answers}).rename(columns=_column_of)
    seen: Counter[tuple[str, str]] = Counter()
    rows = [find_rating(questionnaire, subject, stretch, seen) for subject, stretch in rated]
    return table.reindex(rows).reset_index(drop=True)
