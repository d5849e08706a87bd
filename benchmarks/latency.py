"""The latency lab's rows as cases, and a step of 1,000 streams, beside PyTorch.

In a case such as `m4-score`, ours is `native`, and with `-jit` it is `jit`. One that ends in
`-idle` is the same step after a pause. A cache without a twin has `jit` as its only peer.
"""

from collections.abc import Iterator, Sequence
from itertools import product

import pandas as pd

from benchmarks.harness import Row, options, report
from benchmarks.streams import race_streams
from jaxstress import configure, latency_lab

TIMES = {"": "step_us", "-idle": "after_pause_us"}


def list_cases(table: pd.DataFrame) -> Iterator[Row]:
    """A row for each of our engines beside each peer, from the table of `latency_lab`."""
    for (variant, sensors), rows in table.groupby(["variant", "sensors"], sort=False):
        found = rows.set_index("engine")
        peers = [name for name in found.index if name.startswith("torch-")] or ["jit"]
        for ours, (end, column), peer in product(("native", "jit"), TIMES.items(), peers):
            if ours in found.index and ours != peer:
                sides = {"ours": found.loc[ours], "peer": found.loc[peer]}
                yield (
                    {"case": f"m{sensors}-{variant}{'-jit' * (ours == 'jit')}{end}", "peer": peer}
                    | {f"{side}_s": own[column] / 1e6 for side, own in sides.items()}
                    | {f"{side}_compile_s": own["compile_s"] for side, own in sides.items()}
                )


def rows(sensor_counts: Sequence[int], caches: Sequence[str], quick: bool) -> Iterator[Row]:
    for sensors, cache in product(sensor_counts, caches):
        yield from list_cases(latency_lab(cache, sensors=[sensors]))
        if cache == "score" and not quick:
            yield from race_streams(sensors)


def main() -> None:
    parser = options(__doc__)
    parser.add_argument("--sensors", type=int, nargs="+", default=[4, 10])
    parser.add_argument("--cache", nargs="+", help="names, or module:Name for your own")
    arguments = parser.parse_args()
    configure()
    caches = arguments.cache or (["score"] if arguments.quick else ["score", "delta"])
    report(rows(arguments.sensors, caches, arguments.quick), arguments.json)


if __name__ == "__main__":
    main()
