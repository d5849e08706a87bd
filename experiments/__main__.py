"""Run each published experiment whose data is in a folder, and rewrite its table in the manual.

The folder has a study under each name that `--list` shows. Stress-Predict may be a zip. All of it
takes hours on two cores. A run that was stopped goes on. After editing the Python in
`experiments/`, delete the store.
"""

import argparse
import multiprocessing
import sys
from functools import partial
from pathlib import Path

from experiments import manual
from experiments.measuring import Measurer, open_store
from experiments.tables import PARTS
from experiments.tables.parts import ignore_interrupts, try_part

# One reads or compiles, mostly on one core, while the other trains.
WORKERS = 2


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m experiments", description=__doc__)
    parser.add_argument("data", type=Path, help="the folder of studies")
    parser.add_argument("tables", nargs="*", help="by default, all")
    parser.add_argument("--store", type=Path, default=Path("runs/results"), help="of what is done")
    parser.add_argument("--list", action="store_true", help="only list the tables and their data")
    arguments = parser.parse_args()
    names = arguments.tables or [*dict.fromkeys(each.table for each in PARTS)]
    if unknown := {*names} - {each.table for each in PARTS}:
        parser.error(f"There is no table {min(unknown)}. See --list.")
    measurer, parts = Measurer(arguments.data.resolve(), arguments.store.resolve()), []
    for part in (each for name in names for each in PARTS if each.table == name):
        if lacking := [each for each in part.studies if not measurer.find(each).exists()]:
            print(f"{part}: left as it is, for lack of {', '.join(lacking)}.")
        else:
            parts.append(part)
    if arguments.list:
        return print(*parts, sep="\n")
    if not parts:
        parser.error(f"{arguments.data} has no study that these tables need.")
    open_store(measurer.store)
    faults = 0
    # Leaving this block ends the workers, as on Ctrl-C.
    with multiprocessing.get_context("spawn").Pool(WORKERS, ignore_interrupts) as workers:
        for part, rows, fault in workers.imap_unordered(partial(try_part, measurer), parts):
            faults += bool(fault)
            page = None if fault else manual.rewrite(part.table, rows)
            print(f"{part}: in {page.name}." if page else f"{part}: failed. {fault}", flush=True)
    sys.exit(f"{faults} of {len(parts)} failed." if faults else 0)


if __name__ == "__main__":
    main()
