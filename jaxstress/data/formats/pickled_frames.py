"""The numeric columns of pickled data frames, read without pandas.

Each name of pandas that a frame's pickle uses leads to a record that only keeps its arguments. So
no code of pandas sees the file's content, and the installed version need not match the writer's.
"""

from itertools import pairwise
from typing import Any, Self

import numpy as np

from jaxstress.data.formats.pickles import NumericType, find_array_stand_in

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


class _Record:
    """The arguments and the state that an object would have been built from."""

    arguments: tuple[Any, ...]
    state: Any = None

    def __new__(cls, *arguments: object) -> Self:
        record = super().__new__(cls)
        record.arguments = arguments
        return record

    def __setstate__(self, state: object) -> None:
        self.state = state


class PickledFrame(_Record):
    """Takes the place of a `pandas.DataFrame`."""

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
    """What takes the place of `name` in a pickle of data frames and numeric arrays."""
    module, _, last = name.rpartition(".")
    in_pandas = module.partition(".")[0] == "pandas"
    if in_pandas and last == "DataFrame":
        return PickledFrame
    if (in_pandas and last in _PANDAS_PARTS) or (
        name.replace("__builtin__.", "builtins.") in _OTHER_PARTS
    ):
        return _Record
    return _FRAME_STAND_INS.get(name) or find_array_stand_in(name)


class _ColumnType(NumericType):
    def __init__(self, code: str, *flags: object) -> None:
        if code in ("O4", "O8", "M8", "m8"):
            self.dtype = np.dtype(object if code[0] == "O" else f"{code}[ns]")
        else:
            super().__init__(code, *flags)


def _reconstruct(record_type: type[_Record], *_base_and_state: object) -> _Record:
    """How protocols 0 and 1 make an instance."""
    return _Record.__new__(record_type)


_FRAME_STAND_INS: dict[str, object] = {
    "numpy.dtype": _ColumnType,
    "copy_reg._reconstructor": _reconstruct,
}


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
