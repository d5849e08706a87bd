"""Each subject's probabilities or index over time, with their labels, as charts."""

from collections.abc import Iterator

import numpy as np
from jaxtyping import Float, Int

from jaxstress.experiment.run import Run
from jaxstress.features.schema import SLICE_S
from jaxstress.report.figures import Chart, new_figure, plain
from jaxstress.report.timeline import PITCH, as_strip, draw_timeline, levels_of

SUBJECTS_A_CHART = 20
MAX_CHARTS = 3
GAP_SLICES = 5  # between a subject's recordings


def timeline_charts(run: Run) -> Iterator[Chart]:
    frame, levels = run.timeline, levels_of(run.timeline, run.data.classes)
    if "predicted" in levels:
        keys = ["subject", "recording", "start_s"]
        reported = run.predictions.groupby(keys)["label"].last().rename("reported")
        levels["reported"] = frame[keys].join(reported, on=keys)["reported"] / run.objective.top
    people = [*levels.join(frame[["start_s", "label"]]).groupby(frame["subject"], sort=False)]
    shown = people[: SUBJECTS_A_CHART * MAX_CHARTS]
    for number, first in enumerate(range(0, len(shown), SUBJECTS_A_CHART), 1):
        names, rows = zip(*shown[first : first + SUBJECTS_A_CHART], strict=True)
        axes = (figure := new_figure(0.9 + 0.36 * len(names))).add_subplot(xlabel="Minutes")
        strips = [as_strip(own, places_of(own["start_s"].to_numpy(float))) for own in rows]
        step = draw_timeline(axes, strips, [*levels])
        middles = 0.5 - PITCH * np.arange(len(names))
        axes.set_yticks(middles, [plain(str(each), 24) for each in names])
        axes.tick_params("y", length=0)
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
