"""A part of a table, which some studies fill, and the forms of its cells."""

import signal
import traceback
from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

from experiments.measuring import Measurer, Scores, read_plan
from jaxstress.evaluation import paired_test
from jaxstress.evaluation.paired import SIGNIFICANT
from jaxstress.report.tables import P_VALUE, format_value

WESAD, UBFC = "WESAD", "UBFC-Phys"
BALANCED = "balanced_accuracy"

# Each row's label, and its measured cells by their headings.
Rows = Iterable[tuple[str, dict[str, str]]]


class Part(NamedTuple):
    """`fill(measurer, *studies)` gives the cells of a `table` that those studies decide."""

    table: str
    fill: Callable[..., Rows]
    studies: tuple[str, ...]

    def __str__(self) -> str:
        return f"{self.table} ({', '.join(self.studies)})".removesuffix(" ()")


def try_part(measurer: Measurer, part: Part) -> tuple[Part, Rows, str]:
    """The part with its cells, or else with a traceback, so that one fault stops no other."""
    try:
        return part, [*part.fill(measurer, *part.studies)], ""
    except Exception:
        return part, [], traceback.format_exc()


def ignore_interrupts() -> None:
    """Leave Ctrl-C to the parent of this worker."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)


def for_each(table: str, fill: Callable[..., Rows], *studies: str) -> list[Part]:
    """A part for each study, so that one that is lacking costs only its own cells."""
    return [Part(table, fill, (study,)) for study in studies]


def list_cases(file: str) -> list[str]:
    return [each.name for each in read_plan(file).cases]


def write_mean(scores: Scores, *columns: str) -> str:
    """Those columns of a case's row, by default its accuracy. Errors have one decimal."""
    values = (scores.row[name] for name in columns or ["accuracy"])
    return ", ".join(format_value(each, ".1f" if each > 1 else ".3f") for each in values)


def write_interval(scores: Scores, metric: str = "accuracy") -> str:
    mean, low, high = (write_mean(scores, metric + end) for end in ("", "_low", "_high"))
    return f"{mean} ({low}–{high})"


def find_p(scores: Scores, reference: Scores, metric: str = "accuracy") -> float:
    """That of the paired test, over the subjects whom both have scored."""
    own, theirs = scores.subjects[metric].align(reference.subjects[metric], "inner")
    return paired_test(own.to_numpy(), theirs.to_numpy()).p


def write_p(p: float) -> str:
    return format_value(p, P_VALUE)


def write_star(p: float) -> str:
    return "\\*" * bool(p < SIGNIFICANT)


def climb(
    measurer: Measurer, study: str, file: str, metric: str = "accuracy"
) -> Iterator[tuple[str, Scores, str]]:
    """Each rung of a ladder, its scores and its cell. The first and the last have an interval."""
    for name in (names := list_cases(file)):
        scores = measurer.score(study, file, name)
        write = write_interval if name in (names[0], names[-1]) else write_mean
        yield name, scores, write(scores, metric)
