"""Time and peak memory of whole runs of `jaxstress loso`, from raw files to the report.

Each run is a new process, first with empty stores and then with full ones. Another clone of
jaxstress, such as one from before a change, can take turns with this one. Linux and macOS.
"""

import os
import subprocess
import sys
import time
from collections.abc import Iterator, Sequence
from pathlib import Path
from tempfile import TemporaryDirectory

import pandas as pd

from benchmarks.harness import Row, options
from jaxstress.storage.text_files import write_json

ROOT = Path(__file__).parents[1]
_BYTES_PER_RSS_UNIT = 1 if sys.platform == "darwin" else 1024


def measure_process(arguments: Sequence[object], store: Path, clone: Path = ROOT) -> Row:
    """The seconds and peak resident gigabytes of Python, run in a clone with these arguments."""
    command, started_s = [sys.executable, *map(str, arguments)], time.perf_counter()
    own = {"JAXSTRESS_CACHE": str(store), "PYTHONPATH": str(clone)}
    process = subprocess.Popen(command, cwd=clone, env=os.environ | own, stdout=subprocess.DEVNULL)
    _, status, usage = os.wait4(process.pid, 0)
    process.returncode = os.waitstatus_to_exitcode(status)
    if process.returncode:
        raise SystemExit(f"{' '.join(command)} ended with status {process.returncode}.")
    peak_gb = usage.ru_maxrss * _BYTES_PER_RSS_UNIT / 1e9
    return {"seconds": time.perf_counter() - started_s, "peak_gb": peak_gb}


def time_runs(data: Path, clone: Path) -> Iterator[Row]:
    with TemporaryDirectory() as folder:
        for stores in ("empty", "full"):
            loso = ["-m", "jaxstress", "loso", data, "--out", Path(folder, stores)]
            found = measure_process(loso, Path(folder, "store"), clone)
            yield {"stores": stores, "clone": str(clone), **found}


def main() -> None:
    parser = options(__doc__)
    parser.add_argument("data", type=Path, help="a study, such as WESAD")
    parser.add_argument("--against", type=Path, nargs="*", default=[], help="other clones")
    arguments = parser.parse_args()
    clones = [ROOT, *(each.resolve() for each in arguments.against)] * (1 if arguments.quick else 3)
    rows = [row for clone in clones for row in time_runs(arguments.data.resolve(), clone)]
    medians = pd.DataFrame(rows).groupby(["stores", "clone"], sort=False).median()
    medians["over_ours"] = medians.seconds / medians.seconds.groupby("stores").transform("first")
    print(medians.sort_index().round(2))
    if arguments.json:
        write_json(rows, arguments.json)


if __name__ == "__main__":
    main()
