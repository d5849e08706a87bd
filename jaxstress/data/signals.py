"""The parts of a recording: signals, tags, and labelled stretches of time."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Shaped

from jaxstress.errors import InputError


@dataclass(frozen=True, eq=False)
class Signal:
    """Evenly spaced samples of one sensor. NaN marks a gap.

    Units by kind: `acc` g (three channels), `eda` µS, `temp` °C, `ibi` seconds (each sample
    holds the last completed beat interval). Other kinds may be in the device's own.
    `start_s` is the time of the first sample, counted from the recording's first sample.
    """

    kind: str
    values: Float[np.ndarray, "sample channel"]
    rate_hz: float
    start_s: float = 0.0

    def __post_init__(self) -> None:
        values = np.asarray(self.values)
        if values.ndim not in (1, 2) or values.dtype.kind not in "iuf":
            raise InputError(
                f"The {self.kind} signal has shape {values.shape} and type {values.dtype}. "
                "Give numbers, with a row per sample and a column per channel."
            )
        if not (0 < self.rate_hz < math.inf and math.isfinite(self.start_s)):
            raise InputError(
                f"The {self.kind} signal has a rate of {self.rate_hz} Hz and starts at "
                f"{self.start_s} s. Give a positive rate and a finite start."
            )
        if values.dtype.kind != "f":
            values = values.astype(float)
        object.__setattr__(self, "values", values[:, None] if values.ndim == 1 else values)

    @property
    def end_s(self) -> float:
        return self.start_s + len(self.values) / self.rate_hz


class Tag(NamedTuple):
    """A moment that was marked during a recording: a button press, a marker or an annotation.

    `time_s` counts from the recording's first sample. `name` is empty where the device has none.
    """

    time_s: float
    name: str = ""


class FirstStamp(NamedTuple):
    """Where a time column without dates begins: in seconds of a count, or since midnight."""

    time_s: float
    is_time_of_day: bool


@dataclass(frozen=True)
class Stretch:
    """What held during `[start_s, end_s)`.

    `label` is what a model learns; a stretch with an empty one is not scored. `condition` is what
    the person did, and `details` are the user's other columns, as text. No model sees those two.
    """

    start_s: float
    end_s: float
    label: str
    condition: str = ""
    details: Mapping[str, str] = field(default_factory=dict, hash=False)

    def __post_init__(self) -> None:
        object.__setattr__(self, "label", str(self.label))
        if not self.start_s < self.end_s:
            raise InputError(
                f"The stretch {self.label!r} runs from {self.start_s:g} s to {self.end_s:g} s. "
                "It must end after it starts."
            )


def split_stretches(
    codes: Shaped[np.ndarray, " row"],
    times_s: Float[np.ndarray, " edge"],
    labels: Mapping[Any, str],
) -> list[Stretch]:
    """A stretch for each run of rows with one code, if `labels` names it and it lasts.

    `times_s` has the time at which each row starts, and then that at which the last ends.
    """
    changes = np.flatnonzero(codes[1:] != codes[:-1]) + 1
    return [
        Stretch(float(times_s[first]), float(times_s[after]), labels[codes[first]])
        for first, after in pairwise([0, *changes, len(codes)])
        if first < after and codes[first] in labels and times_s[first] < times_s[after]
    ]
