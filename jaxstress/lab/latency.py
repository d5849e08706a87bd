"""One streaming step of BCSA under each engine: a NumPy slice of features in, probabilities out.

Every engine gets the same weights and the same slices, some with gaps, and must give the same
probabilities. The engines then take turns. Compiling uses what each library has stored on disk.

Files:
    latency.csv: A row for each variant, number of sensors and engine. `step_us` is the median of
        calls in a row, and `p99_us` their 99th percentile. `after_pause_us` is the median of single
        calls, each after the processor's caches were filled with other data. `compile_s` is the
        time to make the step, and `difference` the largest from the probabilities of `jit`.
    report.html: The same, with each engine's time over that of the fastest.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from threadpoolctl import threadpool_limits

from jaxstress.backend.xla import host_device, jit_on_host
from jaxstress.caches.protocol import Variant
from jaxstress.errors import InputError, refusing, warn
from jaxstress.lab.timing import Contender, Step, take_turns
from jaxstress.live.stepper import NativeStepper, Stepper
from jaxstress.nn.bcsa.module import BCSA
from jaxstress.nn.network import Network, Variables
from jaxstress.nn.stepping import init_cache, prepare_variables, step
from jaxstress.progress import track

OUR_ENGINES = ("jit", "native")
TORCH_ENGINES = ("torch-eager", "torch-compile", "torch-aoti")
GRAPH_ENGINE = "torch-compile-graph"  # needs CUDA
FEATURES_PER_SENSOR = 15
MAX_SENSORS = 32
SLICES, TURNS = 24, 40
TOLERANCE = 1e-4
# Of the noise on fresh weights, which leaves none of them zero and no softmax flat.
WEIGHT_SD = 0.2

Row = dict[str, Any]


def draw_model(variant: Variant, sensors: int) -> tuple[BCSA, Variables]:
    """A network to time, and random weights for it."""
    network = BCSA(classes=2, widths=(FEATURES_PER_SENSOR,) * sensors, variant=variant)
    blank, random = network.blank_inputs()[None, None], np.random.default_rng(0)
    with jax.default_device(host_device()):
        fresh = jax.device_get(jit_on_host(network.init)(jax.random.key(0), blank))
    return network, jax.tree.map(lambda w: np.float32(random.normal(w, WEIGHT_SD)), fresh)


def draw_slices(network: Network, *streams: int) -> Float[np.ndarray, "slice *stream input"]:
    """Random features, and then 1 for each sensor that is present. The first has a long gap."""
    random, columns = np.random.default_rng(0), sum(network.widths)
    slices = random.standard_normal((SLICES, *streams, columns + len(network.widths)), np.float32)
    slices[slices > 2] = np.nan
    slices[..., columns:] = ~(slices[..., columns:] < -1.5)
    slices[SLICES // 3 : 2 * SLICES // 3, ..., columns] = 0
    return slices


def compile_step(
    network: Network, variables: Variables, stepper: Callable[..., Step] = Stepper
) -> Step:
    """One stream through a network, whose weights are compiled in, on slices of `draw_slices`."""
    prepared = jax.device_get(prepare_variables(network, variables))

    def advance(cache: Any, packed: Array) -> tuple[Any, Array]:
        inputs, present = jnp.split(packed, [sum(network.widths)])
        cache, output = step(network, prepared, cache, inputs, present > 0)
        return cache, jax.nn.softmax(output.logits)

    empty = jax.jit(partial(init_cache, network, variables))()
    return stepper(advance, empty, sum(network.widths) + len(network.widths))


def measure_latency(
    variant: Variant, sensors: int, engines: Sequence[str], twin: Any = None, turns: int = TURNS
) -> Iterator[Row]:
    """A row for `jit` and for each of the other engines. PyTorch's run the attention `twin`."""
    (network, variables), device = draw_model(variant, sensors), jax.local_devices()[0]
    steppers: Any = {"jit": partial(Stepper, device=device), "native": NativeStepper}
    wanted = dict.fromkeys(["jit", *engines])
    makers: Any = {n: partial(compile_step, network, variables, s) for n, s in steppers.items()}
    devices = {"jit": device.platform, "native": "cpu"}
    if twin and wanted.keys() - makers.keys():
        of_torch, platform = _list_torch_makers(network, variables, twin, device.platform)
        makers, devices = makers | of_torch, dict.fromkeys(of_torch, platform) | devices
    with threadpool_limits(1):  # a second thread only slows PyTorch on one stream
        contenders = _start({n: each for n, each in makers.items() if n in wanted}, network)
        in_a_row = take_turns(contenders, turns)
        paused = take_turns(contenders, turns, Contender.time_after_pause)
    for name, each in contenders.items():
        yield {
            "sensors": sensors,
            "engine": name,
            "step_us": 1e6 * float(np.median(in_a_row[name])),
            "compile_s": each.compile_s,
            "p99_us": 1e6 * float(np.percentile(in_a_row[name], 99)),
            "after_pause_us": 1e6 * float(np.median(paused[name])),
            "difference": _find_difference(each, contenders["jit"]),
            "device": devices[name],
        }


def _list_torch_makers(
    network: BCSA, variables: Variables, attention: Any, platform: str
) -> tuple[dict[str, Callable[[], Step]], str]:
    """What makes the twin's step under each of PyTorch's engines, and the platform of those."""
    from jaxstress.lab.twin import engines
    from jaxstress.lab.twin.network import Twin

    device = engines.find_device(platform)
    remedy = "Write it for one stream, with the state and results of `step`, and no `if` on values."
    with refusing("The attention in PyTorch cannot be traced", remedy):
        module, arguments = Twin(network, variables, attention, device).trace()
    names = TORCH_ENGINES if device == "cpu" else (*TORCH_ENGINES, GRAPH_ENGINE)
    makers = {n: partial(engines.TorchStepper, n, module, arguments) for n in names}
    return dict(makers), "cpu" if device == "cpu" else platform


def _start(makers: Mapping[str, Callable[[], Step]], network: Network) -> dict[str, Contender]:
    """Compile and check each engine after `jit`. One that cannot take the step is left out."""
    slices, contenders = [*draw_slices(network)], dict[str, Contender]()
    for name, make in track(makers.items(), "Compiling", len(makers)):
        try:
            contenders[name] = Contender(make, slices)
        except Exception as fault:  # each compiler has errors of its own
            if name == "jit":
                raise
            warn(f"The engine {name} is left out: {str(fault).strip()[:300]}")
            continue
        if not (gap := _find_difference(contenders[name], contenders["jit"])) <= TOLERANCE:
            raise InputError(
                f"The probabilities of {name} differ from those of jit by {gap:.2g}, so nothing "
                "was timed. Check that the steps in JAX and in PyTorch compute the same."
            )
    return contenders


def _find_difference(one: Contender, other: Contender) -> float:
    return float(abs(one.answers - other.answers).max())
