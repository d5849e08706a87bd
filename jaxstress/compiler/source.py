"""A step as the text of a C file, whose `step` takes all of its arrays in one `Memory`."""

import re
import textwrap
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.interpreters.partial_eval import dce_jaxpr
from jaxtyping import Shaped

from jaxstress.compiler.program import Program, write_number
from jaxstress.compiler.tensors import TYPES
from jaxstress.compiler.translation import translate

# A C compiler's time grows faster than a function's length.
_LINES_OF_PART = 300
ALIGNMENT = 64


class Source(NamedTuple):
    """The C `text`, the layout of its `memory`, and the shapes of the function's `results`."""

    text: str
    memory: np.dtype
    results: Any


def write_source(function: Callable[..., Any], *arguments: Any, carried: int = 0) -> Source:
    """Trace a function for a CPU, and translate it. `carried` is as in `translate`."""
    traced = jax.jit(function).trace(*arguments)
    # JAX would drop unused work only together with the arguments that it leaves unused.
    needed, _ = dce_jaxpr(traced.jaxpr.jaxpr, [True] * len(traced.jaxpr.outvars), instantiate=True)
    flat = jax.jit(partial(jax.core.eval_jaxpr, needed, traced.jaxpr.consts), keep_unused=True)
    lowered = flat.trace(*jax.tree.leaves(arguments)).lower(lowering_platforms=("cpu",))
    program = translate(lowered.compiler_ir(), carried)
    # The most aligned arrays go first, so that they stay aligned without padding.
    sizes = {name: size * dtype.itemsize for name, (size, dtype) in program.members.items()}
    names = sorted(filter(sizes.get, sizes), key=lambda n: -min(sizes[n] & -sizes[n], ALIGNMENT))
    members = [(name, *program.members[name]) for name in names] or [("none", 1, np.dtype(bool))]
    fields = "".join(
        f"  {TYPES[t.name]} {n}{f'[{size}]' * (size > 1)};\n" for n, size, t in members
    )
    used = set(re.findall(r"table_\w+", "\n".join(program.lines)))
    parts = [
        Path(__file__).with_name("runtime.h").read_text(),
        *(write_table(name, values) for name, values in program.constants.items() if name in used),
        f"typedef struct {{\n{fields}}} Memory;\n",
        *_write_functions(program),
    ]
    memory = np.dtype([(name, dtype, (size,)) for name, size, dtype in members], align=True)
    return Source("\n".join(parts), memory, traced.out_info)


def write_table(name: str, values: Shaped[np.ndarray, " number"]) -> str:
    """The definition of an array in read-only memory."""
    numbers = [*map(write_number, values)]
    body = ",\n  ".join(", ".join(numbers[at : at + 6]) for at in range(0, len(numbers), 6))
    return f"static const {TYPES[values.dtype.name]} {name}[{len(values)}] = {{\n  {body}\n}};\n"


def _write_functions(program: Program) -> Iterator[str]:
    """Cut the statements into functions, and write the `step` that calls them in turn."""
    parts: list[list[str]] = [[]]
    for line in program.lines:
        if len(parts[-1]) > _LINES_OF_PART and not line.startswith((" ", "}", "else")):
            parts.append([])
        parts[-1].append(line)
    for number, lines in enumerate(parts):
        body = textwrap.indent("\n".join(lines), "  ")
        yield f"APART void run_part_{number}(Memory *restrict m) {{\n{body}\n}}\n"
    calls = "".join(f"  run_part_{number}(m);\n" for number in range(len(parts)))
    yield f"static void step(Memory *m) {{\n{calls}}}\n"
