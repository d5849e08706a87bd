"""Check and time jaxstress on a GPU or TPU, beside PyTorch there, and write a table of it.

Without such a device it runs small on the CPU, and says so. The data is random or simulated.
"""

import os
import sys
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import jax
import numpy as np

from benchmarks.features import race, wrist
from benchmarks.harness import (
    Row,
    options,
    random_model,
    random_table,
    report,
)
from benchmarks.latency import list_cases
from benchmarks.streams import STREAMS, race_streams
from benchmarks.training import Train, check_peer, seconds, trials_of
from benchmarks.twin import training
from jaxstress import Recording, Settings, configure, features, jit, latency_lab, nn
from jaxstress.backend.process import cores
from jaxstress.backend.xla import host_device
from jaxstress.features.extract import extract
from jaxstress.lab.latency import GRAPH_ENGINE, TORCH_ENGINES
from jaxstress.lab.twin.engines import find_device
from jaxstress.storage.atomic import write_whole
from jaxstress.training.devices import Devices
from jaxstress.training.runner import Runner

SENSORS = 4
# The largest difference from the CPU that passes. Training lets roundings grow.
TOLERANCES = {"features": 1e-2, "sequences": 1e-3, "stream": 1e-3, "training": 1e-2}


def differences(device: Any) -> dict[str, float]:
    """The largest between the CPU and the device: in logits, probabilities, or features' SDs."""
    network, variables = random_model(SENSORS, Settings())
    table, rng = random_table(SENSORS, subjects=3, slices=100), np.random.default_rng(0)
    slices = (table.model_values()[:100].astype("f"), rng.random((100, SENSORS)) > 0.2)
    recording = wrist(0.1)

    def results(on: Any, folds_per_device: int) -> dict[str, np.ndarray]:
        weights, inputs = jax.device_put((variables, slices), on)
        devices = Devices(folds_per_device, jax.sharding.Mesh([on], "fold"))
        trials = [replace(each, test=~each.train) for each in trials_of(table, 10)]
        return {
            "features": _features_on(recording, on)(),
            "sequences": jit(network.apply)(weights, *(each[None] for each in inputs)).logits,
            "stream": jit(partial(nn.stream, network))(weights, None, *inputs)[1].logits,
            "training": np.concatenate([each.estimates for each in Runner(devices)(table, trials)]),
        }

    expected, found = jax.device_get([results(host_device(), 1), results(device, 3)])
    scale = np.nan_to_num(np.nanstd(expected["features"], 0)) + 1e-3
    # A feature that hangs on a threshold may flip in a few slices.
    return {name: difference(found[name], expected[name]) for name in expected} | {
        "features": difference(found["features"] / scale, expected["features"] / scale, 0.99)
    }


def difference(found: np.ndarray, expected: np.ndarray, quantile: float = 1.0) -> float:
    """It is infinite where only one of the two is missing."""
    gaps = np.where(np.isnan(found) == np.isnan(expected), abs(found - expected), np.inf)
    return float(np.nanquantile(gaps, quantile, method="higher"))


def loso_rows(device: Any, folds: int, steps: int, peers: Sequence[str]) -> Iterator[Row]:
    """Past 15 folds, they are further seeds of the same 15. Each side has the one device."""
    table, runner = random_table(SENSORS), Runner(Devices(mesh=jax.sharding.Mesh([device], "fold")))
    network, variables = random_model(SENSORS, Settings())

    def trials(steps: int) -> list[Any]:
        own = trials_of(table, steps)
        return [replace(own[fold % len(own)], fold=fold) for fold in range(folds)]

    given = (network, variables["params"], table.model_values().astype(np.float32))
    trainers: dict[str, Train] = {"ours": lambda trials: list(runner(table, trials))}
    for peer in peers:
        trainers[peer] = partial(
            training.fit_folds, peer, *given, threads=cores(), device=find_device(device.platform)
        )
    times_s = {
        name: (seconds(each, trials(2)), seconds(each, trials(steps)))
        for name, each in trainers.items()
    }
    for peer in peers:
        check_peer(peer, network, variables, table, folds, find_device(device.platform))
        row = {"case": f"m{SENSORS}-score-{folds}-folds", "peer": peer, "steps": steps}
        for side, name in (("ours", "ours"), ("peer", peer)):
            row |= {f"{side}_s": times_s[name][1], f"{side}_compile_s": times_s[name][0]}
        yield row


def features_row(device: Any, hours: float) -> Row:
    """Ours is on the host's cores, as in every run. The peer is the same scan on the device."""
    recording = wrist(hours)
    ours_s, peer_s = race(2, lambda: extract(recording), _features_on(recording, device))
    return {
        "case": f"features-{hours:g}h",
        "peer": "scan-on-device",
        "ours_s": ours_s,
        "peer_s": peer_s,
    }


def _features_on(recording: Recording, device: Any) -> Any:
    slices = {name: features.cut(each) for name, each in recording.signals.items()}
    given = jax.device_put((features.init({name: name for name in slices}), slices), device)
    return lambda: np.asarray(_SCAN(*given)[1].values)


_SCAN = jit(partial(jax.lax.scan, features.step))


def rows(device: Any, small: bool) -> Iterator[Row]:
    trainers, steppers = [*training.AT_ONCE], [*TORCH_ENGINES]
    if find_device(device.platform) != "cpu":
        trainers, steppers = [*trainers, training.GRAPHED], [*steppers, GRAPH_ENGINE]
    if small:
        trainers, steppers = trainers[:1], steppers[:1]
    for folds in (1, 15) if small else (1, 15, 240):
        yield from loso_rows(device, folds, 20 if small else 100, trainers)
    yield from list_cases(latency_lab(sensors=[SENSORS], engines=["native", *steppers]))
    yield from race_streams(SENSORS, 100 if small else STREAMS, steppers, device)
    yield features_row(device, 0.1 if small else 1)


def page(notes: Sequence[str], found: dict[str, float], measured: Sequence[Row]) -> str:
    """In Markdown."""
    lines = [
        *(f"{note}\n" for note in notes),
        "| Check | Difference from the CPU | Limit |",
        "|---|---|---|",
    ]
    lines += [f"| {name} | {each:.1e} | {TOLERANCES[name]:g} |" for name, each in found.items()]
    lines += ["", "| Case | Peer | Ours (s) | Peer (s) | Ratio | Compiling: ours, peer (s) |"]
    lines += ["|---" * 6 + "|"]
    for row in measured:
        compiling = ", ".join(f"{row[name]:.0f}" for name in row if name.endswith("_compile_s"))
        times = f"{row['ours_s']:.3g} | {row['peer_s']:.3g} | {row['peer_s'] / row['ours_s']:.1f}×"
        lines.append(f"| {row['case']} | {row['peer']} | {times} | {compiling} |")
    return "\n".join(lines) + "\n"


def notes_on(device: Any) -> list[str]:
    notes = [f"# {device.device_kind} ({jax.local_device_count()} devices, jax {jax.__version__})"]
    notes.append("Each side has one device.")
    if device.platform == "cpu":
        notes.append(
            "No GPU or TPU was found. This is a small run on the CPU, and no figure for one."
        )
    elif find_device(device.platform) == "cpu":
        notes.append("PyTorch cannot use this device, so its times are the CPU's.")
    return notes


def main() -> None:
    parser = options(__doc__)
    parser.add_argument("--table", type=Path, default=Path("accelerator.md"), help="in Markdown")
    arguments = parser.parse_args()
    # JAX would take most of a GPU's memory at once, and leave none for PyTorch.
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
    configure()
    device = jax.local_devices()[0]
    print(*notes_on(device), sep="\n", flush=True)
    found = differences(device)
    failed = [name for name, each in found.items() if not each <= TOLERANCES[name]]
    small = arguments.quick or device.platform == "cpu"
    measured = [] if failed else report(rows(device, small), arguments.json)
    write_whole(arguments.table, page(notes_on(device), found, measured).encode())
    print(f"The table is in {arguments.table}.")
    if failed:
        sys.exit(f"The device's {', '.join(failed)} differ from the CPU's, so nothing was timed.")


if __name__ == "__main__":
    main()
