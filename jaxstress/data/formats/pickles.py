"""Reading pickles of numeric arrays without running anything that they name.

NumPy's own constructors would let a pickle build object arrays over raw memory, so the names that
it may use lead to stand-ins that accept only numbers.

Arrays from Python 2 or 3 and NumPy 1 or 2 are accepted, and for MUSED also the numeric columns of
data frames. A pickle that names anything else is refused. A file may have 2 GB.
"""

import math
import pickle
import re
from collections.abc import Callable
from typing import IO, Any, ClassVar

import numpy as np

from jaxstress.data.formats.files import MEGABYTE, Entry
from jaxstress.errors import InputError

MAX_PICKLE_BYTES = 2_000 * MEGABYTE


class _RefusedError(Exception):
    """The pickle asks for something that has no stand-in."""


class NumericType:
    def __init__(self, code: str, *_flags: object) -> None:
        if not re.fullmatch(r"[biuf]\d+", code):
            raise _RefusedError(f"an array of type {code[:40]!r}")
        self.dtype = np.dtype(code)

    def __setstate__(self, state: tuple[Any, ...]) -> None:
        self.dtype = self.dtype.newbyteorder(state[1])


class _NumericArray(np.ndarray):
    def __setstate__(self, state: Any) -> None:
        *_version, shape, numeric_type, fortran_order, data = state
        # A data frame's names are objects, and NumPy trusts that their list fits the shape.
        if numeric_type.dtype.hasobject and len(data) != math.prod(shape):
            raise ValueError("an array's content does not fit its shape")
        super().__setstate__((1, shape, numeric_type.dtype, fortran_order, data))


def _make_empty_array(*_placeholders: object) -> np.ndarray:
    return _NumericArray(0)


def _read_array(
    data: bytes,
    numeric_type: NumericType,
    shape: tuple[int, ...],
    order: Any,
    axis_order: tuple[int, ...] | None = None,
) -> np.ndarray:
    flat = np.frombuffer(data, numeric_type.dtype).view(_NumericArray)
    if axis_order is not None:
        return flat.reshape(shape).transpose(axis_order)
    return flat.reshape(shape, order=order)


def _read_scalar(numeric_type: NumericType, data: bytes | str) -> float:
    raw = _encode_latin1(data) if isinstance(data, str) else data
    return np.frombuffer(raw, numeric_type.dtype).item()


def _encode_latin1(text: str = "", _encoding: str = "latin1") -> bytes:
    return text.encode("latin1")


_STAND_INS: dict[str, object] = {
    "numpy.dtype": NumericType,
    "numpy.ndarray": None,  # Only ever an argument of _reconstruct.
    "numpy.core.multiarray._reconstruct": _make_empty_array,
    "numpy.core.multiarray.scalar": _read_scalar,
    "numpy.core.numeric._frombuffer": _read_array,
    # How Python 3 writes bytes under protocols 0 to 2.
    "_codecs.encode": _encode_latin1,
    "__builtin__.bytes": _encode_latin1,
}


def find_array_stand_in(name: str) -> object:
    """What takes the place of `name`, such as `numpy.dtype`, in a pickle of numeric arrays."""
    if name not in _STAND_INS:
        raise _RefusedError(repr(name[:80]))
    return _STAND_INS[name]


class _RestrictedUnpickler(pickle._Unpickler):
    """Python's own unpickler. The one in C fills gigabytes if one index in a file is damaged."""

    def _load_bytearray(self: Any) -> None:
        # The inherited one would set aside the stated length before it reads.
        self.append(bytearray(self.read(int.from_bytes(self.read(8), "little"))))

    dispatch: ClassVar[Any] = pickle._Unpickler.dispatch | {pickle.BYTEARRAY8[0]: _load_bytearray}

    def __init__(self, stream: IO[bytes], stand_in: Callable[[str], object]) -> None:
        # Python 2 wrote array data as `str`; latin1 maps it to text byte for byte.
        super().__init__(stream, encoding="latin1")
        self._stand_in = stand_in

    def find_class(self, module: str, name: str) -> Any:
        return self._stand_in(f"{module}.{name}".replace("numpy._core.", "numpy.core."))


def read_pickle(file: Entry, stand_in: Callable[[str], object] = find_array_stand_in) -> object:
    """Numeric arrays in plain containers, as pickled by Python 2 or 3 and NumPy 1 or 2."""
    with file.open(MAX_PICKLE_BYTES) as stream:
        try:
            return _RestrictedUnpickler(stream, stand_in).load()
        except _RefusedError as refusal:
            raise InputError(
                f"{file.path}: refused, because it asks for {refusal}, which is not plain data "
                "and may be unsafe to load. Use the dataset's original file."
            ) from None
        # A damaged pickle can raise nearly anything.
        except Exception as fault:
            raise InputError(
                f"{file.path}: the pickle is damaged or cut short ({type(fault).__name__}: "
                f"{str(fault)[:80]}). Download or copy it again."
            ) from fault
