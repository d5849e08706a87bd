"""Time and peak memory of `jaxstress loso` on simulated studies of several sizes.

Each is written as WESAD's official pickles to a temporary folder, and run with empty stores.
With `--chest` they have all ten sensors, at 2.7 MB a subject and minute.
"""

import argparse
import multiprocessing
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from tempfile import TemporaryDirectory

from benchmarks.runs import measure_process
from jaxstress.data.simulate import simulate
from tests.data.builders_pickles import write_wesad


def write_study(folder: Path, subjects: int, minutes: float, chest: bool) -> None:
    # A child's peak memory starts from its parent's, so the parent must never hold the signals.
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        pool.submit(write_wesad, simulate(subjects, minutes, chest=chest), folder).result()


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, epilog="Other options are passed on to `jaxstress loso`."
    )
    parser.add_argument("--subjects", type=int, nargs="+", default=[15, 150, 1000])
    parser.add_argument("--minutes", type=float, default=15)
    parser.add_argument("--chest", action="store_true")
    options, passed_on = parser.parse_known_args()
    for subjects in options.subjects:
        with TemporaryDirectory() as name:
            data, out, store = (Path(name, part) for part in ("WESAD", "run", "store"))
            write_study(data, subjects, options.minutes, options.chest)
            loso = ["-m", "jaxstress", "loso", data, "--out", out, *passed_on]
            found = measure_process(loso, store)
        print(
            f"{subjects} simulated subjects x {options.minutes:g} minutes: "
            f"{found['seconds']:.0f} s, peak memory {found['peak_gb']:.2f} GB",
            flush=True,
        )


if __name__ == "__main__":
    main()
