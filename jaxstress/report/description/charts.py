"""Paired plots: each person's value in each condition, and the mean."""

import math
import re
from itertools import groupby

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from scipy import stats

from jaxstress.experiment.description import Description
from jaxstress.experiment.effects import LEAST_PEOPLE
from jaxstress.report.figures import Chart, new_figure, plain, series, styled

MOST_CONDITIONS = 16
# With more, panels stand one above the other, so that the conditions' names have room.
_SIDE_BY_SIDE = 8
_LETTERS_ACROSS = 88


def titled(name: str, description: Description) -> str:
    unit = description.units.get(name, "1")
    return name if unit == "1" else f"{name} ({unit})"


@styled()
def paired_charts(description: Description) -> list[Chart]:
    """One for each sensor, and one for the ratings."""
    reference, order = description.reference, description.order
    others = [each for each in order if each != reference]
    shown = [reference, *others][:MOST_CONDITIONS]
    charts: dict[str, Chart] = {}
    for group, alike in groupby(description.leading, lambda each: each.group):
        names = [each.name for each in alike]
        columns = min(len(names), 2 if len(shown) <= _SIDE_BY_SIDE else 1)
        rows = math.ceil(len(names) / columns)
        figure = new_figure(2.5 * rows)
        for place, name in enumerate(names, 1):
            axes = figure.add_subplot(rows, columns, place)
            table = description.conditions.pivot(index="subject", columns="condition", values=name)
            _draw(axes, table[shown], _LETTERS_ACROSS // columns)
            axes.set_title(plain(titled(name, description), 48))
        caption = (
            f"{group or 'Ratings'} by condition. A thin line is a person. Squares are means, with "
            f"95% intervals. The reference, {reference}, is shaded."
        )
        if len(order) > len(shown):
            caption += f" The tables also hold the other {len(order) - len(shown)} conditions."
        stem = "paired-" + re.sub(r"[^a-z0-9_]+", "-", group.lower() or "ratings")[:60]
        stem += f"-{len(charts) + 1}" if stem in charts else ""
        charts[stem] = Chart(stem, caption, figure)
    return [*charts.values()]


def _draw(axes: Axes, table: pd.DataFrame, letters: int) -> None:
    """`table` has a row per person, and a column per condition. So many `letters` fit below."""
    places, values = np.arange(table.shape[1]), table.to_numpy(float)
    # All people are one line, with a break after each. It passes over a missing condition.
    known = np.column_stack([np.isfinite(values), np.ones(len(values), bool)])
    x = np.tile([*places, np.nan], (len(values), 1))[known]
    y = np.column_stack([values, np.full(len(values), np.nan)])[known]
    axes.axvspan(-0.4, 0.4, color="0.93", linewidth=0, zorder=0)
    axes.plot(x, y, color="0.6", linewidth=0.5, marker="o", markersize=2)
    counts = table.count().to_numpy()
    reach = stats.t.ppf(0.975, counts - 1) * table.sem().to_numpy()
    look: dict = series(0) | {"marker": "s", "linestyle": "none", "markeredgecolor": "black"}
    reach = np.where(counts >= LEAST_PEOPLE, reach, np.nan)
    axes.errorbar(places, table.mean(), reach, **look, ecolor="black", capsize=2.5, zorder=3)
    labels = [plain(each, 20) for each in table.columns]
    is_crowded = len(labels) * max(map(len, labels)) > letters
    turned: dict = {"rotation": 35, "ha": "right", "rotation_mode": "anchor"} if is_crowded else {}
    axes.set_xticks(places, labels, **turned)
    axes.set_xlim(-0.5, len(places) - 0.5)
