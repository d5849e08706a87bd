"""The variables in a MATLAB file, through SciPy."""

import io
import struct
import zlib
from collections.abc import Iterator
from typing import Any

from jaxstress.data.formats.files import MAX_BINARY_BYTES, MEGABYTE, Entry
from jaxstress.errors import InputError, warn

_HEADER_BYTES = 128
_PLAIN_TYPES = {1, 2, 3, 4, 5, 6, 7, 9, 12, 13, 16, 17, 18}
_MATRIX, _COMPRESSED = 14, 15
_PLAIN_CLASSES, _SPARSE, _IS_COMPLEX = range(4, 16), 5, 0x800


def read_variables(file: Entry) -> dict[str, Any]:
    """Structs become dicts, and cell arrays lists or arrays of objects."""
    from scipy.io import matlab

    content = file.read_bytes()
    version, _ = matlab.matfile_version(io.BytesIO(content))
    if version == 2:
        raise InputError("is a MATLAB 7.3 file, which is HDF5. Save it again with the option -v7.")
    if version == 1:
        order = "<" if content[:_HEADER_BYTES].endswith(b"IM") else ">"
        _check_elements(memoryview(content)[_HEADER_BYTES:], order, MAX_BINARY_BYTES)
    variables = matlab.loadmat(io.BytesIO(content), simplify_cells=True)
    if any(isinstance(each, matlab.MatlabOpaque) for each in variables.values()):
        warn(f"{file.path}: a table or other object in it is left out. Save it as a struct.")
    return {name: value for name, value in variables.items() if not name.startswith("__")}


def _split_elements(content: memoryview, order: str) -> Iterator[tuple[int, memoryview]]:
    while len(content) >= 8:
        kind, size = struct.unpack_from(f"{order}II", content)
        if kind >> 16:  # A small element has its size and its bytes within these eight.
            kind, size = kind & 0xFFFF, 0
        yield kind, content[8 : 8 + size]
        content = content[8 + size + (0 if kind == _COMPRESSED else -size % 8) :]


def _check_elements(content: memoryview, order: str, spare_bytes: int) -> int:
    """The bytes to spare after unpacking. SciPy has no limit, and crashes on a wrong type."""
    for kind, body in _split_elements(content, order):
        if kind == _COMPRESSED:
            body = memoryview(zlib.decompressobj().decompress(body, spare_bytes + 1))
            if (spare_bytes := spare_bytes - len(body)) < 0:
                limit = f"{MAX_BINARY_BYTES // MEGABYTE:,} MB"
                raise InputError(f"unpacks to over the limit of {limit}. Split it.")
        elif kind == _MATRIX and body:
            _check_parts(body, order)
        elif kind not in (*_PLAIN_TYPES, _MATRIX):
            raise ValueError(f"an element has the unknown type {kind}")
        if kind in (_MATRIX, _COMPRESSED):
            spare_bytes = _check_elements(body, order, spare_bytes)
    return spare_bytes


def _check_parts(matrix: memoryview, order: str) -> None:
    """An array of numbers or letters has flags, a shape, a name, and real and imaginary parts."""
    (flags,) = struct.unpack_from(f"{order}I", matrix, 8)
    kinds = [kind for kind, _ in _split_elements(matrix[16:], order)]
    count = 3 + bool(flags & _IS_COMPLEX) + 2 * (flags & 0xFF == _SPARSE)
    if flags & 0xFF in _PLAIN_CLASSES and (len(kinds) < count or {*kinds} - _PLAIN_TYPES):
        raise ValueError("an array lacks some of its parts")
