"""The twins behind the interface of jaxstress's `Stepper`: a NumPy slice in, probabilities out."""

import math
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import torch
from jaxtyping import Bool, Float
from torch import Tensor, nn
from torch.utils import _pytree as pytree

from benchmarks.twin.blocks import Blocks
from benchmarks.twin.graphs import graphed, overwrite
from benchmarks.twin.stacked import Stacked
from benchmarks.twin.stacked_stream import StackedStream
from jaxstress.features.schema import Z_LIMIT
from jaxstress.nn.bcsa.module import BCSA

EAGER = ("torch-blocks", "torch-stacked")
PEERS = (*EAGER, "torch-compile", "torch-aoti")
GRAPHED = "torch-compile-graph"  # needs CUDA

# Takes the cache and the packed inputs, and gives the new cache and the probabilities.
Run = Callable[[Any, Tensor], Any]


def compiled(function: Any, **options: Any) -> Any:
    """One static graph per shape, however many shapes a benchmark asks for."""
    torch._dynamo.config.recompile_limit = 256
    options |= {"size_asserts": False}
    return torch.compile(function, fullgraph=True, dynamic=False, options=options)


class TorchStepper:
    """Steps one stream, or `streams` of them in `parts` that each fit a processor's cache."""

    @torch.no_grad()
    def __init__(
        self,
        peer: str,
        network: BCSA,
        variables: dict[str, Any],
        streams: int | None = None,
        device: str = "cpu",
        parts: int = 1,
    ) -> None:
        step = Step(peer == "torch-blocks", network, variables, device)
        self.device, together = device, (streams or 1) // parts
        cache = step.model.init_cache(together)
        self._run: Run = step.forward
        if peer == "torch-compile":
            self._run = compiled(step.forward)
        if peer == GRAPHED:
            self._run = _as_graph(step, cache, streams)
        if peer == "torch-aoti":
            self._run, cache = _ahead_of_time(step, cache, together)
        self.caches = [pytree.tree_map(torch.clone, cache) for _ in range(parts)]

    def __call__(
        self,
        values: Float[np.ndarray, "*stream column"],
        present: Bool[np.ndarray, "*stream sensor"],
    ) -> Float[np.ndarray, "*stream class"]:
        packed = torch.from_numpy(np.concatenate((values, present), -1))
        if self.device != "cpu":
            packed = packed.to(self.device)
        with torch.inference_mode():
            if len(self.caches) == 1:
                self.caches[0], chances = self._run(self.caches[0], packed)
            else:
                found = []
                for part, own in enumerate(packed.chunk(len(self.caches))):
                    self.caches[part], chances = self._run(self.caches[part], own)
                    found.append(chances)
                chances = torch.cat(found)
        return (chances if self.device == "cpu" else chances.cpu()).numpy()


class Step(nn.Module):
    """Scaling, the network's step and the softmax, on features and presence in one tensor."""

    def __init__(self, by_block: bool, network: BCSA, variables: Any, device: str) -> None:
        super().__init__()
        twin = (Blocks if by_block else Stacked)(network, variables["params"])
        twin = twin.requires_grad_(False).to(device)
        self.model = twin if by_block else StackedStream(twin)
        scaler, self.sensors = variables["scaler"]["scaler"], len(network.widths)
        owner = np.repeat(range(self.sensors), network.widths)
        self.mean, self.gain, self.owner = (
            torch.tensor(np.array(each), device=device)
            for each in (scaler["mean"], scaler["gain"], owner)
        )

    def forward(self, cache: Any, packed: Float[Tensor, "*stream input"]) -> tuple[Any, Tensor]:
        values, present = packed[..., : -self.sensors], packed[..., -self.sensors :] > 0
        scores = ((values - self.mean) * self.gain).clamp(-Z_LIMIT, Z_LIMIT)
        scores = torch.where(values.isfinite() & present[..., self.owner], scores, 0.0)
        cache, logits = self.model.step(cache, *torch.atleast_2d(scores, present))
        return cache, logits.softmax(-1).reshape(*values.shape[:-1], -1)


class Packed(nn.Module):
    """A step whose cache is one tensor, since each tensor of a call costs time."""

    def __init__(self, step: Step, cache: Any) -> None:
        super().__init__()
        leaves, self.structure = pytree.tree_flatten(cache)
        self.step, self.kinds = step, [(leaf.shape, leaf.dtype) for leaf in leaves]

    def forward(self, state: Float[Tensor, " state"], packed: Tensor) -> tuple[Tensor, Tensor]:
        parts = state.split([math.prod(shape) for shape, _ in self.kinds])
        leaves = [
            part.view(shape).to(kind) for part, (shape, kind) in zip(parts, self.kinds, strict=True)
        ]
        cache, chances = self.step(pytree.tree_unflatten(leaves, self.structure), packed)
        return _flat(cache), chances


class InParts(nn.Module):
    """A step whose cache is a plain list of tensors, which an export can name."""

    def __init__(self, step: Step, cache: Any) -> None:
        super().__init__()
        self.step, self.structure = step, pytree.tree_structure(cache)

    def forward(self, leaves: list[Tensor], packed: Tensor) -> list[Tensor]:
        return pytree.tree_leaves(self.step(pytree.tree_unflatten(leaves, self.structure), packed))


def _flat(cache: Any) -> Float[Tensor, " state"]:
    return torch.cat([leaf.flatten().float() for leaf in pytree.tree_leaves(cache)])


def _as_graph(step: Step, cache: Any, streams: int | None) -> Run:
    """The compiled step as one CUDA graph, which keeps the cache in tensors of its own."""
    forward, own = compiled(step.forward), pytree.tree_map(torch.clone, cache)
    given = step.mean.new_zeros(streams or 1, len(step.mean) + step.sensors).squeeze(0)

    def work() -> Tensor:
        new, chances = forward(own, given)
        overwrite(own, new)
        return chances

    replay = graphed(work)
    overwrite(own, cache)

    def run(unused: Any, packed: Tensor) -> tuple[Any, Tensor]:
        given.copy_(packed)
        return unused, replay()

    return run


def _ahead_of_time(step: Step, cache: Any, streams: int) -> tuple[Run, Any]:
    """AOTInductor's program, called past its Python wrapper, and its first state.

    The state of many streams stays in parts, since packing it would cost more than it saves.
    """
    packed = step.mean.new_zeros(streams, len(step.mean) + step.sensors).squeeze(0)
    leaves = [leaf.contiguous().clone() for leaf in pytree.tree_leaves(cache)]
    module = (InParts if streams > 1 else Packed)(step, cache)
    state = leaves if streams > 1 else _flat(cache)
    with tempfile.TemporaryDirectory() as folder:
        path = str(Path(folder, "step.pt2"))
        program = torch.export.export(module, (state, packed))
        torch._inductor.aoti_compile_and_package(program, package_path=path)
        run = torch._inductor.aoti_load_package(path, run_single_threaded=True).loader.run

    def of_parts(leaves: list[Tensor], packed: Tensor) -> tuple[list[Tensor], Tensor]:
        *leaves, chances = run([*(leaf.contiguous() for leaf in leaves), packed])
        return leaves, chances

    if streams > 1:
        return of_parts, state
    return lambda state, packed: run([state, packed]), state
