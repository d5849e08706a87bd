"""The report of `describe`: its tables, its paired plots, its methods and its page."""

import math
import re
from collections.abc import Iterator
from importlib.metadata import version
from itertools import groupby

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from scipy import stats

from jaxstress.analysis.description import KEYS, Description
from jaxstress.analysis.effects import LEAST_PEOPLE, RESPONSE_SHARE
from jaxstress.features.conditions import LEAST_SHARE, pool_quality
from jaxstress.report.figures import Chart, apply_style, escape_text, new_figure, series
from jaxstress.report.html import page_files, render_page
from jaxstress.report.methods import (
    OF_DATASET,
    Methods,
    Sentence,
    exclusion_sentences,
    exclusions_table,
    join_names,
)
from jaxstress.report.tables import COUNT, P_VALUE, TEXT, Column, Table, count_noun

# More than these do not fit the width of a manuscript's page.
MOST_FEATURE_COLUMNS = 2
POOR_SHARE = 0.9
_PERSON, _CONDITION = Column("subject", "Person", TEXT), Column("condition", "Condition", TEXT)
_MEASURE, _N = Column("feature", "Measure", TEXT), Column("n", "n", COUNT)
_SENSOR, _SECONDS = Column("sensor", "Sensor", TEXT), Column("seconds", "Seconds", COUNT)
_SHARES = (
    Column("worn", "Worn", ".0%"),
    Column("usable", "Usable", ".0%"),
    Column("beats", "Valid beats", ".0%"),
)
MOST_CONDITIONS = 16
# With more, panels stand one above the other, so that the conditions' names have room.
_SIDE_BY_SIDE = 8
_LETTERS_ACROSS = 88


def tables_of(description: Description) -> dict[str, Table]:
    """The tables by name. All but the first three are short enough for a manuscript."""
    effects, quality = description.effects, description.quality
    places = {each.name: place for place, each in enumerate(description.leading)}
    leading = effects.loc[effects["feature"].map(places).dropna().sort_values(kind="stable").index]
    leading = leading.assign(feature=[_add_unit(each, description) for each in leading["feature"]])
    shares = "share of the time in which each sensor was worn, usable and covered by valid beats"
    people = quality.groupby(["sensor", "condition"], sort=False).size().rename("n")
    by_condition = pool_quality(quality, ["sensor", "condition"]).join(
        people, on=["sensor", "condition"]
    )
    by_person = (_PERSON, _CONDITION, _SENSOR, _SECONDS, *_SHARES)
    tables = (
        _conditions(description),
        _effects("effects", "every feature and rating", effects, description, ""),
        Table("quality", f"The {shares}, by person and condition.", quality, by_person, ""),
        _effects("effects-main", "the main measures", leading, description),
        _responders(description),
        Table(
            "quality-by-condition",
            f"The {shares}, over all people, before the exclusion rules.",
            by_condition.sort_values("sensor", kind="stable"),
            (_SENSOR, _CONDITION, Column("n", "People", COUNT), *_SHARES),
        ),
        Table(
            "quality-poor",
            f"Where a sensor was usable for less than {POOR_SHARE:.0%} of a condition.",
            quality[quality["usable"] < POOR_SHARE].sort_values("usable", kind="stable"),
            by_person,
        ),
        exclusions_table(description.exclusions),
    )
    return {each.name: each for each in tables}


def description_files(description: Description) -> dict[str, bytes]:
    """The page, with its tables, its charts and its methods."""
    tables, charts = tables_of(description), paired_charts(description)
    methods = Methods([*_sentences(description)])
    facts = {"tables": tables, "charts": charts, "methods": methods}
    page = render_page("description.html", description=description, **facts)
    return page_files(page, [*tables.values(), *charts, methods], description.settings.pdf)


def _conditions(description: Description) -> Table:
    first = sorted(description.leading, key=lambda each: (bool(each.group), not each.must_rise))
    names = [each.name for each in first if each.group][:MOST_FEATURE_COLUMNS]
    columns = [Column(name, _add_unit(name, description), ".3g") for name in names]
    caption = (
        "Features over each condition's own time. The CSV file has all "
        f"{len(description.conditions.columns) - len(KEYS)} features and ratings."
    )
    rows = description.conditions
    return Table("conditions", caption, rows, (_PERSON, _CONDITION, _SECONDS, *columns), "")


def _effects(
    name: str, what: str, rows: pd.DataFrame, description: Description, folder: str = "tables"
) -> Table:
    caption = (
        f"The change from {description.reference} in {what}, with Cohen's dz and 95% intervals. "
        "The p of a paired t-test is corrected by Benjamini and Hochberg's method for all "
        f"{description.effects['p'].count()} tests."
    )
    changes = (
        Column("mean_change", "Mean change", "+.3g"),
        Column("effect_size", "dz", "+.2f"),
        Column("p_corrected", "Corrected p", P_VALUE),
    )
    return Table(name, caption, rows, (_MEASURE, _CONDITION, _N, *changes), folder)


def _responders(description: Description) -> Table:
    """The table of who responded to each stressor, or without any to each condition."""
    effects, leading = description.effects, description.leading
    markers = [each for each in leading if each.must_rise or not each.group] or leading
    wanted = pd.MultiIndex.from_product(
        [description.stressors or description.order, [each.name for each in markers]],
        names=["condition", "feature"],
    )
    rows = wanted.to_frame(index=False).astype(object).merge(effects[effects["n"] > 0])
    rows = rows[[*wanted.names, "n", "responders", "non_responders"]]
    caption = (
        f"The people who did not respond. A response is a change from {description.reference} "
        f"of over {RESPONSE_SHARE:.0%} of the median change, in the direction of the mean change."
    )
    if description.rising:
        caption += f" Only a rise counts in {join_names(description.rising)}."
    responded = Column("responders", "Responded", COUNT)
    others = Column("non_responders", "Did not respond", TEXT)
    return Table("responders", caption, rows, (_CONDITION, _MEASURE, _N, responded, others))


def _add_unit(name: str, description: Description) -> str:
    unit = description.units.get(name, "1")
    return name if unit == "1" else f"{name} ({unit})"


@apply_style()
def paired_charts(description: Description) -> list[Chart]:
    """A paired plot for each sensor, and one for the ratings."""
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
            axes.set_title(escape_text(_add_unit(name, description), 48))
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
    """Draw a line per row of `table`, and the means. So many `letters` fit below the axes."""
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
    labels = [escape_text(each, 20) for each in table.columns]
    is_crowded = len(labels) * max(map(len, labels)) > letters
    turned: dict = {"rotation": 35, "ha": "right", "rotation_mode": "anchor"} if is_crowded else {}
    axes.set_xticks(places, labels, **turned)
    axes.set_xlim(-0.5, len(places) - 0.5)


def _sentences(description: Description) -> Iterator[Sentence]:
    """The methods: the features, the exclusions, and then the tests if there were any."""
    people = count_noun(description.quality["subject"].nunique(), "person", "people")
    parts = description.name.split(" + ")
    yield Sentence(
        f"We described the {'simulated ' * description.simulated}recordings of {people} in "
        f"{description.name}, under {join_names(dict.fromkeys(description.quality['condition']))}",
        [OF_DATASET[each] for each in parts if each in OF_DATASET],
    )
    sensors, release = join_names(description.kinds), version("jaxstress")
    yield Sentence(f"Signals from {sensors} were processed with jaxstress {release}", ["jaxstress"])
    changed = description.settings.thresholds
    yield Sentence(
        "Every 6 s, each sensor was judged as worn and as usable or not, by the default thresholds"
        + (f" except {join_names(changed)}" if changed else "")
    )
    yield Sentence(
        "Each span of a condition was cut from the usable signal before filtering and before "
        f"beats, breaths and responses were detected, and {len(description.units)} features were "
        "computed over each person's whole time in the condition"
    )
    yield Sentence(
        f"A sensor that was usable for less than {LEAST_SHARE:.0%} of that time gave no features"
    )
    yield from exclusion_sentences(description.settings.exclude, description.exclusions)
    if not (tests := description.effects["p"].count()):
        return
    yield Sentence(
        f"Each feature and rating in each condition was compared with {description.reference} by "
        f"a two-sided paired t-test, where at least {LEAST_PEOPLE} people had both values and "
        "their changes varied",
        ["scipy"],
    )
    yield Sentence(
        "The effect size is Cohen's dz, the mean change over the standard deviation of the "
        "changes, with a 95% interval from the noncentral t distribution"
    )
    counted = count_noun(tests, "test")
    text = f"The p values were corrected for the false discovery rate over {counted}"
    yield Sentence(text, ["benjamini-hochberg"])
    stressors = join_names(description.stressors) if description.rising else ""
    yield Sentence(
        f"A person counted as responding if their change exceeded {RESPONSE_SHARE:.0%} of the "
        "median change, in the direction of the mean change"
        + (f", or for {join_names(description.rising)} in {stressors} upwards" if stressors else "")
    )
