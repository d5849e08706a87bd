"""Latency of streaming steps, taken in turns so that a drifting machine slows all alike."""

import time
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, field
from typing import TypeVar

import numpy as np

from benchmarks.harness import FEATURES_PER_SENSOR, Row

BURST_S = 0.02
MIN_BURST_CALLS = 3
TRIES = 3
PAUSE_S = 0.02
EVICTING_BYTES = 2**27  # more than a processor's caches hold

Choice = TypeVar("Choice")


@dataclass
class Contender:
    """A stepper and its timings. `prepare` sets what is global, such as a number of threads."""

    step: Callable[[np.ndarray, np.ndarray], np.ndarray]
    sensors: int
    streams: int | None = None
    prepare: Callable[[], object] = lambda: None
    times_s: list[float] = field(default_factory=list)
    compile_s: float = 0.0
    answers: list[np.ndarray] = field(default_factory=list)  # of the first two calls

    @classmethod
    def made_by(cls, make: Callable, *arguments: object) -> "Contender":
        """Making the stepper, and its first two calls, count as compiling."""
        contender, started = cls(lambda *_: np.zeros(0), *arguments), time.perf_counter()
        contender.prepare()
        contender.step = make()
        # Twice, since the first cache that a step returns can cause another compilation.
        contender.answers = [np.array(contender.step(*contender.slice)) for _ in range(2)]
        contender.compile_s = time.perf_counter() - started
        return contender

    def __post_init__(self) -> None:
        lead = (self.streams,) if self.streams else ()
        shape = (*lead, self.sensors * FEATURES_PER_SENSOR)
        self.slice = (
            np.random.default_rng(0).standard_normal(shape, np.float32),
            np.ones((*lead, self.sensors), bool),
        )

    def burst(self) -> list[float]:
        """The first call refills the processor's caches, and is not counted."""
        self.prepare()
        self.call_s()
        times_s, end_s = [], time.perf_counter() + BURST_S
        while len(times_s) < MIN_BURST_CALLS or time.perf_counter() < end_s:
            times_s.append(self.call_s())
        return times_s

    def after_pause(self) -> list[float]:
        """One call as a live detector makes it: after a wait, while other work fills the caches."""
        self.prepare()
        np.ones(EVICTING_BYTES, np.uint8).sum()
        time.sleep(PAUSE_S)
        return [self.call_s()]

    def summary(self, side: str) -> Row:
        median_s, p99_s = np.percentile(self.times_s, [50, 99]).tolist()
        return {
            f"{side}_s": median_s,
            f"{side}_p99_s": p99_s,
            f"{side}_compile_s": self.compile_s,
            f"{side}_calls": len(self.times_s),
        }

    def call_s(self) -> float:
        started = time.perf_counter()
        self.step(*self.slice)
        return time.perf_counter() - started


def fastest(choices: Collection[Choice], seconds: Callable[[Choice], float]) -> Choice:
    """By the least of several tries in turn: one busy moment must not leave a peer slow."""
    return min((seconds(each), each) for _ in range(TRIES) for each in choices)[1]


def interleave(
    contenders: Sequence[Contender], turns: int, turn: Callable = Contender.burst
) -> None:
    """Replace the contenders' timings by those of so many turns."""
    for contender in contenders:
        contender.times_s = []
    for _ in range(turns):
        for contender in contenders:
            contender.times_s += turn(contender)
