"""A time as users type it: seconds, a date-time, or one of the recording's tags."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import UTC, datetime, tzinfo

from jaxstress.data.columns import zones
from jaxstress.data.formats import text
from jaxstress.data.formats.spellings import spelling_key
from jaxstress.data.recording import Recording
from jaxstress.data.signals import Tag
from jaxstress.errors import InputError, warn

_OFFSET = re.compile(r"(.*\S)\s*([+\N{MINUS SIGN}-])\s*(\d{1,9}(?:[.,]\d+)?)\s*s?")
_NTH = re.compile(r"(.+)#\s*(\d{1,9})")
_LONGEST_TAG = 300
_NAMES_LISTED = 12


@dataclass(frozen=True)
class AtTag:
    """What follows `tag:`. Only the recording's tags tell if `task-1` is a name or an offset."""

    text: str


Time = float | datetime | AtTag | None


def read_time(cell: str) -> Time:
    if not cell:
        return None
    if tag := re.fullmatch(rf"(?i)tag\s*:\s*(\S.{{0,{_LONGEST_TAG}}})", cell):
        return AtTag(tag[1])
    try:
        if text.is_dated(cell) and ":" in cell:
            return text.parse_date_time(cell)
        seconds = _parse_seconds(cell)
    except InputError:
        raise
    except ValueError as fault:
        raise InputError(
            f"{fault}. Write seconds, a date-time such as 2024-03-01 14:05:00, or tag:3."
        ) from fault
    return datetime.fromtimestamp(seconds, UTC) if seconds >= text.UNIX_TIME_RANGE_S[0] else seconds


def read_length_s(cell: str, column: str) -> float:
    try:
        if (seconds := _parse_seconds(cell.removesuffix("s").strip())) < 0:
            raise ValueError
    except InputError:
        raise
    except ValueError:
        raise InputError(f"the {column} {cell[:40]!r} is not a length. Write seconds.") from None
    return seconds


def resolve_time(time: Time, recording: Recording, zone: tzinfo | None) -> list[float]:
    """What it may mean, from the first sample: nothing if empty, and two in a repeated hour."""
    if isinstance(time, AtTag):
        return [_locate_tag_s(time.text, recording)]
    if not isinstance(time, datetime):
        return [] if time is None else [time]
    if (started := recording.started) is None:
        raise InputError("the recording has no dates. Give start and end in seconds.")
    instants = zones.list_instants(time, zone)
    return [zones.measure_seconds(started, each, zone, recording.name) for each in instants]


def _parse_seconds(cell: str) -> float:
    if re.fullmatch(r"[1-9]\d{0,2},\d{3}", cell):
        raise InputError(f"the comma in {cell!r} could mark decimals or thousands. Remove it.")
    if not abs(seconds := text.parse_number(cell)) < text.UNIX_TIME_RANGE_S[1]:
        raise ValueError(f"{cell!r} is not a time")
    return seconds


def _locate_tag_s(written: str, recording: Recording) -> float:
    if tag := _find_tag(written, recording):
        return tag.time_s
    if (moved := _OFFSET.fullmatch(written)) and (tag := _find_tag(moved[1], recording)):
        return tag.time_s + _parse_seconds(moved[3]) * (1 if moved[2] == "+" else -1)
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
