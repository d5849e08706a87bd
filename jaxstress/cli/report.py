"""`jaxstress report`."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import jaxstress
from jaxstress.cli.options import Applying, parse, start_jax
from jaxstress.settings.flat import InputSettings
from jaxstress.terminal import say


@dataclass(frozen=True, kw_only=True)
class Options(Applying):
    """Make one page about recordings that need no labels, with its tables beside it."""

    out: Path
    """The page to write, in HTML."""
    model: Path | None = None  # type: ignore[assignment]
    """A saved or a shipped model. Default: the shipped one that fits the sensors."""
    baseline: Path | None = None
    """A recording of this person at rest."""
    windows: tuple[str, ...] = ()
    """Times of day to sum up, as NAME=HH:MM-HH:MM joined by commas."""
    least_coverage: float = 0.25
    """The share of an hour or a window that must lie behind a figure."""


def run(arguments: Sequence[str]) -> None:
    options = parse("report", Options, arguments)
    start_jax()
    from jaxstress.pipeline.featurise import as_study
    from jaxstress.storage.guard import at_home
    from jaxstress.workflows.overview import pick_shipped_model, table_paths

    reading, baseline = options.reading(), None
    inputs = InputSettings(**reading)
    study, model = as_study(options.data, inputs), options.load() if options.model else None
    if options.baseline:
        model = model or pick_shipped_model(study, inputs.sensors)
        baseline = jaxstress.measure_baseline(model, options.baseline, **reading)
    tables = jaxstress.overview(
        study,
        options.out,
        model=model,
        baseline=baseline,
        windows=options.windows,
        least_coverage=options.least_coverage,
        thresholds=options.thresholds,
        **reading,
    )
    hours = tables["hourly"][["duration_s", "worn_min", "scorable_min"]].sum() / (3600, 60, 60)
    say("{:.1f} hours, of which {:.1f} worn and {:.1f} scorable.".format(*hours))
    beside = ", ".join(each.name for each in table_paths(at_home(options.out)).values())
    say(f"The page is {options.out}, and beside it are {beside}.")
