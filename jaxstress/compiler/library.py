"""C source as a loaded library: built by the system's compiler or by `ziglang`, and then stored."""

import ctypes
import os
import shlex
import shutil
import subprocess
import sys
from collections.abc import Callable, Sequence
from functools import cache
from importlib.util import find_spec
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from jaxstress.backend.stores import store_folder
from jaxstress.errors import InputError, how_to_install
from jaxstress.storage.store import Entry, Store, key_of

# No fast maths, which would remove the tests for NaN that find gaps.
FLAGS = (
    *("-std=c11", "-O3", "-march=native", "-fopenmp-simd", '-DSIMD=_Pragma("omp simd")'),
    *("-fno-math-errno", "-fno-trapping-math", "-ffp-contract=fast"),
)
# As in XLA, numbers too small to be normal count as zero. A fading filter would crawl through them.
_ENTRY = """
#ifdef _WIN32
__declspec(dllexport)
#endif
void run(Memory *m) {
#ifdef __SSE__
  unsigned mode = __builtin_ia32_stmxcsr();
  __builtin_ia32_ldmxcsr(mode | 0x8040);
  step(m);
  __builtin_ia32_ldmxcsr(mode);
#else
  step(m);
#endif
}
"""


def load_step(text: str) -> Callable[[ctypes.c_void_p], None]:
    """Build a `Source`'s text, unless the store has it, and give its step."""
    compiler = find_compiler()

    def build() -> Entry:
        with TemporaryDirectory() as folder:
            _run(
                [*compiler, *FLAGS, "-shared", "-fPIC", "step.c", "-o", "step.so", "-lm"],
                text + _ENTRY,
                folder,
            )
            return {"library": np.fromfile(Path(folder, "step.so"), np.uint8)}

    folder, key = store_folder("compiled"), key_of(text, FLAGS, _describe_target(compiler))
    library = (Store(folder).fetch(key, build) if folder else build())["library"]
    with TemporaryDirectory(ignore_cleanup_errors=True) as scratch:
        library.tofile(path := Path(scratch, f"{key}.so"))
        step = ctypes.CDLL(str(path)).run
    step.restype = None
    return step


def find_compiler() -> tuple[str, ...]:
    """The command of a C compiler: the one in `CC`, the system's, or the package ziglang's."""
    if command := shlex.split(os.environ.get("CC", "")):
        return tuple(command)
    if path := next(filter(None, map(shutil.which, ("cc", "gcc", "clang"))), None):
        return (path,)
    if find_spec("ziglang"):
        return (sys.executable, "-m", "ziglang", "cc")
    raise InputError(f"Native code needs a C compiler, such as ziglang. {how_to_install('native')}")


@cache
def _describe_target(compiler: tuple[str, ...]) -> str:
    """The compiler's own macros, which name its version and this processor's instructions."""
    with TemporaryDirectory() as folder:
        return _run([*compiler, *FLAGS, "-dM", "-E", "step.c"], "", folder)


def _run(command: Sequence[str], text: str, folder: str) -> str:
    """Run a compiler on a `step.c` of this text, and give what it prints."""
    Path(folder, "step.c").write_text(text)
    try:
        done = subprocess.run(command, cwd=folder, capture_output=True, text=True, check=True)
    except (OSError, subprocess.CalledProcessError) as fault:
        cause = str(getattr(fault, "stderr", "") or fault).strip()[:600]
        raise InputError(
            f"The C compiler {command[0]} failed: {cause}\nName another in CC."
        ) from None
    return done.stdout
