"""Compiling for an NVIDIA H100 on a machine that has none, and counting a program's launches.

It needs JAX's CUDA plugin and NVIDIA's assembler, but no driver:

    pip install --no-deps --target FOLDER jax-cuda13-pjrt==V jax-cuda13-plugin==V \\
        nvidia-cuda-nvcc nvidia-nvvm

V is JAX's version. Then put FOLDER on PYTHONPATH, or for the tests name it in JAXSTRESS_CUDA.
"""

import math
import re
import time
from collections.abc import Callable
from functools import cache
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.experimental import topologies
from jax.sharding import Mesh

# NVIDIA's figures for the SXM card, by the names of XLA's `GpuDeviceInfoProto`.
CARD = {
    "core_count": 132,
    "fpus_per_core": 128,
    "clock_rate_ghz": 1.98,
    "device_memory_size": 80 * 10**9,
    "memory_bandwidth": 3350 * 10**9,
    "l2_cache_size": 50 * 2**20,
    "shared_memory_per_core": 228 * 2**10,
    "shared_memory_per_block": 48 * 2**10,
    "shared_memory_per_block_optin": 227 * 2**10,
    "registers_per_core_limit": 2**16,
    "registers_per_block_limit": 2**16,
    "threads_per_warp": 32,
    "threads_per_block_limit": 1024,
    "threads_per_core_limit": 2048,
    "block_dim_limit_x": 2**31 - 1,
    "block_dim_limit_y": 2**16 - 1,
    "block_dim_limit_z": 2**16 - 1,
    "cuda_compute_capability": "{ major: 9 }",
    "driver_version": '"13.0.0"',
    "runtime_version": '"13.0.0"',
}
_COMPUTATION = re.compile(r"^(ENTRY )?%(\S+) .*\{\n((?:.+\n)*?)\}", re.M)
_PRODUCT = re.compile(
    r"^\s*(?:ROOT )?%gemm_fusion\S* = .* fusion\(|custom_call_target=\"__cublas", re.M
)
_OPERATION = re.compile(r" (fusion|custom-call|copy|sort|while|conditional|call)\(")


class Cost(NamedTuple):
    """What a program takes. Its `launches` count a loop of unknown length once.

    `turn_launches` are those of one turn of the costliest such loop, such as a training step.
    `dispatches` are the host's calls, of which a command buffer is one, and `host_loops` the loops
    that it must turn itself. `products` are the matrix products that a real card would autotune.
    `given_mb` are the arguments that are not updated in place.
    """

    launches: int
    turn_launches: int
    dispatches: int
    host_loops: int
    products: int
    compile_s: float
    temporary_mb: float
    given_mb: float


@cache
def make_mesh() -> Mesh:
    """One H100, which can be compiled for and not run on."""
    jax.devices()  # which loads the plugin
    card = " ".join(f"{name}: {value}" for name, value in CARD.items())
    target = f'gpu_device_info {{ {card} }} platform_name: "CUDA" dnn_version_info {{ major: 9 }}'
    found = topologies.get_topology_desc(platform="cuda", target_config=target, topology="1x1x1")
    return Mesh(np.array(found.devices), ("fold",))


def measure_cost(function: Callable[..., Any], *arguments: Any, **options: Any) -> Cost:
    """Compile for the H100, with these `options` of `jax.jit`."""
    place = jax.NamedSharding(make_mesh(), jax.P())
    shapes = jax.tree.map(
        lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype, sharding=place), arguments
    )
    compiling = options.pop("compiler_options", {})
    lowered = jax.jit(function, **options).lower(*shapes)
    with TemporaryDirectory() as folder:
        started = time.perf_counter()
        program: Any = lowered.compile(compiling | {"xla_dump_to": folder})
        compile_s = time.perf_counter() - started
        (schedule,) = Path(folder).glob("*thunk_sequence_after_thunk_passes.txt")
        on_host = count_dispatches(schedule.read_text())
    text, memory = program.as_text(), program.memory_analysis()
    products = len(_PRODUCT.findall(text))
    given = memory.argument_size_in_bytes - memory.alias_size_in_bytes
    sizes_mb = (memory.temp_size_in_bytes / 1e6, given / 1e6)
    return Cost(*count_launches(text), *on_host, products, compile_s, *sizes_mb)


def count_dispatches(schedule: str) -> tuple[int, int]:
    """The host's calls and loops, in XLA's list of thunks. It indents what a thunk holds."""
    kinds, buffer_depth = [], math.inf
    for indent, kind in re.findall(r"^( *)\d+: k(\w+)", schedule, re.M):
        if len(indent) <= buffer_depth:
            kinds.append(kind)
            buffer_depth = len(indent) if kind == "CommandBuffer" else math.inf
    return len(kinds), kinds.count("While")


def count_launches(text: str) -> tuple[int, int]:
    """`Cost`'s two counts, of compiled HLO. A launch is a fusion, custom call, copy or sort."""
    found = _COMPUTATION.findall(text)
    bodies, turns = {name: body for _, name, body in found}, [0]

    def count_line(line: str) -> int:
        if not (operation := _OPERATION.search(line)):
            return 0
        if operation[1] not in ("while", "conditional", "call"):
            return 1
        called = [count(name) for name in re.findall(r"%([\w.-]+)", line) if name in bodies]
        if operation[1] != "while":
            return max(called)
        if trips := re.search(r'"known_trip_count":\{"n":"(\d+)"', line):
            return int(trips[1]) * sum(called)
        turns.append(sum(called))
        return turns[-1]

    def count(name: str) -> int:
        return sum(map(count_line, bodies[name].splitlines()))

    return next(count(name) for is_entry, name, _ in found if is_entry), max(turns)
