"""The page about unlabelled recordings: timelines at clock time, and their summaries."""

from collections.abc import Iterator, Mapping, Sequence
from itertools import islice

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import MultipleLocator

from jaxstress.data.recording import Study
from jaxstress.features.schema import SLICE_S
from jaxstress.inference.diary import DAY_S, HOUR_S, Diary
from jaxstress.inference.model import Model
from jaxstress.report.colours import COLOURS, INK
from jaxstress.report.figures import Chart, new_figure, spans, styled, veil_states
from jaxstress.report.html import render_page

MAX_TIMELINES = 62
LINE_POINTS = 720
# A longer recording gets a timeline for each day.
LONGEST_S = 16 * HOUR_S
TICKS_MIN = (1, 2, 5, 10, 15, 30, 60, 120, 180)
TITLES = {
    "level": "Stress",
    "heart_rate_bpm": "Heart rate\n(bpm)",
    "conductance_us": "Conductance\n(µS)",
    "temperature_c": "Skin\n(°C)",
    "movement_g": "Movement\n(g)",
}


def render_diaries(
    study: Study,
    model: Model,
    diaries: Sequence[Diary],
    tables: Mapping[str, pd.DataFrame],
) -> str:
    people: dict[str, list[dict]] = {}
    left, rows = MAX_TIMELINES, {name: table.to_dict("records") for name, table in tables.items()}
    for diary in diaries:
        names, days = (diary.recording.subject, diary.recording.name), [*_days(diary)]
        drawn = [
            (day["time"].iloc[0][:10] if diary.recording.started else "", _timeline(day))
            for day in islice(days, left)
        ]
        left -= len(drawn)
        own = {
            name: [row for row in each if (row["subject"], row["recording"]) == names]
            for name, each in rows.items()
        }
        part = {"whole": diary.whole(), "days": drawn, "undrawn": len(days) - len(drawn), **own}
        people.setdefault(names[0], []).append(part)
    return render_page("diary.html", study=study, model=model, people=people, isna=pd.isna)


def _days(diary: Diary) -> Iterator[pd.DataFrame]:
    is_long = len(diary.slices) * SLICE_S > LONGEST_S
    return (day for _, day in diary.slices.groupby(is_long * (diary.slices["clock_s"] // DAY_S)))


@styled()
def _timeline(day: pd.DataFrame) -> str:
    """As the address of an image, so that a long recording's figures are not all held at once."""
    columns = [name for name in TITLES if name == "level" or day[name].notna().any()]
    figure = new_figure(1.2 + 0.8 * len(columns), 9)
    heights = [1.6] + [1] * (len(columns) - 1)
    strips = figure.subplots(len(columns), sharex=True, squeeze=False, height_ratios=heights)[:, 0]
    edges = (day["clock_s"].cummax().to_numpy() / HOUR_S, day["clock_s"].max() + SLICE_S)
    hours = np.append(edges[0], edges[1] / HOUR_S)
    shown = day[["clock_s", *columns]].assign(level=day["level"].where(day["state"] == "ok"))
    points = shown.groupby(np.arange(len(day)) // -(-len(day) // LINE_POINTS)).mean()
    for axes, name in zip(strips, columns, strict=True):
        axes.plot(points["clock_s"] / HOUR_S, points[name], color=INK, linewidth=0.8)
        axes.set_ylabel(TITLES[name], rotation=0, ha="right", va="center")
    keys = veil_states(strips[0], day["state"].to_numpy(), hours)
    if day["alarm"].any():
        keys["episode"] = strips[0].broken_barh(
            spans(day["alarm"], hours), (1.06, 0.1), color=COLOURS[1]
        )
    strips[0].set(xlim=hours[[0, -1]], ylim=(-0.02, 1.16), yticks=(0, 0.5, 1))
    _clock_ticks(strips[-1], 60 * (hours[-1] - hours[0]))
    if keys:
        figure.legend(keys.values(), keys, loc="outside upper right", ncols=5)
    return Chart("timeline", "", figure).address


def _clock_ticks(axes: Axes, minutes: float) -> None:
    step = next((each for each in TICKS_MIN if minutes <= 10 * each), TICKS_MIN[-1])
    axes.xaxis.set_major_locator(MultipleLocator(step / 60))
    axes.xaxis.set_major_formatter(
        lambda hour, _: "{:02}:{:02}".format(*divmod(round(60 * hour) % 1440, 60))
    )
