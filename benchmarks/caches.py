"""What each cache variant costs with four sensors, and at which contexts caching scores pays.

Each row's peer is `recompute` at the same context. FLOPs are XLA's count before optimisation.
"""

import io
from collections.abc import Iterator, Mapping, Sequence
from functools import partial
from pathlib import Path

import pandas as pd

from benchmarks.harness import Row, compare_times, options, random_model, report
from jaxstress import Settings, configure
from jaxstress.caches.builtin import VARIANTS
from jaxstress.lab.latency import compile_step, draw_slices
from jaxstress.lab.measurements import count_cost
from jaxstress.lab.timing import Contender, take_turns
from jaxstress.settings.flat import resolve_defaults
from jaxstress.storage.atomic import write_whole

SENSORS = 4
CONTEXTS = (5, 20, 50, 150, 500)
SWEPT = ("score", "prefix", "recompute", "kv", "linear", "encoder")
# A smaller gain is within the scatter of medians.
WORTHWHILE = 1.1


def context_rows(context: int, names: Sequence[str], bursts: int) -> Iterator[Row]:
    models = {name: random_model(SENSORS, Settings(cache=name, context=context)) for name in names}
    timed = {
        name: Contender(partial(compile_step, *model), [*draw_slices(model[0])])
        for name, model in models.items()
    }
    times_s = take_turns(timed, bursts)
    for name in timed:
        yield {
            **compare_times(f"m{SENSORS}-{name}-s{context}", name, "recompute", timed, times_s),
            "cache": name,
            "context": context,
            **count_cost(models[name][0])._asdict(),
        }


def rows(contexts: Sequence[int], accuracy: Mapping[str, float], bursts: int) -> Iterator[Row]:
    """All variants, and their accuracy, at the default context; fewer at the others."""
    for context in contexts:
        default = context == resolve_defaults(Settings()).context
        names = [name for name in (*VARIANTS, "encoder") if default or name in SWEPT]
        for row in context_rows(context, names, bursts):
            scored = default and row["cache"] in accuracy
            yield row | ({"accuracy": accuracy[row["cache"]]} if scored else {})


def read_accuracy(path: Path) -> dict[str, float]:
    """The mean over a sweep's rows for each cache, such as its seeds."""
    table = pd.read_csv(path, usecols=["cache", "accuracy"]).dropna()
    return table.groupby("cache")["accuracy"].mean().to_dict()


def verdict(table: pd.DataFrame) -> str:
    score = table[table["cache"] == "score"].set_index("context").sort_index()
    gain = score["peer_s"] / score["ours_s"]
    paying = ", ".join(map(str, gain.index[gain >= WORTHWHILE]))
    gains = ", ".join(f"{ratio:.2f}x at {context}" for context, ratio in gain.items())
    answer = f"pays at contexts of {paying} slices" if paying else "pays at no context tried"
    return f"Caching scores {answer}.\nSpeed of score over recompute: {gains}."


def draw(table: pd.DataFrame, path: Path) -> None:
    from matplotlib.figure import Figure

    panels = {
        "Median latency of a step (ms)": table["ours_s"] * 1e3,
        "State of a stream (kB)": table["state_bytes"] / 1e3,
        "Arithmetic of a step (MFLOP)": table["flops"] / 1e6,
    }
    contexts = sorted(set(table["context"]))
    figure = Figure((12, 4.4), layout="constrained")
    figure.suptitle(verdict(table))
    for axes, (title, values) in zip(figure.subplots(1, 3), panels.items(), strict=True):
        lines = values.groupby(table["cache"], sort=False)
        for index, (name, line) in enumerate(lines):
            marker = "os^Dvx+"[index % 7] + "-"
            axes.loglog(table["context"][line.index], line, marker, label=name, fillstyle="none")
        axes.set(title=title, xlabel=f"Context (slices), {SENSORS} sensors")
        axes.set_xticks(contexts, map(str, contexts))
        axes.set_xticks([], minor=True)
        axes.grid(alpha=0.3)
    figure.legend(*axes.get_legend_handles_labels(), loc="outside right center", frameon=False)
    file = io.BytesIO()
    figure.savefig(file, format=path.suffix[1:] or "png", dpi=120)
    write_whole(path, file.getvalue())


def main() -> None:
    parser = options(__doc__)
    parser.add_argument("--figure", type=Path, help="draw the costs by context in this file")
    parser.add_argument("--accuracy", type=Path, help="a sweep's table, with cache and accuracy")
    arguments = parser.parse_args()
    try:
        accuracy = read_accuracy(arguments.accuracy) if arguments.accuracy else {}
    except (OSError, ValueError) as error:
        parser.error(f"{arguments.accuracy} is not a table with cache and accuracy: {error}")
    configure()
    contexts, bursts = (CONTEXTS[:2], 5) if arguments.quick else (CONTEXTS, 15)
    table = pd.DataFrame(report(rows(contexts, accuracy, bursts), arguments.json))
    print(verdict(table))
    if arguments.figure:
        draw(table, arguments.figure)


if __name__ == "__main__":
    main()
