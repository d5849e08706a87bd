"""From the rows that a user wrote to the stretches of one recording."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from datetime import tzinfo

from jaxstress.data.design.rows import Row
from jaxstress.data.design.times import AtTag, Time, read_length_s, read_time, resolve_time
from jaxstress.data.formats.files import naming
from jaxstress.data.recording import Recording, Stretch
from jaxstress.errors import InputError

# One slice at the default settings.
MAX_OVERRUN_S = 6.0


@dataclass(frozen=True)
class Stage:
    """A stretch as it was asked for, before its recording is read."""

    row: Row
    start: Time
    end: Time
    duration_s: float | None
    trim_s: float

    @classmethod
    def from_row(cls, row: Row) -> "Stage":
        with naming(row.where):
            duration_s = read_length_s(row["duration"], "duration") if row["duration"] else None
            trim_s = read_length_s(row["trim"] or "0", "trim")
            return cls(row, read_time(row["start"]), read_time(row["end"]), duration_s, trim_s)

    @property
    def name(self) -> str:
        return self.row["condition"] or self.row["label"]

    @property
    def tags(self) -> list[str]:
        return [time.text for time in (self.start, self.end) if isinstance(time, AtTag)]


class TagError(InputError):
    """Rows that do not fit a recording's tags. `recording` has the stretches of the others."""

    recording: Recording
    faults: Sequence[str]


def apply_stages(
    recording: Recording, stages: Sequence[Stage], zone: tzinfo | None
) -> tuple[Recording, list[str]]:
    """The recording with their stretches, and the faults of those that rest on its tags.

    Any other fault is raised.
    """
    placed, notes, faults = [], recording.notes, []
    for stage in stages:
        try:
            with naming(f"{stage.row.where}, in {recording.name}"):
                stretch, clipped = place(stage, recording, zone)
        except InputError as fault:
            if not stage.tags:
                raise
            faults.append(str(fault))
        else:
            placed.append((stretch, stage))
            notes += clipped
    kept: list[tuple[Stretch, Stage]] = []
    for stretch, stage in sorted(placed, key=lambda pair: pair[0].start_s):
        if not kept or stretch.start_s >= kept[-1][0].end_s:
            kept.append((stretch, stage))
            continue
        faults.append(_describe_overlap(earlier := kept[-1][1], stage, recording.name))
        if not (earlier.tags or stage.tags):
            raise InputError(faults[-1])
    stretches = [stretch for stretch, _ in kept]
    if has_own_labels(recording, stages):
        stretches = [_add_condition(each, stretches) for each in recording.stretches]
    return replace(recording, stretches=stretches, notes=notes), faults


def has_own_labels(recording: Recording, stages: Sequence[Stage]) -> bool:
    """Whether the labels of the recording's own file hold, as no row gives any."""
    return bool(recording.stretches) and not any(stage.row["label"] for stage in stages)


def _add_condition(labelled: Stretch, conditions: Sequence[Stretch]) -> Stretch:
    """A stretch that the recording's own file labels, with the condition at its middle."""
    middle_s = (labelled.start_s + labelled.end_s) / 2
    found = next((each for each in conditions if each.start_s <= middle_s < each.end_s), labelled)
    return replace(labelled, condition=found.condition, details=found.details)


def _describe_overlap(first: Stage, second: Stage, recording: str) -> str:
    both = f"{first.row.where} and {second.row.where}"
    lines = re.sub(r"^(.*)line (\d+) and \1line ", r"\1lines \2 and ", both)
    return (
        f"{lines}: {first.name!r} and {second.name!r} overlap in {recording}. End each stretch "
        "no later than the next one starts."
    )


def place(
    stage: Stage, recording: Recording, zone: tzinfo | None
) -> tuple[Stretch, tuple[str, ...]]:
    """The one reading of a stage's times that fits the recording, and a note if it was clipped."""
    last_s, lasts_s = recording.duration_s, stage.duration_s
    spans_s = [
        (start_s + stage.trim_s, end_s - stage.trim_s)
        for start_s in resolve_time(stage.start, recording, zone) or [0.0]
        for end_s in resolve_time(stage.end, recording, zone)
        or [last_s if lasts_s is None else start_s + lasts_s]
    ]
    fitting = [
        (start_s, end_s)
        for start_s, end_s in spans_s
        if max(start_s, 0) < min(end_s, last_s) and max(-start_s, end_s - last_s) < MAX_OVERRUN_S
    ]
    if len(fitting) > 1:
        raise InputError(
            f"{stage.name!r} starts or ends in the hour that happens twice when the clock is put "
            f"back in {zone}. Write those times with their offsets, as 2024-10-27 02:30:00+01:00."
        )
    start_s, end_s = (fitting or spans_s)[0]
    span = f"{stage.name!r} runs from {start_s:g} s to {end_s:g} s"
    span += " once trimmed" * bool(stage.trim_s)
    if not start_s < end_s:
        raise InputError(f"{span}. It must end after it starts.")
    if not fitting:
        raise InputError(
            f"{span}, outside the recording, which lasts {last_s:g} s. "
            "Check the times, their time zone and the rate."
        )
    is_clipped = max(-start_s, end_s - last_s) > 0.001
    notes = (f"{span} and is clipped to the recording.",) if is_clipped else ()
    row, inside_s = stage.row, (max(start_s, 0.0), min(end_s, last_s))
    return Stretch(*inside_s, row["label"], row["condition"], row.details), notes
