"""Self-reports beside the recordings: a row of figures for each, and the association in persons."""

import math
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from datetime import UTC, datetime, tzinfo
from itertools import product
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import special

from jaxstress.analysis.diary import SUMMARY, Person, Row, summarise
from jaxstress.analysis.effects import LEAST_PEOPLE
from jaxstress.data.columns.names import find_free_name
from jaxstress.data.columns.zones import list_instants
from jaxstress.data.formats import dates, text
from jaxstress.data.formats.dates import count_unix_s
from jaxstress.data.formats.files import entry_at
from jaxstress.data.formats.spellings import spelling_key
from jaxstress.data.protocol.design import find_header, read_names
from jaxstress.data.protocol.stages import Time, read_time
from jaxstress.errors import InputError, naming, refusing, warn
from jaxstress.features.details import tabulate_details
from jaxstress.features.schema import SLICE_S

FIGURES = ("recording", "model", "start_s", "end_s", "coverage", *SUMMARY)
_LAYOUTS = (("subject", "start", "end"), ("subject", "time"))
_CORRELATED = {"r": "p_stress", "movement_r": "movement_g"}
_ASSOCIATION = [name + end for name in _CORRELATED for end in ("", "_low", "_high")]


@dataclass(frozen=True, eq=False)
class SelfReports:
    """The user's `table`, its columns of `numbers`, and each row's subject and times."""

    source: str
    table: pd.DataFrame
    numbers: pd.DataFrame
    entries: Sequence[tuple[str, Sequence[Time]]]

    @classmethod
    def read(cls, given: str | Path | pd.DataFrame) -> "SelfReports":
        """The reports in a file or a data frame. A time that cannot be read is refused."""
        with naming(source := "reports" if isinstance(given, pd.DataFrame) else str(given)):
            table = given if isinstance(given, pd.DataFrame) else _read_cells(given)
            names: dict[str, str] = {}
            for name in map(str, table.columns):
                names[find_free_name("user_" * (name in FIGURES) + name, names)] = name
            cells = table.set_axis([*names], axis=1).astype("string").fillna("").map(str.strip)
            subject, *times = _find_keys([*names])
            entries = [*zip(cells[subject], _read_times(cells[times]), strict=True)]
        own = {name: _parse_column(cells[name]) for name in names if name not in (subject, *times)}
        numbers = pd.DataFrame(own, range(len(cells))).select_dtypes("number")
        table = table.set_axis([*names], axis=1).reset_index(drop=True)
        if not isinstance(given, pd.DataFrame):  # As text, -1 would be written as a formula is.
            table[[*numbers]] = numbers
        return cls(source, table, numbers.drop(columns="", errors="ignore"), entries)

    def join(
        self, people: Mapping[str, Person], before_s: float, least: float, zone: tzinfo | None
    ) -> dict[str, pd.DataFrame]:
        """The tables `by-report` and `association`. A prompt covers `before_s` up to it."""
        loosely, rows = {_loosen(name): person for name, person in people.items()}, []
        with naming(self.source):
            for subject, times in self.entries:
                if not (person := people.get(subject) or loosely.get(_loosen(subject))):
                    rows.append(_leave_blank("no recording is this person's"))
                elif None in times:
                    rows.append(_leave_blank("it has no time"))
                else:
                    instants_s = [_resolve_s(each, person, zone) for each in times]
                    rows.append(_measure(person, _pair_s(instants_s, before_s), least))
        figures = pd.DataFrame(rows, columns=["subject", *FIGURES]).astype({"episodes": "Int64"})
        found = [{"column": name} | associate(self.numbers[name], figures) for name in self.numbers]
        columns = ["column", "people", "reports", *_ASSOCIATION, "why_blank"]
        joined = self.table.join(figures[[*FIGURES]])
        return {"by-report": joined, "association": pd.DataFrame(found, columns=columns)}


def _read_cells(path: str | Path) -> pd.DataFrame:
    """A file's cells as text, by line."""
    lines = text.read_list(entry_at(path))
    header = find_header(lines, ["subject"]) or text.Row(0, [])
    body = text.take_body(header, lines) if header.cells else []
    return pd.DataFrame([row.cells for row in body], [row.line for row in body], header.cells)


def _find_keys(headers: list[str]) -> list[str]:
    """The columns that say whose a report is, and when."""
    names = read_names(text.Row(0, headers))
    for layout in (each for each in _LAYOUTS if {*each} <= {*names}):
        return [headers[names.index(name)] for name in layout]
    raise InputError("needs the columns subject,start,end or subject,time. Name them so.")


def _read_times(cells: pd.DataFrame) -> Iterator[list[Time]]:
    """Each row's times. All of them together settle the order of day and month."""
    written = cells.to_numpy().ravel().tolist()
    with refusing("has dates in doubt", "Write them as 2024-03-01 14:05.", ValueError):
        iso = dict(zip(written, dates.to_iso(written), strict=True))
    for row, *own in cells.itertuples():
        with naming(f"row {row}"):
            if any(re.fullmatch(r"(?i)\d[.,]?\d{0,8}e\+\d+", each) for each in own):
                raise InputError("has a time that a spreadsheet rounded. Write it out.")
            in_s = [re.sub(r"^(\d{10})(\d{3})(\.0)?$", r"\1.\2", iso[each]) for each in own]
            yield [None if text.is_missing(each) else read_time(each) for each in in_s]


def _parse_column(cells: pd.Series) -> pd.Series:
    """The cells as numbers if all are, with whole ones kept whole, and else as text."""
    parsed = tabulate_details([{"": each} for each in cells]).get("", cells).convert_dtypes()
    numbers, words = text.split_numbers(cells)
    if parsed.dtype.kind == "O" and 0 < len(words) < len(numbers):
        warn(f"{cells.name} has no association, as {words[0]!r} is no number. Correct it.")
    return parsed


def _loosen(subject: str) -> str:
    """A name, whatever its case and spaces, and the zeros that a spreadsheet drops."""
    return spelling_key(subject).lstrip("0")


def _resolve_s(time: Time, person: Person, zone: tzinfo | None) -> list[float]:
    """What a time may mean in a person's `unix_s`: two instants in a repeated hour."""
    own = [each.recording.started.tzinfo for each in person.diaries if each.recording.started]
    if isinstance(time, float) and not own and len(person.diaries) == 1:
        return [time]  # Seconds since the start, which is all that such a recording has.
    if not isinstance(time, datetime):
        raise InputError(f"{time} is no time on a clock. Write it as 2024-03-01 14:05.")
    zone = zone or next((each for each in own if each not in (None, UTC)), None)
    # Beside a device's local clock, a time with an offset is that clock's.
    time = time.replace(tzinfo=None) if time.utcoffset() and not any(own) else time
    if not zone and any((each is None) != (time.tzinfo is None) for each in own):
        raise InputError(
            f"of {time} and the recordings, only one has a zone. Give --timezone, as Europe/Paris "
            "or UTC, for the times that have none."
        )
    return [count_unix_s(each) for each in list_instants(time, zone)] if own else []


def _pair_s(instants_s: Sequence[list[float]], before_s: float) -> list[tuple[float, float]]:
    """The spans that a prompt, or a start and an end, may mean."""
    if len(instants_s) == 1:
        return [(each - before_s, each) for each in instants_s[0]]
    starts, ends = instants_s
    alike = [*zip(starts, ends, strict=True)] if len(starts) == len(ends) else []
    return [(start, end) for start, end in alike if start < end] or [*product(starts, ends)]


def _measure(person: Person, spans_s: Sequence[tuple[float, float]], least: float) -> Row:
    """The figures of the slices that end within the one span that has any."""
    if not any(start < end for start, end in spans_s):
        return _leave_blank("it does not end after it starts" if spans_s else "no clock to join by")
    ends_s = person.slices["unix_s"] + SLICE_S
    inside = ((end - start, ends_s.between(start, end, "right")) for start, end in spans_s)
    found = [(length_s, person.slices[marked]) for length_s, marked in inside if marked.any()]
    if len(found) != 1:
        repeated = "its hour happens twice, so write its offset"
        return _leave_blank(repeated if found else "outside every recording")
    ((length_s, own),) = found
    row = summarise(own, least * length_s)
    if own["recording"].nunique() == 1:
        row |= {"start_s": own["start_s"].min(), "end_s": own["start_s"].max() + SLICE_S}
    return row | {"coverage": min(own["scorable"].sum() * SLICE_S / length_s, 1)}


def _leave_blank(reason: str) -> Row:
    """The row of a report that has no slices."""
    return {"recording": "", "model": "", "coverage": 0.0, "why_blank": reason}


def associate(values: pd.Series, figures: pd.DataFrame) -> Row:
    """The correlations of `values` with the `figures` of the same reports, within each subject."""
    known = figures.assign(value=values.astype(float)).pipe(_keep_varying, "p_stress")
    row: Row = {"people": known["subject"].nunique(), "reports": len(known)}
    for name, figure in _CORRELATED.items():
        found = _correlate(_keep_varying(known, figure), figure)
        row |= dict(zip((name, f"{name}_low", f"{name}_high"), found, strict=True))
    lacks = {
        "r": "too few scored reports are of people whose answers vary",
        "r_low": f"an interval takes {LEAST_PEOPLE} people whose answers vary",
        "movement_r": "movement is known for too few of the reports",
    }
    return row | {"why_blank": next((lacks[n] for n in lacks if math.isnan(row[n])), "")}


def _keep_varying(known: pd.DataFrame, figure: str) -> pd.DataFrame:
    """The reports that have a value and that figure, of the people whose values differ."""
    known = known.dropna(subset=["value", figure])
    return known[known.groupby("subject")["value"].transform("nunique") > 1]


def _correlate(known: pd.DataFrame, figure: str) -> tuple[float, float, float]:
    """The repeated-measures correlation (Bakdash and Marusich 2017), and its 95% interval.

    One person's reports are not independent. So the interval is a jackknife over people, of
    Fisher's z, with Student's t. A few people can agree by chance, so it is never narrower than if
    the reports were independent.
    """
    both, subjects = known[["value", figure]].astype(float), known["subject"]
    x, y = (both - both.groupby(subjects).transform("mean")).to_numpy().T
    sums = pd.DataFrame(np.c_[x * y, x * x, y * y]).groupby(subjects.to_numpy()).sum().to_numpy()
    if len(known) - (n := len(sums)) < 2:
        return math.nan, math.nan, math.nan
    xy, xx, yy = (sums.sum(0) - np.r_[[[0, 0, 0]], sums]).T  # of all, then without each person
    with np.errstate(all="ignore"):
        z, *others = np.arctanh(np.clip(xy / np.sqrt(xx * yy), -1 + 1e-12, 1 - 1e-12))
    error = np.std(others) * math.sqrt(n - 1) if n >= LEAST_PEOPLE else math.nan
    least = special.ndtri(0.975) / math.sqrt(max(len(known) - n - 2, 1e-9))
    reach = np.maximum(special.stdtrit(n - 1, 0.975) * error, least)
    return math.tanh(z), math.tanh(z - reach), math.tanh(z + reach)
