"""The machine's own peaks, beside which a case shows how much is left to gain."""

import time
from collections.abc import Callable
from functools import cache, partial

import jax
import numpy as np
import torch

from jaxstress.backend.process import cores
from jaxstress.backend.xla import host_device, jit

SIDE = 1024
TRIES = 20


@cache
def core_flops() -> float:
    """Float32 operations a second and core, in the fastest library's product on all cores."""
    torch.set_num_threads(cores())
    matrix = np.ones((SIDE, SIDE), np.float32)
    square = jit(lambda each: each @ each)
    jobs = [
        partial(np.matmul, matrix, matrix),
        partial(torch.matmul, *[torch.from_numpy(matrix)] * 2),
        partial(lambda each: np.asarray(square(each)), jax.device_put(matrix, host_device())),
    ]
    return 2 * SIDE**3 / min(map(_least_s, jobs)) / cores()


def _least_s(job: Callable[..., object], *arguments: object) -> float:
    times_s = []
    for _ in range(TRIES):
        started = time.perf_counter()
        job(*arguments)
        times_s.append(time.perf_counter() - started)
    return min(times_s)
