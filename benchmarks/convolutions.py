"""An Adam step of AttX on BVP and EDA, with our convolution beside others and beside PyTorch.

JAX's steps run inside `fori_loop`, as in training. All run on one core, since each core takes a
fold of its own. Every peer must give our loss from the same weights.
"""

import os
import time
from collections.abc import Callable, Iterator
from typing import Any
from unittest.mock import patch

import jax
import jax.numpy as jnp
import numpy as np
import optax
import torch
from scipy.fft import next_fast_len

from benchmarks.harness import Row, options, report
from benchmarks.twin.attx import TorchAttX
from jaxstress import Settings, configure
from jaxstress.backend.xla import ONE_CORE_OPTIONS, compiler_options
from jaxstress.features.table import Sensor
from jaxstress.features.waves import Raw
from jaxstress.models import layers
from jaxstress.models.layers import Kernel, Waves, banded, by_products, native
from jaxstress.nn.network import variable_shapes
from jaxstress.settings.flat import resolve_defaults
from jaxstress.settings.resolve import model_of

CASES = {
    "vgg-reduced": resolve_defaults(Settings(model="attx")),
    "vgg-full": resolve_defaults(Settings(model="attx", raw_rate=256, attx_width=1, batch=8)),
}
LEARNING_RATE, TURN_S, TURNS = 1e-4, 0.5, 3

# Takes that many steps, and returns the loss before the last.
Train = Callable[[int], float]


def by_fft(waves: Waves, kernel: Kernel, stride: int) -> Waves:
    length, taps = waves.shape[1], len(kernel)
    ((before, _),) = jax.lax.padtype_to_pads([length], [taps], [stride], "SAME")
    size, first = next_fast_len(length + taps - 1, real=True), taps - 1 - before
    spectra = jnp.fft.rfft(waves, size, axis=1), jnp.fft.rfft(kernel[::-1], size, axis=0)
    whole = jnp.fft.irfft(jnp.einsum("bfi,fio->bfo", *spectra), size, axis=1)
    return whole[:, first : first + length : stride]


JAX_PEERS = {"lax-conv": native, "banded": banded, "fft": by_fft}


def jax_trainer(convolve: Callable, network: Any, variables: Any, values: np.ndarray) -> Train:
    optimiser, targets = optax.adam(LEARNING_RATE), np.arange(len(values)) % 2

    def loss(params: Any, values: jax.Array) -> jax.Array:
        present = np.ones((len(values), 1, 2), bool)
        logits = network.apply(variables | {"params": params}, values[:, None], present).logits
        return optax.softmax_cross_entropy_with_integer_labels(logits[:, 0], targets).mean()

    def train(params: Any, values: jax.Array, steps: jax.Array) -> Any:
        def step(number: jax.Array, carry: Any) -> Any:
            _, params, state = carry
            # The same inputs at every step would let XLA cut their frames outside the loop.
            value, gradient = jax.value_and_grad(loss)(params, values + 1e-9 * number)
            updates, state = optimiser.update(gradient, state)
            return value, optax.apply_updates(params, updates), state

        return jax.lax.fori_loop(0, steps, step, (0.0, params, optimiser.init(params)))[0]

    given = jax.device_put((variables["params"], values))
    with patch.object(layers, "convolve", convolve):
        program = jax.jit(train).lower(*given, 1).compile(compiler_options("cpu", ONE_CORE_OPTIONS))
    return lambda steps: float(program(*given, steps))


def torch_trainer(network: Any, variables: Any, values: np.ndarray) -> Train:
    torch.set_num_threads(1)
    # XLA does so too; denormal numbers would slow the peer alone.
    torch.set_flush_denormal(True)
    model, inputs = TorchAttX(network, variables["params"]), torch.tensor(values)
    optimiser = torch.optim.Adam(model.parameters(), LEARNING_RATE, fused=True)
    targets = torch.arange(len(values)) % 2

    def train(steps: int) -> float:
        for _ in range(steps):
            optimiser.zero_grad()
            loss = torch.nn.functional.cross_entropy(model(inputs), targets)
            loss.backward()
            optimiser.step()
        return loss.item()

    return train


def random_problem(settings: Settings) -> tuple[Any, Any, np.ndarray]:
    sensors = [
        Sensor(kind, kind, Raw(window=settings.window, raw_rate=settings.raw_rate).features(kind))
        for kind in ("bvp", "eda")
    ]
    network, rng = model_of(settings).network(sensors, 2), np.random.default_rng(0)

    def draw(path: Any, leaf: jax.ShapeDtypeStruct) -> np.ndarray:
        if leaf.ndim > 1:
            return rng.standard_normal(leaf.shape, "f") * (2 * leaf.shape[-1] / leaf.size) ** 0.5
        return np.full(leaf.shape, path[-1].key in ("scale", "gain"), "f")

    values = rng.uniform(-2, 2, (settings.batch, sum(network.widths))).astype("f")
    return network, jax.tree.map_with_path(draw, variable_shapes(network)), values


def step_seconds(train: Train, steps: int) -> float:
    started = time.perf_counter()
    train(steps)
    return (time.perf_counter() - started) / steps


def case_rows(case: str, peers: list[str]) -> Iterator[Row]:
    problem = random_problem(CASES[case])
    trainers = {"ours": jax_trainer(by_products, *problem), "torch-eager": torch_trainer(*problem)}
    trainers |= {peer: jax_trainer(JAX_PEERS[peer], *problem) for peer in peers}
    losses = [train(1) for train in trainers.values()]
    np.testing.assert_allclose(losses, losses[0], 1e-4)
    steps = {name: max(round(TURN_S / step_seconds(t, 1)), 1) for name, t in trainers.items()}
    turns = [[step_seconds(trainers[name], steps[name]) for name in trainers] for _ in range(TURNS)]
    seconds = dict(zip(trainers, np.min(turns, axis=0).tolist(), strict=True))
    for peer in (*peers, "torch-eager"):
        times = {"ours_s": seconds["ours"], "peer_s": seconds[peer]}
        yield {"case": case, "peer": peer, **times, "batch": CASES[case].batch}


def main() -> None:
    arguments = options(__doc__).parse_args()
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})
    configure()
    cases, peers = (["vgg-reduced"], ["lax-conv"]) if arguments.quick else (CASES, list(JAX_PEERS))
    report((row for case in cases for row in case_rows(case, peers)), arguments.json)


if __name__ == "__main__":
    main()
