"""Compiling for a platform: XLA's options on a CPU, the host's device, and scans of one shape."""

from collections.abc import Callable, Sequence
from functools import cache, partial, wraps
from typing import Any, TypeVar

import jax
import numpy as np

CPU_OPTIONS = (
    # YNNPACK's fusions are up to three times slower than XLA's own loops. In jaxlib 0.10.2 they
    # also crash at high ranks, and give the wrong sums that `products.multiply_add` avoids. Its
    # matrix products alone are sound, and twice as fast as Eigen's.
    ("xla_cpu_experimental_ynn_fusion_type", "LIBRARY_FUSION_TYPE_INDIVIDUAL_DOT"),
    ("xla_cpu_prefer_vector_width", 512),
    # This pass would remove the barriers of `unfused` before they take effect.
    ("xla_disable_hlo_passes", "cse_barrier_expander"),
)
# Where each core has work of its own, sharing out a loop or a product costs a sixth of the time.
ONE_CORE_OPTIONS = (
    *CPU_OPTIONS,
    ("xla_disable_hlo_passes", "cse_barrier_expander,cpu-parallel-task-assigner"),
    ("xla_cpu_multi_thread_eigen", False),
)
# For programs that run briefly or hold only small arrays: as fast, and half the time to compile.
QUICK_OPTIONS = (
    *ONE_CORE_OPTIONS,
    ("xla_cpu_use_fusion_emitters", False),
    ("xla_backend_optimization_level", 1),
)
# For programs of folds. `benchmarks.launches` shows what each does; none has run on a card.
GPU_OPTIONS = (
    # This pass takes four times as long as all others on BCSA, and saves 4% of its launches.
    ("xla_disable_hlo_passes", "triton-softmax-rewriter"),
    # Small matrix products become plain loops, so that the card tries no rival kernels for them.
    ("xla_gpu_gemm_rewrite_size_threshold", 2**15),
    # With WHILE, a whole loop is one CUDA graph, and no step waits for the host.
    (
        "xla_gpu_enable_command_buffer",
        "FUSION,CUBLAS,CUBLASLT,CUDNN,CUSTOM_CALL,CONDITIONAL,WHILE",
    ),
)

Options = tuple[tuple[str, Any], ...]
State = TypeVar("State")


def compiler_options(platform: str | None = None, wanted: Options = CPU_OPTIONS) -> dict[str, Any]:
    """The CPU options that this release of XLA knows; none for another `platform`.

    By default, that is the platform on which arrays are now made.
    """
    return keep_known(wanted) if (platform or platform_of(())) == "cpu" else {}


def platform_of(arguments: Any) -> str:
    """The platform that `jax.jit` compiles a call with these arguments for."""
    for leaf in jax.tree.leaves(arguments):
        if isinstance(leaf, jax.Array) and not isinstance(leaf, jax.core.Tracer) and leaf.committed:
            return next(iter(leaf.devices())).platform
    default = jax.config.values["jax_default_device"]
    return getattr(default, "platform", default) or jax.default_backend()


def call_by_platform(*arrays: Any, cpu: Callable[..., Any], default: Callable[..., Any]) -> Any:
    """`lax.platform_dependent`, which traces only one form where a mesh names the platform."""
    if device := jax.sharding.get_abstract_mesh().abstract_device:
        return (cpu if device.platform == "cpu" else default)(*arrays)
    return jax.lax.platform_dependent(*arrays, cpu=cpu, default=default)


def host_device() -> Any:
    """The host's own cores, unless JAX was started without them.

    They suit long chains of small operations, such as features, where an accelerator would wait.
    """
    try:
        return jax.local_devices(backend="cpu")[0]
    except RuntimeError:
        return jax.local_devices()[0]


def jit_on_host(function: Callable[..., Any]) -> Callable[..., Any]:
    """`jax.jit` for arguments on the host's cores, with the options that compile fastest."""
    options = compiler_options(host_device().platform, QUICK_OPTIONS)
    return jax.jit(function, compiler_options=options)


@cache
def keep_known(wanted: Options) -> dict[str, Any]:
    """The options that this release of XLA knows."""

    def are_known(*options: tuple[str, Any]) -> bool:
        try:
            jax.jit(lambda x: x).lower(0.0).compile(dict(options))
        except jax.errors.JaxRuntimeError:
            return False
        return True

    with jax.default_device(host_device()):
        return dict(wanted if are_known(*wanted) else filter(are_known, wanted))


def jit(function: Callable[..., Any], **options: Any) -> Callable[..., Any]:
    """`jax.jit`, with the compiler options that make jaxstress's programs fast on a CPU.

    Use it on the outermost function, since only that one is compiled. Inside another JAX
    transformation it is a plain `jax.jit`. Of that one's methods it has `lower` alone, so give
    `jax.export` a `jax.jit`.

    Args:
        function: What to compile.
        **options: Those of `jax.jit`, such as `static_argnums`. In a decorator, use `partial`.

    Example:
        >>> float(jaxstress.jit(jax.grad(jnp.square))(3.0))
        6.0
    """
    plain = jax.jit(function, **options)

    @cache
    def tuned(platform: str) -> Any:
        chosen = compiler_options(platform) | (options.get("compiler_options") or {})
        return jax.jit(function, **dict[str, Any](options, compiler_options=chosen))

    @wraps(function)
    def call(*arguments: Any, **keywords: Any) -> Any:
        try:
            return tuned(platform_of((arguments, keywords)))(*arguments, **keywords)
        except ValueError as error:
            if "compiler_options" not in str(error):  # which JAX refuses inside another `jit`
                raise
        return plain(*arguments, **keywords)

    def lower(*arguments: Any, **keywords: Any) -> Any:
        return tuned(platform_of((arguments, keywords))).lower(*arguments, **keywords)

    vars(call)["lower"] = lower
    return call


def scan_in_chunks(
    scan: Callable[[State, Any], tuple[State, Any]], state: State, inputs: Any, size: int
) -> tuple[State, Any]:
    """Run a compiled `scan` over NumPy arrays of slices, and gather its outputs on the host.

    Chunks have one `size`, so that recordings of any length share one program. The last is filled
    up with zeros, and the state that is returned has seen those too.
    """

    def cut_chunk(first: int, leaf: np.ndarray) -> np.ndarray:
        chunk = np.zeros((size, *leaf.shape[1:]), leaf.dtype)
        chunk[: slices - first] = leaf[first : first + size]
        return chunk

    slices, parts = len(jax.tree.leaves(inputs)[0]), []
    for first in range(0, slices, size):
        state, part = scan(state, jax.tree.map(partial(cut_chunk, first), inputs))
        parts.append(part)
    return state, join_slices(parts, slices)


def join_slices(trees: Sequence[Any], slices: int | None = None) -> Any:
    """Join pytrees of slices end to end on the host, and keep at most that many."""
    return jax.tree.map(lambda *parts: np.concatenate(parts)[:slices], *trees)
