"""Every program of a default run and of each cache variant, compiled for an H100 and not run.

It gives compile seconds, memory and kernel launches. These counts are no timings. See `h100` for
what to install.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import jax
import numpy as np
import pandas as pd
from jax.sharding import Mesh

from benchmarks import h100
from benchmarks.harness import Row, options, pose_problem, random_model, random_table
from jaxstress import Settings
from jaxstress.caches.builtin import VARIANTS
from jaxstress.experiment.explain import explain
from jaxstress.experiment.folds import trials_of
from jaxstress.nn.stepping import init_streams, step_streams
from jaxstress.settings.resolve import resolve
from jaxstress.storage.text_files import write_json
from jaxstress.training.devices import Devices, choose_options, spread_folds
from jaxstress.training.runner import Runner

SENSORS, STREAMS = 4, 1000


@dataclass
class Absent(Devices):
    """An H100 that compiles a run's programs. Each gives ones, so that the run goes on."""

    rows: dict[Any, Row] = field(default_factory=dict)

    def prepare(self, *_: Any, **__: Any) -> Any:
        """Nothing: compiling for the host meanwhile would slow what is being timed."""

    def map(
        self, function: Callable, static: Any, shared: Any, *split: Any, brief: bool = False
    ) -> Any:
        whole = spread_folds(partial(function, static), card := h100.make_mesh())
        shapes = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype), (shared, split))
        if (key := (function, static, repr(shapes))) not in self.rows:
            cost = h100.measure_cost(
                whole, shared, split, compiler_options=choose_options(card, brief)
            )
            self.rows[key] = {"program": function.__name__.strip("_"), **cost._asdict()}
        return jax.tree.map(lambda x: np.ones(x.shape, x.dtype), jax.eval_shape(whole, *shapes))


def compile_run(settings: Settings, subjects: int = 15) -> list[Row]:
    """A row for each program of LOSO on a study of WESAD's size."""
    problem, job = pose_problem(random_table(SENSORS, subjects), settings), resolve(settings)
    host = Mesh(np.array(jax.devices()[:1]), ("fold",))
    devices = Absent(mesh=host, memory_bytes=int(h100.CARD["device_memory_size"]))
    trials: Any = trials_of(problem, job.scheme, job.model)
    explain(problem, job, [*Runner(devices)(problem.table, trials)], devices)
    return [*devices.rows.values()]


def compile_streams(settings: Settings) -> Row:
    """The row of a step of many streams, whose state stays on the device."""
    network, variables = random_model(SENSORS, settings)

    def step(cache: Any, inputs: jax.Array, present: jax.Array) -> Any:
        cache, output = step_streams(network, variables, cache, inputs, present)
        return cache, jax.nn.softmax(output.logits)

    cache = jax.eval_shape(lambda: init_streams(network, variables, STREAMS))
    inputs = np.zeros((STREAMS, sum(network.widths)), "f"), np.ones((STREAMS, SENSORS), bool)
    cost = h100.measure_cost(step, cache, *inputs, donate_argnums=0)
    return {"program": "streams", **cost._asdict()}


def rows(caches: list[str]) -> Iterator[Row]:
    for cache in caches:
        settings = Settings(cache=cache, explain=cache == "score")
        for row in (*compile_run(settings), compile_streams(settings)):
            yield {"cache": cache, **row}


def main() -> None:
    parser = options(__doc__)
    parser.add_argument("--cache", nargs="+", help="names, or module:Name for your own")
    arguments = parser.parse_args()
    jax.config.update("jax_platforms", "cpu")
    found = [*rows(arguments.cache or (["score"] if arguments.quick else [*VARIANTS]))]
    print(pd.DataFrame(found).round(1).to_string(index=False))
    if arguments.json:
        write_json(found, arguments.json)


if __name__ == "__main__":
    main()
