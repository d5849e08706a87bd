"""Tables and JSON on disk."""

import csv
import json
from collections.abc import Mapping
from dataclasses import fields, is_dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from jaxstress.errors import InputError
from jaxstress.storage.outputs import write_output

# A spreadsheet would run a cell that starts with one of these as a formula. The apostrophe is
# among them so that removing one from the front always restores the text.
_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r", "'")


def write_table(frame: pd.DataFrame, path: Path) -> None:
    """Write a table as CSV, or as Parquet if the name ends in `.parquet`."""
    is_parquet = path.suffix.lower() == ".parquet"
    write_output(path, frame.to_parquet(index=False) if is_parquet else csv_bytes(frame))


def csv_bytes(frame: pd.DataFrame) -> bytes:
    """CSV in UTF-8. Missing values are empty cells, and text stays text in a spreadsheet."""
    safe = frame.rename(columns=_escape_formula)
    for name in safe.columns:
        if not pd.api.types.is_numeric_dtype(safe[name]):
            safe[name] = safe[name].map(_escape_formula)
    text = safe.to_csv(index=False, lineterminator="\n")
    if "\r" in text:
        # Older Pythons leave a carriage return unquoted, and readers take it for the row's end.
        text = safe.to_csv(index=False, lineterminator="\n", quoting=csv.QUOTE_ALL)
    return text.encode(errors="backslashreplace")


def read_table(path: Path) -> pd.DataFrame:
    """A CSV from `write_table`, with every cell as text: `007` and `NA` stay as they are."""
    try:
        with path.open(encoding="utf-8-sig", newline="") as file:
            written = csv.reader(file, strict=True)
            rows = [[cell.removeprefix("'") for cell in row] for row in written]
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}. Check the path.") from None
    except (UnicodeError, csv.Error):
        raise InputError(f"{path} is not CSV in UTF-8. Write it again.") from None
    if not rows or len(set(rows[0])) < len(rows[0]):
        raise InputError(f"{path} has no header of distinct names. Write it again.")
    for number, row in enumerate(rows, 1):
        if len(row) != len(rows[0]):
            raise InputError(
                f"{path}: row {number} has {len(row)} cells, not {len(rows[0])}. Write it again."
            )
    return pd.DataFrame(rows[1:], columns=rows[0], dtype=object)


def write_json(content: Any, path: Path) -> None:
    write_output(path, json_bytes(content))


def json_bytes(content: Any) -> bytes:
    return json.dumps(content, indent=2, allow_nan=False).encode() + b"\n"


def to_json_types(value: Any) -> Any:
    """The value in JSON's types, with None for what is undefined.

    A table is a list of rows, and a dataclass has the fields that its `repr` shows.
    """
    if is_dataclass(value):
        value = {each.name: getattr(value, each.name) for each in fields(value) if each.repr}
    elif isinstance(value, pd.DataFrame):
        value = value.to_dict("records")
    elif isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {key: to_json_types(each) for key, each in value.items()}
    if isinstance(value, list | tuple):
        return [*map(to_json_types, value)]
    return None if isinstance(value, float) and not np.isfinite(value) else value


def _escape_formula(cell: Any) -> Any:
    return f"'{cell}" if isinstance(cell, str) and cell.startswith(_FORMULA_STARTS) else cell
