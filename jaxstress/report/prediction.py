"""The output of `predict` over time, with labels and episodes: a strip per recording."""

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from jaxstress.errors import warn
from jaxstress.report.figures import apply_style, escape_text, new_figure
from jaxstress.report.levels import outputs
from jaxstress.report.sharing import shorten_path
from jaxstress.report.timeline import PITCH, draw_timeline, levels_of

MAX_STRIPS = 40
_NAMES = ["subject", "recording"]
_TITLE: dict = {
    "textcoords": "offset points",
    "va": "top",
    "bbox": {"color": "white", "pad": 1},
    "zorder": 4,
}


@apply_style()
def prediction_figure(
    predictions: pd.DataFrame, classes: tuple[str, ...], episodes: pd.DataFrame | None
) -> Figure:
    levels, top = levels_of(predictions, classes), outputs(predictions, classes[0])[1]
    rows = predictions[[*_NAMES, "start_s", "label", "state"]].join(levels)
    strips = [own.reset_index() for _, own in rows.groupby((rows["start_s"] == 0).cumsum())]
    if len(strips) > MAX_STRIPS:
        warn(f"The figure shows the first {MAX_STRIPS} of {len(strips)} recordings.")
        strips = strips[:MAX_STRIPS]
    for strip in strips if episodes is not None else ():
        own = strip[:1][_NAMES].merge(episodes).sort_values("start_s")
        began, ended = (
            own[n].searchsorted(strip["start_s"], "right") for n in ("start_s", "end_s")
        )
        strip["alarm"] = began > ended
    axes = (figure := new_figure(1 + 1.4 * len(strips), 10)).add_subplot(xlabel="minutes")
    draw_timeline(axes, strips, [*levels])
    for number, strip in enumerate(strips):
        names = dict.fromkeys([strip["subject"][0], shorten_path(strip["recording"][0])])
        axes.annotate(escape_text(": ".join(names)), (0, 1 - PITCH * number), (4, -3), **_TITLE)
    marks = np.tile([0, 0.5, 1], len(strips))
    feet = -PITCH * np.arange(len(strips)).repeat(3)
    axes.set_yticks(feet + marks, [f"{each:g}" for each in top * marks])
    axes.set_ylabel("probability" if top == 1 else "stress index")
    return figure
