"""CUDA graphs, which spare PyTorch the cost of launching each small kernel from Python."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.utils import _pytree as pytree

WARM_UPS = 3


def graphed(work: Callable[[], Tensor]) -> Callable[[], Tensor]:
    """`work`, recorded once and then replayed. It must use the same tensors each time."""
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


def overwrite(held: Any, new: Any) -> None:
    """Copy a tree of tensors into the ones that a graph reads."""
    for old, each in zip(pytree.tree_leaves(held), pytree.tree_leaves(new), strict=True):
        old.copy_(each)
