"""`jaxstress evaluate`."""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime
from pathlib import Path

import jaxstress
from jaxstress.cli.options import Applying, parse, start_jax
from jaxstress.cli.printing import print_run
from jaxstress.terminal import say


@dataclass(frozen=True, kw_only=True)
class Options(Applying):
    """Score a saved model on another study."""

    task: str | None = None
    """A dataset's task, whose classes the model must have. Default: the model's own."""
    classes: tuple[str, ...] = ()
    """The model's class for each label of this data, as LABEL=CLASS joined by commas."""
    by: tuple[str, ...] = ()
    """Also score each value of these columns of the study, such as sex, joined by commas."""
    pdf: bool = False
    """Also write each figure as PDF, for LaTeX."""
    out: Path | None = None
    """Folder for the results. Default: a new one under runs/."""


def run(arguments: Sequence[str]) -> None:
    options = parse("evaluate", Options, arguments)
    start_jax()
    out = options.out or Path("runs", f"evaluate-{datetime.now():%Y%m%d-%H%M%S}")
    model = options.load()
    result = jaxstress.evaluate(
        model,
        options.data,
        task=options.task,
        classes=options.classes,
        by=options.by,
        pdf=options.pdf,
        out=out,
        **options.reading(),
    )
    trained_on = model.provenance.get("data", "unknown data")
    say(f"A saved model, trained on {trained_on}. This is not leave-one-subject-out.")
    print_run(result, out)
