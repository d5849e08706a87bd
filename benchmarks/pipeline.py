"""Whole pipelines: from the raw samples of four wrist sensors to a decision, by the shipped model.

`raw-m4-step` is `pipeline.step` under `native`, beside `jit`. `raw-m4-score` is one stream through
a `Detector` that is native, and `-idle` the same after a pause.
`raw-m4-score-x1000` is 1,000 streams under `vmap`, sharded over the devices. Its times are for one
stream's slice, since the peers take one stream at a time.

The peer `neurokit2` keeps the last minute of each sensor, takes pulse and skin features from it
with NeuroKit2 and the others with NumPy, and steps the eager twin with our weights. Its features
are cut or repeated to our widths, so its time is meaningful and its decisions are not.
"""

import warnings
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from typing import Any

import jax
import numpy as np
import pandas as pd
import torch
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from benchmarks.features import LOOK_BACK_S, neurokit_features
from benchmarks.harness import Row, compare_times, options, report
from jaxstress import Detector, Model, Signal, configure, features, load_model, pipeline, simulate
from jaxstress.backend.xla import ONE_CORE_OPTIONS, compiler_options
from jaxstress.lab.timing import Contender, take_turns
from jaxstress.lab.twin.attentions import step_score
from jaxstress.lab.twin.engines import TorchStepper
from jaxstress.lab.twin.network import Twin
from jaxstress.live.engines import start_engine

STREAMS = 1000
# A CPU takes its streams in parts of this many, which fit its caches.
TOGETHER = 20

Slice = Mapping[str, np.ndarray]
Step = Callable[[Slice], Any]


def measure_window(kind: str, window: np.ndarray) -> np.ndarray:
    """The peer's features of one sensor's last minute."""
    if kind in ("bvp", "eda"):
        found = neurokit_features(kind, window[:, 0])
        return (pd.concat(found, axis=1) if kind == "bvp" else found).to_numpy(float)[0]
    centred = window - window.mean(0)
    if kind == "acc":
        shape = np.abs(np.fft.rfft(centred, axis=0)).argmax(0)
    else:
        shape = np.polyfit(np.arange(len(window)), centred, 1)[0]
    return np.concatenate([window.mean(0), window.std(0), np.ptp(window, axis=0), shape])


def make_peer(model: Model, signals: Mapping[str, Signal]) -> Step:
    torch.set_num_threads(1)
    twin = Twin(model.network, model.variables, step_score, "cpu")
    network = TorchStepper("torch-eager", *twin.trace())
    windows = {n: each.values[-round(LOOK_BACK_S * each.rate_hz) :] for n, each in signals.items()}

    def step(fresh: Slice) -> np.ndarray:
        rows = []
        for name, kind, columns in model.deciding:
            windows[name] = np.concatenate([windows[name][len(fresh[name]) :], fresh[name]])
            rows.append(np.resize(measure_window(kind, windows[name]), len(columns)))
        return network(np.concatenate([*rows, np.ones(len(rows))], dtype=np.float32))

    return step


def make_detector(model: Model, signals: Mapping[str, Signal], native: bool) -> Step:
    detector = Detector(model, {n: each.rate_hz for n, each in signals.items()}, native=native)

    def step(fresh: Slice) -> list[float]:
        (decision,) = (each for sensor in fresh.items() for each in detector.push(*sensor))
        return [*decision.p.values()]

    return step


def make_step(model: Model, native: bool) -> Step:
    engine = start_engine(model, pipeline.init(model), native)
    return lambda fresh: engine(fresh).p


def make_streams(model: Model, streams: int) -> Step:
    """NumPy slices of `[stream, sample, channel]` in, probabilities out. The states stay put."""
    mesh, by_stream = Mesh(np.array(jax.local_devices()), "stream"), PartitionSpec("stream")
    platform = jax.default_backend()

    def advance(states: pipeline.State, slices: Slice) -> Any:
        together = TOGETHER if platform == "cpu" else streams // mesh.size
        each = partial(pipeline.step, model)
        return jax.lax.map(lambda one: each(*one), (states, slices), batch_size=together)

    sharded = jax.shard_map(
        advance, mesh=mesh, in_specs=by_stream, out_specs=by_stream, check_vma=False
    )
    chosen = compiler_options(platform, ONE_CORE_OPTIONS)
    compiled = jax.jit(sharded, donate_argnums=0, compiler_options=chosen)
    states = jax.vmap(partial(pipeline.init, model), axis_size=streams)()
    states = jax.device_put(states, NamedSharding(mesh, by_stream))

    def step(fresh: Slice) -> np.ndarray:
        nonlocal states
        states, decisions = compiled(states, fresh)
        return np.asarray(decisions.p)

    return step


def rows(bursts: int) -> Iterator[Row]:
    model, (person,) = load_model("pretrained:wrist"), simulate(subjects=1, minutes=12)
    cut = {name: features.cut(person.signals[name]) for name in model.kinds}
    slices = [dict(zip(cut, row, strict=True)) for row in zip(*cut.values(), strict=True)]
    # Each stream is at another place in the recording, and the first is at its start.
    places = np.arange(STREAMS) + np.arange(12)[:, None]
    many = [{name: each.take(at, 0, mode="wrap") for name, each in cut.items()} for at in places]

    makers = {
        "native": partial(make_step, model, True),
        "jit": partial(make_step, model, False),
        "native-detector": partial(make_detector, model, person.signals, True),
        "jit-detector": partial(make_detector, model, person.signals, False),
        "neurokit2": partial(make_peer, model, person.signals),
    }
    pairs = [("step", "native", "jit")]
    pairs += [("score", "native-detector", peer) for peer in ("jit-detector", "neurokit2")]
    # NeuroKit2 warns at every slice that 4 Hz is low and a minute is short.
    with warnings.catch_warnings(action="ignore"):
        timed = {name: Contender(make, slices[: len(many)]) for name, make in makers.items()}
        for end, turn in {"": Contender.time_burst, "-idle": Contender.time_after_pause}.items():
            times_s = take_turns(timed, bursts, turn)
            for case, *sides in pairs:
                yield compare_times(f"raw-m4-{case}{end}", *sides, timed, times_s)
        timed["vmap"] = Contender(partial(make_streams, model, STREAMS), many)
        times_s = take_turns(timed, bursts // 4)
    for found in (timed["vmap"].answers[:, 0], timed["native"].answers):
        np.testing.assert_allclose(found, timed["jit"].answers, atol=1e-3)
    times_s["vmap"] /= STREAMS
    for peer in ("native", "jit", "neurokit2"):
        yield compare_times(f"raw-m4-score-x{STREAMS}", "vmap", peer, timed, times_s)


def main() -> None:
    arguments = options(__doc__).parse_args()
    configure()
    report(rows(12 if arguments.quick else 40), arguments.json)


if __name__ == "__main__":
    main()
