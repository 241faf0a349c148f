"""Between Arrow and NumPy through buffers: pyarrow's own conversions import pandas, slowly."""

from collections.abc import Sequence

import numpy as np
import pyarrow as pa


def to_numpy(array: pa.Array, dtype: type) -> np.ndarray:
    """A view of a numeric array without nulls."""
    return np.frombuffer(array.buffers()[1], dtype)[array.offset :][: len(array)]


def concatenate(chunks: list[np.ndarray]) -> np.ndarray:
    """Join the chunks, empty their list, and hand their memory back to the system."""
    joined = np.concatenate(chunks) if chunks else np.empty(0)
    chunks.clear()
    pa.default_memory_pool().release_unused()
    return joined


def from_numpy(array: np.ndarray) -> pa.Array:
    buffers = [None, pa.py_buffer(np.ascontiguousarray(array))]
    return pa.Array.from_buffers(pa.from_numpy_dtype(array.dtype), len(array), buffers)


def from_strings(strings: Sequence[str]) -> pa.StringArray:
    encoded = [string.encode() for string in strings]
    offsets = np.cumsum([0, *map(len, encoded)], dtype=np.int32)
    buffers = [None, pa.py_buffer(offsets), pa.py_buffer(b"".join(encoded))]
    return pa.Array.from_buffers(pa.string(), len(encoded), buffers)


def characters(strings: pa.StringArray) -> tuple[np.ndarray, np.ndarray]:
    """The strings' bytes end to end, and the len(strings) + 1 offsets that bound them."""
    _, bounds, data = strings.buffers()
    offsets = np.frombuffer(bounds, np.int32)[strings.offset :][: len(strings) + 1]
    return np.frombuffer(data or b"", np.uint8)[offsets[0] : offsets[-1]], offsets - offsets[0]
