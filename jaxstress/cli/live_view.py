"""The latest decision and those before it, on standard error if that is a terminal."""

import sys
from collections import deque
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from datetime import timedelta
from typing import TYPE_CHECKING

from rich.console import Console, Group
from rich.live import Live
from rich.table import Table
from rich.text import Text

from jaxstress.terminal import as_text

if TYPE_CHECKING:
    from jaxstress.live.decision import Decision

SHOWN_SLICES = 50
_BARS = "▁▂▃▄▅▆▇█"


@contextmanager
def live_view() -> Iterator[Callable[["Decision"], None]]:
    console = Console(stderr=True, soft_wrap=True, highlight=False)
    recent: deque[Decision] = deque(maxlen=SHOWN_SLICES)
    if not (sys.stderr.isatty() and console.is_interactive):
        yield lambda decision: None
        return
    # Lines for the same terminal must go above the view. Those for a pipe must stay in the pipe.
    with Live(
        console=console,
        get_renderable=lambda: _view(list(recent)),
        redirect_stdout=sys.stdout.isatty(),
    ):
        yield recent.append


def _view(recent: Sequence["Decision"]) -> Group | Text:
    if not recent:
        return Text("Waiting for the first slice.", "dim")
    last = recent[-1]
    said = f"index {last.predicted:.0f}" if isinstance(last.predicted, float) else last.predicted
    heading = Text.assemble(
        f"{timedelta(seconds=last.start_s)}  ",
        (as_text(said or "no decision"), "bold"),
        ("" if last.state == "ok" else f"  {last.state}", "bold yellow"),
        ("  ALARM" if last.alarm else "", "bold red"),
        (as_text(f"  {', '.join(last.sensors)}"), "dim"),
    )
    rows = Table.grid(padding=(0, 2))
    for name, value in _levels(last).items():
        trace = Text.assemble(*(_bar(each, name) for each in recent))
        shown = f"{value:4.0%}" if last.p else f"{100 * value:4.0f}"
        rows.add_row(Text(as_text(name)), shown if last.sensors else "   -", trace)
    return Group(heading, rows)


def _levels(decision: "Decision") -> Mapping[str, float]:
    """Each probability, or the index / 100."""
    index = decision.predicted if isinstance(decision.predicted, float) else 0
    return decision.p or {"stress index": index / 100}


def _bar(decision: "Decision", name: str) -> tuple[str, str]:
    if not decision.sensors:
        return "·", "dim"
    height = round(_levels(decision)[name] * (len(_BARS) - 1))
    return _BARS[height], "dim" if decision.state != "ok" else "red" if decision.alarm else "cyan"
