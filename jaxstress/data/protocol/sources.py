"""The files that rows of a study.csv name: where they lie, and how to read them."""

import os
import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from jaxstress.data.columns import zones
from jaxstress.data.columns.channels import Hints
from jaxstress.data.formats import text
from jaxstress.data.formats.files import Entry, decode_name, entry_at, naming
from jaxstress.data.protocol.rows import Row
from jaxstress.errors import InputError
from jaxstress.job_log import file_id, note_input

_RATE = r"\d{1,9}([.,]\d+)?(e[+-]?\d\d?)?"


@dataclass(frozen=True)
class Source:
    """One device's file, and when it starts after the first, if the user has said so."""

    entry: Entry
    hints: Hints
    offset_s: float | None


def find_sources(rows: Sequence[Row], folder: Entry, hints: Hints) -> list[Source]:
    """The files that the rows of one recording name, with their rates and zone."""
    with naming(rows[0].where):
        parts = re.split(r"\s+\+\s+", rows[0]["recording"])
        rates = re.split(r"(?<![eE])\+", get_shared_cell(rows, "rate"))
        if len(rates) not in (1, len(parts)):
            raise InputError("needs one rate, or one for each file, joined by ' + '.")
        zone = zones.read_zone(get_shared_cell(rows, "timezone")) or hints.zone
        found: list[Source] = []
        for part, rate in zip(parts, rates * len(parts), strict=False):
            shifted = re.fullmatch(r"(.+?)\s*@\s*(-?\d+(?:\.\d+)?)", part)
            if shifted and not found:
                raise InputError("offsets count from the first file, so it cannot have one.")
            own = replace(hints, rate_hz=_read_rate(rate) or hints.rate_hz, shared=True, zone=zone)
            entry = _locate(folder, shifted[1] if shifted else part)
            found.append(Source(entry, own, float(shifted[2]) if shifted else None))
        return found


def get_shared_cell(rows: Sequence[Row], column: str) -> str:
    """A cell that holds for a whole recording, from whichever of its rows has it."""
    values = {row[column] or row.details.get(column, "") for row in rows} - {""}
    if len(values) > 1:
        raise InputError(f"{rows[0]['recording']} has more than one {column}. Give it one.")
    return values.pop() if values else ""


def _read_rate(cell: str) -> float | None:
    if not (number := cell.lower().strip().removesuffix("hz").strip()):
        return None
    if re.fullmatch(r"\d+,\d{3}|0+([.,]0*)?", number) or not re.fullmatch(_RATE, number):
        raise InputError(f"{cell!r} is not a plain rate. Write it in Hz, as 256 or 15.5.")
    return text.parse_number(number)


def _locate(folder: Entry, relative: str) -> Entry:
    """The entry at a path as any system writes it: either slash, any case, through zips."""
    relative = relative.replace("\\", "/")
    if file_id(folder.path / relative):
        return entry_at(folder.path / relative)
    entry = folder
    for part in Path(_fold_path(relative)).parts:
        spellings = (part, f"{part}.zip", f"{part}.hea", part.removesuffix(".gz"))
        found = [child for child in entry.children() if _fold_path(child.path.name) in spellings]
        if len(found) != 1:
            raise InputError(f"{relative} is not in {folder.path}. Write its path from there.")
        entry = found[0]
        if os.path.islink(entry.path):  # noqa: PTH114
            # It may lead nowhere, or round in a loop.
            entry = entry_at(entry.path)
    note_input(entry.path)
    return entry


def _fold_path(path: str) -> str:
    """One spelling of a path, for any case and for macOS, which stores accents apart."""
    return unicodedata.normalize("NFC", decode_name(path)).lower()
