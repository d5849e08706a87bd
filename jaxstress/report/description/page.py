"""A study's description as tables, and as a page."""

from typing import NamedTuple

import pandas as pd

from jaxstress.experiment.description import KEYS, Description
from jaxstress.experiment.effects import RESPONSE_SHARE
from jaxstress.features.quality import pooled
from jaxstress.report.description.charts import paired_charts, titled
from jaxstress.report.description.methods import methods_of
from jaxstress.report.exclusions import exclusions_table
from jaxstress.report.html import page_files, render_page
from jaxstress.report.methods import listed
from jaxstress.report.tables import COUNT, P_VALUE, TEXT, Column, Table

# More than these do not fit the width of a manuscript's page.
MOST_FEATURE_COLUMNS = 2
POOR_SHARE = 0.9
_PERSON, _CONDITION = Column("subject", "Person", TEXT), Column("condition", "Condition", TEXT)
_SENSOR, _SECONDS = Column("sensor", "Sensor", TEXT), Column("seconds", "Seconds", COUNT)
_SHARES = (
    Column("worn", "Worn", ".0%"),
    Column("usable", "Usable", ".0%"),
    Column("beats", "Valid beats", ".0%"),
)


class Tables(NamedTuple):
    """The first three are whole, and the others are short enough for a manuscript."""

    conditions: Table
    effects: Table
    quality: Table
    leading_effects: Table
    responders: Table
    quality_by_condition: Table
    poor_quality: Table
    exclusions: Table


def tables_of(description: Description) -> Tables:
    effects, quality = description.effects, description.quality
    places = {each.name: place for place, each in enumerate(description.leading)}
    leading = effects.loc[effects["feature"].map(places).dropna().sort_values(kind="stable").index]
    leading = leading.assign(feature=[titled(each, description) for each in leading["feature"]])
    shares = "share of the time in which each sensor was worn, usable and covered by valid beats"
    people = quality.groupby(["sensor", "condition"], sort=False).size().rename("n")
    by_condition = pooled(quality, ["sensor", "condition"]).join(people, on=["sensor", "condition"])
    by_person = (_PERSON, _CONDITION, _SENSOR, _SECONDS, *_SHARES)
    return Tables(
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


def description_files(description: Description) -> dict[str, bytes]:
    """The page, with its tables, its charts and its methods."""
    tables, charts = tables_of(description), paired_charts(description)
    methods = methods_of(description)
    facts = {"tables": tables, "charts": charts, "methods": methods}
    page = render_page("description.html", description=description, **facts)
    return page_files(page, [*tables, *charts, methods], description.settings.pdf)


def _conditions(description: Description) -> Table:
    first = sorted(description.leading, key=lambda each: (bool(each.group), not each.must_rise))
    names = [each.name for each in first if each.group][:MOST_FEATURE_COLUMNS]
    columns = [Column(name, titled(name, description), ".3g") for name in names]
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
    columns = (
        Column("feature", "Measure", TEXT),
        _CONDITION,
        Column("n", "n", COUNT),
        Column("mean_change", "Mean change", "+.3g"),
        Column("effect_size", "dz", "+.2f"),
        Column("p_corrected", "Corrected p", P_VALUE),
    )
    return Table(name, caption, rows, columns, folder)


def _responders(description: Description) -> Table:
    """For each stressor, or without any for each condition, by the measures of a response."""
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
        caption += f" Only a rise counts in {listed(description.rising)}."
    columns = (
        _CONDITION,
        Column("feature", "Measure", TEXT),
        Column("n", "n", COUNT),
        Column("responders", "Responded", COUNT),
        Column("non_responders", "Did not respond", TEXT),
    )
    return Table("responders", caption, rows, columns)
