"""The latency lab: a cache variant's streaming step under our engines and under PyTorch's."""

from collections.abc import Callable, Sequence
from importlib.util import find_spec
from itertools import product
from pathlib import Path
from typing import Any

import pandas as pd

from jaxstress import job_log
from jaxstress.backend.process import configure
from jaxstress.caches.check import check_variant
from jaxstress.errors import InputError, choose, how_to_install, import_optional, warn
from jaxstress.lab import latency
from jaxstress.lab.entrants import Entrant, read_entrants
from jaxstress.registry import find_own, is_own
from jaxstress.report.latency import latency_files
from jaxstress.storage.outputs import out_folder
from jaxstress.workflows.output import OutFolder

ENGINES = {n: n for n in (*latency.OUR_ENGINES, *latency.TORCH_ENGINES, latency.GRAPH_ENGINE)}


@job_log.open_log()
def latency_lab(
    *variants: Any,
    out: str | Path | None = None,
    torch: str | Callable[..., Any] | None = None,
    sensors: Sequence[int] = (4,),
    engines: Sequence[str] = (),
) -> pd.DataFrame:
    """Time a streaming step of cache variants beside PyTorch, and return a row for each engine.

    It runs on JAX's default device, and `native` on the CPU. Each of PyTorch's compilers takes
    about a minute for a case. `score`, `recompute`, `kv`, `linear` and `delta` have twins there.

    Args:
        *variants: As for `cache_lab`. By default, `score`.
        out: A folder for `latency.csv` and a page.
        torch: The twin of your own variant, or its `module:Name`: a function with the arguments
            of `Variant.step`, `self` among them, on PyTorch's tensors. It is mapped by `vmap`.
        sensors: The numbers of sensors to time, each with 15 features.
        engines: Those to time beside `jit`. By default `native`, `torch-eager`, `torch-compile`,
            `torch-aoti`, and on a GPU `torch-compile-graph`.
    """
    configure()
    entrants, sensors = read_entrants(variants or ["score"]), [*dict.fromkeys(sensors)]
    if not sensors or not set(sensors) <= set(range(1, latency.MAX_SENSORS + 1)):
        raise InputError(f"sensors must be from 1 to {latency.MAX_SENSORS}, not {sensors}.")
    sensors = [*map(int, sensors)]
    engines = [choose("engine", each, ENGINES) for each in engines or ENGINES]
    twins = {} if {*engines} <= {*latency.OUR_ENGINES} else _find_twins(entrants, torch)
    folder, names = OutFolder(out_folder(out)), [each.name for each in entrants]
    with folder.claim({"variants": names, "sensors": sensors, "engines": engines}):
        for each in (each for each in entrants if is_own(each.cache)):
            check_variant(each.variant)
        table = pd.DataFrame(
            {"variant": each.name} | row
            for each, count in product(entrants, sensors)
            for row in latency.measure_latency(each.variant, count, engines, twins.get(each.name))
        )
        folder.write(lambda: latency_files(table))
    return table


def _find_twins(entrants: Sequence[Entrant], given: Any) -> dict[str, Any]:
    """Each variant's attention in PyTorch, by its name. The user is told of any without one."""
    if given is None and not find_spec("torch"):
        warn(f"Without PyTorch, only jit and native are timed. {how_to_install('torch')}")
        return {}
    import_optional("torch", "torch", "A twin needs")
    from jaxstress.lab.twin.attentions import TWINS

    twins = dict(TWINS)
    if given is not None:
        own = {type(each.variant) for each in entrants if is_own(each.cache) or len(entrants) == 1}
        if len(own) != 1:
            raise InputError("--torch is the twin of one variant of your own. Name just that one.")
        twins[own.pop()] = find_own("twin", given) if isinstance(given, str) else given
    for each in (each for each in entrants if type(each.variant) not in twins):
        warn(f"{each.name} has no twin in PyTorch, so only jit and native are timed. See --torch.")
    return {each.name: twins.get(type(each.variant)) for each in entrants}
