"""JAX's options for the whole process."""

import os
from pathlib import Path

import jax
from jax._src.xla_bridge import backends_are_initialized

from jaxstress.backend.hosts import join_hosts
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
