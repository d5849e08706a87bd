"""A `step` compiled for the lowest latency: one NumPy array in, and one out."""

import copy
import math
from collections.abc import Callable, Sequence
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxstress.backend.primitives import unfused
from jaxstress.backend.xla import CPU_OPTIONS, Options, compiler_options, host_device
from jaxstress.compiler.function import Compiled

OPTIONS = (
    *CPU_OPTIONS,
    # Without this analysis, XLA copies a state that is both read and updated in a round.
    ("xla_cpu_copy_insertion_use_region_analysis", True),
    # With many operations ready at once, XLA wakes another thread, which takes as long as a step.
    ("xla_cpu_scheduler_type", "CPU_SCHEDULER_TYPE_MEMORY_OPTIMIZED"),
)
# An argument of a call takes about as long as it does to copy this many numbers twice.
SMALL_LEAF = 4096


class Stepper:
    """A compiled `function(state, packed) -> (state, row)`, and its state.

    At this size, each argument and result of a call costs as much as a block of the network. So
    the inputs travel as one array, and so do the row and all the small leaves of the state. The
    large leaves are updated in place.
    """

    _small: Array
    _large: list[Array]

    def __init__(
        self,
        function: Callable,
        state: Any,
        inputs: int,
        device: Any = None,
        options: Options = OPTIONS,
    ) -> None:
        """Compile for a `packed` of so many `inputs`, on the host's cores or on `device`."""
        self._device = device or host_device()
        leaves, self._structure = jax.tree.flatten(jax.device_get(state))
        self._kinds = [(leaf.shape, leaf.dtype) for leaf in leaves]
        self._is_small = [leaf.size <= SMALL_LEAF and leaf.itemsize <= 4 for leaf in leaves]
        packed = np.zeros(inputs, np.float32)
        function = jax.jit(function)  # so that it is traced once
        self._outputs = jax.eval_shape(function, state, packed)[1].size

        def advance(small: Array, large: list[Array], packed: Array) -> tuple[Array, list[Array]]:
            state, row = function(self._unpack(small, large), packed)
            parts, large = self._parts(state, row)
            return jnp.concatenate([*map(unfused, parts)]), large

        self.state = state
        lowered = jax.jit(advance, donate_argnums=1).lower(self._small, self._large, packed)
        self._advance = lowered.compile(compiler_options(self._device.platform, options))

    def __call__(self, packed: Float[np.ndarray, " input"]) -> Float[np.ndarray, " output"]:
        self._small, self._large = self._advance(self._small, self._large, packed)
        return np.asarray(self._small)[: self._outputs].copy()

    @property
    def state(self) -> Any:
        """A copy in NumPy arrays. It can be set from that, or from its leaves."""
        small, *large = map(np.array, (self._small, *self._large))
        return self._unpack(small, large)

    @state.setter
    def state(self, state: Any) -> None:
        parts, large = self._parts(jax.tree.map(np.array, state), np.zeros(self._outputs, "f"))
        self._small, self._large = jax.device_put((np.concatenate(parts), large), self._device)

    def fork(self) -> Self:
        """Another stream from this one's state on, which shares its compiled program."""
        twin = copy.copy(self)
        twin._large = jax.device_put([np.array(leaf) for leaf in self._large], self._device)
        return twin

    def _parts(self, state: Any, row: Any) -> tuple[list[Any], list[Any]]:
        """The row and the small leaves as float32 that loses no bit, and the large leaves."""
        pairs = [*zip(jax.tree.leaves(state), self._is_small, strict=True)]
        small = [leaf.ravel() for leaf, is_small in [(row, True), *pairs] if is_small]
        floats = [each.view("f") if each.itemsize == 4 else each.astype("f") for each in small]
        return floats, [leaf for leaf, is_small in pairs if not is_small]

    def _unpack(self, small: Any, large: Sequence[Any]) -> Any:
        leaves, rest, end = [], iter(large), self._outputs
        for (shape, kind), is_small in zip(self._kinds, self._is_small, strict=True):
            if not is_small:
                leaves.append(next(rest))
                continue
            part = small[end : (end := end + math.prod(shape))].reshape(shape)
            leaves.append(part.view(kind) if kind.itemsize == 4 else part.astype(kind))
        return jax.tree.unflatten(self._structure, leaves)


class NativeStepper:
    """A `Stepper` that is compiled through C. Its state stays where the C code reads it."""

    def __init__(self, function: Callable, state: Any, inputs: int) -> None:
        leaves, self._structure = jax.tree.flatten(state)
        self._program = Compiled(function, state, np.zeros(inputs, np.float32), carried=len(leaves))
        self.state = state

    def __call__(self, packed: Float[np.ndarray, " input"]) -> Float[np.ndarray, " output"]:
        program = self._program
        program.inputs[-1][:] = packed
        program.run()
        return program.outputs[0].copy()

    @property
    def state(self) -> Any:
        return jax.tree.unflatten(self._structure, map(np.array, self._program.inputs[:-1]))

    @state.setter
    def state(self, state: Any) -> None:
        for place, leaf in zip(self._program.inputs[:-1], jax.tree.leaves(state), strict=True):
            place[...] = leaf

    def fork(self) -> Self:
        twin = copy.copy(self)
        twin._program = self._program.fork()
        return twin
