"""A table of results, which a page shows and a folder holds as CSV and as LaTeX."""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import pandas as pd

from jaxstress.report.sharing import shareable
from jaxstress.storage.text_files import csv_bytes

# A column's `form` is one of these, or any format of a number, such as ".1f" or ".0%".
TEXT, COUNT, P_VALUE = "text", ",.0f", "p"
MISSING = "–"
# A longer table cannot float on one page of a manuscript.
FLOATING_ROWS = 40

_LATEX = {
    **{mark: f"\\{mark}" for mark in "&%$#_{}"},
    # After a line's end, LaTeX would take these two for its options.
    **{mark: f"{{{mark}}}" for mark in "[]*"},
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "`": r"\textasciigrave{}",
    "–": "--",
    "µ": r"\textmu{}",
    "°": r"\textdegree{}",
    "×": r"\texttimes{}",
}


class Column(NamedTuple):
    """A column as a reader sees it. `NAME_low` and `NAME_high` are shown as its interval."""

    name: str
    heading: str
    form: str = ".3f"


@dataclass(frozen=True, eq=False)
class Table:
    """The CSV file has all of the `rows`, unrounded. The page and LaTeX have the `columns`.

    The files are `folder/name.csv` and `.tex`.
    """

    name: str
    caption: str
    rows: pd.DataFrame
    columns: Sequence[Column]
    folder: str = "tables"

    def files(self, pdf: bool) -> dict[str, bytes]:
        stem = f"{self.folder}/{self.name}".lstrip("/")
        return {f"{stem}.csv": csv_bytes(self.rows), f"{stem}.tex": self.latex().encode()}

    def cells(self) -> list[list[str]]:
        """The text of each row."""
        rows = self.rows.to_dict("records")
        return [[_cell(row, column) for column in self.columns] for row in rows]

    def latex(self) -> str:
        """The table for `\\input`. It needs booktabs, and a long one needs longtable too."""
        align = "".join("l" if each.form == TEXT else "r" for each in self.columns)
        head, *body = (
            " & ".join(map(latex_text, row)) + r" \\"
            for row in [[each.heading for each in self.columns], *self.cells()]
        )
        caption = f"\\caption{{{latex_text(self.caption)}}}\\label{{tab:{self.name}}}"
        head = f"\\toprule\n{head}\n\\midrule"
        if len(body) > FLOATING_ROWS:
            before = [r"\begingroup\footnotesize", f"\\begin{{longtable}}{{{align}}}"]
            before += [caption + r" \\", head, r"\endfirsthead", head, r"\endhead"]
            after = [r"\end{longtable}", r"\endgroup"]
        else:
            before = [r"\begin{table}", r"\centering\footnotesize", caption]
            before += [f"\\begin{{tabular}}{{{align}}}", head]
            after = [r"\end{tabular}", r"\end{table}"]
        return "\n".join([*before, *body, r"\bottomrule", *after, ""])


def latex_text(text: str) -> str:
    """Text that LaTeX prints as it is, and never runs. A number's hyphen becomes a minus."""
    escaped = "".join(_LATEX.get(mark, mark) for mark in shareable(text))
    return re.sub(r"(?<![^\s(])-(?=\d)", "$-$", escaped)


def shown(value: Any, form: str = ".3f") -> str:
    """A value in a `Column`'s form, or a dash if it is missing."""
    if value is None or value is pd.NA or (isinstance(value, float) and not math.isfinite(value)):
        return MISSING
    if form == TEXT:
        return str(value)
    if form == P_VALUE:
        return "< 0.001" if value < 0.001 else f"{value:.3f}"
    return format(value, re.sub(r"^(\+?)", r"\1z", form))


def _cell(row: dict[Any, Any], column: Column) -> str:
    value, low, high = (
        shown(row.get(column.name + end), column.form) for end in ("", "_low", "_high")
    )
    if MISSING in (value, low, high):
        return value
    return f"{value} ({low}{' to ' if low[0] in '+-' else '–'}{high})"
