"""The output of `predict` over time, with labels and episodes: a strip per recording."""

from itertools import pairwise

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxstress.errors import warn
from jaxstress.features.schema import SLICE_S
from jaxstress.report.colours import INK
from jaxstress.report.figures import label_looks, new_figure, plain, series, styled, veil_states
from jaxstress.report.levels import drawn, outputs

MAX_STRIPS = 40


@styled()
def prediction_figure(
    predictions: pd.DataFrame, classes: tuple[str, ...], episodes: pd.DataFrame | None
) -> Figure:
    classes = drawn(classes)
    recordings = [rows for _, rows in predictions.groupby((predictions["start_s"] == 0).cumsum())]
    if len(recordings) > MAX_STRIPS:
        warn(f"The figure shows the first {MAX_STRIPS} of {len(recordings)} recordings.")
        recordings = recordings[:MAX_STRIPS]
    looks = label_looks([label for label in predictions["label"].unique() if label])
    figure = new_figure(1 + 1.4 * len(recordings), 10)
    strips = figure.subplots(len(recordings), squeeze=False)[:, 0]
    keys: dict = {}
    for axes, rows in zip(strips, recordings, strict=True):
        keys |= _strip(axes, rows, classes, looks)
        if episodes is not None:
            names = ["subject", "recording"]
            for each in episodes[(episodes[names] == rows[names].iloc[0]).all(axis=1)].itertuples():
                span = (each.start_s / 60, each.end_s / 60)
                keys["alarm"] = axes.axvspan(*span, ymin=0.95, color="#b00020", linewidth=0)
    strips[-1].set_xlabel("minutes")
    texts = [plain(name) for name in keys]
    figure.legend(keys.values(), texts, loc="outside lower center", ncols=7)
    return figure


def _strip(
    axes: Axes, rows: pd.DataFrame, classes: tuple[str, ...], looks: dict[str, dict]
) -> dict:
    """Returns the legend's entries."""
    keys: dict = {}
    minutes, label = np.arange(len(rows) + 1) * SLICE_S / 60, rows["label"].to_numpy(object)
    for number, name in enumerate(classes):
        line = series(number) if len(classes) > 1 else {"color": INK}
        line.pop("marker", None)
        values, top = outputs(rows, name)
        key, unit = (f"p({name})", "probability") if top == 1 else ("predicted", "stress index")
        keys[key] = axes.stairs(values, minutes, baseline=None, **line)
    edges = np.flatnonzero([True, *(label[1:] != label[:-1]), True])
    for start, end in pairwise(edges):
        if name := label[start]:
            keys[f"labelled {name}"] = axes.axvspan(minutes[start], minutes[end], **looks[name])
    keys |= veil_states(axes, rows["state"].to_numpy(), minutes)
    title = ": ".join(dict.fromkeys(rows[["subject", "recording"]].iloc[0]))
    axes.set_title(plain(title), loc="left", fontsize="medium")
    axes.set(xlim=(0, minutes[-1]), ylim=(-0.02 * top, 1.1 * top))
    axes.set(yticks=(0, top / 2, top), ylabel=unit)
    return keys
