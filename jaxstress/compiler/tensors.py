"""Arrays as C expressions. Nothing is computed until one is stored.

An element is text with holes, and each hole reads memory with strides of its own. So an
element-wise operation joins texts, and a transpose, slice or broadcast changes only the strides.
"""

import math
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Int
from numpy.lib.stride_tricks import as_strided

Shape = tuple[int, ...]
# A number, or the C expression of one.
Index = int | str
# By the names of NumPy's types. The C names are defined in `runtime.h`.
TYPES = {
    "bool": "bit",
    **{f"int{bits}": f"i{bits}" for bits in (8, 16, 32, 64)},
    **{f"uint{bits}": f"u{bits}" for bits in (8, 16, 32, 64)},
    **{f"float{bits}": f"f{bits}" for bits in (32, 64)},
    "complex64": "c64",
    "bfloat16": "bf16",
}


class Read(NamedTuple):
    """An element of an `array`, or without one the place itself. `starts` are added to that."""

    array: str
    strides: Shape
    starts: tuple[Index, ...] = ()
    is_scalar: bool = False

    def write(self, counters: Sequence[str]) -> str:
        """The C expression at these loop counters."""
        if self.is_scalar:
            return self.array
        terms = [*self.starts, *map(_multiply, counters, self.strides)]
        offset = sum(each for each in terms if isinstance(each, int))
        named = [each for each in terms if isinstance(each, str)]
        place = " + ".join([*named, *[str(offset)] * (offset != 0 or not named)])
        return f"{self.array}[{place}]" if self.array else f"({place})"


@dataclass(frozen=True)
class Tensor:
    """An array whose elements are the `parts`, joined. It `is_cheap` if they hold no arithmetic."""

    shape: Shape
    dtype: np.dtype
    parts: tuple[str | Read, ...]
    is_cheap: bool = True

    @classmethod
    def of_array(cls, name: str, shape: Shape, dtype: np.dtype) -> Self:
        """A C array in row-major order, or a C scalar if there is one element."""
        strides = tuple(math.prod(shape[n + 1 :]) * (size > 1) for n, size in enumerate(shape))
        return cls(shape, dtype, (Read(name, strides, (), math.prod(shape) == 1),))

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def type(self) -> str:
        """The C type of an element."""
        return TYPES[self.dtype.name]

    @property
    def reads(self) -> Iterator[Read]:
        return (each for each in self.parts if isinstance(each, Read))

    @property
    def axes(self) -> Int[np.ndarray, "axis axis"]:
        """The `steps` of the `view` that changes nothing."""
        return np.eye(len(self.shape), dtype=int)

    def order_axes(self, count: int | None = None) -> list[int]:
        """Its first `count` axes, as they lie in an array that it reads along all of them."""
        axes = [*range(len(self.shape))][:count]
        long = [n for n in axes if self.shape[n] > 1]
        whole = [read.strides for read in self.reads if all(read.strides[n] for n in long)]
        strides = max(whole, key=np.count_nonzero, default=None)
        return sorted(axes, key=lambda n: -abs(strides[n])) if strides else axes

    def write(self, counters: Sequence[str] = ()) -> str:
        """The C expression of the element at these loop counters."""
        return "".join(p.write(counters) if isinstance(p, Read) else p for p in self.parts)

    def view(
        self, shape: Sequence[int], steps: Int[np.ndarray, "new old"], starts: Sequence[Index] = ()
    ) -> "Tensor":
        """The array whose element at `index` is this one's at `starts + index @ steps`."""

        def move(read: Read) -> Read:
            strides = (steps @ np.array(read.strides, int)) * (np.array(shape, int) > 1)
            added = filter(None, map(_multiply, starts, read.strides))
            return read._replace(strides=(*strides.tolist(),), starts=(*read.starts, *added))

        parts = tuple(move(each) if isinstance(each, Read) else each for each in self.parts)
        return Tensor(tuple(map(int, shape)), self.dtype, parts, self.is_cheap)

    def spread(self, shape: Sequence[int], places: Sequence[int]) -> "Tensor":
        """This array broadcast to a shape, in which its axes have those places."""
        return self.view(shape, np.eye(len(shape), dtype=int)[:, list(places)])

    def permute(self, order: Sequence[int]) -> "Tensor":
        return self.view([self.shape[each] for each in order], self.axes[list(order)])

    def pick(self, index: Sequence[Index]) -> "Tensor":
        """The part at an index of the first axes."""
        return self.view(self.shape[len(index) :], self.axes[len(index) :], index)

    def reshape(self, shape: Shape) -> "Tensor | None":
        """The elements in another shape, or None if strides cannot give that."""
        parts = [*self.parts]
        for place, read in enumerate(parts):
            if isinstance(read, Read):
                # NumPy knows the rule. These arrays of no bytes are never read.
                old = as_strided(np.empty(1, "V0"), self.shape, read.strides)
                try:
                    strides = np.reshape(old, shape, copy=False).strides
                except ValueError:
                    return None
                pairs = zip(strides, shape, strict=True)
                parts[place] = read._replace(strides=tuple(s * (size > 1) for s, size in pairs))
        return replace(self, shape=shape, parts=tuple(parts))


def apply(template: str, dtype: np.dtype, *operands: Tensor) -> Tensor:
    """Put arrays into a C expression as `{0}`, `{1}` and so on. Scalars are broadcast."""
    shape = max((each.shape for each in operands), key=len, default=())
    parts: list[str | Read] = []
    for place, text in enumerate(re.split(r"\{(\d)\}", template)):
        operand = operands[int(text)] if place % 2 else None
        parts += (
            (operand if operand.shape else operand.spread(shape, ())).parts if operand else [text]
        )
    return Tensor(shape, dtype, tuple(parts), is_cheap=not operands)


def _multiply(index: Index, stride: int) -> Index:
    if isinstance(index, int) or not stride:
        return index * stride or 0
    return index if stride == 1 else f"{index} * {stride}"
