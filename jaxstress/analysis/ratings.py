"""What people reported of each condition: the study's own columns, and its questionnaire."""

from collections import Counter
from collections.abc import Sequence

import pandas as pd

from jaxstress.data.questionnaire import Questionnaire
from jaxstress.data.recording import Stretch
from jaxstress.errors import warn
from jaxstress.experiment.targets import find_rating
from jaxstress.features.details import details_frame
from jaxstress.features.quality import condition_of
from jaxstress.features.table import RecordingFeatures

RATING = "rating"
PREFIX = "questionnaire_"


def ratings_of(
    recordings: Sequence[RecordingFeatures], questionnaire: Questionnaire | None
) -> pd.DataFrame:
    """By subject and condition, the mean over its stretches of each rating and answer.

    A rating is the column `rating`, or any column of numbers that varies within a person.
    """
    stretches = [
        (recording, each)
        for recording in recordings
        for each in sorted(recording.stretches, key=lambda each: each.start_s)
        if condition_of(each)
    ]
    subjects = pd.Series([recording.subject for recording, _ in stretches], name="subject")
    conditions = pd.Series([condition_of(each) for _, each in stretches], name="condition")
    details = details_frame(
        [{**recording.details, **each.details} for recording, each in stretches]
    )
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


def first_ratings(ratings: pd.DataFrame, questionnaire: Questionnaire | None) -> list[str]:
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
    table = pd.DataFrame(
        {_column_of(n): v for n, v in (scores | {**questionnaire.answers}).items()}
    )
    seen: Counter[tuple[str, str]] = Counter()
    rows = [find_rating(questionnaire, subject, stretch, seen) for subject, stretch in rated]
    return table.reindex(rows).reset_index(drop=True)
