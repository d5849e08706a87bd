"""PyTorch's ways to run a step, behind one face: a NumPy slice in, and probabilities out.

A step is a module that takes the tensors of its state and then its inputs, and gives the new state
and then the probabilities.
"""

import io
import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import torch
from jaxtyping import Float
from torch import Tensor
from torch._inductor import aoti_compile_and_package, aoti_load_package
from torch.nn import Module

WARM_UPS = 3

Tensors = Sequence[Tensor]
Run = Callable[[Tensors], Tensors]
# Makes a step ready for arguments like these.
Engine = Callable[[Module, Tensors], Run]


class TorchStepper:
    """A step that one of the `ENGINES` has made ready, and its state.

    `arguments` are the first state, and inputs of the right shape.
    """

    def __init__(self, engine: str, step: Module, arguments: Tensors) -> None:
        self._run, self._is_on_cpu = ENGINES[engine](step, arguments), arguments[-1].is_cpu
        self._state = arguments[:-1]

    def __call__(self, packed: Float[np.ndarray, "*stream input"]) -> np.ndarray:
        given = torch.from_numpy(packed) if self._is_on_cpu else torch.from_numpy(packed).cuda()
        with torch.inference_mode():
            *self._state, chances = self._run([*self._state, given])
        return (chances if self._is_on_cpu else chances.cpu()).numpy()


def find_device(platform: str) -> str:
    """PyTorch's name for a platform of JAX, or `cpu` if it cannot use that one."""
    return "cuda" if platform == "gpu" and torch.cuda.is_available() else "cpu"


def run_eagerly(step: Callable[..., Tensors], _: Tensors) -> Run:
    """The engine that runs one operation after another."""
    return lambda arguments: step(*arguments)


def compile_statically(function: Callable, **options: bool) -> Callable:
    """`torch.compile`, as one static graph for each shape, however many shapes there are."""
    torch._dynamo.config.recompile_limit = 256
    options |= {"size_asserts": False}
    return torch.compile(function, fullgraph=True, dynamic=False, options={**options})


def compile_just_in_time(step: Module, arguments: Tensors) -> Run:
    """The engine `torch.compile`, with its wrapper in C++, which takes a third off its time."""
    compiled = compile_statically(step.forward, cpp_wrapper=True, memory_planning=True)
    return run_eagerly(compiled, arguments)


def compile_ahead_of_time(step: Module, arguments: Tensors) -> Run:
    """The engine AOTInductor, with its memory planned, and called past its Python wrapper."""
    package, options = io.BytesIO(), {"memory_planning": True}
    with warnings.catch_warnings(action="ignore", category=FutureWarning):  # of PyTorch's own code
        program = torch.export.export(step, tuple(arguments))
        aoti_compile_and_package(program, package_path=package, inductor_configs=options)
    loaded: Any = aoti_load_package(package, run_single_threaded=True)
    return loaded.loader.run


def compile_as_graph(step: Module, arguments: Tensors) -> Run:
    """The engine `torch.compile` in one CUDA graph, which keeps the state in tensors of its own."""
    run, held = compile_statically(step.forward), [each.clone() for each in arguments]

    def advance() -> Tensor:
        *state, chances = run(*held)
        overwrite(held, state)
        return chances

    replay = record_graph(advance)
    overwrite(held, arguments)

    def call(given: Tensors) -> Tensors:
        held[-1].copy_(given[-1])
        return [replay()]

    return call


ENGINES: Mapping[str, Engine] = {
    "torch-eager": run_eagerly,
    "torch-compile": compile_just_in_time,
    "torch-aoti": compile_ahead_of_time,
    "torch-compile-graph": compile_as_graph,
}


def record_graph(work: Callable[[], Tensor]) -> Callable[[], Tensor]:
    """`work` as a CUDA graph, recorded once and then replayed on the same tensors."""
    side, graph = torch.cuda.Stream(), torch.cuda.CUDAGraph()
    side.wait_stream(torch.cuda.current_stream())
    with torch.cuda.stream(side):
        for _ in range(WARM_UPS):
            work()
    torch.cuda.current_stream().wait_stream(side)
    with torch.cuda.graph(graph, capture_error_mode="thread_local"):
        result = work()

    def replay() -> Tensor:
        graph.replay()
        return result

    return replay


def overwrite(held: Tensors, new: Tensors) -> None:
    """Copy tensors into the first of those that a graph reads."""
    for old, each in zip(held, new, strict=False):
        old.copy_(each)
