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
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from matplotlib.ticker import MultipleLocator

from jaxstress.data.columns.zones import iso_times
from jaxstress.data.recording import Study
from jaxstress.errors import InputError
from jaxstress.features.schema import SLICE_S
from jaxstress.features.states import are_usable
from jaxstress.features.table import RecordingFeatures
from jaxstress.pipeline.model import Model
from jaxstress.report.figures import Chart, apply_style, new_figure
from jaxstress.report.html import render_page
from jaxstress.report.tables import COUNT, TEXT, Column, Table
from jaxstress.report.timeline import SLICE_MIN, as_strip, draw_line, draw_timeline

HOUR_S, DAY_S = 3600, 86_400
SPAN = ("subject", "recording", "start_s", "end_s", "duration_s", "start", "end")
MINUTES = ("worn_min", "active_min", "scorable_min")
FIGURES = ("stress_share", "episodes", "heart_rate_bpm", "conductance_us")
# The signs of a sensor that are shown, each with its title, by the names of their columns.
SHOWN = {
    "heart_rate_bpm": ("rate_bpm", "Heart rate\n(bpm)"),
    "conductance_us": ("level_us", "Conductance\n(µS)"),
    "temperature_c": ("level_c", "Skin\n(°C)"),
    "movement_g": ("movement_g", "Movement\n(g)"),
}
MAX_TIMELINES = 62
# A longer recording gets a timeline for each day.
LONGEST_S = 16 * HOUR_S
TICKS_MIN = (1, 2, 5, 10, 15, 30, 60, 120, 180)
_SUMMARY = (
    Column("from", "From", TEXT),
    *(Column(f"{n}_min", f"{n.title()} (min)", COUNT) for n in ("worn", "active", "scorable")),
    Column("stress_share", "Stress", ".0%"),
    Column("episodes", "Episodes", COUNT),
    Column("heart_rate_bpm", "Heart rate (bpm)", ".0f"),
    Column("conductance_us", "Conductance (µS)", ".2f"),
)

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
        for column, (sign, _) in SHOWN.items():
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
        started = self.recording.started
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


def render_diaries(
    study: Study, model: Model, diaries: Sequence[Diary], tables: Mapping[str, pd.DataFrame]
) -> str:
    """The page about unlabelled recordings: timelines at clock time, and their summaries."""
    people: dict[str, list[dict]] = {}
    left, rows = MAX_TIMELINES, {name: table.to_dict("records") for name, table in tables.items()}
    for number, diary in enumerate(diaries, 1):
        names, slices = (diary.recording.subject, diary.recording.name), diary.slices
        is_long = len(slices) * SLICE_S > LONGEST_S
        days = [day for _, day in slices.groupby(is_long * (slices["clock_s"] // DAY_S))]
        drawn = [
            (day["time"].iloc[0][:10] if diary.recording.started else "", _draw_day(day))
            for day in days[:left]
        ]
        left -= len(drawn)
        own: dict[str, Any] = {
            name: [row for row in each if (row["subject"], row["recording"]) == names]
            for name, each in rows.items()
        }
        own |= {n: _summary_table(f"{n}-{number}", own[n]) for n in ("hourly", "windows")}
        part = {"whole": diary.whole(), "days": drawn, "undrawn": len(days) - len(drawn), **own}
        people.setdefault(names[0], []).append(part)
    return render_page("diary.html", study=study, model=model, people=people, clock=_clock)


def _summary_table(name: str, rows: Sequence[Row]) -> Table:
    """A recording's hours or windows."""
    frame = pd.DataFrame([row | {"from": _clock(row, "start")} for row in rows])
    window = [Column("window", "Window", TEXT)] * ("window" in frame)
    return Table(name, "", frame, [*window, *_SUMMARY])


def _clock(row: Row, edge: str) -> str:
    """A span's `start` or `end` to the minute: on its clock, or since the recording began."""
    hours, minutes = divmod(int(row[f"{edge}_s"]) // 60, 60)
    return row[edge][:16].replace("T", " ") or f"{hours}:{minutes:02}"


@apply_style()
def _draw_day(day: pd.DataFrame) -> str:
    """A timeline as the address of an image, so that many days' figures are not held at once."""
    signs = {name: title for name, (_, title) in SHOWN.items() if day[name].notna().any()}
    figure, heights = new_figure(2 + 0.8 * len(signs), 9), [1.6] + [1] * len(signs)
    grid = figure.subplots(len(heights), sharex=True, squeeze=False, height_ratios=heights)
    top, *below = grid.flat
    rows = day[["state", "alarm", *signs]].assign(stress=day["level"].where(day["state"] == "ok"))
    strip = as_strip(rows, day["clock_s"].cummax() // SLICE_S)
    step = draw_timeline(top, [strip], ["stress"])
    for axes, name in zip(below, signs, strict=True):
        draw_line(axes, [strip[name]], step)
        axes.set_ylabel(signs[name], rotation=0, ha="right", va="center")
    top.set_ylabel("Stress", rotation=0, ha="right", va="center")
    top.set_yticks((0, 0.5, 1))
    minutes = len(strip) * SLICE_MIN
    tick_min = next((each for each in TICKS_MIN if minutes <= 10 * each), TICKS_MIN[-1])
    top.xaxis.set_major_locator(MultipleLocator(tick_min))
    top.xaxis.set_major_formatter(lambda at, _: "{:02}:{:02}".format(*divmod(round(at) % 1440, 60)))
    return Chart("timeline", "", figure).address
