"""What all figures share: their style, the shading of labels, and their files."""

import base64
import io
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from threading import RLock
from typing import Any

import matplotlib
from matplotlib.colors import to_rgb
from matplotlib.figure import Figure

from jaxstress.errors import InputError, warn
from jaxstress.storage.outputs import write_output
from jaxstress.terminal import as_text

# Each with the metadata that keeps its files the same from run to run.
FORMATS: Any = {"png": {}, "svg": {"Date": None}, "pdf": {"CreationDate": None}}
# Okabe and Ito's palette, which readers with any common colour blindness can tell apart.
COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#777777")
INK = "#1f2933"
_PATTERNS = ("", "///", "...", "\\" * 3, "|||", "xx", "--")
MARKERS = "os^DvPX<>p*h"
DASHES = ("-", "--", ":", "-.")
WIDTH_IN = 7.0  # that of a journal's page
_STYLE_FILE = Path(__file__).with_name("figures.mplstyle")
_STYLE: Any = matplotlib.rc_params_from_file(_STYLE_FILE, use_default_template=False)
_STYLE_LOCK = RLock()  # Matplotlib's settings belong to the whole process


@dataclass(frozen=True, eq=False)
class Chart:
    """A figure of results, which a page shows and a folder holds in `figures/`.

    Draw it within `apply_style()`.
    """

    name: str
    caption: str
    figure: Figure

    def files(self, pdf: bool) -> dict[str, bytes]:
        forms = {"svg": self.svg} | ({"pdf": _render(self.figure, "pdf")} if pdf else {})
        return {f"figures/{self.name}.{form}": content for form, content in forms.items()}

    @cached_property
    def svg(self) -> bytes:
        content = _render(self.figure, "svg")
        self.figure.set_layout_engine("none")  # laying out is half of the work
        return content

    @property
    def address(self) -> str:
        """The SVG as the source of an image in a page."""
        return f"data:image/svg+xml;base64,{base64.b64encode(self.svg).decode()}"


@contextmanager
def apply_style() -> Iterator[None]:
    """The style of every `Chart`, as a context or a decorator."""
    with _STYLE_LOCK, matplotlib.rc_context(_STYLE):
        yield


class _Figure(Figure):
    """A figure that a notebook shows without `pyplot`."""

    def _repr_png_(self) -> bytes:
        return _render(self, "png")


def new_figure(height_in: float, width_in: float = WIDTH_IN) -> Figure:
    return _Figure((width_in, height_in), layout="constrained")


def series(index: int) -> dict[str, Any]:
    """The look of a chart's nth line. Markers and dashes tell lines apart without colour."""
    return {
        "color": COLOURS[index % len(COLOURS)],
        "marker": MARKERS[index % len(MARKERS)],
        "linestyle": DASHES[index % len(DASHES)],
    }


@apply_style()
def _render(figure: Figure, form: str) -> bytes:
    with warnings.catch_warnings(record=True) as caught:
        warnings.filterwarnings("always", "Glyph")
        figure.savefig(content := io.BytesIO(), format=form, dpi=130, metadata=FORMATS[form])
    if form != "svg" and any("Glyph" in str(each.message) for each in caught):
        warn(f"The font of {form.upper()} figures lacks some letters of your names. SVG has them.")
    return content.getvalue()


def escape_text(text: str, longest: int = 200) -> str:
    """Users' text on one line, safe from Matplotlib's reading of dollar signs as formulas."""
    text = as_text(text)
    text = text if len(text) <= longest else f"{text[: longest // 2]}…{text[-longest // 2 + 1 :]}"
    return text.replace("$", r"\$")


def label_looks(labels: Sequence[str]) -> dict[str, dict[str, Any]]:
    """How time with each label is shaded. `stress` is darkest, and patterns tell others apart."""
    colours = [each for each in COLOURS if each != COLOURS[1]]
    others = dict.fromkeys(name for name in labels if name != "stress")
    looks = {
        name: {
            "facecolor": _tint(colours[number % len(colours)], 0.13),
            "edgecolor": _tint(colours[number % len(colours)], 0.5),
            "hatch": _PATTERNS[number % len(_PATTERNS)],
        }
        for number, name in enumerate(others)
    }
    stress = {"facecolor": _tint(COLOURS[1], 0.45)}
    return {name: looks.get(name, stress) | {"linewidth": 0, "zorder": 0.4} for name in labels}


def _tint(colour: str, strength: float) -> tuple[float, ...]:
    """The colour thinned with white. In SVG, a transparent one would hide its pattern."""
    return tuple(1 - strength * (1 - each) for each in to_rgb(colour))


def format_of(path: Path) -> str:
    """The format that a figure's name asks for."""
    suffix = path.suffix.lower().removeprefix(".")
    if suffix not in FORMATS:
        raise InputError(f"{path}: a figure's name must end in .{', .'.join(FORMATS)}.")
    return suffix


def save(figure: Figure, path: Path) -> None:
    write_output(path, _render(figure, format_of(path)))
