"""The C statements of a step, and the memory that they use.

All arrays are members of one `Memory`, so the C compiler knows that they do not overlap, and the
code has no state of its own. Arrays that are never needed at once share a member.
"""

import hashlib
import itertools
import math
import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field

import numpy as np

from jaxstress.compiler.tensors import TYPES, Shape, Tensor

_TEMPORARY = re.compile(r"m->(t\d+)\b")


@dataclass
class Program:
    """A step that is being written.

    Attributes:
        lines: Its statements so far, indented.
        members: The number of elements and the type of each array of `Memory`, by its name.
        constants: The tables that it may read, by their names.
        loops: The first and last line of each.
        readers: How many uses of each C array are still to come.
        origin: The Python function that the next statements come from, for a comment.
    """

    lines: list[str] = field(default_factory=list)
    members: dict[str, tuple[int, np.dtype]] = field(default_factory=dict)
    constants: dict[str, np.ndarray] = field(default_factory=dict)
    loops: list[tuple[int, int]] = field(default_factory=list)
    readers: Counter[str] = field(default_factory=Counter)
    origin: str = ""
    _told: str = ""
    _depth: int = 0
    _counters: int = 0
    _numbers: Iterator[int] = field(default_factory=itertools.count)
    _declared: dict[str, int] = field(default_factory=dict)

    def add(self, line: str) -> None:
        if self.origin != self._told and not (self._counters or line.startswith(("}", "else"))):
            self._told = self.origin
            self.add(f"/* {self.origin} */")
        self.lines.append("  " * self._depth + line)

    @contextmanager
    def open_block(self, head: str) -> Iterator[None]:
        """Put what is added meanwhile in braces, after a head such as `if (...)`."""
        first = len(self.lines)
        self.add(f"{head} {{")
        self._depth += 1
        yield
        self._depth -= 1
        self.add("}")
        if "for (" in head:
            self.loops.append((first, len(self.lines)))

    @contextmanager
    def count(self, shape: Sequence[int], is_parallel: bool = False) -> Iterator[list[str]]:
        """Loop over a shape, and give the counters. `is_parallel` is of the innermost loop."""
        names = [f"i{self._counters + axis}" for axis in range(len(shape))]
        self._counters += len(shape)
        with ExitStack() as blocks:
            for name, size in zip(names, shape, strict=True):
                hint = "SIMD " * (is_parallel and name == names[-1] and size >= 4)
                head = f"{hint}for (int {name} = 0; {name} < {size}; {name}++)"
                blocks.enter_context(self.open_block(head))
            yield names
        self._counters -= len(shape)

    @contextmanager
    def visit(self, *tensors: Tensor, is_parallel: bool = True) -> Iterator[list[Tensor]]:
        """Loop over arrays of one shape, in as few loops as can be, and give their elements."""
        merged = merge_axes(tensors)
        with self.count(merged[0].shape, is_parallel) as counters:
            yield [each.pick(counters) for each in merged]

    def declare(self, shape: Shape, dtype: np.dtype, name: str = "") -> Tensor:
        """Make room for an array. One without a name is a temporary."""
        size = math.prod(shape)
        if size == 1 and self._depth and not name:
            self.add(f"{TYPES[dtype.name]} {(local := f'v{next(self._numbers)}')};")
            return Tensor.of_array(local, shape, dtype)
        name = name or f"{'v' if size == 1 else 't'}{next(self._numbers)}"
        self.members[name], self._declared[name] = (size, dtype), len(self.lines)
        return Tensor.of_array(f"m->{name}", shape, dtype)

    def add_constant(self, values: np.ndarray) -> Tensor:
        """A table in read-only memory, or a literal if all of its elements are the same."""
        flat = np.ascontiguousarray(values).ravel()
        if flat.tobytes() == flat[:1].tobytes() * flat.size:
            literal = write_number(flat[0] if flat.size else flat.dtype.type(0))
            cast = "" if flat.dtype.name in ("float32", "int32") else f"({TYPES[flat.dtype.name]})"
            return Tensor(values.shape, values.dtype, (cast + literal,))
        digest = hashlib.sha256(flat.dtype.str.encode() + flat.tobytes()).hexdigest()
        self.constants[name := f"table_{digest[:12]}"] = flat
        return Tensor.of_array(name, values.shape, values.dtype)

    def assign(self, target: Tensor, source: Tensor) -> None:
        """Write an array into memory. It may read the target only where it writes."""
        if target.size and target != source:
            order = target.order_axes()
            with self.visit(target.permute(order), source.permute(order)) as (place, element):
                self.add(f"{place.write()} = {element.write()};")

    def assign_together(self, targets: Sequence[Tensor], sources: Sequence[Tensor]) -> None:
        """Write arrays as if all were read first. Only those that must wait are copied."""
        pending = [(t, s) for t, s in zip(targets, sources, strict=True) if t != s]
        written = {read.array for target, _ in pending for read in target.reads}
        while pending:
            target, source = pending.pop(0)
            (own,) = target.reads
            reads = [each for each in source.reads if each != own]
            reads += (each for _, later in pending for each in later.reads)
            if all(each.array != own.array for each in reads):
                self.assign(target, source)
            else:
                is_safe = written.isdisjoint(each.array for each in source.reads)
                pending.append((target, source if is_safe else self.copy(source)))

    def copy(self, tensor: Tensor, order: Sequence[int] = ()) -> Tensor:
        """The array in new memory, where its axes lie in that order."""
        turned = tensor.permute(order := order or range(len(tensor.shape)))
        self.assign(target := self.declare(turned.shape, tensor.dtype), turned)
        return target.spread(tensor.shape, order)

    def store(self, tensor: Tensor) -> Tensor:
        """The array in a form that is cheap to read many times. What is broadcast stays so."""
        if tensor.is_cheap or not tensor.size:
            return tensor
        axes = [n for n in range(len(tensor.shape)) if any(r.strides[n] for r in tensor.reads)]
        distinct = tensor.view([tensor.shape[n] for n in axes], tensor.axes[axes])
        return self.copy(distinct, distinct.order_axes()).spread(tensor.shape, axes)

    def take(self, tensor: Tensor) -> Tensor:
        """An operand in memory that may be written over: its own, if it has no other use left."""
        name = next((each.array for each in tensor.reads), "")
        is_whole = self.members.get(name.removeprefix("m->")) == (tensor.size, tensor.dtype)
        is_plain = tensor == Tensor.of_array(name, tensor.shape, tensor.dtype)
        return tensor if is_whole and is_plain and self.readers[name] == 1 else self.copy(tensor)

    def expect(self, tensors: Iterable[Tensor], uses: int) -> None:
        """Note so many more uses of each array, or if that is negative, fewer."""
        for tensor in tensors:
            self.readers.update({each.array: uses for each in tensor.reads})

    def share_memory(self) -> None:
        """Give temporaries whose times do not overlap the same member, and drop the unused."""
        ends = {n: row for row, line in enumerate(self.lines) for n in _TEMPORARY.findall(line)}
        temporaries = {n: self.members.pop(n) for n in [*self.members] if n[0] == "t"}
        free_from: dict[str, int] = {}
        shared = {}
        for name, (size, dtype) in (each for each in temporaries.items() if each[0] in ends):
            start, end = self._declared[name], ends[name]
            # What is read in a loop, and was made before it, lasts to the loop's end.
            end = max(
                [end + 1, *(last for first, last in self.loops if start <= first <= end < last)]
            )
            free = [
                n for n, row in free_from.items() if row <= start and self.members[n][1] == dtype
            ]
            fitting = [n for n in free if size / 2 <= self.members[n][0] <= 4 * size]
            nearest = min(fitting, key=lambda n: abs(self.members[n][0] - size), default=name)
            self.members[nearest] = (max(size, self.members.get(nearest, (0,))[0]), dtype)
            shared[name], free_from[nearest] = nearest, end
        self.lines = [_TEMPORARY.sub(lambda n: f"m->{shared[n[1]]}", each) for each in self.lines]


def merge_axes(tensors: Sequence[Tensor]) -> list[Tensor]:
    """Arrays of one shape without axes of size 1, and with neighbours joined where all allow."""
    reads, shape = [read for each in tensors for read in each.reads], tensors[0].shape
    sizes: list[int] = []
    axes: list[int] = []
    for axis in (n for n, size in enumerate(shape) if size != 1):
        if axes and all(r.strides[axes[-1]] == r.strides[axis] * shape[axis] for r in reads):
            sizes[-1], axes[-1] = sizes[-1] * shape[axis], axis
        else:
            sizes, axes = [*sizes, shape[axis]], [*axes, axis]
    return [each.view(sizes, each.axes[axes]) for each in tensors]


def write_number(number: np.generic) -> str:
    """A C initialiser that gives exactly this number."""
    if number.dtype.name == "bfloat16":
        return str(number.view(np.uint16))
    if isinstance(number, np.complexfloating):
        return f"{{{write_number(number.real)}, {write_number(number.imag)}}}"
    if not isinstance(number, np.floating):
        whole = int(number)
        return "INT64_MIN" if whole == -(2**63) else f"{whole}{'u' * (whole >= 2**63)}"
    if not np.isfinite(number):
        return "-" * bool(np.signbit(number)) + ("NAN" if np.isnan(number) else "INFINITY")
    return f"{number!s}{'f' * (number.itemsize == 4)}"
