"""Writers for SDPA and CSV. Both are atomic, and their floats read back exactly."""

import csv
import io
import re
from collections.abc import Iterable, Mapping, Sequence
from typing import BinaryIO

import numpy as np
import pyarrow as pa
from numpy.typing import ArrayLike
from pyarrow import csv as arrow_csv

from specbm_jax.files import StrPath, atomic_write
from specbm_jax.formats.data import SdpData
from specbm_jax.formats.tables import arrow
from specbm_jax.formats.tables.ids import FORMULA

_ROWS_AT_ONCE = 1 << 16
_NEGATIVE_NUMBER = re.compile(r"-[0-9]+(\.[0-9]+)?")


def write_sdpa(path: StrPath, data: SdpData) -> None:
    """Write the SDPA sparse format. Its optimum is that of max ⟨F0, X⟩."""
    sizes = np.abs(data.blocks)
    starts = np.cumsum(sizes) - sizes
    # An explicit zero in the last constraint tells a reader that the file is not truncated.
    padding = int(len(data.b) not in data.matrix)
    matrix = np.append(data.matrix, [len(data.b)] * padding).astype(np.int64)
    row, column, value = (np.pad(x, (0, padding)) for x in (data.row, data.column, data.value))
    block = np.searchsorted(starts, row, side="right") - 1
    order = np.lexsort((column, row, matrix))
    fields = (matrix, block + 1, row - starts[block] + 1, column - starts[block] + 1, value)
    header = [
        *(['" The original objective is minus this one.'] if data.objective_sign < 0 else []),
        str(len(data.b)),
        str(len(data.blocks)),
        " ".join(map(str, data.blocks)),
        " ".join(map(repr, np.asarray(data.b, np.float64).tolist())),
    ]
    with atomic_write(path) as file:
        file.write("".join(line + "\n" for line in header).encode())
        write_numbers(file, [field[order] for field in fields])


def write_numbers(file: BinaryIO, columns: Sequence[np.ndarray]) -> None:
    """A line for each row, with spaces between its numbers."""
    table = pa.table({str(index): arrow.from_numpy(x) for index, x in enumerate(columns)})
    arrow_csv.write_csv(table, file, arrow_csv.WriteOptions(include_header=False, delimiter=" "))


def write_csv(path: StrPath, columns: Mapping[str, ArrayLike]) -> None:
    """Write UTF-8 with a header. NaN becomes an empty field, and text never becomes a formula."""
    arrays = [np.asarray(column) for column in columns.values()]
    if len({array.shape for array in arrays}) != 1 or arrays[0].ndim != 1:
        raise ValueError("the columns must be vectors of one length")
    starts = range(0, len(arrays[0]), _ROWS_AT_ONCE)
    pieces = ([array[start : start + _ROWS_AT_ONCE] for array in arrays] for start in starts)
    write_csv_pieces(path, list(columns), pieces)


def write_csv_pieces(
    path: StrPath, names: Sequence[str], pieces: Iterable[Sequence[np.ndarray]]
) -> None:
    """As `write_csv`, for a table that comes as some rows of each column at a time."""
    with atomic_write(path) as file:
        text = io.TextIOWrapper(file, encoding="utf-8", newline="")
        writer = csv.writer(text)
        writer.writerow(map(_cell, names))
        for piece in pieces:
            writer.writerows(zip(*(map(_cell, array.tolist()) for array in piece), strict=True))
        text.detach()  # flushes, and leaves the file open for its fsync


def _cell(item: object) -> object:
    if isinstance(item, str):
        return "'" + item if FORMULA.match(item) and not _NEGATIVE_NUMBER.fullmatch(item) else item
    return "" if item != item else item
