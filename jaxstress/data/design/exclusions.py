"""Excluded rows, and the other rows and stretches that they take with them."""

from collections.abc import Sequence
from dataclasses import replace
from datetime import tzinfo

from jaxstress.data.design.rows import Row
from jaxstress.data.design.stages import Stage, place
from jaxstress.data.formats.spellings import spelling_key
from jaxstress.data.recording import Recording, Stretch
from jaxstress.errors import InputError, warn


def drop_excluded(rows: Sequence[Row]) -> list[Row]:
    """Those that are not excluded, nor named by an excluded row that has no times."""
    untimed = [row for row in rows if row.exclusion and not row.is_timed]
    return [
        row
        for row in rows
        if not (
            row.exclusion or any(_is_named_by(u, row["label"], row["condition"]) for u in untimed)
        )
    ]


def cut_excluded(
    recording: Recording, excluded: Sequence[Row], zone: tzinfo | None, has_own_labels: bool
) -> Recording:
    """The recording without what those rows cover of its stretches.

    A row with times cuts into any of the file's own labels, but only into rows of its own name.
    """
    stretches = list(recording.stretches)
    for row in excluded:
        is_any = has_own_labels and row.is_timed
        named = [
            each for each in stretches if is_any or _is_named_by(row, each.label, each.condition)
        ]
        where, before = f"{row.where}, in {recording.name}", stretches
        try:
            if named:
                cut, _ = place(Stage.from_row(row), recording, zone)
                parts = (_cut_out(each, cut) if each in named else [each] for each in stretches)
                stretches = [part for each in parts for part in each]
        except InputError as fault:
            warn(f"{where}: is excluded, but takes nothing from the other stretches: {fault}")
            continue
        if has_own_labels and stretches == before:
            warn(f"{where}: is excluded, but matches none of the file's own labels. Check it.")
        elif not has_own_labels and stretches != before:
            warn(f"{where}: is excluded, so its time is cut from the rows that overlap it.")
    return replace(recording, stretches=stretches)


def _is_named_by(row: Row, label: str, condition: str) -> bool:
    """Whether a row's condition, or else its label, is that of a stretch."""
    if row["condition"]:
        return spelling_key(row["condition"]) == spelling_key(condition or label)
    return spelling_key(row["label"]) == spelling_key(label or condition)


def _cut_out(stretch: Stretch, cut: Stretch) -> list[Stretch]:
    spans_s = (
        (stretch.start_s, min(stretch.end_s, cut.start_s)),
        (max(stretch.start_s, cut.end_s), stretch.end_s),
    )
    return [replace(stretch, start_s=start, end_s=end) for start, end in spans_s if start < end]
