"""What a device's own channel names mean, and how that gives way to a user's mapping."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace

from jaxstress.data.columns.channels import Hints, find_free_name
from jaxstress.data.columns.names import IGNORE, TAG, match_targets, plain_name
from jaxstress.data.sensors import KINDS, PLACES, SENSOR_TYPES


def pick(headers: Sequence[str], choices: Mapping[str, Sequence[str]]) -> dict[str, str]:
    """A mapping that gives each target the headers of its first pattern to match, without units.

    Other headers are ignored. So are a device's beat intervals beside the waveform they came from.
    """
    picked: dict[str, str] = {}
    for target, patterns in choices.items():
        count = SENSOR_TYPES[target].channels if target in KINDS else 1
        for pattern in patterns:
            matching = re.compile(rf"(?i)({pattern})( \[.*\])?").fullmatch
            found = [each for each in headers if each not in picked and matching(each)]
            if len(found) >= count:
                picked |= dict.fromkeys(found[:count], target)
                break
    if any(SENSOR_TYPES[target].is_pulse for target in picked.values() if target in KINDS):
        picked = {header: target for header, target in picked.items() if target != "ibi"}
    return dict.fromkeys(headers, IGNORE) | picked


def with_preset(
    hints: Hints,
    headers: Sequence[str],
    preset: Mapping[str, str],
    aliases: Sequence[tuple[str, str]] = (),
) -> Hints:
    """Hints that map headers as a device's `preset` does, except where the user has a say.

    A sensor or a clock that the user names replaces the preset's. `aliases` pair a header with
    another name that the user may know it by.
    """
    own: dict[str, str] = {}
    for name, target in hints.columns.items():
        meant = [header for header, alias in aliases if plain_name(alias) == plain_name(name)]
        own |= dict.fromkeys(meant or [name], target)
    given = match_targets(headers, own)
    taken = {_strip_target(target) for target in given.values()} - {TAG}
    kept = {
        header: IGNORE if _strip_target(target) in taken else target
        for header, target in preset.items()
        if header not in given
    }
    return replace(hints, columns=kept | own)


def number_repeats(headers: Sequence[str]) -> list[str]:
    """The headers, with a number after each that repeats an earlier one."""
    taken: dict[str, None] = {}
    for header in headers:
        taken[find_free_name(header, taken)] = None
    return list(taken)


def _strip_target(target: str) -> str:
    """A target without its unit, its place and its axis."""
    name = target.partition("[")[0].strip().lower()
    return re.sub(rf"^({'|'.join(PLACES)})_|_[xyz]$", "", name)
