"""Real matrices and structs from MAT-files of level 5, which MATLAB's -v6 and -v7 write.

scipy.io.loadmat is not used because one damaged byte can crash the process inside it.
"""

import re
import struct
import zlib
from collections.abc import Container, Iterator
from typing import Any

import numpy as np
from scipy import sparse

from specbm_jax.errors import InputError
from specbm_jax.files import require_memory
from specbm_jax.formats.numpy_files import check_compressed
from specbm_jax.formats.origin import Origin

_HEADER_BYTES = 128
_BYTE_ORDERS = {b"\0\1IM": "<", b"\1\0MI": ">"}
_DTYPES = {
    1: "i1",
    2: "u1",
    3: "i2",
    4: "u2",
    5: "i4",
    6: "u4",
    7: "f4",
    9: "f8",
    12: "i8",
    13: "u8",
}
_COMPRESSED = 15  # a type of element, like those above
_STRUCT, _SPARSE, _NUMERIC = 2, 5, range(6, 16)  # classes of array
_COMPLEX, _LOGICAL = 0x800, 0x200  # flags of an array

Element = tuple[int, memoryview]  # type and content


def is_matlab(data: bytes) -> bool:
    return bool(re.match(rb"MATLAB \d\.\d MAT", data)) or data[124:_HEADER_BYTES] in _BYTE_ORDERS


def load_variables(data: bytes, names: Container[str], origin: Origin) -> dict[str, Any]:
    """Each is a float64 array, dense or CSC, or a dict for a struct, or None for anything else."""
    if data.startswith(b"MATLAB 7.3"):
        raise origin.error("MATLAB's format 7.3 is not supported; save it with -v7")
    variables = {}
    try:
        order = _BYTE_ORDERS[data[124:_HEADER_BYTES]]
        for kind, content in _elements(memoryview(data)[_HEADER_BYTES:], order):
            if kind == _COMPRESSED:
                _, content = next(_elements(_inflate(content, order, origin), order))
            parts = list(_elements(content, order))
            if (name := bytes(parts[2][1]).decode("latin-1")) in names:
                variables[name] = _array(parts, order, nested=False)
    except InputError:
        raise
    except (
        LookupError,
        ValueError,
        OverflowError,
        StopIteration,
        struct.error,
        zlib.error,
    ) as error:
        raise origin.error(f"the MATLAB file is truncated or damaged ({error})") from error
    return variables


def _elements(data: memoryview, order: str) -> Iterator[Element]:
    while len(data):
        kind, size = struct.unpack_from(order + "II", data)
        if kind >> 16:  # up to four bytes share the tag's eight
            kind, size, start, end = kind & 0xFFFF, kind >> 16, 4, 8
        else:
            start, end = 8, 8 + size + (0 if kind == _COMPRESSED else -size % 8)
        if start + size > min(end, len(data)):
            raise ValueError("an element runs past its end")
        yield kind, data[start : start + size]
        data = data[end:]


def _inflate(content: memoryview, order: str, origin: Origin) -> memoryview:
    _, size = struct.unpack(order + "II", zlib.decompressobj().decompress(content, 8))
    require_memory(3 * size, f"{origin.name}: unpacking it")
    inflater = zlib.decompressobj()
    element = inflater.decompress(content, size + 16)
    if not inflater.eof:  # so the checksum has not been verified
        raise ValueError("a compressed variable does not end where it should")
    return memoryview(element)


def _array(parts: list[Element], order: str, nested: bool) -> Any:
    def numbers(index: int) -> np.ndarray:
        return np.frombuffer(parts[index][1], order + _DTYPES[parts[index][0]])

    def integers(index: int) -> np.ndarray:
        if numbers(index).dtype.kind == "f":
            raise ValueError("sizes and indices must be integers")
        return numbers(index).astype(np.int64)

    if not parts:
        return np.empty((0, 0))
    flags = int(integers(0)[0])
    category = flags & 0xFF
    if flags & _COMPLEX or category not in (_STRUCT, _SPARSE, *_NUMERIC):
        return None
    shape = tuple(integers(1).tolist())
    if len(shape) != 2 or min(shape) < 0:
        return None
    if category in _NUMERIC:
        return numbers(3).astype(np.float64).reshape(shape, order="F")
    if category == _SPARSE:
        pointers = integers(4)
        rows = integers(3)[: pointers[-1]]
        # MATLAB tags a logical matrix's bytes as doubles. All that it stores are true.
        values = np.ones(len(rows)) if flags & _LOGICAL else numbers(5)[: pointers[-1]]
        matrix = sparse.csc_array((values.astype(np.float64), rows, pointers), shape=shape)
        check_compressed(matrix)
        return matrix
    if nested or shape != (1, 1):
        return None
    names, width = bytes(parts[4][1]).decode("latin-1"), int(integers(3)[0])
    fields = [names[at : at + width].partition("\0")[0] for at in range(0, len(names), width)]
    return {
        field: _array(list(_elements(content, order)), order, nested=True)
        for field, (_, content) in zip(fields, parts[5:], strict=True)
    }
