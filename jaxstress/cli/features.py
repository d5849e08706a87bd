"""`jaxstress features`."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from jaxstress.cli.options import DataPath, Featurising, parse, start_jax
from jaxstress.settings.flat import feature_set
from jaxstress.terminal import say


@dataclass(frozen=True, kw_only=True)
class Options(Featurising):
    """Write the features of every 6 s slice."""

    data: DataPath
    """A dataset's folder or zip, a study.csv, or one recording."""
    out: Path
    """The file to write: CSV, or Parquet if its name ends in .parquet."""
    events: Path | None = None
    """Also list beats, breaths and skin responses in this file."""


def run(arguments: Sequence[str]) -> None:
    options = parse("features", Options, arguments)
    start_jax()
    from jaxstress.pipeline.featurise import as_study, feature_table
    from jaxstress.storage.guard import check_files
    from jaxstress.storage.text_files import write_table

    study = as_study(options.data, options.settings)
    check_files(options.out, options.events)
    table = feature_table(study, feature_set(options.settings), options.settings.sensors)
    write_table(table.to_frame(), options.out)
    if options.events:
        write_table(events := table.events(), options.events)
    say(f"Wrote {len(table)} slices to {options.out}")
    if options.events:
        say(f"Wrote {len(events)} events to {options.events}")
