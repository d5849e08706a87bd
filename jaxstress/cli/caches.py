"""`jaxstress caches`."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated

import tyro

import jaxstress
from jaxstress.cli.options import parse, start_jax
from jaxstress.cli.printing import console, print_table
from jaxstress.errors import InputError
from jaxstress.settings.files import read_settings

# The tables that a terminal shows, and the columns that it has no room for.
TITLES = {"lab-tasks": "Accuracy on simulated tasks; chance is 0.5", "lab-study": "On the study"}
UNPRINTED = ("flops", "restarted_accuracy")


@dataclass(frozen=True, kw_only=True)
class Options:
    """Check, train and time cache variants beside the controls none and mean."""

    variants: Annotated[
        tyro.conf.Positional[tuple[str, ...]], tyro.conf.arg(metavar="[VARIANT...]")
    ] = ()
    """Names, or your own as module:Name. Set fields as in 'evict(budget=8)'. Default: all."""
    out: Path = Path("runs", "caches")
    """Folder for the results."""
    data: Path | None = None
    """A dataset's folder or zip, or a study.csv, to evaluate them on too."""
    config: Path | None = None
    """TOML file of settings for that study. Its look-back is 6 s by default."""
    seeds: int = 3
    """How many times each variant is trained."""
    steps: int = 300
    """Steps of training on a generated task."""
    difficulty: float = 1.0
    """Multiplies the lags of those tasks."""
    contexts: str = "20,150"
    """Further contexts at which to measure costs, joined by commas."""


def run(arguments: Sequence[str]) -> None:
    options = parse("caches", Options, arguments)
    try:
        contexts = [int(each) for each in options.contexts.split(",") if each.strip()]
    except ValueError:
        raise InputError(f"contexts must be whole numbers, not {options.contexts!r}.") from None
    settings = read_settings(options.config) if options.config else None
    start_jax()
    plan = {
        name: getattr(options, name) for name in ("out", "data", "seeds", "steps", "difficulty")
    }
    tables = jaxstress.cache_lab(*options.variants, settings=settings, contexts=contexts, **plan)
    from jaxstress.report.lab import lab_tables

    for table in lab_tables(tables):
        if title := TITLES.get(table.name):
            console().print(title, style="bold")
            print_table(table.rows, [each for each in table.columns if each.name not in UNPRINTED])
    console().print(f"Results are in {options.out}", soft_wrap=True)
