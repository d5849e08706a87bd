"""The page about unlabelled recordings: timelines at clock time, and their summaries."""

from collections.abc import Iterator, Mapping, Sequence
from itertools import islice
from typing import Any

import pandas as pd
from matplotlib.ticker import MultipleLocator

from jaxstress.analysis.diary import DAY_S, HOUR_S, Diary, Row
from jaxstress.data.recording import Study
from jaxstress.features.schema import SLICE_S
from jaxstress.pipeline.model import Model
from jaxstress.report.figures import Chart, apply_style, new_figure
from jaxstress.report.html import render_page
from jaxstress.report.tables import COUNT, TEXT, Column, Table
from jaxstress.report.timeline import SLICE_MIN, as_strip, draw_line, draw_timeline

MAX_TIMELINES = 62
# A longer recording gets a timeline for each day.
LONGEST_S = 16 * HOUR_S
TICKS_MIN = (1, 2, 5, 10, 15, 30, 60, 120, 180)
TITLES = {
    "heart_rate_bpm": "Heart rate\n(bpm)",
    "conductance_us": "Conductance\n(µS)",
    "temperature_c": "Skin\n(°C)",
    "movement_g": "Movement\n(g)",
}
_SUMMARY = (
    Column("from", "From", TEXT),
    *(Column(f"{n}_min", f"{n.title()} (min)", COUNT) for n in ("worn", "active", "scorable")),
    Column("stress_share", "Stress", ".0%"),
    Column("episodes", "Episodes", COUNT),
    Column("heart_rate_bpm", "Heart rate (bpm)", ".0f"),
    Column("conductance_us", "Conductance (µS)", ".2f"),
)


def render_diaries(
    study: Study,
    model: Model,
    diaries: Sequence[Diary],
    tables: Mapping[str, pd.DataFrame],
) -> str:
    people: dict[str, list[dict]] = {}
    left, rows = MAX_TIMELINES, {name: table.to_dict("records") for name, table in tables.items()}
    for number, diary in enumerate(diaries, 1):
        names, days = (diary.recording.subject, diary.recording.name), [*_days(diary)]
        drawn = [
            (day["time"].iloc[0][:10] if diary.recording.started else "", _draw_day(day))
            for day in islice(days, left)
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


def _days(diary: Diary) -> Iterator[pd.DataFrame]:
    is_long = len(diary.slices) * SLICE_S > LONGEST_S
    return (day for _, day in diary.slices.groupby(is_long * (diary.slices["clock_s"] // DAY_S)))


@apply_style()
def _draw_day(day: pd.DataFrame) -> str:
    """A timeline as the address of an image, so that many days' figures are not held at once."""
    signs = [name for name in TITLES if day[name].notna().any()]
    figure, heights = new_figure(2 + 0.8 * len(signs), 9), [1.6] + [1] * len(signs)
    top, *below = figure.subplots(
        len(heights), sharex=True, squeeze=False, height_ratios=heights
    ).flat
    rows = day[["state", "alarm", *signs]].assign(stress=day["level"].where(day["state"] == "ok"))
    strip = as_strip(rows, day["clock_s"].cummax() // SLICE_S)
    step = draw_timeline(top, [strip], ["stress"])
    for axes, name in zip(below, signs, strict=True):
        draw_line(axes, [strip[name]], step)
        axes.set_ylabel(TITLES[name], rotation=0, ha="right", va="center")
    top.set_ylabel("Stress", rotation=0, ha="right", va="center")
    top.set_yticks((0, 0.5, 1))
    minutes = len(strip) * SLICE_MIN
    tick_min = next((each for each in TICKS_MIN if minutes <= 10 * each), TICKS_MIN[-1])
    top.xaxis.set_major_locator(MultipleLocator(tick_min))
    top.xaxis.set_major_formatter(lambda at, _: "{:02}:{:02}".format(*divmod(round(at) % 1440, 60)))
    return Chart("timeline", "", figure).address
