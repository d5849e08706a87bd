"""The commands of the cache lab and of the latency lab."""

from dataclasses import dataclass
from itertools import chain
from pathlib import Path
from typing import Annotated

import tyro

import jaxstress
from jaxstress.cli.options import name_run_folder, pick
from jaxstress.cli.printing import console, print_table
from jaxstress.errors import InputError
from jaxstress.settings.files import read_settings
from jaxstress.terminal import say

Variants = Annotated[tyro.conf.Positional[tuple[str, ...]], tyro.conf.arg(metavar="[VARIANT...]")]
# The lab's tables that a terminal shows, and the columns that it has no room for.
_TITLES = {
    "lab-tasks": "Scores on simulated tasks: 0 is chance, 1 no error",
    "lab-forecast": "Skill in forecasting: 0 is that of none. p is against mean",
    "lab-study": "On the study",
}
_UNPRINTED = ("flops", "restarted_accuracy")


@dataclass(frozen=True, kw_only=True)
class Caches:
    """Check, train and time cache variants beside the controls none and mean."""

    variants: Variants = ()
    """Names, or your own as module:Name. Set fields as in 'evict(budget=8)'. Default: all."""
    out: Path = Path("runs", "caches")
    """Folder for the results."""
    data: Path | None = None
    """A dataset's folder or zip, or a study.csv, to evaluate them on too."""
    forecast: tuple[tuple[Path, ...], ...] = ()
    """Long recordings of several people, to rank them by forecasting. They need no labels."""
    config: Path | None = None
    """TOML file of settings for those two. Its look-back is 6 s by default."""
    tasks: tuple[tuple[str, ...], ...] = ()
    """Generated tasks by name, or your own as module:Name. Default: all that are built in."""
    seeds: int = 3
    """How many times each variant is trained."""
    steps: int = 300
    """Steps of training on a generated task or to forecast."""
    difficulty: float = 1.0
    """Multiplies the lags of those tasks."""
    contexts: str = "20,150"
    """Further contexts at which to measure costs, joined by commas."""

    def run(self) -> None:
        from jaxstress.report.lab import lab_tables

        try:
            contexts = [int(each) for each in self.contexts.split(",") if each.strip()]
        except ValueError:
            raise InputError(f"contexts must be whole numbers, not {self.contexts!r}.") from None
        settings = read_settings(self.config) if self.config else None
        plan = pick(self, "out", "data", "seeds", "steps", "difficulty")
        plan |= {"forecast": [*chain(*self.forecast)] or None, "tasks": _split_names(self.tasks)}
        tables = jaxstress.cache_lab(*self.variants, settings=settings, contexts=contexts, **plan)
        for table in lab_tables(tables):
            if title := _TITLES.get(table.name):
                console().print(title, style="bold")
                rows = table.rows.filter(regex="(?<!_low)(?<!_high)$")
                print_table(rows, [c for c in table.columns if c.name not in _UNPRINTED])
        say(f"Results are in {self.out}")


@dataclass(frozen=True, kw_only=True)
class Latency:
    """Time one streaming step under jit and native, and in PyTorch, eager and compiled."""

    variants: Variants = ()
    """Names, or your own as module:Name. Set fields as in 'kv(context=20)'. Default: score."""
    out: Path | None = None
    """Folder for the results. Default: a new one under runs/."""
    torch: str | None = None
    """The step of your own variant in PyTorch, as module:Name."""
    sensors: tuple[tuple[int, ...], ...] = ()
    """The numbers of sensors to time. Default: 4."""
    engines: tuple[tuple[str, ...], ...] = ()
    """Those to time beside jit: native, torch-eager, torch-compile, torch-aoti. Default: all."""

    def run(self) -> None:
        from jaxstress.report.latency import tabulate_latency

        out = self.out or name_run_folder("latency")
        sensors, engines = [*chain(*self.sensors)] or [4], _split_names(self.engines)
        rows = jaxstress.latency_lab(
            *self.variants, out=out, torch=self.torch, sensors=sensors, engines=engines
        )
        table = tabulate_latency(rows)
        for (variant, sensors), own in table.rows.groupby(["variant", "sensors"], sort=False):
            places = " and ".join(own["device"].unique())
            console().print(f"{variant}, with {sensors} sensors, on the {places}", style="bold")
            print_table(own, [table.columns[2], *table.columns[4:]])
        say(f"Results are in {out}")


def _split_names(given: tuple[tuple[str, ...], ...]) -> list[str]:
    """The names after a flag, which spaces or commas part."""
    return [name for each in chain(*given) for name in each.split(",") if name]
