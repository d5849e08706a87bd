"""The tables of the manual. One that is measured follows a comment with its name: `<!--onset-->`.

Only measured cells are replaced. Labels and the papers' figures are written by hand, and a paper's
figure in square brackets stays at the end of its cell.
"""

import re
from pathlib import Path

from experiments.tables.parts import Rows

ROOT = Path(__file__).parents[1]


def list_pages() -> list[Path]:
    return [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]


def find_page(table: str) -> Path:
    (page,) = (each for each in list_pages() if f"<!--{table}-->" in each.read_text("utf-8"))
    return page


def rewrite(table: str, rows: Rows) -> Path:
    """Put these cells into the table, and return its page."""
    page = find_page(table)
    page.write_text(fill_table(page.read_text("utf-8"), table, rows), "utf-8")
    return page


def fill_table(text: str, table: str, rows: Rows) -> str:
    """A page's text with these cells. A row goes by its first cell, without markup."""
    (found,) = re.finditer(rf"(?<=<!--{table}-->\n\n)(?:\|.*\n)+", text)
    head, rule, *lines = found[0].splitlines()
    headings, body = split_cells(head), [*map(split_cells, lines)]
    by_label = {strip_markup(cells[0]): cells for cells in body}
    for label, measured in rows:
        for heading, cell in measured.items():
            cells, place = by_label[label], headings.index(heading)
            cells[place] = cell + "".join(re.findall(r" \[[\d.]+\]$", cells[place]))
    lines = [f"| {' | '.join(cells)} |".replace("  ", " ") for cells in body]
    return "\n".join([text[: found.start()] + head, rule, *lines, text[found.end() :]])


def split_cells(line: str) -> list[str]:
    return [cell.strip() for cell in line.split("|")[1:-1]]


def strip_markup(cell: str) -> str:
    return re.sub(r"[`*\\]", "", cell)
