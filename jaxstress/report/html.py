"""The templates of the pages, which keep users' text as text."""

from collections.abc import Iterable
from functools import cache
from typing import Any, Protocol

from jinja2 import Environment, PackageLoader, StrictUndefined

from jaxstress import job_log
from jaxstress.evaluation.metrics import METRICS
from jaxstress.features.schema import SLICE_S
from jaxstress.report.sharing import hide_folders, shorten_path
from jaxstress.report.tables import format_value, metric_column
from jaxstress.terminal import as_text


class Exhibit(Protocol):
    """A part of a page that is also kept in files: a table, a chart or the methods."""

    def files(self, pdf: bool) -> dict[str, bytes]: ...


def page_files(page: str, exhibits: Iterable[Exhibit], pdf: bool = False) -> dict[str, bytes]:
    """The files of a page and its exhibits, by their names in a folder of results."""
    files = {name: content for each in exhibits for name, content in each.files(pdf).items()}
    return files | {"report.html": page.encode()}


def render_page(template: str, **facts: Any) -> str:
    """A page of these facts. Its `warnings` are by default those of the running job."""
    warnings = hide_folders(job_log.current().warnings)
    return _templates().get_template(template).render({"warnings": warnings} | facts)


@cache
def _templates() -> Environment:
    templates = Environment(
        loader=PackageLoader("jaxstress.report"),
        autoescape=True,
        finalize=_spell_out,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    templates.filters.update(
        number=lambda value, places=3: format_value(value, f".{places}f"),
        score=lambda value, metric: format_value(value, metric_column(metric).form),
        percent=lambda share: format_value(share, ".0%"),
        g="{:g}".format,
        shorten_path=shorten_path,
        count="{:,}".format,
    )
    templates.globals.update(METRICS=METRICS, SLICE_S=SLICE_S)
    return templates


def _spell_out(value: Any) -> Any:
    """A value with its control characters spelled out. A macro's markup has been through here."""
    return as_text(value) if isinstance(value, str) and not hasattr(value, "__html__") else value
