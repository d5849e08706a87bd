"""Functions that run as compiled C."""

import copy
import ctypes
import threading
from collections.abc import Callable
from functools import wraps
from typing import Any, Self

import jax
import numpy as np
from jax.tree_util import tree_flatten, tree_unflatten

from jaxstress.compiler.library import load_step
from jaxstress.compiler.source import ALIGNMENT, write_source


class Compiled:
    """A function of arrays for one set of shapes, and the memory that it works in.

    Attributes:
        inputs, outputs: Views of that memory, for the leaves of the arguments and of the results.
        tree: The structure of the results.
    """

    def __init__(self, function: Callable[..., Any], *arguments: Any, carried: int = 0) -> None:
        """Compile. The first `carried` leaves of the results replace those of the arguments."""
        source = write_source(function, *arguments, carried=carried)
        results, self.tree = jax.tree.flatten(source.results)
        self._kinds = {
            "in": [*map(jax.typeof, jax.tree.leaves(arguments))],
            "out": results[carried:],
        }
        self._step, self._layout = load_step(source.text), source.memory
        self._allocate()

    def run(self) -> None:
        """Turn the `inputs` into the `outputs`. Inputs that are not carried may be written over."""
        self._step(self._address)

    def fork(self) -> Self:
        """The same program on a copy of the memory."""
        twin = copy.copy(self)
        twin._allocate()
        twin._bytes[:] = self._bytes
        return twin

    def _allocate(self) -> None:
        room = np.zeros(self._layout.itemsize + ALIGNMENT, np.uint8)
        self._bytes = room[-room.ctypes.data % ALIGNMENT :][: self._layout.itemsize]
        self._address, memory = (
            ctypes.c_void_p(self._bytes.ctypes.data),
            self._bytes.view(self._layout),
        )
        self.inputs, self.outputs = (
            [
                memory[f"{side}{n}"].reshape(each.shape)
                if each.size
                else np.zeros(each.shape, each.dtype)
                for n, each in enumerate(kinds)
            ]
            for side, kinds in self._kinds.items()
        )


def native(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a step ahead of time through C, for the lowest latency on a CPU.

    As with `jit`, it is compiled at the first call with each set of shapes. It gives NumPy arrays,
    runs on one core, and cannot be used inside `jit`, `vmap` or `grad`. Arguments are copied at
    each call, so close over the weights. It needs a C compiler, or the extra `native`. What it has
    built is stored. An operation that it lacks, such as a callback, is refused by name.

    Args:
        function: What to compile. All of its arguments are arrays, or pytrees of them.

    Example:
        >>> jaxstress.native(lambda x: jnp.tanh(x).sum())(np.zeros(3))
        array(0., dtype=float32)
    """
    programs: dict[Any, Compiled] = {}
    lock = threading.Lock()

    @wraps(function)
    def call(*arguments: Any, **keywords: Any) -> Any:
        leaves, tree = tree_flatten((arguments, keywords))
        arrays = [*map(np.asarray, leaves)]
        key = (tree, *[(each.shape, each.dtype) for each in arrays])
        with lock:
            if (program := programs.get(key)) is None:
                program = Compiled(lambda own, named: function(*own, **named), arguments, keywords)
                programs[key] = program
            for place, array in zip(program.inputs, arrays, strict=True):
                place[...] = array
            program.run()
            return tree_unflatten(program.tree, [each.copy() for each in program.outputs])

    return call
