"""The templates of the pages, which keep users' text as text."""

import math
from collections.abc import Mapping, Sequence
from functools import cache
from typing import Any

import numpy as np
from jinja2 import Environment, PackageLoader, StrictUndefined

from jaxstress.evaluation.metrics import METRICS
from jaxstress.features.schema import SLICE_S
from jaxstress.report import charts
from jaxstress.report.sharing import shareable

UNIT = charts.round_axis([1])


def _score(value: float | None, metric: str) -> str:
    return _number(value, METRICS[metric].places)


def _number(value: float | None, places: int = 3) -> str:
    return "–" if value is None or not math.isfinite(value) else f"{value:z.{places}f}"


def _percent(share: float | None) -> str:
    return "–" if share is None else f"{share:.0%}"


def _ranked(values: Mapping[str, float]) -> list[tuple[str, float]]:
    known = [(name, value) for name, value in values.items() if math.isfinite(value)]
    return sorted(known, key=lambda item: -item[1])


def _curve(x: Sequence[float], y: Sequence[float | None], axis: charts.Axis) -> str:
    return charts.line_path(np.array(x), np.array(y, float) / axis.high)


def _printed(value: Any) -> Any:
    """All that a template prints passes through here. Markup comes from macros, and already has."""
    return shareable(value) if isinstance(value, str) and not hasattr(value, "__html__") else value


@cache
def templates() -> Environment:
    templates = Environment(
        loader=PackageLoader("jaxstress.report"),
        autoescape=True,
        finalize=_printed,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    templates.filters.update(number=_number, ranked=_ranked, g="{:g}".format, count="{:,}".format)
    templates.filters.update(score=_score, percent=_percent, shareable=shareable)
    templates.globals.update(
        METRICS=METRICS,
        round_axis=charts.round_axis,
        curve=_curve,
        COLOURS=charts.COLOURS,
        BOX=f"0 0 {charts.WIDTH} {charts.HEIGHT}",
        SLICE_S=SLICE_S,
        UNIT=UNIT,
    )
    return templates
