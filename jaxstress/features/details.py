"""Users' own columns in a table of slices: names that cannot pass for ours, and numbers."""

import re
from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from jaxstress.data.formats.text import is_missing, parse_number

_PREFIX = "user_"
# The columns of the tables that are written, drawn, or given to a split.
_OURS = re.compile(
    r"(?i)subject|recording|start_s|end_s|label|predicted|p_.*|fold|time|condition|state|alarm"
    r"|reported|seconds|study|scored|stretch|look_back_s"
)
# Codes such as 007, and a comma that may group thousands, stay text.
_NUMBER = re.compile(r"(?!-?[1-9]\d{0,2},\d{3}$)[+-]?(0|[1-9]\d{0,14})([.,]\d+)?([eE][+-]?\d\d)?")


def tabulate_details(rows: Sequence[Mapping[str, str]]) -> pd.DataFrame:
    """A frame with a column for each name, renamed if it could pass for ours or for a feature."""
    given = dict.fromkeys(name for row in rows for name in row)
    columns: dict[str, np.ndarray] = {}
    for name in given:
        free = str(name).replace(".", "_")
        while _OURS.fullmatch(free) or free in columns or (free != name and free in given):
            free = _PREFIX + free
        columns[free] = parse_column([str(row.get(name, "")) for row in rows])
    return pd.DataFrame(columns, range(len(rows)))


def parse_column(cells: Sequence[str]) -> np.ndarray:
    """The cells as numbers if all that are filled are numbers, and else as text."""
    filled = [cell for cell in cells if not is_missing(cell)]
    if not (filled and all(map(_NUMBER.fullmatch, filled))):
        return np.array(cells, object)
    values = np.array([parse_number(cell) for cell in cells])
    is_whole = all(cell.lstrip("+-").isdigit() for cell in cells)
    return values.astype(np.int64) if is_whole else values
