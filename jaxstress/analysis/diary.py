"""Long recordings in brief: the bouts of wear, and a row for each day, hour or named window.

Scorable time is that in state `ok`. `stress_share` is the share of it that is called stress, and
`p_stress` its mean probability, or index / 100. A pulse wave's heart rate is the tracked one, which
needs no beats. A figure is blank if less than `--least-coverage` of its hour, window or report lies
behind it, and `why_blank` then says what was lacking. A day needs as much as an hour.

Files:
    wear.csv: A row for each bout of wear, with `subject,recording,start_s,end_s,duration_s,start,
        end,date,model`. Without a clock, the `date` counts 24 hours at a time: `day 1 of NAME`.
    hourly.csv: A row for each hour of the clock, with those columns and `worn_min`, `active_min`,
        `scorable_min`, `stress_share`, `episodes`, `heart_rate_bpm`, `conductance_us`,
        `temperature_c`, `movement_g`, `p_stress` and `why_blank`.
    windows.csv: The same figures for each named `window` on each day, and for each labelled
        stretch.
    daily.csv: The same for each `subject` and `date`, over all of that day's recordings, with their
        `recorded_min`. Where a person's recordings overlap, time counts once.
    episodes.csv: A row for each episode: `subject,recording,start_s,end_s,duration_s,peak`. The
        `peak` is the highest probability, or the highest index.
    by-report.csv: Each self-report with its own columns, the same figures, and its `coverage`: the
        share of its time that is scorable. A column of yours named like these gets `user_` in
        front. `start_s` and `end_s` place it in its `recording`, if it lies in just one.
    association.csv: For each numeric `column` of the self-reports, its correlation within persons
        with `p_stress` (`r`) and with movement (`movement_r`), and their 95% intervals.
"""

import math
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxstress.data.columns.zones import iso_times
from jaxstress.data.formats.dates import count_unix_s
from jaxstress.errors import InputError
from jaxstress.features.schema import SLICE_S
from jaxstress.features.states import are_usable
from jaxstress.features.table import RecordingFeatures

HOUR_S, DAY_S = 3600, 86_400
UNMEASURED = "not measured"


class SignColumn(NamedTuple):
    """A diary's column for one of a sensor's signs, with its title and the form of its numbers."""

    sign: str
    title: str
    unit: str
    form: str


SHOWN = {
    "heart_rate_bpm": SignColumn("rate_bpm", "Heart rate", "bpm", ".0f"),
    "conductance_us": SignColumn("level_us", "Conductance", "µS", ".2f"),
    "temperature_c": SignColumn("level_c", "Skin", "°C", ".1f"),
    "movement_g": SignColumn("movement_g", "Movement", "g", ".3f"),
}
PREDICTED = ("subject", "recording", "start_s", "time", "state", "alarm")
SPAN = ("subject", "recording", "start_s", "end_s", "duration_s", "start", "end", "date", "model")
MINUTES = ("worn_min", "active_min", "scorable_min")
SUMMARY = (*MINUTES, "stress_share", "episodes", *SHOWN, "p_stress", "why_blank")
DAY = ("subject", "date", "recording", "model", "recorded_min", *SUMMARY)
_SOURCES = ("subject", "recording", "model")
# Of two devices at one time, the one with the earlier of these states is believed.
_BELIEVED = {"active": 0, "ok": 1, "not-worn": 3}

Row = dict[str, Any]


class Window(NamedTuple):
    """A named time of day, in seconds since midnight. It may run past midnight."""

    name: str
    start_s: float
    end_s: float

    @classmethod
    def of(cls, text: str) -> "Window":
        """The window that is written as NAME=HH:MM-HH:MM."""
        clock = r"\s*([01]?\d|2[0-4]):([0-5]\d)\s*"
        if not (found := re.fullmatch(f"(.+)={clock}-{clock}", text)):
            raise InputError(f"A window must be NAME=HH:MM-HH:MM, not {text!r}.")
        start_s, end_s = (HOUR_S * int(found[n]) + 60 * int(found[n + 1]) for n in (2, 4))
        return cls(found[1].strip(), start_s, end_s + DAY_S * (end_s <= start_s))


@dataclass(frozen=True, eq=False)
class Diary:
    """One recording. `slices` have the `PREDICTED` columns of `predict`, and further ones.

    Those are `level` (from 0 to 1), `is_stress`, `model`, `worn`, `scorable`, `began` (an episode),
    the `SHOWN` signs and which are `measured`, `date`, `unix_s`, and `clock_s`: the time on its own
    clock since the first midnight. Without a clock, both times count from its start.
    """

    recording: RecordingFeatures
    slices: pd.DataFrame

    @classmethod
    def of(cls, recording: RecordingFeatures, predictions: pd.DataFrame) -> "Diary":
        """A recording's diary, from `predictions` that have `level`, `is_stress` and `model`."""
        slices, sensors = predictions.reset_index(drop=True), recording.sensors.values()
        arrived = np.any([0 * slices.start_s, *(each.signs["valid"] for each in sensors)], 0)
        slices["worn"] = arrived & (slices["state"] != "not-worn")
        slices["scorable"] = (slices["state"] == "ok") & slices["level"].notna()
        slices["began"] = np.diff(slices["alarm"], prepend=False) & slices["alarm"]
        signs = {sign for each in sensors for sign in each.signs}
        slices["measured"] = " ".join(name for name in SHOWN if SHOWN[name].sign in signs)
        for column, (sign, *_) in SHOWN.items():
            slices[column] = np.nan
            for each in (s for s in sensors if sign in s.signs):
                values = pd.Series(each.signs[sign]).where(are_usable(np.asarray(each.reasons)))
                known = values.mask(values == 0) if sign == "rate_bpm" else values
                slices[column] = slices[column].fillna(known)
        slices["clock_s"] = slices["unix_s"] = slices["start_s"]
        days = slices["start_s"].astype(int) // DAY_S + 1
        slices["date"] = "day " + days.astype(str) + f" of {recording.name}"
        if recording.started:
            clock = pd.to_datetime(slices["time"].str[:19])
            slices["clock_s"] = (clock - clock.min().normalize()).dt.total_seconds()
            slices["unix_s"] = slices["start_s"] + count_unix_s(recording.started)
            slices["date"] = slices["time"].str[:10]
        return cls(recording, slices)

    def bouts(self) -> Iterator[Row]:
        """Each unbroken time of wear."""
        for own in _runs(self.slices, self.slices["worn"]):
            if own["worn"].iloc[0]:
                yield self._span(own)

    def hours(self, least_coverage: float) -> Iterator[Row]:
        """A row for each hour of the clock. One that comes twice, as clocks go back, has two."""
        hour, back = self.slices["clock_s"] // HOUR_S, self.slices["clock_s"].diff() < 0
        for own in _runs(self.slices, hour + 0.5 * back.cumsum()):
            yield self._span(own) | summarise(own, least_coverage * HOUR_S)

    def windows(self, windows: Sequence[Window], least_coverage: float) -> Iterator[Row]:
        """A row for each window on each dated day, and then for each condition or label."""
        for name, start_s, end_s in windows if self.recording.started else ():
            days, since_s = np.divmod(self.slices["clock_s"] - start_s, DAY_S)
            for _, own in self.slices[since_s < end_s - start_s].groupby(days):
                least_s = least_coverage * (end_s - start_s)
                yield self._span(own) | {"window": name} | summarise(own, least_s)
        numbers = pd.Series(self.recording.stretch_numbers())
        for number, own in self.slices[numbers >= 0].groupby(numbers):
            stretch, least_s = self.recording.stretches[number], least_coverage * len(own) * SLICE_S
            named = {"window": stretch.condition or stretch.label}
            yield self._span(own) | named | summarise(own, least_s)

    def _span(self, own: pd.DataFrame) -> Row:
        """Whose those slices are, and when."""
        start_s, end_s = own["start_s"].iloc[0], own["start_s"].iloc[-1] + SLICE_S
        started = self.recording.started
        times = iso_times(started, [start_s, end_s]) if started else ["", ""]
        spans = dict(zip(SPAN[2:], (start_s, end_s, end_s - start_s, *times), strict=False))
        return spans | {name: own[name].iloc[0] for name in (*_SOURCES, "date")}


@dataclass(frozen=True, eq=False)
class Person:
    """One person's diaries, and all of their `slices` in the order of time, each instant once."""

    diaries: Sequence[Diary]
    slices: pd.DataFrame

    @classmethod
    def of(cls, diaries: Sequence[Diary]) -> "Person":
        """Where recordings overlap, one gives the state, and the others fill in its measures."""
        slices = pd.concat([each.slices for each in diaries], ignore_index=True)
        places = slices.index - len(slices)  # Time without a clock overlaps no other.
        instants = (slices["unix_s"] // SLICE_S).where(slices["time"] != "", places)
        ranked = slices.iloc[slices["state"].map(_BELIEVED).fillna(2).argsort(kind="stable")]
        return cls(diaries, ranked.groupby(instants).first().reset_index(drop=True))

    def days(self, least_coverage: float) -> Iterator[Row]:
        """A row for each day of the local clock."""
        for date, own in self.slices.groupby("date", sort=False):
            yield self.sum_up(own, least_coverage) | {"date": date}

    def sum_up(self, own: pd.DataFrame, least_coverage: float) -> Row:
        """The figures of a day or more. They need what an hour does, or the longest recording."""
        longest_s = max(len(each.slices) for each in self.diaries) * SLICE_S
        return summarise(own, least_coverage * min(longest_s, HOUR_S))


def summarise(own: pd.DataFrame, least_s: float) -> Row:
    """The sources and the figures of some slices. Each figure needs `least_s` behind it."""
    least, scorable = max(least_s / SLICE_S, 1), own[own["scorable"]]
    row: Row = {name: "; ".join(filter(None, own[name].unique())) for name in _SOURCES}
    row["recorded_min"] = len(own) * SLICE_S / 60
    counts = (own["worn"].sum(), (own["state"] == "active").sum(), len(scorable))
    # Without one of the model's sensors, nothing is known of the wear.
    slice_s = SLICE_S if row["model"] else np.nan
    row |= {name: n * slice_s / 60 for name, n in zip(MINUTES, counts, strict=True)}
    row |= {name: own[name].mean() for name in SHOWN if own[name].count() >= least}
    if len(scorable) >= least:
        row["stress_share"], row["p_stress"] = scorable[["is_stress", "level"]].mean()
        row["episodes"] = own["began"].sum()
    return row | {"why_blank": "; ".join(_explain_blanks(own, least, row))}


def _explain_blanks(own: pd.DataFrame, least: float, row: Row) -> Iterator[str]:
    """Why a `row` lacks figures, each of which needs the `least` number of slices."""

    def tell(count: int) -> str:
        return f"{count * SLICE_S / 60:g} of the {math.ceil(least) * SLICE_S / 60:g} min needed"

    if not row["model"]:
        yield "the model takes none of its sensors"
    elif own["worn"].sum() < least:
        yield f"worn for {tell(own['worn'].sum())}"
    else:
        if "p_stress" not in row:
            rest = own["state"][~own["scorable"]].replace("ok", "before a baseline").mode()[0]
            yield f"stress: scorable for {tell(own['scorable'].sum())}, the rest mostly {rest}"
        measured = "".join(own["measured"].unique())
        for name in (name for name in SHOWN if name in measured and name not in row):
            yield f"{SHOWN[name].title.lower()}: usable for {tell(own[name].count())}"
        if others := [each.title.lower() for name, each in SHOWN.items() if name not in measured]:
            yield f"{', '.join(others)}: {UNMEASURED}"


def _runs(slices: pd.DataFrame, values: pd.Series) -> Iterator[pd.DataFrame]:
    """The slices, parted wherever `values` change."""
    return (own for _, own in slices.groupby((values != values.shift()).cumsum()))
