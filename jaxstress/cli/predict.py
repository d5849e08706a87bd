"""`jaxstress predict`."""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import timedelta
from pathlib import Path
from typing import TYPE_CHECKING

import jaxstress
from jaxstress.cli.options import Applying, parse, start_jax
from jaxstress.cli.printing import console, new_table
from jaxstress.errors import choose
from jaxstress.settings.flat import InputSettings
from jaxstress.terminal import say

if TYPE_CHECKING:
    import pandas as pd

MAX_PRINTED = 40


@dataclass(frozen=True, kw_only=True)
class Options(Applying):
    """Write a saved model's predictions for every 6 s slice, and list the stress episodes."""

    out: Path
    """The file to write: CSV, or Parquet if its name ends in .parquet."""
    plot: Path | None = None
    """Also draw the timeline, as .png, .svg or .pdf."""
    episodes: Path | None = None
    """Also list the episodes in this file."""
    baseline: Path | None = None
    """For a calibrated model: a recording of this person at rest. Default: the data's own rest."""
    watch: str | None = None
    """The class that makes episodes. Default: stress, or the stress index."""
    alarm_on: float | None = None
    """An episode begins when its class's probability, or the index / 100, reaches this.
    Default: the model's, as a rule 0.7."""
    alarm_off: float | None = None
    """It ends when the probability falls below this. Default: the model's, as a rule 0.3."""


def run(arguments: Sequence[str]) -> None:
    options = parse("predict", Options, arguments)
    start_jax()
    from jaxstress.pipeline.featurise import as_study
    from jaxstress.storage.guard import check_files
    from jaxstress.storage.text_files import write_table
    from jaxstress.workflows.predict import episodes

    if options.plot:
        from jaxstress.report.figures import format_of

        format_of(options.plot)
    model = options.load()
    watched = options.watch or model.watched
    if options.watch or options.episodes:
        choose("class to --watch called", watched, dict.fromkeys(model.classes))
    reading, baseline = options.reading(), None
    if options.baseline:
        baseline = jaxstress.measure_baseline(model, options.baseline, **reading)
    study = as_study(options.data, InputSettings(**reading))
    check_files(options.out, options.episodes, options.plot)
    alarming = {name: getattr(options, name) for name in ("alarm_on", "alarm_off", "watch")}
    frame = jaxstress.predict(model, study, baseline=baseline, **reading, **alarming)
    found = episodes(frame, watched) if watched in model.classes else None

    write_table(frame, options.out)
    if options.episodes and found is not None:
        write_table(found, options.episodes)
    if options.plot:
        from jaxstress.report.figures import save
        from jaxstress.report.prediction import prediction_figure

        save(prediction_figure(frame, model.classes, found), options.plot)

    blind = (frame["predicted"].isna() | (frame["predicted"] == "")).sum()
    say(f"Wrote {len(frame)} slices to {options.out}; {blind} of them have no prediction.")
    if set(shares := dict(frame["state"].value_counts(normalize=True))) != {"ok"}:
        say(f"States: {', '.join(f'{share:.0%} {name}' for name, share in shares.items())}.")
    if found is None:
        say(f"For episodes, name a class with --watch: {', '.join(model.classes)}.")
    else:
        _print_episodes(found, watched)


def _print_episodes(found: "pd.DataFrame", watched: str) -> None:
    say(f"Episodes of {watched}: {len(found)}")
    table = new_table("recording", "start", "end", "length", "peak")
    for each in found.head(MAX_PRINTED).itertuples():
        times = (str(timedelta(seconds=s)) for s in (each.start_s, each.end_s, each.duration_s))
        name = ": ".join(dict.fromkeys([each.subject, each.recording]))
        table.add_row(name, *times, f"{each.peak:.2f}")
    if len(found):
        console().print(table)
    if len(found) > MAX_PRINTED:
        say(f"These are the first {MAX_PRINTED}. --episodes writes them all.")
