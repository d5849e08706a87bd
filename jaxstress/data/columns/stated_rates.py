"""The sampling rate that the lines above a table's header state."""

import re
from collections.abc import Iterator, Sequence
from pathlib import Path

from jaxstress.data.columns.channels import Hints
from jaxstress.data.columns.names import interpret
from jaxstress.data.formats.text import parse_number
from jaxstress.data.sensors import KINDS
from jaxstress.errors import warn

_RATE = re.compile(
    r"(?:sampl\w+[ _-]?(?:rate|freq(?:uency)?)|(?<![a-z])(?:fs|srate)(?=\W)"
    r"|sampled (?:to|at)(?=\W*[\d.,]+ *k?hz))"
    r"(?:[\W_]*(?:of|for)\b)?[\W_]*(?:(?P<of>[a-z]{3,12})[\W_]+)??(?P<kilo>k(?=hz))?(?:hz)?\W*"
    r"(?P<number>\d+(?:[.,]\d+)?)\s*(?P<k>k?)"
)


def read_stated_rate_hz(
    above: str, headers: Sequence[str], hints: Hints, path: Path
) -> float | None:
    """The rate stated for the table's sensors, or else for none. In doubt, the user's wins."""
    if not (stated := list(_find_rates(above.lower()))):
        return None
    kinds = {meaning.role for meaning in interpret(headers, hints.columns)}
    own = [rate_hz for rate_hz, named in stated if named & kinds]
    own = own or [rate_hz for rate_hz, named in stated if not named]
    if len(set(own)) == 1:
        return own[0]
    if hints.rate_hz:
        return None
    rates_hz = own or [rate_hz for rate_hz, _ in stated]
    listed = " and ".join(f"{each:g} Hz" for each in dict.fromkeys(rates_hz))
    warn(
        f"{path}: states {listed}{'' if own else ' for other sensors'}, and {rates_hz[0]:g} Hz is "
        "taken. Give the table's own rate with --rate."
    )
    return rates_hz[0]


def _find_rates(above: str) -> Iterator[tuple[float, set[str]]]:
    """Each rate, and the kinds of sensor that its line names before it, or in brackets after."""
    end = 0
    for found in _RATE.finditer(above):
        if found["of"] and not _find_kinds(found["of"]):
            continue
        start = max(end, above.rfind("\n", 0, found.start()) + 1)
        after = re.match(r"(hz)? *\(\w+\)", above[found.end() :])
        end = found.end() + (after.end() if after else 0)
        scale = 1000 if found["kilo"] or found["k"] else 1
        yield parse_number(found["number"]) * scale, _find_kinds(above[start:end])


def _find_kinds(words: str) -> set[str]:
    return {each.role for each in interpret(re.findall("[a-z]+", words), {})} & set(KINDS)
