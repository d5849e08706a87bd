"""The process as a whole: JAX's options, and its place among the hosts that run one job."""

import os
from pathlib import Path

import jax
import numpy as np
from jax._src.xla_bridge import backends_are_initialized
from jax.experimental.multihost_utils import process_allgather

from jaxstress.backend.stores import drop_damaged_programs, prune, store_folder
from jaxstress.errors import InputError

# Beyond this, more CPU devices would each hold a copy of the features but find no fold to run.
MAX_CPU_DEVICES = 32
# XLA's tiled loops take six times as long as its plain ones. Only the environment can say so.
NO_TILES = "--xla_backend_extra_options=xla_cpu_disable_tiled_emitter"


def configure() -> None:
    """Set JAX up for speed, as the command line does. Call it before anything runs JAX.

    It joins the other hosts of a run, asks for a CPU device per core and a compilation cache on
    disk, and has a CPU run programs in the calling thread. An option that you have moved from its
    default, or set in the environment, stays. Once JAX has started, it does nothing.

    Example:
        >>> jaxstress.configure()
    """
    prepare_for_folds()
    if not backends_are_initialized():
        # Handing a program to another thread takes longer than a streaming step does.
        _set_default("jax_cpu_enable_async_dispatch", True, False)


def prepare_for_folds() -> None:
    """The part of `configure` that `loso`, `sweep` and `train` do by themselves."""
    join_hosts()
    if backends_are_initialized():
        return
    flags = _read_xla_flags()
    if "xla_force_host_platform_device_count" not in flags:
        _set_default("jax_num_cpu_devices", -1, min(cores(), MAX_CPU_DEVICES))
    if "xla_backend_extra_options" not in flags:
        os.environ["XLA_FLAGS"] = f"{NO_TILES} {flags}"
    if not jax.config.values["jax_compilation_cache_dir"] and (folder := store_folder("compiled")):
        prune(folder)
        drop_damaged_programs(folder)
        jax.config.update("jax_compilation_cache_dir", str(folder))
        _set_default("jax_persistent_cache_min_compile_time_secs", 1.0, 0.05)


def _read_xla_flags() -> str:
    """The flags of `XLA_FLAGS`. To XLA, a value that starts with no dash names a file of them."""
    flags = os.environ.get("XLA_FLAGS", "")
    if flags.lstrip()[:1] in ("", "-"):
        return flags
    try:
        return os.fsdecode(Path(flags).read_bytes())
    except OSError as error:
        raise InputError(
            f"XLA_FLAGS names the file {flags}, which cannot be read: {error.strerror}. Name a "
            "file of flags, or start the first flag with --."
        ) from None


def _set_default(option: str, jaxs_own: object, value: object) -> None:
    """Set an option of JAX, unless the user has set it."""
    if option.upper() not in os.environ and jax.config.values[option] == jaxs_own:
        jax.config.update(option, value)


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def is_leader() -> bool:
    """Whether this is the one process of a run that writes and prints results."""
    return jax.process_index() == 0


def from_leader(content: bytes) -> bytes:
    """The leading process's `content`, in every process. All must call it in the same order."""
    if jax.process_count() == 1:
        return content
    # A device of each host. JAX's own broadcast would need all hosts to have equally many.
    by_host = {device.process_index: device for device in jax.devices()}
    mesh = jax.sharding.Mesh([by_host[index] for index in sorted(by_host)], "host")
    sharding = jax.sharding.NamedSharding(mesh, jax.sharding.PartitionSpec("host"))

    def fetch_leaders(own: np.ndarray) -> np.ndarray:
        rows = jax.make_array_from_callback((mesh.size, len(own)), sharding, lambda _: own[None])
        return np.asarray(process_allgather(rows, tiled=True)[0])

    size = int(fetch_leaders(np.array([len(content)], np.int32))[0])
    # Sizes are rounded up, since each new one compiles.
    padded = content[:size].ljust(2 ** size.bit_length(), b"\0")
    return fetch_leaders(np.frombuffer(padded, np.uint8))[:size].tobytes()


def join_hosts() -> None:
    """Join the other processes of the run that `JAXSTRESS_COORDINATOR` names, if it names one."""
    if not (address := os.environ.get("JAXSTRESS_COORDINATOR")) or jax.distributed.is_initialized():
        return
    try:
        if address == "auto":
            return jax.distributed.initialize()
        count, index = (int(os.environ[f"JAXSTRESS_{name}"]) for name in ("PROCESSES", "PROCESS"))
        # Without a bind address, the coordinator would listen on every interface.
        jax.distributed.initialize(address, count, index, coordinator_bind_address=address)
    except (KeyError, ValueError, RuntimeError) as error:
        raise InputError(
            f"JAXSTRESS_COORDINATOR={address} cannot be used ({error}). Set it to auto under Slurm "
            "or on a TPU pod, or to HOST:PORT with JAXSTRESS_PROCESSES and JAXSTRESS_PROCESS. "
            "From Python, call jaxstress.configure() before anything runs JAX."
        ) from None
