"""LOSO training beside PyTorch on a CPU: the same network, 15 folds and steps.

Each peer deals its folds to one single-threaded process per core. `torch-blocks` is so slow that it
takes a tenth of the steps, and its time is scaled. Compile times, with whatever is cached on disk,
are stated and left out.
"""

import json
import multiprocessing
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from benchmarks.harness import Row, loso_trials, options, random_model, random_table, report
from benchmarks.peak import core_flops
from benchmarks.twin.training import IN_TURN, fit_folds
from jaxstress import Settings, configure
from jaxstress.backend.process import cores
from jaxstress.features.table import FeatureTable
from jaxstress.lab.measurements import count_cost
from jaxstress.nn.network import Network
from jaxstress.settings.flat import resolve_defaults
from jaxstress.training.batches import Lengths
from jaxstress.training.learner import Trial
from jaxstress.training.runner import Runner

# The default number of steps is this over the number of blocks: 100 with four sensors.
BLOCK_STEPS = 1600
FEWEST_STEPS = 30

Train = Callable[[Sequence[Trial]], object]


def trials_of(table: FeatureTable, steps: int) -> list[Trial]:
    """Each fold tests a single slice: the peers score nothing, so neither should we."""
    trials = loso_trials(table, Settings(steps=steps))
    return [replace(t, test=t.test & (t.test.cumsum() == 1)) for t in trials]


def seconds(train: Train, trials: Sequence[Trial]) -> float:
    started = time.perf_counter()
    train(trials)
    return time.perf_counter() - started


def deal(workers: Sequence[ProcessPoolExecutor], train: Train, trials: Sequence[Trial]) -> None:
    hands = [trials[first :: len(workers)] for first in range(len(workers))]
    for job in [worker.submit(train, hand) for worker, hand in zip(workers, hands, strict=True)]:
        job.result()


def case_rows(
    sensors: int,
    steps: int,
    turns: int,
    peers: Sequence[str],
    workers: Sequence[ProcessPoolExecutor],
) -> Iterator[Row]:
    table, runner = random_table(sensors), Runner()
    network, variables = random_model(sensors, Settings())
    values = table.model_values().astype(np.float32)
    trainers: dict[str, Train] = {"ours": lambda trials: list(runner(table, trials))}
    probe = trials_of(table, 2)[:1]
    compile_s = {"ours": seconds(trainers["ours"], probe)}
    for peer in peers:
        train = partial(fit_folds, peer, network, variables["params"], values)
        # One worker after another, so that the first compiles for all.
        compile_s[peer] = max(seconds(partial(deal, [each], train), probe) for each in workers)
        trainers[peer] = partial(deal, workers, train)

    def scaled_s(name: str) -> float:
        own_steps = max(steps // 10, 1) if name == "torch-blocks" else steps
        return seconds(trainers[name], trials_of(table, own_steps)) * steps / own_steps

    times_s = np.median([[*map(scaled_s, trainers)] for _ in range(turns)], axis=0).tolist()
    flops = len(table.subjects) * steps * step_flops(network, resolve_defaults(Settings()).batch)
    for peer, peer_s in zip(peers, times_s[1:], strict=True):
        yield {
            "case": f"m{sensors}-score",
            "peer": peer,
            "ours_s": times_s[0],
            "peer_s": peer_s,
            "ours_compile_s": compile_s["ours"],
            "peer_compile_s": compile_s[peer],
            "steps": steps,
            "share_of_peak": flops / times_s[0] / (cores() * core_flops()),
        }


def step_flops(network: Network, batch: int) -> int:
    """By the usual count: three times the forward pass, whatever is computed again."""
    return 3 * count_cost(network).flops * batch * Lengths.of(network).slices


def second_run_row() -> Row:
    """Compiling (`ours_s`) beside the whole of a second default `jaxstress loso` (`peer_s`)."""
    with tempfile.TemporaryDirectory() as folder:
        for out in (Path(folder, "first"), Path(folder, "second")):
            command = [sys.executable, "-m", "jaxstress", "loso", "--out", str(out)]
            started = time.perf_counter()
            subprocess.run(command, check=True, stdout=subprocess.DEVNULL)
            whole_s = time.perf_counter() - started
        spent_s = json.loads((out / "results.json").read_text())["seconds"]
    return {
        "case": "second-run-compiling",
        "peer": "whole-process",
        "ours_s": spent_s["compiling"],
        "peer_s": whole_s,
        "compiling_share": spent_s["compiling"] / whole_s,
        "tracing_share": spent_s["tracing"] / whole_s,
    }


def rows(sensor_counts: Sequence[int], steps: int | None, quick: bool) -> Iterator[Row]:
    with ExitStack() as stack:
        workers = [
            stack.enter_context(ProcessPoolExecutor(1, multiprocessing.get_context("spawn")))
            for _ in range(min(cores(), 15))
        ]
        # Start them, so that their imports do not count as compiling.
        deal(workers, len, [])
        for sensors in sensor_counts:
            case_steps = steps or max(BLOCK_STEPS // sensors**2, FEWEST_STEPS)
            yield from case_rows(
                sensors, case_steps, *((1, IN_TURN[:3]) if quick else (3, IN_TURN)), workers
            )
    if not quick:
        yield second_run_row()


def main() -> None:
    parser = options(__doc__)
    parser.add_argument("--sensors", type=int, nargs="+", help="default: 4 and 10")
    parser.add_argument("--steps", type=int, help="default: 100 with four sensors, 30 with ten")
    arguments = parser.parse_args()
    configure()
    sensors = arguments.sensors or ([4] if arguments.quick else [4, 10])
    report(rows(sensors, arguments.steps, arguments.quick), arguments.json)


if __name__ == "__main__":
    main()
