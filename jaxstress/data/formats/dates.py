"""Dates and times in cells, as people and devices write them. An ambiguous date is refused."""

import re
from collections.abc import Collection
from datetime import UTC, datetime
from functools import partial, reduce

import pandas as pd

from jaxstress.data.formats.text import parse_number

# The years 1973 to 2286.
UNIX_TIME_RANGE_S = (1e8, 1e10)

_DATE = re.compile(r"\d+[-/.]\d+[-/.]\d+|\d\d?[ -][A-Za-z]{3,}[ -]\d{4}")
_DATE_TIME = re.compile(rf"({_DATE.pattern})[,T\s]+(\d+)(:[\d:.,]+)\s*([AaPp][Mm])?(.*)")
# Spellings of a date that leave no doubt, once its slashes and spaces are dashes.
_PLAIN_DATES = ("%Y-%m-%d", "%Y.%m.%d", "%d.%m.%Y", "%d-%b-%Y")
_ORDERS = {"%d-%m-%Y": r"(?i)\bdd?\Wmm?\Wyy", "%m-%d-%Y": r"(?i)\bmm?\Wdd?\Wyy"}


def parse_time_s(cell: str) -> float:
    """Unix time from a number or an ISO 8601 date-time (UTC if it has no zone), or ValueError."""
    try:
        return parse_number(cell)
    except ValueError:
        return count_unix_s(parse_date_time(cell))


def count_unix_s(time: datetime) -> float:
    """A date-time in Unix seconds. One without a zone is counted as if it were in UTC."""
    return time.replace(tzinfo=time.tzinfo or UTC).timestamp()


def is_unix_time(seconds: float) -> bool:
    return UNIX_TIME_RANGE_S[0] <= seconds < UNIX_TIME_RANGE_S[1]


def is_dated(cell: str) -> bool:
    return bool(_DATE.match(cell))


def parse_date_time(cell: str, title: str = "") -> datetime:
    """A lone date-time, or ValueError if its day and month could be swapped."""
    return datetime.fromisoformat(to_iso([cell], title)[0])


def parse_if_valid(text: str, form: str = "") -> datetime | None:
    """A device's date-time in that `strptime` form, or else in ISO 8601. None if it is not one."""
    try:
        return datetime.strptime(text, form) if form else datetime.fromisoformat(text)
    except ValueError:
        return None


def to_iso(cells: Collection[str], title: str = "") -> list[str]:
    """A column's date-times respelled as ISO 8601. Other cells stay as they are.

    All its dates together settle the order of day and month. Or else `title` does, with a pattern
    such as `M/d/yyyy` or with the first date as `2024_05_03`. If neither does, raise ValueError.
    """
    found = [_DATE_TIME.fullmatch(cell) for cell in cells]
    dates = _parse_dates(list(dict.fromkeys(match[1] for match in found if match)), title)

    def respell(match: re.Match[str]) -> str:
        date, hour, rest, half, zone = match.groups()
        hours = int(hour) % 12 + 12 * (half.lower() == "pm") if half else int(hour)
        zone = "Z" if zone.strip() in ("UTC", "GMT") else zone.strip()
        return f"{dates[date]}T{hours:02}{rest.replace(',', '.')}{zone}"

    return [respell(match) if match else cell for cell, match in zip(cells, found, strict=True)]


def _parse_dates(written: list[str], title: str) -> dict[str, str]:
    """Each date as ISO 8601, under the one order of day and month that fits them all."""
    if all(re.fullmatch(r"\d{4}-\d\d-\d\d", each) for each in written):
        return {each: each for each in written}
    dashed = pd.Series([re.sub(r"[/ ]|(?<=[A-Za-z]{3})[A-Za-z]*.", "-", each) for each in written])
    parse = partial(pd.to_datetime, dashed, errors="coerce")
    plain = reduce(pd.Series.fillna, (parse(format=form) for form in _PLAIN_DATES))
    forms = [form for form, pattern in _ORDERS.items() if re.search(pattern, title)] or _ORDERS
    readings = [plain.fillna(parse(format=form)) for form in forms]
    if not (fitting := [each for each in readings if each.notna().all()]):
        stray = written[max(each.isna().argmax() for each in readings)]
        raise ValueError(f"{stray!r} is no date with a full year, in the order of any others")
    named = [each for each in fitting if re.search(f"{each[0]:%Y[-_.]?%m[-_.]?%d}", title)]
    fitting = named or fitting
    if (differs := fitting[0] != fitting[-1]).any():
        doubtful = written[differs.argmax()]
        raise ValueError(f"the order of day and month in {doubtful!r} is ambiguous")
    return {each: str(date.date()) for each, date in zip(written, fitting[0], strict=True)}
