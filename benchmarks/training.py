"""LOSO training beside PyTorch on a CPU: the same network, 15 folds and steps.

Each peer deals its folds to one single-threaded process per core. `torch-blocks` is so slow that it
takes a tenth of the steps, and its time is scaled. Compile times, with whatever is cached on disk,
are stated and left out.
"""

import multiprocessing
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import numpy as np
import torch

from benchmarks.harness import Row, loso_trials, options, random_model, random_table, report
from benchmarks.peak import core_flops
from benchmarks.twin.training import IN_TURN, fit_folds, fit_group
from jaxstress import Settings, configure, jit
from jaxstress.backend.process import cores
from jaxstress.features.table import FeatureTable
from jaxstress.lab.measurements import count_cost
from jaxstress.nn import BCSA, Output
from jaxstress.nn.network import Network, Variables
from jaxstress.settings.flat import resolve_defaults
from jaxstress.training import Batch, Data, Fold, cross_entropy, fit
from jaxstress.training.batches import Lengths
from jaxstress.training.learner import Trial
from jaxstress.training.recipe import build_optimiser
from jaxstress.training.runner import Runner

# The default number of steps is this over the number of blocks: 100 with four sensors.
BLOCK_STEPS = 1600
FEWEST_STEPS = 30
CHECKED_STEPS, TOLERANCE = 5, 1e-2

Train = Callable[[Sequence[Trial]], object]


def trials_of(table: FeatureTable, steps: int) -> list[Trial]:
    """Each fold tests a single slice: the peers score nothing, so neither should we."""
    trials = loso_trials(table, Settings(steps=steps))
    return [replace(t, test=t.test & (t.test.cumsum() == 1)) for t in trials]


def measure_difference(
    peer: str,
    network: BCSA,
    variables: Variables,
    table: FeatureTable,
    folds: int = 1,
    device: str = "cpu",
) -> float:
    """How far a peer's logits lie from ours, when both have trained on the very same batches.

    Our loop hands its batches over, so this checks the peer's network, loss and optimiser.
    """
    trial = next(loso_trials(table, Settings(steps=CHECKED_STEPS)))
    arrays = (table.model_inputs(), table.present, trial.targets, trial.segment)
    data, spec, seen = Data(*jax.device_put(arrays)), trial.model, []
    # The peers take z-scores, which random features are already.
    ones = np.ones(len(table.columns), np.float32)
    variables = variables | {"scaler": {"scaler": {"mean": 0 * ones, "gain": ones}}}
    fold = Fold(trial.train, jax.random.key(0), weights=trial.weights(table, trial.train))

    def loss(output: Output, batch: Batch) -> jax.Array:
        given = (
            batch.inputs * batch.present[..., network.owns.argmax(0)],
            *batch[1:3],
            batch.weights,
        )
        jax.debug.callback(lambda *own: seen.append([*map(np.array, own)]), *given, ordered=True)
        return cross_entropy(output, batch)

    choices = {"loss": loss, "steps": spec.steps, "sensor_dropout": spec.sensor_dropout}
    train = partial(fit, network, optimiser=build_optimiser(spec, data, fold), **choices)
    ours = jax.block_until_ready(jit(train)(variables, data, fold)).variables
    jax.effects_barrier()
    batches = [[torch.tensor(np.stack([n] * folds), device=device) for n in each] for each in seen]
    typed = (
        (scores, present, wanted.long(), counts) for scores, present, wanted, counts in batches
    )
    theirs = fit_group(peer, network, variables["params"], [trial] * folds, typed, device).forward
    expected = jit(network.apply)(ours, *seen[0][:2]).logits
    return float(abs(theirs(*batches[0][:2]).detach().cpu().numpy() - expected).max())


def check_peer(peer: str, *arguments: Any) -> None:
    """Refuse to time a peer that does not learn what we do. It takes `measure_difference`'s."""
    if not (difference := measure_difference(peer, *arguments)) <= TOLERANCE:
        raise SystemExit(f"After training, {peer} differs from us by {difference:.2g}.")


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
        workers[0].submit(check_peer, peer, network, variables, table).result()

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
