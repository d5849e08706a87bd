"""The shipped wrist model as C, on an emulated Cortex-M4 and as WebAssembly: its sizes and work.

Both run the C program of the guide on a simulated hour. They need Debian's qemu-system-arm,
gcc-arm-none-eabi and libnewlib-arm-none-eabi, Node, and the extra `native`. Nothing here is a time.
"""

import json
import re
import subprocess
import sys
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, NamedTuple

import numpy as np

from benchmarks.harness import options
from jaxstress import Recording, export, features, simulate
from jaxstress.storage.text_files import write_json

TARGETS = Path(__file__).with_name("targets")
GUIDE = (Path(__file__).parents[1] / "docs/guide/native.md").read_text(encoding="utf-8")
MAIN = re.findall(r"```c\n(.*?)```", GUIDE, re.S)[0]
CORTEX_M4 = ("-mcpu=cortex-m4", "-mthumb", "-mfloat-abi=hard", "-mfpu=fpv4-sp-d16")
QEMU = ["qemu-system-arm", "-M", "mps2-an386", "-display", "none", "-nodefaults"]


class Result(NamedTuple):
    """What the guide's program printed, and what was measured of it."""

    printed: bytes
    facts: dict[str, int]


def write_sources(model: str, folder: Path) -> dict[str, Any]:
    """Export a model beside the guide's program, and give its description."""
    (folder / "main.c").write_text(MAIN)
    return json.loads(export(model, folder / "detector.c").read_text())


def pack_slices(about: dict[str, Any], worn: Recording) -> bytes:
    """A recording as the guide's program reads it, up to the end of its shortest signal."""
    parts = [features.cut(worn.signals[each["name"]]) for each in about["sensors"]]
    rows = [each.reshape(len(each), -1)[: min(map(len, parts))] for each in parts]
    return np.hstack(rows, dtype=np.float32).tobytes()


def run_as_webassembly(folder: Path, slices: bytes) -> Result:
    build = [sys.executable, "-m", "ziglang", "cc", "--target=wasm32-wasi", "-Os", "-s"]
    _run([*build, "main.c", "detector.c", "-o", "detector.wasm"], folder)
    done = _run(["node", "--no-warnings", TARGETS / "wasi.mjs", "detector.wasm"], folder, slices)
    return Result(done.stdout, {"file_bytes": (folder / "detector.wasm").stat().st_size})


def run_on_cortex_m4(folder: Path, slices: bytes) -> Result:
    link = ["--specs=rdimon.specs", "-nostartfiles", "-Wl,--gc-sections,--wrap=jaxstress_step"]
    sources = [TARGETS / "board.c", "main.c", "detector.c", "-T", TARGETS / "board.ld", "-lm"]
    _run(["arm-none-eabi-gcc", *CORTEX_M4, "-Os", *link, *sources, "-o", "board.elf"], folder)
    _run(["arm-none-eabi-objcopy", "-O", "binary", "board.elf", "flash.bin"], folder)
    host = ["-icount", "shift=0", "-semihosting-config", "enable=on,target=native"]
    done = _run([*QEMU, *host, "-kernel", "flash.bin"], folder, slices)
    facts = json.loads(done.stderr.splitlines()[-1])
    return Result(done.stdout, facts | {"flash_bytes": (folder / "flash.bin").stat().st_size})


def _run(command: list[Any], folder: Path, given: bytes = b"") -> subprocess.CompletedProcess:
    """Run a command with a file as its input, since these hosts may not wait for a pipe."""
    (folder / "input").write_bytes(given)
    with (folder / "input").open("rb") as file:
        done = subprocess.run(command, cwd=folder, stdin=file, capture_output=True, timeout=300)
    if done.returncode:
        raise RuntimeError(f"{command[0]} failed: {done.stderr.decode()[-2000:]}")
    return done


def main() -> None:
    arguments = options(__doc__).parse_args()
    (worn,) = simulate(subjects=1, minutes=12 if arguments.quick else 60)
    with TemporaryDirectory() as name:
        slices = pack_slices(write_sources("pretrained:wrist", folder := Path(name)), worn)
        targets = {"cortex-m4": run_on_cortex_m4, "webassembly": run_as_webassembly}
        rows = [{"case": case} | run(folder, slices).facts for case, run in targets.items()]
    print(*rows, sep="\n")
    if arguments.json:
        write_json(rows, arguments.json)


if __name__ == "__main__":
    main()
