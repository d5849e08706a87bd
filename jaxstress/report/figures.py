"""What all figures share: their style, shaded labels and states, and their files."""

import base64
import io
import warnings
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from threading import RLock
from typing import Any

import matplotlib
import numpy as np
from jaxtyping import Float, Shaped
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Patch
from numpy.typing import ArrayLike

from jaxstress.data.recording import Stretch
from jaxstress.errors import InputError
from jaxstress.report.charts import COLOURS, INK
from jaxstress.report.sharing import shareable
from jaxstress.storage.guard import output

FORMATS = ("png", "svg", "pdf")
# Patterns read in greyscale too.
HATCHES = {"not-worn": "///", "poor-signal": "...", "active": "xxx", "unfamiliar": "\\" * 3}

MARKERS = "os^DvPX"
DASHES = ("-", "--", ":", "-.")
WIDTH_IN = 7.0  # that of a journal's page
_STYLE: Any = {
    "font.size": 8.5,
    "axes.titlesize": 8.5,
    "axes.titlelocation": "left",
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.edgecolor": INK,
    "axes.axisbelow": True,
    "grid.color": "0.9",
    "legend.frameon": False,
    "lines.linewidth": 1.2,
    "lines.markersize": 4.5,
    "text.usetex": False,
    "svg.fonttype": "none",  # text stays text, in whatever script
    "svg.hashsalt": "jaxstress",
    "pdf.fonttype": 42,  # journals refuse Type 3
}
_STYLE_LOCK = RLock()  # Matplotlib's settings belong to the whole process

Edges = Float[np.ndarray, " edge"]


@dataclass(frozen=True, eq=False)
class Chart:
    """A figure of results, which a page shows and a folder holds as `figures/name.svg` and `.pdf`.

    Draw it within `styled()`.
    """

    name: str
    caption: str
    figure: Figure

    @cached_property
    def svg(self) -> bytes:
        content = _rendered(self.figure, "svg", {"Date": None})
        self.figure.set_layout_engine("none")  # laying out is half of the work
        return content

    @property
    def pdf(self) -> bytes:
        return _rendered(self.figure, "pdf", {"CreationDate": None})

    @property
    def address(self) -> str:
        """For an image in a page."""
        return f"data:image/svg+xml;base64,{base64.b64encode(self.svg).decode()}"


@contextmanager
def styled() -> Iterator[None]:
    """The style of every `Chart`, as a context or a decorator."""
    with _STYLE_LOCK, matplotlib.rc_context(_STYLE):
        yield


def new_figure(height_in: float, width_in: float = WIDTH_IN) -> Figure:
    return Figure((width_in, height_in), layout="constrained")


def series(index: int) -> dict[str, Any]:
    """The look of a chart's nth line. Markers and dashes tell lines apart without colour."""
    return {
        "color": COLOURS[index % len(COLOURS)],
        "marker": MARKERS[index % len(MARKERS)],
        "linestyle": DASHES[index % len(DASHES)],
    }


@styled()
def _rendered(figure: Figure, form: str, metadata: dict[str, None]) -> bytes:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        figure.savefig(content := io.BytesIO(), format=form, metadata=metadata)
    return content.getvalue()


def plain(text: str, longest: int = 200) -> str:
    """Users' text on one line, safe from Matplotlib's reading of dollar signs as formulas."""
    text = shareable(text)
    text = text if len(text) <= longest else f"{text[: longest // 2]}…{text[-longest // 2 + 1 :]}"
    return text.replace("$", r"\$")


def shade(
    axes: Iterable[Axes], stretches: Sequence[Stretch], labels: Sequence[str], unit_s: float = 1
) -> list[Patch]:
    """Tint each stretch by its place in `labels`, and return the legend's entries."""
    colours = {label: COLOURS[index % len(COLOURS)] for index, label in enumerate(labels)}
    for each in axes:
        for stretch in stretches:
            span = (stretch.start_s / unit_s, stretch.end_s / unit_s)
            each.axvspan(*span, color=colours[stretch.label], alpha=0.18, linewidth=0)
    return [Patch(color=colours[label], alpha=0.3, label=plain(label)) for label in labels]


def spans(marked: ArrayLike, edges: Edges) -> list[tuple[float, float]]:
    """The start and the length of each run of marked slices, which lie between those `edges`."""
    ends = edges[np.flatnonzero(np.diff(np.asarray(marked), prepend=False, append=False))]
    return [*zip(ends[::2], ends[1::2] - ends[::2], strict=True)]


def veil_states(
    axes: Axes, states: Shaped[np.ndarray, " slice"], edges: Edges
) -> dict[str, Artist]:
    """Cover the slices whose state is not `ok`, and return the legend's entries."""
    veil: dict = {"facecolor": (0.95, 0.95, 0.95, 0.8), "edgecolor": "0.6", "linewidth": 0}
    veil |= {"transform": axes.get_xaxis_transform(), "zorder": 3}
    return {
        name: axes.broken_barh(found, (0, 1), hatch=hatch, **veil)
        for name, hatch in HATCHES.items()
        if (found := spans(states == name, edges))
    }


def embedded(figure: Figure) -> str:
    """The figure as the address of an image in a page."""
    figure.savefig(content := io.BytesIO(), format="svg", metadata={"Date": None})
    return f"data:image/svg+xml;base64,{base64.b64encode(content.getvalue()).decode()}"


def format_of(path: Path) -> str:
    suffix = path.suffix.lower().removeprefix(".")
    if suffix not in FORMATS:
        raise InputError(f"{path}: a figure's name must end in .{', .'.join(FORMATS)}.")
    return suffix


def save(figure: Figure, path: Path) -> None:
    suffix = format_of(path)
    with output(path) as file:
        figure.savefig(file, format=suffix, dpi=130)
