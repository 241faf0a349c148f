"""Parquet tables. Arrow turns them into CSV, so that one set of rules serves every table."""

import re
from dataclasses import replace

import numpy as np
import pyarrow as pa
from pyarrow import csv as arrow_csv

from specbm_jax.errors import InputError
from specbm_jax.files import require_memory
from specbm_jax.formats.options import Options
from specbm_jax.formats.origin import Origin
from specbm_jax.formats.source import Text, decode
from specbm_jax.formats.tables import arrow

_BYTES_PER_CELL = 40  # in the table, as text, and parsed again


def open_table(data: bytes, origin: Origin, options: Options) -> tuple[Text, Options]:
    """The text of a file, and the options with what a Parquet file settles by itself."""
    if not re.match(rb"PAR1[\0-\x1f]", data):
        return decode(data, origin, options.encoding), options
    try:
        content = pa.BufferOutputStream()
        arrow_csv.write_csv(_load(data, origin), content)
    except (InputError, MemoryError):
        raise
    except (pa.ArrowException, OSError, ValueError, LookupError, TypeError) as error:
        cause = " ".join(str(error).split())
        raise origin.error(f"the Parquet file is truncated or damaged ({cause})") from error
    origin.notes.append("from Parquet")
    origin.in_rows = True
    text = decode(content.getvalue().to_pybytes(), origin, None)
    return text, replace(options, header=True, delimiter=",", decimal="point")


def _load(data: bytes, origin: Origin) -> pa.Table:
    from pyarrow import parquet

    file = parquet.ParquetFile(pa.BufferReader(data), page_checksum_verification=True)
    cells = file.metadata.num_rows * file.metadata.num_columns
    require_memory(_BYTES_PER_CELL * cells, f"{origin.name}: unpacking it")
    table = file.read()
    origin.check_size(table.num_rows, "rows")
    columns = list(zip(table.column_names, table.columns, strict=True))
    # pandas stores its index last, or only describes it if it is a range.
    for index in reversed((table.schema.pandas_metadata or {}).get("index_columns", [])):
        if isinstance(index, str):
            name, column = columns.pop([name for name, _ in columns].index(index))
            columns.insert(0, ("" if name.startswith("__index_level_") else name, column))
        elif index["name"] is not None or index["start"]:
            numbers = index["start"] + index["step"] * np.arange(table.num_rows)
            columns.insert(0, (str(index["name"] or ""), arrow.from_numpy(numbers)))
    plain = [(name, _plain(column)) for name, column in columns]
    kept = [(name, column) for name, column in plain if column is not None]
    origin.note("ignored", len(plain) - len(kept), "nested column")
    return pa.Table.from_arrays([column for _, column in kept], [name for name, _ in kept])


def _plain(column: pa.ChunkedArray) -> pa.ChunkedArray | None:
    if pa.types.is_dictionary(column.type):
        column = column.cast(column.type.value_type)
    if pa.types.is_nested(column.type):
        return None
    if pa.types.is_floating(column.type) or pa.types.is_boolean(column.type):
        return column.cast(pa.float64())
    return column
