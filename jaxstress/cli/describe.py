"""`jaxstress describe`."""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from pathlib import Path

import jaxstress
from jaxstress.cli.options import DataPaths, parse, start_jax
from jaxstress.cli.printing import SIMULATED, console, print_table
from jaxstress.errors import InputError
from jaxstress.settings.files import read_settings
from jaxstress.settings.flat import Reading, Settings


@dataclass(frozen=True, kw_only=True)
class Options(Reading):
    """Describe a study by condition: its features and ratings, their effects, and its quality."""

    data: DataPaths
    """Datasets' folders or zips, or study.csv files, to pool."""
    out: Path
    """Folder for the tables, the figures and the page."""
    reference: str | None = None
    """The condition that changes are counted from. Default: that of the first rest."""
    exclude: tuple[str, ...] = ()
    """Leave out what has too little good signal: RULE=LIMIT joined by commas, as usable=0.8."""
    thresholds: tuple[str, ...] = ()
    """What states such as not-worn are judged by, as NAME=VALUE joined by commas."""
    pdf: bool = False
    """Also write each figure as PDF, for LaTeX."""
    config: Path | None = None
    """TOML file of settings; flags override it."""


def run(arguments: Sequence[str]) -> None:
    options = parse("describe", Options, arguments)
    if not options.data:
        raise InputError("Give the study to describe, as in: jaxstress describe DATA --out DIR.")
    names = [*(each.name for each in fields(Reading)), "exclude", "thresholds", "pdf"]
    flags = {name: value for name in names if (value := getattr(options, name))}
    settings = replace(read_settings(options.config) if options.config else Settings(), **flags)
    start_jax()
    from jaxstress.analysis.description_page import tables_of

    found = jaxstress.describe(options.data, settings, out=options.out, reference=options.reference)
    tables = tables_of(found)
    people = found.conditions["subject"].nunique()
    console().print(f"{found.name}: {people} people, from {found.reference}", style="bold")
    if len(found.effects):
        print_table(tables.responders.rows, tables.responders.columns)
    console().print(tables.exclusions.caption)
    if found.simulated:
        console().print(SIMULATED)
    console().print(f"Results are in {options.out}", soft_wrap=True)
