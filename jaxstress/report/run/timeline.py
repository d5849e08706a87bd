"""Each subject's probabilities or index over time, with their labels, as charts."""

import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float, Int
from matplotlib.collections import PolyCollection

from jaxstress.experiment.run import Run
from jaxstress.features.schema import SLICE_S
from jaxstress.report.colours import INK
from jaxstress.report.figures import Chart, label_looks, new_figure, plain, series, spans
from jaxstress.report.levels import drawn, outputs

SUBJECTS_A_CHART = 20
MAX_CHARTS = 3
# Neighbouring slices are averaged until the longest strip has no more points than this.
LINE_POINTS = 500
GAP_SLICES = 5  # between a subject's recordings
STRIP = 0.8  # the share of its row that a strip fills


def timeline_charts(run: Run) -> Iterator[Chart]:
    frame = run.timeline
    lines = {name: np.divide(*outputs(frame, name)) for name in drawn(run.data.classes)}
    if "predicted" in frame:
        keys = ["subject", "recording", "start_s"]
        reported = run.predictions.groupby(keys)["label"].last().rename("reported")
        own = frame[keys].join(reported, on=keys)["reported"].to_numpy(float) / run.objective.top
        lines = {"predicted": lines[run.data.classes[0]], "reported": own}
    people = [*frame.groupby("subject", sort=False).indices.items()]
    people.sort(key=lambda each: each[1][0])
    looks = label_looks([name for name in frame["label"].unique() if name])
    shown = people[: SUBJECTS_A_CHART * MAX_CHARTS]
    for number, first in enumerate(range(0, len(shown), SUBJECTS_A_CHART), 1):
        figure, step = _figure(frame, shown[first : first + SUBJECTS_A_CHART], lines, looks)
        caption = (
            f"Each strip runs from 0 to {run.objective.top:g}. Shading is the recording's own "
            "label, white is unlabelled, and a gap has no prediction. A subject's recordings "
            "follow each other."
        )
        caption += f" A point is the mean of {step * SLICE_S:g} s." * (step > 1)
        caption += f" Only the first {len(shown)} subjects are drawn." * (len(shown) < len(people))
        yield Chart("timeline" if number == 1 else f"timeline-{number}", caption, figure)


def places_of(start_s: Float[np.ndarray, " slice"]) -> Int[np.ndarray, " slice"]:
    """Each slice's place on its subject's strip, in slices."""
    number = np.rint(start_s / SLICE_S).astype(int)
    steps = np.diff(number, prepend=-1)
    return np.where(steps > 0, steps, GAP_SLICES + 1 + number).cumsum() - 1


def averaged(
    places: Int[np.ndarray, " slice"], values: Float[np.ndarray, " slice"], step: int
) -> Float[np.ndarray, " point"]:
    """The mean of each `step` places, or NaN. A last NaN ends the line."""
    known, size = np.isfinite(values), places[-1] // step + 2
    counts = np.bincount(places[known] // step, minlength=size)
    sums = np.bincount(places[known] // step, values[known], size)
    return sums / np.where(counts, counts, np.nan)


def _figure(
    frame: pd.DataFrame, people: Sequence[Any], lines: dict[str, Any], looks: dict[str, Any]
) -> tuple[Any, int]:
    axes = (figure := new_figure(0.9 + 0.36 * len(people))).add_subplot(xlabel="Minutes")
    start_s, label = frame["start_s"].to_numpy(float), frame["label"].to_numpy(object)
    places = [places_of(start_s[rows]) for _, rows in people]
    longest, minutes = max(each[-1] for each in places) + 1, SLICE_S / 60
    step, keys = math.ceil(longest / LINE_POINTS), dict[str, Any]()
    for number, (name, values) in enumerate(lines.items()):
        means = [
            averaged(at, values[rows], step) for at, (_, rows) in zip(places, people, strict=True)
        ]
        across = np.concatenate([(np.arange(len(each)) + 0.5) * step * minutes for each in means])
        down = np.concatenate([row + STRIP * (0.5 - each) for row, each in enumerate(means)])
        look: Any = series(number) if len(lines) > 1 else {"color": INK}
        title = name if "reported" in lines else f"p({name})"
        (keys[title],) = axes.plot(across, down, **look | {"marker": "", "linewidth": 0.8})
    for name, look in looks.items():
        boxes = []
        for row, (at, (_, rows)) in enumerate(zip(places, people, strict=True)):
            marked = np.bincount(at, label[rows] == name) > 0
            top, bottom = row - STRIP / 2, row + STRIP / 2
            for x, width in spans(marked, np.arange(len(marked) + 1) * minutes):
                boxes.append([(x, top), (x + width, top), (x + width, bottom), (x, bottom)])
        keys[f"labelled {name}"] = axes.add_collection(PolyCollection(boxes, **look))
    edges = np.add.outer(np.arange(len(people)), [-STRIP / 2, STRIP / 2]).ravel()
    axes.hlines(edges, 0, longest * minutes, color="0.85", linewidth=0.4, zorder=0)
    axes.set_yticks(range(len(people)), [plain(str(name), 24) for name, _ in people])
    axes.set(xlim=(0, longest * minutes), ylim=(len(people) - 0.5, -0.5))
    axes.tick_params("y", length=0)
    titles = [plain(name, 30) for name in keys]
    figure.legend(keys.values(), titles, loc="outside upper center", ncols=4)
    return figure, step
