"""Files of observed entries, and of the pairs to predict."""

from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from specbm_jax.files import StrPath
from specbm_jax.formats.assembly import build_entries
from specbm_jax.formats.data import Entries, Pairs
from specbm_jax.formats.matrix_market import find_banner, read_matrix_market
from specbm_jax.formats.numpy_files import entries_from_numpy, is_numpy
from specbm_jax.formats.options import Options
from specbm_jax.formats.origin import counted
from specbm_jax.formats.source import Line, Text, decode, read_bytes
from specbm_jax.formats.tables.ids import factorise, locate, resolve
from specbm_jax.formats.tables.records import read_records
from specbm_jax.formats.tables.sniffing import sniff


def read_entries(source: StrPath, **options: Any) -> Entries:
    """Read observed entries from a path, or from standard input for "-". See docs/formats.md."""
    settings = Options(**options)
    data, origin = read_bytes(source)
    if is_numpy(data):
        return entries_from_numpy(data, origin, settings.repeats)
    text = decode(data, origin, settings.encoding)
    del data
    if banner := find_banner(text):
        return _read_matrix_market(text, banner, settings)
    records = read_records(text, sniff(text, settings), settings, range(3, 4), "value")
    text.data = b""  # the largest thing in memory
    with ThreadPoolExecutor(2) as pool:
        (row_ids, (rows,)), (column_ids, (columns,)) = pool.map(
            partial(resolve, text, as_text=bool(settings.ids)), ([records.first], [records.second])
        )
    assert records.values is not None
    ids, positions = (row_ids, column_ids), (rows, columns)
    return build_entries(origin, "table", ids, positions, records.values, settings.repeats)


def read_pairs(source: StrPath, entries: Entries, **options: Any) -> Pairs:
    """Read pairs of ids, and find them among the ids of `entries`. Other columns are ignored."""
    settings = Options(**options)
    if settings.columns is not None:
        settings = replace(settings, columns=settings.columns[:2])
    text = decode(*read_bytes(source), settings.encoding)
    known = (entries.row_ids, entries.column_ids)
    if banner := find_banner(text):
        listing = read_matrix_market(text, banner, settings.decimal)
        text.origin.check_size(len(listing.rows), "pairs")
        sides = [factorise(axis + 1) for axis in (listing.rows, listing.columns)]
    else:
        names = {name for ids in known if ids.dtype.kind == "U" for name in ids.tolist()}
        records = read_records(text, sniff(text, settings, names), settings, range(2, 3), "value")
        sides = [
            resolve(text, [column], as_text=ids.dtype.kind == "U", check=False)
            for column, ids in zip((records.first, records.second), known, strict=True)
        ]
    rows, columns = (
        locate(given, ids)[codes.ravel()] for (given, codes), ids in zip(sides, known, strict=True)
    )
    given_rows, given_columns = (given[codes.ravel()] for given, codes in sides)
    unknown = int(np.count_nonzero((rows < 0) | (columns < 0)))
    if unknown and settings.columns is None:
        swapped = (locate(given_columns, known[0]) < 0) | (locate(given_rows, known[1]) < 0)
        if not swapped.any() and 2 * unknown > len(rows) > 2:
            cause = "the ids are known only in the other order; pass --columns 2,1 or --columns 1,2"
            raise text.origin.error(cause, text.origin.line_of(0))
    text.origin.note("found", unknown, "pair", "with an id that has no observed entry")
    summary = text.origin.summary(counted(len(rows), "pair"))
    return Pairs(rows, columns, given_rows, given_columns, summary)


def _read_matrix_market(text: Text, banner: Line, options: Options) -> Entries:
    shape, rows, columns, values, mirror, _ = read_matrix_market(text, banner, options.decimal)
    origin, text.data = text.origin, b""
    if values is None:
        raise origin.error("a pattern matrix has no values to complete", banner.number)
    if mirror and (off := rows != columns).any():
        origin.lines.append(np.concatenate(origin.lines)[off])
        origin.note("added", int(off.sum()), "mirrored entry")
        rows, columns = np.append(rows, columns[off]), np.append(columns, rows[off])
        values = np.append(values, mirror * values[off])
    ids = (np.arange(1, shape[0] + 1), np.arange(1, shape[1] + 1))
    return build_entries(origin, "Matrix Market", ids, (rows, columns), values, options.repeats)
