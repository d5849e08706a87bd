"""The templates of the pages, which keep users' text as text."""

from functools import cache
from typing import Any

from jinja2 import Environment, PackageLoader, StrictUndefined

from jaxstress.evaluation.metrics import METRICS
from jaxstress.features.schema import SLICE_S
from jaxstress.report.sharing import shareable
from jaxstress.report.tables import shown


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
    templates.filters.update(
        number=lambda value, places=3: shown(value, f".{places}f"),
        score=lambda value, metric: shown(value, f".{METRICS[metric].places}f"),
        percent=lambda share: shown(share, ".0%"),
        g="{:g}".format,
        count="{:,}".format,
    )
    templates.globals.update(METRICS=METRICS, SLICE_S=SLICE_S)
    return templates


def _printed(value: Any) -> Any:
    """All that a template prints passes through here. Markup comes from macros, and already has."""
    return shareable(value) if isinstance(value, str) and not hasattr(value, "__html__") else value
