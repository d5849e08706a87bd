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
from itertools import pairwise
from typing import IO, Any, ClassVar, Self

import numpy as np

from jaxstress.data.formats.files import MEGABYTE, Entry
from jaxstress.errors import InputError, naming, refusing

MAX_PICKLE_BYTES = 2_000 * MEGABYTE
_Axes = tuple[int, ...]
# Pandas moves these between its modules from one version to the next.
_PANDAS_PARTS = {
    "BlockManager", "_unpickle_block", "__pyx_unpickle_NDArrayBacked",
    "Index", "RangeIndex", "Int64Index", "UInt64Index", "Float64Index", "_new_Index",
    "DatetimeIndex", "DatetimeArray", "DatetimeTZDtype", "_new_DatetimeIndex",
    "TimedeltaIndex", "TimedeltaArray", "_new_TimedeltaIndex", "Second", "Milli", "Micro", "Nano",
    "StringDtype", "StringArray", "ArrowStringArray",
}  # fmt: skip
_OTHER_PARTS = {
    "builtins.slice", "builtins.bytearray", "builtins.object",
    "datetime.timedelta", "datetime.timezone", "pytz._UTC",
    "pyarrow.lib._restore_array", "pyarrow.lib.py_buffer", "pyarrow.lib.type_for_alias",
}  # fmt: skip


def _refuse(request: str) -> InputError:
    """The error for a pickle that asks for something without a stand-in."""
    return InputError(
        f"refused, because it asks for {request}, which is not plain data and may be unsafe to "
        "load. Use the dataset's original file."
    )


class _NumericType:
    def __init__(self, code: str, *_flags: object) -> None:
        if not re.fullmatch(r"[biuf]\d+", code):
            raise _refuse(f"an array of type {code[:40]!r}")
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
    data: bytes, numeric_type: _NumericType, shape: _Axes, order: Any, axis_order: _Axes = ()
) -> np.ndarray:
    flat = np.frombuffer(data, numeric_type.dtype).view(_NumericArray)
    if axis_order:
        return flat.reshape(shape).transpose(axis_order)
    return flat.reshape(shape, order=order)


def _read_scalar(numeric_type: _NumericType, data: bytes | str) -> float:
    raw = _encode_latin1(data) if isinstance(data, str) else data
    return np.frombuffer(raw, numeric_type.dtype).item()


def _encode_latin1(text: str = "", _encoding: str = "latin1") -> bytes:
    return text.encode("latin1")


_STAND_INS: dict[str, object] = {
    "numpy.dtype": _NumericType,
    "numpy.ndarray": None,  # Only ever an argument of _reconstruct.
    "numpy.core.multiarray._reconstruct": _make_empty_array,
    "numpy.core.multiarray.scalar": _read_scalar,
    "numpy.core.numeric._frombuffer": _read_array,
    # How Python 3 writes bytes under protocols 0 to 2.
    "_codecs.encode": _encode_latin1,
    "__builtin__.bytes": _encode_latin1,
}


def find_array_stand_in(name: str) -> object:
    """The stand-in for a name, such as `numpy.dtype`, in a pickle of numeric arrays."""
    if name not in _STAND_INS:
        raise _refuse(repr(name[:80]))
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
    problem, remedy = "the pickle is damaged or cut short", "Download or copy it again."
    with file.open(MAX_PICKLE_BYTES) as stream, naming(file.path), refusing(problem, remedy):
        return _RestrictedUnpickler(stream, stand_in).load()


class _Record:
    """The arguments and the state that an object of pandas would have been built from.

    So no code of pandas sees a file's content, and its version need not match the writer's.
    """

    arguments: tuple[Any, ...]
    state: Any = None

    def __new__(cls, *arguments: object) -> Self:
        record = super().__new__(cls)
        record.arguments = arguments
        return record

    def __setstate__(self, state: object) -> None:
        self.state = state


class PickledFrame(_Record):
    """The stand-in for a `pandas.DataFrame`."""

    def columns(self) -> dict[str, np.ndarray]:
        """Numeric columns by name, in order. The index, times and text are left out."""
        manager = self.state["_mgr" if "_mgr" in self.state else "_data"]
        if manager.arguments:
            records, axes = manager.arguments[:2]
            blocks = [record.arguments[:2] for record in records]
        else:  # Before pandas 1.3.
            layout = manager.state[3]["0.14.1"]
            axes = layout["axes"]
            blocks = [(block["values"], block["mgr_locs"]) for block in layout["blocks"]]
        numeric: dict[int, np.ndarray] = {}
        for values, places in blocks:
            if isinstance(values, np.ndarray) and values.dtype.kind in "iuf":
                numeric.update(zip(_read_positions(places), np.asarray(values), strict=True))
        names = _read_names(axes[0])
        columns = {str(names[place]): numeric[place] for place in sorted(numeric)}
        if len(columns) < len(numeric):
            raise ValueError("two columns of a data frame have one name")
        return columns


def find_frame_stand_in(name: str) -> object:
    """The stand-in for a name in a pickle of data frames and numeric arrays."""
    module, _, last = name.rpartition(".")
    in_pandas = module.partition(".")[0] == "pandas"
    if in_pandas and last == "DataFrame":
        return PickledFrame
    is_other_part = name.replace("__builtin__.", "builtins.") in _OTHER_PARTS
    if is_other_part or (in_pandas and last in _PANDAS_PARTS):
        return _Record
    if name == "copy_reg._reconstructor":
        return _reconstruct
    return _ColumnType if name == "numpy.dtype" else find_array_stand_in(name)


class _ColumnType(_NumericType):
    def __init__(self, code: str, *flags: object) -> None:
        if code in ("O4", "O8", "M8", "m8"):
            self.dtype = np.dtype(object if code[0] == "O" else f"{code}[ns]")
        else:
            super().__init__(code, *flags)


def _reconstruct(record_type: type[_Record], *_base_and_state: object) -> _Record:
    """An empty record, as protocols 0 and 1 make an instance."""
    return _Record.__new__(record_type)


def _read_positions(places: Any) -> Any:
    if isinstance(places, np.ndarray):
        return places.tolist()
    start, stop, step = places.arguments
    return range(start, -1 if stop is None else stop, step)


def _read_names(index: _Record) -> Any:
    fields = index.arguments[1]
    if "data" not in fields:
        return range(fields["start"], fields["stop"], fields["step"])
    names = fields["data"]
    if isinstance(names, np.ndarray):
        return names
    if isinstance(names.state, tuple):
        return names.state[1]
    return _read_arrow_strings(names.state["_pa_array"])


def _read_arrow_strings(array: _Record) -> list[str]:
    """An Arrow array's strings, which lie in one buffer, with 64-bit bounds in another."""
    _type, count, _null_count, first, (_validity, *buffers), *_ = array.arguments[0]
    bounds, text = (_read_buffer(buffer) for buffer in buffers)
    edges = np.frombuffer(bounds, "<i8")[first : first + count + 1]
    return [text[start:end].decode() for start, end in pairwise(edges)]


def _read_buffer(buffer: Any) -> bytes:
    while isinstance(buffer, _Record):
        buffer = buffer.arguments[0]
    return bytes(memoryview(buffer))
