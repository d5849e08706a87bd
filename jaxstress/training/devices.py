"""Running a function of one fold on many: `vmap` within a device, `shard_map` across devices."""

import math
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass, field
from functools import partial
from itertools import islice
from operator import itemgetter
from typing import Any, Generic, TypeVar

import jax
import numpy as np
from jax.experimental import multihost_utils
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import PyTree

from jaxstress.backend import xla
from jaxstress.storage.programs import trace_once

# The share of a device's memory that folds may fill. The rest is for the data, and for misjudging.
MEMORY_SHARE = 0.5
# Past this many folds side by side, a device gains nothing, and the host holds them all.
MAX_WIDTH = 256
# Folds are counted this many groups ahead, so that groups come out equal and share a program.
GROUPS_AHEAD = 8
KEPT_PROGRAMS = 32

_SHARED, _SPLIT = PartitionSpec(), PartitionSpec("fold")

# The compiled programs of this process, from the one that was used longest ago.
_PROGRAMS: dict[Any, Future] = {}
_COMPILERS = ThreadPoolExecutor(2)

Member = TypeVar("Member")


def _read_device_memory() -> int:
    """A device's bytes. A CPU tells none, and there folds side by side only crowd its cache."""
    return (jax.local_devices()[0].memory_stats() or {}).get("bytes_limit", 0)


@dataclass(frozen=True)
class Group(Generic[Member]):
    """Folds that run at once. They are dealt in turn, so devices differ by one fold at most."""

    members: Sequence[Member]
    mesh: Mesh
    width: int  # places on each device

    def device_of(self, index: int) -> int:
        return index % self.mesh.size

    def split(self, trees: Iterable[PyTree]) -> PyTree:
        """Stack and deal a tree per member. Spare places hold zeros, which ask for no work."""

        def stack(*leaves: np.ndarray) -> np.ndarray:
            shape, kind = np.shape(leaves[0]), np.result_type(leaves[0])
            whole = np.zeros((self.mesh.size * self.width, *shape), kind)
            whole[self._places] = leaves
            return whole

        return _place(jax.tree.map(stack, *trees), self.mesh, _SPLIT)

    def fetch(self, tree: PyTree) -> list[PyTree]:
        """Each member's part of a result, in NumPy arrays, on every host."""
        if jax.process_count() == 1:
            tree = jax.device_get(tree)
        else:
            tree = multihost_utils.process_allgather(tree, tiled=True)
        return [jax.tree.map(itemgetter(place), tree) for place in self._places]

    @property
    def _places(self) -> list[int]:
        turns = (divmod(index, self.mesh.size) for index in range(len(self.members)))
        return [device * self.width + turn for turn, device in turns]


@dataclass
class Devices:
    """The devices of a run, and the time that compiling for them has taken.

    Each takes up to `folds_per_device` folds at a time. At 0, it takes what fits in its memory.
    """

    folds_per_device: int = 0
    mesh: Mesh = field(default_factory=lambda: Mesh(np.array(jax.devices()), ("fold",)))
    memory_bytes: int = field(default_factory=_read_device_memory)
    trace_s: float = 0.0
    compile_s: float = 0.0

    @property
    def platform(self) -> str:
        return self.mesh.devices.flat[0].platform

    def groups(self, members: Iterable[Member], bytes_each: float) -> Iterator[Group[Member]]:
        """The members in order, in as few groups as fit, which are no wider than they must be."""
        fitting = int(MEMORY_SHARE * self.memory_bytes / bytes_each)
        limit, members = self.folds_per_device or min(max(fitting, 1), MAX_WIDTH), iter(members)
        most = limit * self.mesh.size
        while ahead := list(islice(members, most * GROUPS_AHEAD if limit > 1 else most)):
            width = math.ceil(len(ahead) / math.ceil(len(ahead) / most) / self.mesh.size)
            for first in range(0, len(ahead), size := width * self.mesh.size):
                yield Group(ahead[first : first + size], self.mesh, width)

    def share(self, tree: PyTree) -> PyTree:
        """Put one copy on each device."""
        return _place(tree, self.mesh, _SHARED)

    def map(
        self, function: Callable, static: Any, shared: PyTree, *split: PyTree, brief: bool = False
    ) -> PyTree:
        """`function(static, shared, *each)` for each place of the arguments that a group split.

        One that is `brief` is compiled with less care.
        """
        compiling = self.prepare(function, static, shared, *split, brief=brief)
        started = time.perf_counter()
        program = compiling.result()
        self.compile_s += time.perf_counter() - started
        return program(shared, split)

    def prepare(
        self, function: Callable, static: Any, shared: PyTree, *split: PyTree, brief: bool = False
    ) -> Future:
        """Begin to compile the program of such a `map`, in another thread."""
        leaves, structure = jax.tree.flatten((shared, split))
        shapes = [(leaf.shape, leaf.dtype) for leaf in leaves]
        key = (function, static, self.mesh, repr(jax.config.values), structure, *shapes)
        program = _PROGRAMS.pop(key, None)
        if program is None or (program.done() and program.exception()):
            program = self._compile(partial(function, static), shared, split, brief)
        _PROGRAMS[key] = program
        if len(_PROGRAMS) > KEPT_PROGRAMS:
            del _PROGRAMS[next(iter(_PROGRAMS))]
        return program

    def _compile(self, function: partial, shared: PyTree, split: PyTree, brief: bool) -> Future:
        sharded, started = spread_folds(function, self.mesh), time.perf_counter()
        stored = trace_once((function.func, *function.args), sharded, shared, split)
        lowered = jax.jit(stored).lower(shared, split)
        self.trace_s += time.perf_counter() - started
        return _COMPILERS.submit(lowered.compile, choose_options(self.mesh, brief))


def choose_options(mesh: Mesh, brief: bool) -> dict[str, Any]:
    """The compiler's options for a program of folds."""
    if (platform := mesh.devices.flat[0].platform) == "gpu":
        return xla.keep_known(xla.GPU_OPTIONS)
    usual = xla.ONE_CORE_OPTIONS if mesh.size > 1 else xla.CPU_OPTIONS
    return xla.compiler_options(platform, xla.QUICK_OPTIONS if brief else usual)


def spread_folds(function: Callable, mesh: Mesh) -> Callable[[PyTree, Sequence[PyTree]], PyTree]:
    """`function(shared, *each)` of one fold, as a function of `shared` and all folds' arguments."""

    def on_device(shared: PyTree, split: Sequence[PyTree]) -> PyTree:
        if len(jax.tree.leaves(split)[0]) > 1:
            return jax.vmap(partial(function, shared))(*split)
        # A `vmap` of one would turn every loop's condition into selects over its whole state.
        result = function(shared, *jax.tree.map(lambda leaf: leaf[0], split))
        return jax.tree.map(lambda leaf: leaf[None], result)

    specs = (_SHARED, _SPLIT)
    return jax.shard_map(on_device, mesh=mesh, in_specs=specs, out_specs=_SPLIT, check_vma=False)


def _place(tree: PyTree, mesh: Mesh, spec: PartitionSpec) -> PyTree:
    """Put arrays on the mesh. Every host has built the same, and takes its own devices' parts."""
    sharding = NamedSharding(mesh, spec)
    return jax.tree.map(
        lambda leaf: jax.make_array_from_callback(leaf.shape, sharding, leaf.__getitem__), tree
    )
