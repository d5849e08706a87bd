"""Latency of one streaming step beside PyTorch: a NumPy slice in, probabilities on the host out.

A case that ends in `-idle` is the same step after a pause, and one in `-x1000` steps that many
streams. Compile times are with whatever each library has cached on disk.
"""

from collections.abc import Iterator, Mapping, Sequence
from functools import partial
from statistics import median
from typing import Any

import jax
import numpy as np
import torch

from benchmarks.harness import Row, options, random_model, report, torch_device
from benchmarks.peak import core_bytes, core_flops
from benchmarks.streams import Streams
from benchmarks.timing import Contender, fastest, interleave
from benchmarks.twin.blocks import CACHES
from benchmarks.twin.stepper import EAGER, PEERS, TorchStepper
from jaxstress import Settings, configure
from jaxstress.backend.process import cores
from jaxstress.lab.measurements import count_cost
from jaxstress.live.stepper import NetworkStepper

HEADLINE_SENSORS = (4, 10)
STREAMS = 1000
# On a CPU, each side takes its streams whole or in parts that fit its caches, whichever is faster.
OUR_PARTS, PEER_PARTS = (1, 4), (1, 5)

Tuned = tuple[Contender, Row]


def ours(sensors: int, cache: str, streams: int | None, device: Any) -> Tuned:
    model = random_model(sensors, Settings(cache=cache))
    if not streams:
        return Contender.made_by(lambda: NetworkStepper(*model, device=device).step, sensors), {}
    on_cpu = device.platform == "cpu"
    devices = jax.local_devices(backend="cpu") if on_cpu else [device]
    tried = {
        parts: Contender.made_by(
            partial(Streams, *model, streams, devices, parts), sensors, streams
        )
        for parts in (OUR_PARTS if on_cpu else [1])
    }
    parts = _fastest(tried)
    return tried[parts], {"ours_parts": parts}


def twin(peer: str, sensors: int, cache: str, streams: int | None, device: str) -> Tuned:
    """A PyTorch peer with its best number of threads and of parts."""
    model, on_cpu = random_model(sensors, Settings(cache=cache)), device == "cpu"
    # Another number means another compilation, and Inductor does not split one stream's loops.
    counts = {1, cores()} if peer in EAGER else {cores() if streams else 1}
    tried = {
        (threads, parts): Contender.made_by(
            partial(TorchStepper, peer, *model, streams, device, parts),
            sensors,
            streams,
            partial(torch.set_num_threads, threads),
        )
        for threads in (counts if on_cpu else [1])
        for parts in (PEER_PARTS if on_cpu and streams and threads == max(counts) else [1])
    }
    threads, parts = _fastest(tried)
    return tried[threads, parts], {"peer_threads": threads, "peer_parts": parts}


def _fastest(tried: Mapping[Any, Contender]) -> Any:
    return fastest(tried, lambda choice: median(tried[choice].burst()))


def case_rows(
    sensors: int,
    cache: str,
    peers: Sequence[str],
    bursts: int,
    streams: int | None = None,
    device: Any = None,
) -> Iterator[Row]:
    """A twin must give our probabilities. A cache that has none is set beside our own `score`."""
    device = device or jax.local_devices()[0]
    own, chosen = ours(sensors, cache, streams, device)
    if cache in CACHES:
        others = {p: twin(p, sensors, cache, streams, torch_device(device)) for p in peers}
        for peer, (contender, _) in others.items():
            np.testing.assert_allclose(contender.answers, own.answers, atol=1e-4, err_msg=peer)
    else:
        others = {"jaxstress-score": ours(sensors, "score", streams, device)}
    case, contenders = f"m{sensors}-{cache}", [own, *(each for each, _ in others.values())]
    turns = {f"{case}-x{streams}" if streams else case: (bursts, Contender.burst)}
    if not streams and peers == PEERS:
        turns[f"{case}-idle"] = (bursts, Contender.after_pause)
    for name, turn in turns.items():
        interleave(contenders, *turn)
        for peer, (contender, details) in others.items():
            row = {"case": name, "peer": peer} | own.summary("ours") | contender.summary("peer")
            row |= chosen | details | {"ours_device": device.platform}
            yield row | (_shares(sensors, cache, streams, row) if device.platform == "cpu" else {})


def _shares(sensors: int, cache: str, streams: int | None, row: Row) -> Row:
    """Of the peaks of one core, or for many streams of all: arithmetic, and rewriting the state."""
    cost = count_cost(random_model(sensors, Settings(cache=cache))[0])
    steps_per_s = (streams / cores() if streams else 1) / row["ours_s"]
    return {
        "share_of_peak": cost.flops * steps_per_s / core_flops(),
        "share_of_memory_peak": cost.state_bytes * steps_per_s / core_bytes(),
    }


def rows(
    sensor_counts: Sequence[int], caches: Sequence[str], compile_all: bool, quick: bool
) -> Iterator[Row]:
    for sensors in sensor_counts:
        for cache in caches:
            headline = cache == "score" and sensors in HEADLINE_SENSORS
            peers = PEERS if headline or compile_all else EAGER
            yield from case_rows(sensors, cache, peers, 40 if headline else 8)
            if headline and not quick:
                yield from case_rows(sensors, cache, PEERS[1:], 8, STREAMS)


def main() -> None:
    parser = options(__doc__)
    parser.add_argument("--sensors", type=int, nargs="+", help="default: 1 to 10")
    parser.add_argument("--cache", nargs="+", help="names, or module:Name for your own")
    parser.add_argument("--compile-all", action="store_true", help="compiled peers in every case")
    arguments = parser.parse_args()
    configure()
    sensors = arguments.sensors or (HEADLINE_SENSORS if arguments.quick else range(1, 11))
    caches = arguments.cache or (["score"] if arguments.quick else CACHES)
    report(rows(sensors, caches, arguments.compile_all, arguments.quick), arguments.json)


if __name__ == "__main__":
    main()
