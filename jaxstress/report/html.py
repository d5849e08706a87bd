"""Pages that can be shared: users' text stays text, and paths lose their folders."""

import os
import re
from collections.abc import Iterable
from pathlib import Path
from typing import Any, Protocol

from jinja2 import Environment, PackageLoader, StrictUndefined

from jaxstress import job_log
from jaxstress.evaluation.metrics import METRICS
from jaxstress.features.schema import SLICE_S
from jaxstress.report.tables import format_value, metric_column
from jaxstress.settings.values import REGISTRIES
from jaxstress.storage.outputs import at_home
from jaxstress.terminal import as_text

# The settings that name a file or a folder, or may name a user's code as `file.py:Name`.
_PATHS = {"auxiliary", "start_from", "moment_weights", *REGISTRIES}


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
    return _TEMPLATES.get_template(template).render({"warnings": warnings} | facts)


def shorten_path(name: str) -> str:
    """A path, or a `file.py:Name`, without its folders if it is absolute."""
    path, mark, rest = name.partition(".py:")
    return Path(path).name + mark + rest if Path(path).is_absolute() else name


def shorten_paths(settings: dict[str, Any]) -> dict[str, Any]:
    """The values of settings, without the folders of those that are paths."""
    return {n: shorten_path(v) if v and n in _PATHS else v for n, v in settings.items()}


def hide_folders(messages: Iterable[str]) -> list[str]:
    """The messages without the folders that hold the job's inputs, or the user's home."""
    known = {*job_log.current().inputs, at_home("~/file"), Path("file").absolute()}
    folders = {f"{each}{os.sep}" for path in known for each in path.parents[:-1]}
    any_folder = "|".join(map(re.escape, sorted(folders, key=len, reverse=True)))
    pattern = re.compile(rf"(?<![\w./\\])(?:{any_folder})")
    return [pattern.sub("", each) for each in messages]


def _spell_out(value: Any) -> Any:
    """A value with its control characters spelled out. A macro's markup has been through here."""
    return as_text(value) if isinstance(value, str) and not hasattr(value, "__html__") else value


_TEMPLATES = Environment(
    loader=PackageLoader("jaxstress.report"),
    autoescape=True,
    finalize=_spell_out,
    undefined=StrictUndefined,
    trim_blocks=True,
    lstrip_blocks=True,
)
_TEMPLATES.filters.update(
    number=lambda value, places=3: format_value(value, f".{places}f"),
    score=lambda value, metric: format_value(value, metric_column(metric).form),
    percent=lambda share: format_value(share, ".0%"),
    g="{:g}".format,
    shorten_path=shorten_path,
    count="{:,}".format,
)
_TEMPLATES.globals.update(METRICS=METRICS, SLICE_S=SLICE_S)
