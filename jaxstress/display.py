"""How the package's objects show themselves. The code that draws them is imported on first use."""

from pkgutil import resolve_name
from typing import Any


class Displayed:
    """The base of what a notebook shows as a table, and what can plot itself."""

    def _repr_html_(self) -> str:
        return resolve_name("jaxstress.workflows.notebook:render_html")(self)

    def _plot(self, *arguments: Any) -> Any:
        return resolve_name("jaxstress.workflows.notebook:plot")(self, *arguments)
