"""The latency of streaming steps, taken in turns so that a drifting machine slows all alike."""

import time
from collections.abc import Callable, Mapping, Sequence
from functools import cache
from itertools import cycle
from typing import Any, TypeVar

import numpy as np
from jaxtyping import Float

BURST_S = 0.02
MIN_BURST_CALLS = 3
PAUSE_S = 0.02
EVICTING_BYTES = 2**27  # more than a processor's caches hold

Name = TypeVar("Name")
Step = Callable[[Any], Any]


class Contender:
    """A stateful step that is being timed on a cycle of slices.

    Attributes:
        compile_s: The time to make the step and to call it twice, since the first state that it
            returns can cause another compilation.
        answers: What it gave for each of the slices.
    """

    def __init__(self, make: Callable[[], Step], slices: Sequence[Any]) -> None:
        started = time.perf_counter()
        self._step, self._slices = make(), cycle(slices)
        first = [np.array(self._step(each)) for each in slices[:2]]
        self.compile_s = time.perf_counter() - started
        self.answers = np.array([*first, *(np.array(self._step(each)) for each in slices[2:])])

    def time_burst(self) -> list[float]:
        """Time calls in a row. The first refills the processor's caches, and is not counted."""
        self._time_call()
        times_s, end_s = list[float](), time.perf_counter() + BURST_S
        while len(times_s) < MIN_BURST_CALLS or time.perf_counter() < end_s:
            times_s.append(self._time_call())
        return times_s

    def time_after_pause(self) -> list[float]:
        """Time one call as a live detector makes it: after other work and a wait."""
        _make_other_work().sum()
        time.sleep(PAUSE_S)
        return [self._time_call()]

    def _time_call(self) -> float:
        one, started = next(self._slices), time.perf_counter()
        self._step(one)
        return time.perf_counter() - started


def take_turns(
    contenders: Mapping[Name, Contender],
    turns: int,
    turn: Callable[[Contender], list[float]] = Contender.time_burst,
) -> dict[Name, Float[np.ndarray, " call"]]:
    """Each contender's seconds for every call of so many turns."""
    rounds = [{name: turn(each) for name, each in contenders.items()} for _ in range(turns)]
    return {name: np.concatenate([each[name] for each in rounds]) for name in contenders}


@cache
def _make_other_work() -> Float[np.ndarray, " number"]:
    return np.ones(EVICTING_BYTES // 8)
