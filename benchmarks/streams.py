"""Many streams at once, as a user would serve them: `nn.step_streams`, sharded over devices.

On a CPU, each side takes its streams whole or in parts that fit its caches, whichever is faster.
"""

from collections.abc import Callable, Iterator, Sequence
from copy import copy
from functools import partial
from operator import call
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import torch
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import Float

from benchmarks.harness import Row, compare_times
from benchmarks.twin.stacked_stream import StackedStream
from jaxstress.backend.process import cores
from jaxstress.backend.xla import ONE_CORE_OPTIONS, compiler_options
from jaxstress.caches.score import Score
from jaxstress.lab.latency import TORCH_ENGINES, draw_model, draw_slices
from jaxstress.lab.timing import Contender, take_turns
from jaxstress.lab.twin.engines import TorchStepper, find_device
from jaxstress.live.stepper import OPTIONS
from jaxstress.nn.bcsa.module import BCSA
from jaxstress.nn.network import Network, Variables
from jaxstress.nn.stepping import init_streams, step_streams

# A device's streams are filled up to whole vectors.
LANES = 16
STREAMS = 1000
OUR_PARTS, PEER_PARTS = (1, 4), (1, 5)

Packed = Float[np.ndarray, "stream input"]


class Streams:
    """NumPy slices in, probabilities out. One call takes a device's streams in so many `parts`."""

    def __init__(
        self, network: Network, variables: Variables, streams: int, devices: Sequence, parts: int
    ) -> None:
        together = LANES * -(-streams // (LANES * parts * len(devices)))
        columns, by_device = sum(network.widths), PartitionSpec("device")
        mesh = Mesh(np.array(devices), "device")

        @jax.jit
        def one_part(cache: Any, packed: jax.Array) -> Any:
            inputs, present = jnp.split(packed, [columns], 1)
            cache, output = step_streams(network, variables, cache, inputs, present > 0)
            return cache, jax.nn.softmax(output.logits)

        def advance(caches: Any, packed: jax.Array) -> Any:
            caches, chances = zip(*map(one_part, _first(caches), packed[0]), strict=True)
            return jax.tree.map(lambda leaf: leaf[None], (caches, jnp.stack(chances)))

        empty = jax.vmap(lambda: init_streams(network, variables, together), axis_size=mesh.size)
        empty = jax.jit(empty, out_shardings=NamedSharding(mesh, by_device))
        self._caches = tuple(empty() for _ in range(parts))
        self._packed = np.zeros((mesh.size, parts, together, columns + len(network.widths)), "f")
        self._advance = jax.jit(
            jax.shard_map(
                advance, mesh=mesh, in_specs=by_device, out_specs=by_device, check_vma=False
            ),
            donate_argnums=0,
            compiler_options=compiler_options(devices[0].platform, (*OPTIONS, *ONE_CORE_OPTIONS)),
        )

    def __call__(self, packed: Packed) -> Float[np.ndarray, "stream class"]:
        self._packed.reshape(-1, packed.shape[-1])[: len(packed)] = packed
        self._caches, chances = self._advance(self._caches, self._packed)
        return np.asarray(chances).reshape(-1, chances.shape[-1])[: len(packed)]


def make_peer(
    network: BCSA, variables: Variables, streams: int, engine: str, device: str, parts: int
) -> Callable[[Packed], np.ndarray]:
    """`Streams` in PyTorch. The parts share one compiled step."""
    twin = StackedStream(network, variables, device)
    first = TorchStepper(engine, twin, twin.make_arguments(streams // parts))
    steppers = [copy(first) for _ in range(parts)]
    return lambda packed: np.concatenate([*map(call, steppers, np.split(packed, parts))])


def race_streams(
    sensors: int, streams: int = STREAMS, peers: Sequence[str] = TORCH_ENGINES, device: Any = None
) -> Iterator[Row]:
    """A row for each peer, which must give our probabilities. All have every core."""
    device, model = device or jax.local_devices()[0], draw_model(Score(), sensors)
    on_cpu, slices = device.platform == "cpu", [*draw_slices(model[0], streams)]
    torch.set_num_threads(cores())

    def choose_parts(make: Callable[[int], Any], choices: Sequence[int]) -> Contender:
        tried = {n: Contender(partial(make, n), slices) for n in (choices if on_cpu else [1])}
        times_s = take_turns(tried, 3)
        return tried[min(tried, key=lambda parts: np.median(times_s[parts]))]

    devices = jax.local_devices(backend="cpu") if on_cpu else [device]
    contenders = {"ours": choose_parts(partial(Streams, *model, streams, devices), OUR_PARTS)}
    for peer in peers:
        make = partial(make_peer, *model, streams, peer, find_device(device.platform))
        contenders[peer] = choose_parts(make, PEER_PARTS)
        np.testing.assert_allclose(contenders[peer].answers, contenders["ours"].answers, atol=1e-4)
    times_s = take_turns(contenders, 12)
    for peer in peers:
        yield compare_times(f"m{sensors}-score-x{streams}", "ours", peer, contenders, times_s)


def _first(tree: Any) -> Any:
    return jax.tree.map(lambda leaf: leaf[0], tree)
