"""Long recordings in brief: the bouts of wear, and a row for each hour or named window.

Scorable time is that in state `ok`, and `stress_share` is the share of it that is called stress. A
figure is blank if less than `--least-coverage` of its hour or window lies behind it.

Files:
    wear.csv: A row for each bout of wear: `subject,recording,start_s,end_s,duration_s,start,end`.
    hourly.csv: A row for each hour of the clock, with those columns and `worn_min`, `active_min`,
        `scorable_min`, `stress_share`, `episodes`, `heart_rate_bpm` and `conductance_us`.
    windows.csv: The same figures for each named `window` on each day, and for each labelled
        stretch.
    episodes.csv: A row for each episode: `subject,recording,start_s,end_s,duration_s,peak`. The
        `peak` is the highest probability, or the highest index.
"""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from datetime import datetime
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxstress.data.columns.zones import iso_times
from jaxstress.errors import InputError
from jaxstress.features.schema import SLICE_S
from jaxstress.features.table import RecordingFeatures
from jaxstress.features.wear.reasons import are_usable

HOUR_S, DAY_S = 3600, 86_400
SPAN = ("subject", "recording", "start_s", "end_s", "duration_s", "start", "end")
MINUTES = ("worn_min", "active_min", "scorable_min")
FIGURES = ("stress_share", "episodes", "heart_rate_bpm", "conductance_us")
# The signs of a sensor that are shown, by the names of their columns.
SHOWN = {
    "heart_rate_bpm": "rate_bpm",
    "conductance_us": "level_us",
    "temperature_c": "level_c",
    "movement_g": "movement_g",
}

Row = dict[str, Any]


class Window(NamedTuple):
    """A named time of day, in seconds since midnight. It may run past midnight."""

    name: str
    start_s: float
    end_s: float

    @classmethod
    def of(cls, text: str) -> "Window":
        clock = r"\s*([01]?\d|2[0-4]):([0-5]\d)\s*"
        if not (found := re.fullmatch(f"(.+)={clock}-{clock}", text)):
            raise InputError(f"A window must be NAME=HH:MM-HH:MM, not {text!r}.")
        start_s, end_s = (HOUR_S * int(found[n]) + 60 * int(found[n + 1]) for n in (2, 4))
        return cls(found[1].strip(), start_s, end_s + DAY_S * (end_s <= start_s))


@dataclass(frozen=True, eq=False)
class Diary:
    """One recording. `slices` are its rows from `predict`, with further columns.

    Those are `level` (from 0 to 1), `is_stress`, `worn`, the `SHOWN` signs, and `clock_s`: the time
    on its own clock since the first midnight, or without a clock since its start.
    """

    recording: RecordingFeatures
    slices: pd.DataFrame

    @classmethod
    def of(cls, recording: RecordingFeatures, predictions: pd.DataFrame) -> "Diary":
        """A recording's diary, from `predictions` that already have `level` and `is_stress`."""
        slices, sensors = predictions.reset_index(drop=True), recording.sensors.values()
        arrived = np.any([0 * slices.start_s, *(each.signs["valid"] for each in sensors)], 0)
        slices["worn"] = arrived & (slices["state"] != "not-worn")
        for column, sign in SHOWN.items():
            slices[column] = np.nan
            for each in (s for s in sensors if sign in s.signs and s.reasons is not None):
                known = are_usable(np.asarray(each.reasons)) & (each.signs[sign] > 0)
                slices[column] = slices[column].fillna(pd.Series(each.signs[sign]).where(known))
        slices["clock_s"] = slices["start_s"]
        if recording.started:
            clock = pd.to_datetime(slices["time"].str[:19])
            slices["clock_s"] = (clock - clock[0].normalize()).dt.total_seconds()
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
            yield self._span(own) | self._summary(own, least_coverage * HOUR_S)

    def windows(self, windows: Sequence[Window], least_coverage: float) -> Iterator[Row]:
        """A row for each window on each day, and then for each condition or label."""
        for name, start_s, end_s in windows:
            days, since_s = np.divmod(self.slices["clock_s"] - start_s, DAY_S)
            for _, own in self.slices[since_s < end_s - start_s].groupby(days):
                least_s = least_coverage * (end_s - start_s)
                yield self._span(own) | {"window": name} | self._summary(own, least_s)
        numbers = pd.Series(self.recording.stretch_numbers())
        for number, own in self.slices[numbers >= 0].groupby(numbers):
            stretch, least_s = self.recording.stretches[number], least_coverage * len(own) * SLICE_S
            named = {"window": stretch.condition or stretch.label}
            yield self._span(own) | named | self._summary(own, least_s)

    def whole(self) -> Row:
        return self._span(self.slices) | self._summary(self.slices, SLICE_S)

    def _span(self, own: pd.DataFrame) -> Row:
        start_s, end_s = own["start_s"].iloc[0], own["start_s"].iloc[-1] + SLICE_S
        started: datetime | None = self.recording.started
        times = iso_times(started, [start_s, end_s]) if started else ["", ""]
        names = (self.recording.subject, self.recording.name)
        return dict(zip(SPAN, (*names, start_s, end_s, end_s - start_s, *times), strict=True))

    def _summary(self, own: pd.DataFrame, least_s: float) -> Row:
        """The figures of some slices. One is missing if less than `least_s` lies behind it."""

        def covered(figure: float, known: pd.Series) -> float:
            return figure if known.sum() * SLICE_S >= max(least_s, SLICE_S) else np.nan

        scorable = (own["state"] == "ok") & own["level"].notna()
        began = np.diff(self.slices["alarm"], prepend=False) & self.slices["alarm"]
        slices = (own["worn"].sum(), (own["state"] == "active").sum(), scorable.sum())
        # Without one of the model's sensors, nothing is known of the wear.
        minutes = SLICE_S / 60 if self.recording.sensors else np.nan
        return {
            **{name: count * minutes for name, count in zip(MINUTES, slices, strict=True)},
            "stress_share": covered(own["is_stress"][scorable].mean(), scorable),
            "episodes": covered(began[own.index].sum(), scorable),
            **{name: covered(own[name].mean(), own[name].notna()) for name in FIGURES[2:]},
        }


def _runs(slices: pd.DataFrame, values: pd.Series) -> Iterator[pd.DataFrame]:
    return (own for _, own in slices.groupby((values != values.shift()).cumsum()))
