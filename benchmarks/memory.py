"""Resident memory over a replay of 24 hours of the four wrist sensors (2 with --quick). Linux only.

Samples arrive a second at a time. The times are those of the last hour and, as the peer, the first.
"""

import os
import time
from pathlib import Path

import numpy as np

from benchmarks.harness import Row, options, report
from jaxstress import Detector, Signal, configure, simulate
from jaxstress.features.schema import SLICE_S
from jaxstress.live.sources import replay


def resident_mb() -> float:
    return int(Path("/proc/self/statm").read_text().split()[1]) * os.sysconf("SC_PAGE_SIZE") / 1e6


def replay_row(hours: int) -> Row:
    (hour,) = simulate(subjects=1, minutes=60)
    signals = {
        name: Signal(each.kind, np.tile(each.values, (hours, 1)), each.rate_hz)
        for name, each in hour.signals.items()
    }
    detector = Detector("pretrained:wrist", {name: each.rate_hz for name, each in signals.items()})
    times_s, sizes_mb = [time.perf_counter()], []
    for decision in replay(detector, signals, 0, 3600 * hours):
        if (decision.start_s + SLICE_S) % 3600 == 0:
            times_s.append(time.perf_counter())
            sizes_mb.append(resident_mb())
    return {
        "case": f"replay-{len(sizes_mb)}h",
        "peer": "first-hour",
        "ours_s": times_s[-1] - times_s[-2],
        "peer_s": times_s[1] - times_s[0],
        "first_hour_rss_mb": sizes_mb[0],
        "last_hour_rss_mb": sizes_mb[-1],
        "growth_mb": max(sizes_mb) - sizes_mb[0],
    }


def main() -> None:
    arguments = options(__doc__).parse_args()
    configure()
    report([replay_row(2 if arguments.quick else 24)], arguments.json)


if __name__ == "__main__":
    main()
