"""From the rows that a user wrote to one recording's stretches: their times, and exclusions."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from datetime import UTC, datetime, tzinfo

from jaxstress.data.columns import zones
from jaxstress.data.formats import dates, text
from jaxstress.data.formats.spellings import spelling_key
from jaxstress.data.protocol.design import Row
from jaxstress.data.recording import Recording, Stretch, Tag
from jaxstress.errors import InputError, naming, refusing, warn

# One slice at the default settings.
MAX_OVERRUN_S = 6.0
_OFFSET = re.compile(r"(.*\S)\s*([+\N{MINUS SIGN}-])\s*(\d{1,9}(?:[.,]\d+)?)\s*s?")
_NTH = re.compile(r"(.+)#\s*(\d{1,9})")
_LONGEST_TAG = 300
_NAMES_LISTED = 12

# A text is what follows `tag:`. The recording's tags tell if `task-1` has an offset.
Time = float | datetime | str | None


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
            duration_s = _read_length_s(row["duration"], "duration") if row["duration"] else None
            trim_s = _read_length_s(row["trim"] or "0", "trim")
            return cls(row, read_time(row["start"]), read_time(row["end"]), duration_s, trim_s)

    @property
    def name(self) -> str:
        return self.row["condition"] or self.row["label"]

    @property
    def tags(self) -> list[str]:
        return [time for time in (self.start, self.end) if isinstance(time, str)]


class TagError(InputError):
    """The error for rows that do not fit their tags. `recording` has the other stretches."""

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
                stretch, clipped = _place(stage, recording, zone)
        except InputError as fault:
            if not stage.tags:
                raise
            faults.append(str(fault))
        else:
            placed.append((stretch, stage))
            notes += tuple(clipped)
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


def _place(stage: Stage, recording: Recording, zone: tzinfo | None) -> tuple[Stretch, list[str]]:
    """The one reading of a stage's times that fits the recording, and a note if it was clipped."""
    last_s, lasts_s = recording.duration_s, stage.duration_s
    if recording.untimed_s:
        _check_pauses(stage, recording)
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
    notes = [f"{span} and is clipped to the recording."] if is_clipped else []
    row, inside_s = stage.row, (max(start_s, 0.0), min(end_s, last_s))
    return Stretch(*inside_s, row["label"], row["condition"], row.details), notes


def _check_pauses(stage: Stage, recording: Recording) -> None:
    """Refuse a time that is counted across a pause of unknown length."""
    start, end = (_find_counted_s(time, recording) for time in (stage.start or 0.0, stage.end))
    if stage.end is None and stage.duration_s:
        end = start[1], start[1] + stage.duration_s
    for at_s in recording.untimed_s:
        if any(min(span_s) < at_s + MAX_OVERRUN_S < max(span_s) for span_s in (start, end)):
            raise InputError(
                f"{stage.name!r} is timed across a pause of unknown length, at {at_s:g} s. Count "
                "from a tag in its own segment, as tag:3+10. `jaxstress inspect` lists the tags."
            )


def _find_counted_s(time: Time, recording: Recording) -> tuple[float, float]:
    """Where a time is counted from, and to. A date-time could lie anywhere."""
    if isinstance(time, str):
        return _locate_tag_s(time, recording)
    return 0.0, float("inf") if isinstance(time, datetime) else time or 0.0


def drop_excluded(rows: Sequence[Row]) -> list[Row]:
    """The rows that are neither excluded nor named by an excluded row without times."""
    kept = [row for row in rows if not row.exclusion]
    for untimed in (row for row in rows if row.exclusion and not row.is_timed):
        kept = [row for row in kept if not _is_named(untimed, row["label"], row["condition"])]
    return kept


def cut_excluded(
    recording: Recording, excluded: Sequence[Row], zone: tzinfo | None, has_own_labels: bool
) -> Recording:
    """The recording without what those rows cover of its stretches.

    A row with times cuts into any of the file's own labels, but only into rows of its own name.
    """
    stretches = list(recording.stretches)
    for row in excluded:
        is_any = has_own_labels and row.is_timed
        named = [each for each in stretches if is_any or _is_named(row, each.label, each.condition)]
        where, before = f"{row.where}, in {recording.name}", stretches
        try:
            if named:
                cut, _ = _place(Stage.from_row(row), recording, zone)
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


def _is_named(row: Row, label: str, condition: str) -> bool:
    """Whether a row's condition, or else its label, is that of a stretch."""
    if row["condition"]:
        return row.key("condition") == spelling_key(condition or label)
    return row.key("label") == spelling_key(label or condition)


def _cut_out(stretch: Stretch, cut: Stretch) -> list[Stretch]:
    before_s = stretch.start_s, min(stretch.end_s, cut.start_s)
    after_s = max(stretch.start_s, cut.end_s), stretch.end_s
    spans_s = [(start, end) for start, end in (before_s, after_s) if start < end]
    return [replace(stretch, start_s=start, end_s=end) for start, end in spans_s]


def read_time(cell: str) -> Time:
    if not cell:
        return None
    if tag := re.fullmatch(rf"(?i)tag\s*:\s*(\S.{{0,{_LONGEST_TAG}}})", cell):
        return tag[1]
    remedy = "Write seconds, a date-time such as 2024-03-01 14:05:00, or tag:3."
    with refusing("has no valid time", remedy, ValueError):
        if dates.is_dated(cell) and ":" in cell:
            return dates.parse_date_time(cell)
        seconds = _parse_seconds(cell)
    is_moment = seconds >= dates.UNIX_TIME_RANGE_S[0]
    return datetime.fromtimestamp(seconds, UTC) if is_moment else seconds


def _read_length_s(cell: str, column: str) -> float:
    with refusing(f"the {column} is not a length", "Write seconds.", ValueError):
        if (seconds := _parse_seconds(cell.removesuffix("s").strip())) < 0:
            raise ValueError(f"{cell[:40]!r} is negative")
    return seconds


def resolve_time(time: Time, recording: Recording, zone: tzinfo | None) -> list[float]:
    """A time's seconds from the first sample: none if empty, and two in a repeated hour."""
    if isinstance(time, str):
        return [_locate_tag_s(time, recording)[1]]
    if not isinstance(time, datetime):
        return [] if time is None else [time]
    if (started := recording.started) is None:
        raise InputError("the recording has no dates. Give start and end in seconds.")
    instants = zones.list_instants(time, zone)
    return [zones.measure_seconds(started, each, zone, recording.name) for each in instants]


def _parse_seconds(cell: str) -> float:
    if re.fullmatch(r"[1-9]\d{0,2},\d{3}", cell):
        raise InputError(f"the comma in {cell!r} could mark decimals or thousands. Remove it.")
    if not abs(seconds := text.parse_number(cell)) < dates.UNIX_TIME_RANGE_S[1]:
        raise ValueError(f"{cell!r} is not a time")
    return seconds


def _locate_tag_s(written: str, recording: Recording) -> tuple[float, float]:
    """The time of the tag that is named, and that time with any offset."""
    if tag := _find_tag(written, recording):
        return tag.time_s, tag.time_s
    if (moved := _OFFSET.fullmatch(written)) and (tag := _find_tag(moved[1], recording)):
        return tag.time_s, tag.time_s + _parse_seconds(moved[3]) * (1 if moved[2] == "+" else -1)
    tags, names = recording.tags, list(dict.fromkeys(t.name for t in recording.tags if t.name))
    listed = ", ".join(names[:_NAMES_LISTED]) + "..." * (len(names) > _NAMES_LISTED)
    raise InputError(
        f"there is no tag:{written}. The recording has {len(tags)} tag{'s' * (len(tags) != 1)}"
        f"{f', named {listed}' if names else ''}. Write tag:3, tag:NAME, or tag:3+10 for 10 s "
        "later. `jaxstress inspect` lists the tags."
    )


def _find_tag(written: str, recording: Recording) -> Tag | None:
    """The tag of that number, of that name, or the one that `NAME#2` counts."""
    tags, named = recording.tags, _filter_tags(written, recording.tags)
    if re.fullmatch(r"\d{1,9}", written):
        tag = _pick_tag(tags, written)
        if named and named[0] != tag:
            warn(
                f"{recording.name}: tag:{written} is read as a count. For the first tag that is "
                f"named {written}, write tag:{written}#1."
            )
        return tag
    if len(named) > 1:
        raise InputError(
            f"{len(named)} tags are named {written!r}. Say which, as tag:{written}#2 does."
        )
    if not named and (counted := _NTH.fullmatch(written)):
        return _pick_tag(_filter_tags(counted[1], tags), counted[2])
    return named[0] if named else None


def _filter_tags(name: str, tags: Sequence[Tag]) -> list[Tag]:
    return [tag for tag in tags if tag.name and spelling_key(tag.name) == spelling_key(name)]


def _pick_tag(tags: Sequence[Tag], number: str) -> Tag | None:
    return tags[int(number) - 1] if 0 < int(number) <= len(tags) else None
