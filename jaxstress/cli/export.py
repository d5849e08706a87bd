"""`jaxstress export`."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import jaxstress
from jaxstress.cli.options import Opening, parse, start_jax
from jaxstress.terminal import say


@dataclass(frozen=True, kw_only=True)
class Options(Opening):
    """Write a model's streaming step as a jax.export, which runs without jaxstress or Flax."""

    out: Path
    """The file to write. Its description goes beside it, with .json added to the name."""


def run(arguments: Sequence[str]) -> None:
    options = parse("export", Options, arguments)
    start_jax()
    beside = jaxstress.export(options.load(), options.out)
    say(f"Wrote the step to {options.out}, and its columns and classes to {beside}")
