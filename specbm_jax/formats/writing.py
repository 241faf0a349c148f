"""Writers for SDPA and CSV. Both are atomic, and their floats read back exactly."""

import csv
import io
import re
from collections.abc import Mapping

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
    table = pa.Table.from_arrays([arrow.from_numpy(x[order]) for x in fields], names=list("mbijv"))
    header = [
        *(['" The original objective is minus this one.'] if data.objective_sign < 0 else []),
        str(len(data.b)),
        str(len(data.blocks)),
        " ".join(map(str, data.blocks)),
        " ".join(map(repr, np.asarray(data.b, np.float64).tolist())),
    ]
    with atomic_write(path) as file:
        file.write("".join(line + "\n" for line in header).encode())
        arrow_csv.write_csv(
            table, file, arrow_csv.WriteOptions(include_header=False, delimiter=" ")
        )


def write_csv(path: StrPath, columns: Mapping[str, ArrayLike]) -> None:
    """Write UTF-8 with a header. NaN becomes an empty field, and text never becomes a formula."""
    arrays = [np.asarray(column) for column in columns.values()]
    if len({array.shape for array in arrays}) != 1 or arrays[0].ndim != 1:
        raise ValueError("the columns must be vectors of one length")
    with atomic_write(path) as file:
        text = io.TextIOWrapper(file, encoding="utf-8", newline="")
        writer = csv.writer(text)
        writer.writerow(map(_cell, columns))
        for start in range(0, len(arrays[0]), _ROWS_AT_ONCE):
            pieces = (array[start : start + _ROWS_AT_ONCE].tolist() for array in arrays)
            writer.writerows(zip(*(map(_cell, piece) for piece in pieces), strict=True))
        text.detach()  # flushes, and leaves the file open for its fsync


def _cell(item: object) -> object:
    if isinstance(item, str):
        return "'" + item if FORMULA.match(item) and not _NEGATIVE_NUMBER.fullmatch(item) else item
    return "" if item != item else item
