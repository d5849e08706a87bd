"""The templates of the pages, which keep users' text as text."""

from collections.abc import Iterable
from functools import cache
from typing import Any, Protocol

from jinja2 import Environment, PackageLoader, StrictUndefined

from jaxstress import ledger
from jaxstress.evaluation.metrics import METRICS
from jaxstress.features.schema import SLICE_S
from jaxstress.report.sharing import shareable
from jaxstress.report.tables import shown


class Exhibit(Protocol):
    """A part of a page that is also kept in files: a table, a chart or the methods."""

    def files(self, pdf: bool) -> dict[str, bytes]: ...


def page_files(page: str, exhibits: Iterable[Exhibit], pdf: bool = False) -> dict[str, bytes]:
    """The files of a page and its exhibits, by their names in a folder of results."""
    files = {name: content for each in exhibits for name, content in each.files(pdf).items()}
    return files | {"report.html": page.encode()}


def render_page(template: str, **facts: Any) -> str:
    """A page of these facts. Its `warnings` are those of the running job."""
    return _templates().get_template(template).render(facts, warnings=[*ledger.current().warnings])


@cache
def _templates() -> Environment:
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
