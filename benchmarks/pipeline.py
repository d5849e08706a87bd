"""Whole pipelines: from the raw samples of four wrist sensors to a decision, by the shipped model.

`raw-m4-score` is one stream through a `Detector`, and `-idle` the same after a pause.
`raw-m4-score-x1000` is 1,000 streams under `vmap`, sharded over the devices. Its times are for one
stream's slice, since neither peer has a form for many: `detectors` is a `Detector` for each stream.

The peer `neurokit2` keeps the last minute of each sensor, takes pulse and skin features from it
with NeuroKit2 and the others with NumPy, and steps `torch-stacked` with our weights. Its features
are cut or repeated to our widths, so its time is meaningful and its decisions are not.
"""

import warnings
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from itertools import cycle
from typing import Any

import jax
import numpy as np
import pandas as pd
import torch
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from benchmarks.features import LOOK_BACK_S, neurokit_features
from benchmarks.harness import Row, options, report
from benchmarks.timing import Contender, interleave
from benchmarks.twin.stepper import TorchStepper
from jaxstress import Detector, Model, Signal, configure, features, load_model, pipeline, simulate
from jaxstress.backend.xla import ONE_CORE_OPTIONS, compiler_options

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
    network = TorchStepper("torch-stacked", model.network, model.variables)
    windows = {n: each.values[-round(LOOK_BACK_S * each.rate_hz) :] for n, each in signals.items()}

    def step(fresh: Slice) -> np.ndarray:
        rows = []
        for name, kind, columns in model.sensors:
            windows[name] = np.concatenate([windows[name][len(fresh[name]) :], fresh[name]])
            rows.append(np.resize(measure_window(kind, windows[name]), len(columns)))
        return network(np.concatenate(rows, dtype=np.float32), np.ones(len(rows), bool))

    return step


def make_detector(model: Model, signals: Mapping[str, Signal]) -> Step:
    detector = Detector(model, {name: each.rate_hz for name, each in signals.items()})

    def step(fresh: Slice) -> list[float]:
        (decision,) = (each for sensor in fresh.items() for each in detector.push(*sensor))
        return [*decision.p.values()]

    return step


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

    def enter(make: Callable[[], Step], given: list[Any]) -> Contender:
        def start() -> Callable[..., Any]:
            step, coming = make(), cycle(given)
            return lambda *_: step(next(coming))

        return Contender.made_by(start, len(cut))

    # NeuroKit2 warns at every slice that 4 Hz is low and a minute is short.
    with warnings.catch_warnings(action="ignore"):
        own = enter(partial(make_detector, model, person.signals), slices)
        peer = enter(partial(make_peer, model, person.signals), slices)
        for case, turn in {"": Contender.burst, "-idle": Contender.after_pause}.items():
            interleave([own, peer], bursts, turn)
            named = {"case": f"raw-m4-score{case}", "peer": "neurokit2"}
            yield named | own.summary("ours") | peer.summary("peer")

        streams = enter(partial(make_streams, model, STREAMS), many)
        np.testing.assert_allclose([each[0] for each in streams.answers], own.answers, atol=1e-4)
        interleave([streams, own, peer], bursts // 4)
    streams.times_s = [each / STREAMS for each in streams.times_s]
    for name, other in {"detectors": own, "neurokit2": peer}.items():
        named = {"case": f"raw-m4-score-x{STREAMS}", "peer": name}
        yield named | streams.summary("ours") | other.summary("peer")


def main() -> None:
    arguments = options(__doc__).parse_args()
    configure()
    report(rows(12 if arguments.quick else 40), arguments.json)


if __name__ == "__main__":
    main()
