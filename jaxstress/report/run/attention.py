"""The mean attention between each pair of sensors, as one chart."""

from collections.abc import Iterator

import numpy as np
from jaxtyping import Float

from jaxstress.experiment.run import Run
from jaxstress.report.figures import Chart, new_figure, plain

MAX_SENSORS = 16
MAP_SIDE = 8

Weights = Float[np.ndarray, "sensor source query key"]


def attention_charts(run: Run) -> Iterator[Chart]:
    """None without attention, or with too many sensors to draw."""
    names, context = [plain(name, 24) for name in run.data.sensors], run.settings.context
    if not (run.explanation and run.explanation.attention) or len(names) > MAX_SENSORS:
        return
    weights = np.nan_to_num(np.array(run.explanation.attention, float))
    shown = shrunk(weights, context)
    # A row and a column of NaN part the maps.
    parted = np.pad(shown, [(0, 0), (0, 0), (0, 1), (0, 1)], constant_values=np.nan)
    image = parted.swapaxes(1, 2).reshape(len(names) * parted.shape[2], -1)[:-1, :-1]
    side_in = min(1.4 + 0.55 * len(names), 6)
    axes = (figure := new_figure(side_in, side_in + 1)).add_subplot(frameon=False)
    drawn = axes.imshow(image, cmap="Blues", aspect="auto", interpolation="none")
    figure.colorbar(drawn, label="Mean weight", shrink=0.7)
    down, across = (np.arange(len(names)) * size + size / 2 - 1 for size in parted.shape[2:])
    axes.set_yticks(down, names)
    axes.set_xticks(across, names, rotation=30, ha="right")
    axes.tick_params(length=0)
    yield Chart("attention", _caption(weights, shown, context), figure)


def shrunk(weights: Weights, context: int) -> Float[np.ndarray, "sensor source row column"]:
    """A long context is averaged down to `MAP_SIDE`. A summary key keeps its own column."""
    slices, summary = weights[..., :context], weights[..., context:]
    return _shrink(np.concatenate([_shrink(slices, 3), summary], axis=3), 2)


def _shrink(weights: Float[np.ndarray, "..."], axis: int) -> Float[np.ndarray, "..."]:
    groups = np.array_split(weights, min(weights.shape[axis], MAP_SIDE), axis)
    return np.stack([group.mean(axis) for group in groups], axis)


def _caption(weights: Weights, shown: Float[np.ndarray, "..."], context: int) -> str:
    queries, keys = weights.shape[2:]
    summary = ", then the summary of all earlier slices" if keys > context else ""
    rows = "queries run from the newest at the top" if queries > 1 else "the query is the newest"
    return (
        "Mean weights in the first module: the sensor of each row attends to that of each column. "
        f"In a map, keys run from the newest slice on the left to the oldest{summary}; {rows}. "
        f"Even attention would be {1 / keys:.3f}."
        + (" Neighbouring slices are averaged." if shown.shape != weights.shape else "")
    )
