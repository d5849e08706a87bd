"""Folders on disk for what can be computed again: compiled programs, and features."""

import contextlib
import os
from pathlib import Path

import platformdirs

# Set to 1, this variable turns on the store of `storage/programs.py`.
KEEP_PROGRAMS = "JAXSTRESS_KEEP_PROGRAMS"
MAX_BYTES = 2**30


def store_folder(name: str) -> Path | None:
    """A folder that only this user can write to, or None where there can be none.

    Compiled programs are code, so a cache that others could write to is never used.
    """
    root = os.environ.get("JAXSTRESS_CACHE") or platformdirs.user_cache_dir("jaxstress")
    if root == "off":
        return None
    folder = Path(root, name)
    try:
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        status = folder.stat()
    except OSError:
        return None
    shared = hasattr(os, "getuid") and (status.st_uid != os.getuid() or status.st_mode & 0o022)
    return None if shared or not os.access(folder, os.W_OK) else folder


def prune(folder: Path | None, max_bytes: int = MAX_BYTES) -> None:
    """Remove the files of a cache that were used longest ago, until the rest fit.

    JAX's own limit would stop storing for good at the first entry that lacks its time of use.
    """
    with contextlib.suppress(OSError):
        entries = [(path.stat(), path) for path in folder.iterdir()] if folder else []
        excess = sum(status.st_size for status, _ in entries) - max_bytes
        for status, path in sorted(entries, key=lambda e: max(e[0].st_atime, e[0].st_mtime)):
            if excess > 0:
                path.unlink()
                excess -= status.st_size


def drop_damaged_programs(folder: Path) -> None:
    """Remove the new entries of JAX's cache that are cut short, which it would never replace."""
    with contextlib.suppress(ImportError, OSError):
        from jax._src.compilation_cache import decompress_executable

        stamp = folder / "checked"
        since = stamp.stat().st_mtime if stamp.exists() else 0
        stamp.touch()
        for path in (each for each in folder.glob("*-cache") if each.stat().st_ctime >= since):
            try:
                decompress_executable(path.read_bytes())
            except Exception:  # each codec has its own
                path.unlink()
