"""Sources feed a detector and yield its decisions. This one replays a recording."""

import heapq
import time
from collections.abc import Iterable, Iterator, Mapping
from typing import NamedTuple

from jaxstress.data.recording import Signal
from jaxstress.dsp.resample import Samples
from jaxstress.live.decision import Decision
from jaxstress.live.detector import Detector


class Packet(NamedTuple):
    sensor: str
    samples: Samples
    time_s: float


def cut_packets(sensor: str, signal: Signal, lag_s: float) -> Iterator[Packet]:
    """Pieces so short that, taken in order of time, no sensor gets the lag ahead of another."""
    size = max(1, int(min(lag_s, 1.0) * signal.rate_hz))
    for first in range(0, len(signal.values), size):
        samples = signal.values[first : first + size]
        yield Packet(sensor, samples, signal.start_s + first / signal.rate_hz)


def merge_by_time(sensors: Iterable[Iterable[Packet]]) -> Iterator[Packet]:
    return heapq.merge(*sensors, key=lambda packet: packet.time_s)


def replay(
    detector: Detector, signals: Mapping[str, Signal], speed: float, duration_s: float
) -> Iterator[Decision]:
    """At `speed` times real time, or at once if it is 0."""
    started = time.monotonic()
    for packet in merge_by_time(cut_packets(*each, detector.lag_s) for each in signals.items()):
        if speed:
            end_s = packet.time_s + len(packet.samples) / signals[packet.sensor].rate_hz
            time.sleep(max(0.0, started + end_s / speed - time.monotonic()))
        yield from detector.push(*packet)
    yield from detector.flush(duration_s)
