"""Excel workbooks, through the optional package openpyxl. A sheet is read as its text would be.

The largest sheet is read, and so are sheets with further sensors, which are aligned by their times.
A workbook may have 20 million cells, and 500 MB unpacked.

It has been tested on generated files only.
"""

import csv
import io
import warnings
import zipfile
from dataclasses import replace
from datetime import datetime, time, timedelta
from typing import Any

from jaxstress.data.columns.channels import Hints
from jaxstress.data.devices.join import join
from jaxstress.data.formats.files import (
    MEGABYTE,
    WORKBOOK_SUFFIXES,
    Entry,
    Unpacked,
    bound_unpacked_bytes,
    parsing,
)
from jaxstress.data.readers import Rank, device_reader, load_recording
from jaxstress.data.recording import Recording
from jaxstress.errors import InputError, import_optional, warn

MAX_WORKBOOK_BYTES = 500 * MEGABYTE
MAX_CELLS = 20_000_000


def find(root: Entry) -> list[Entry]:
    return [] if root.is_folder else root.find_files(*WORKBOOK_SUFFIXES, ".xls")


def load(file: Entry, hints: Hints) -> Recording:
    """The largest sheet, with any other sheets that hold further sensors."""
    sheets = sorted(_read_sheets(file).items(), key=lambda sheet: -len(sheet[1]))
    if not sheets:
        raise InputError("has only empty sheets. Export it again.")
    hints = replace(hints, shared=hints.shared or len(sheets) > 1)
    parts: dict[str, Recording] = {}
    for title, content in sheets:
        try:
            parts[title] = _load_sheet(file, title, content, hints)
        except InputError as fault:
            if not parts:
                raise
            warn(f"{fault} That sheet is left out.")
    sensors = [sensor for part in parts.values() for sensor in part.signals]
    if len(set(sensors)) < len(sensors):
        raise InputError(
            f"the sheets {', '.join(parts)} repeat a sensor, so they are not one recording. Save "
            "each as a file, and list those in a study.csv."
        )
    name, recordings = file.path.stem, list(parts.values())
    joined = join(recordings, [None] * len(parts), name, hints.zone, share_count=True)
    labelled = next((part.stretches for part in recordings if part.stretches), ())
    if len(parts) > 1 and labelled:
        warn(f"{file.path}: labels are not read from several sheets. List them in a study.csv.")
    return replace(joined, subject=name, name=name)


def _load_sheet(file: Entry, title: str, content: bytes, hints: Hints) -> Recording:
    """A sheet's recording, by the reader of the device whose layout it has, or else as a table."""
    sheet = Unpacked(file.path / f"{title}.csv", file, lambda _: io.BytesIO(content))
    return load_recording(sheet, hints, Rank.DEVICE)


def _read_sheets(file: Entry) -> dict[str, bytes]:
    """Each sheet that is not empty or hidden, as text with tabs between its cells."""
    if file.path.suffix.lower() not in WORKBOOK_SUFFIXES:
        raise InputError("is in Excel's old format. Save it as .xlsx or as CSV.")
    openpyxl = import_optional("openpyxl", "formats", "reading it needs the package")
    content = file.read_bytes(MAX_WORKBOOK_BYTES)
    sheets, cells = {}, 0
    with parsing("workbook, or is locked"), warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="openpyxl")  # Of styles and extensions.
        _check_packing(content)
        book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
        for sheet in (each for each in book.worksheets if each.sheet_state == "visible"):
            sheet.reset_dimensions()  # Some programs state them wrongly.
            writer = csv.writer(lines := io.StringIO(), delimiter="\t", lineterminator="\n")
            for row in sheet.iter_rows(values_only=True):
                if (cells := cells + len(row) + 1) > MAX_CELLS:
                    raise InputError(f"is over the limit of {MAX_CELLS:,} cells. Save it as CSV.")
                writer.writerow(
                    [*map(_format_cell, row)] if len(row) != 1 or row[0] is not None else []
                )
            if lines.getvalue().strip():
                sheets[sheet.title] = lines.getvalue().encode()
    return sheets


def _check_packing(content: bytes) -> None:
    limit_bytes = min(MAX_WORKBOOK_BYTES, bound_unpacked_bytes(len(content)))
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        if sum(member.file_size for member in archive.infolist()) > limit_bytes:
            raise InputError(
                f"unpacks to over the limit of {limit_bytes / MEGABYTE:,.0f} MB. Save it as CSV."
            )


def _format_cell(cell: Any) -> Any:
    if isinstance(cell, datetime | time):
        return cell.isoformat(timespec="milliseconds")
    if isinstance(cell, timedelta):
        return cell.total_seconds()
    return cell.replace("\n", " ") if isinstance(cell, str) else cell


READER = device_reader("an Excel workbook", find, load)
