"""CUDA graphs, which spare PyTorch the cost of launching each small kernel from Python."""

from collections.abc import Callable

import torch
from torch import Tensor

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
