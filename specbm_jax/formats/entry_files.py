"""Files of observed entries, and of the pairs to predict."""

from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from specbm_jax.files import StrPath
from specbm_jax.formats.assembly import build_entries
from specbm_jax.formats.data import Entries, Pairs
from specbm_jax.formats.evidence import NOT_THIS, Fit, Reading, challenge, settle
from specbm_jax.formats.konect import find_konect
from specbm_jax.formats.matlab import is_matlab, load_matrix
from specbm_jax.formats.matrix_market import find_banner, read_matrix_market
from specbm_jax.formats.numpy_files import entries_from_numpy, is_numpy, refuse_possible_list
from specbm_jax.formats.objects import matrix_entries
from specbm_jax.formats.options import Options
from specbm_jax.formats.origin import counted
from specbm_jax.formats.source import Line, Text, read_bytes
from specbm_jax.formats.tables.doubts import doubt_default_header
from specbm_jax.formats.tables.ids import factorise, locate, resolve
from specbm_jax.formats.tables.numbers import counts_rows
from specbm_jax.formats.tables.parquet import open_table
from specbm_jax.formats.tables.records import read_records
from specbm_jax.formats.tables.roles import is_default_header
from specbm_jax.formats.tables.sniffing import Table, sniff
from specbm_jax.formats.tables.wide import weigh_wide

_LIST_FLAG = "the columns of its ids and values, as in --columns 1,2,3"


def read_entries(source: StrPath, **options: Any) -> Entries:
    """Read observed entries from a path, or from standard input for "-". See docs/formats.md."""
    settings = Options(**options)
    data, origin = read_bytes(source)
    if is_numpy(data):
        return entries_from_numpy(data, origin, settings)
    if is_matlab(data):
        refuse_possible_list(matrix := load_matrix(data, origin), origin, settings)
        ids = (np.arange(1, matrix.shape[0] + 1), np.arange(1, matrix.shape[1] + 1))
        return matrix_entries(matrix, origin, settings.repeats, ids)
    text, settings = open_table(data, origin, settings)
    del data
    if banner := find_banner(text):
        return _read_matrix_market(text, banner, settings)
    if settings.format == "matrix":
        if (wide := weigh_wide(text, settings)) is NOT_THIS:
            raise origin.error("--format matrix needs rows of numbers, all of one length")
        return wide.read()
    listed = Reading(
        Fit.PLAUSIBLE, "a list of entries", _LIST_FLAG, partial(_read_list, text, settings)
    )
    wide = weigh_wide(text, settings) if not (settings.columns or find_konect(text)) else NOT_THIS
    return settle(origin, [wide, listed], next(text.lines(), Line(1, 0, 0, "")).number).read()


def _read_list(text: Text, options: Options) -> Entries:
    table = sniff(text, options)
    konect = find_konect(text)
    records = read_records(text, table, options, range(3, 4), "value", bare=not konect)
    assert records.values is not None
    if konect:
        konect.check_count(text.origin, records.values.size, records.values)
    text.data = b""  # the largest thing in memory
    with ThreadPoolExecutor(2) as pool:
        (row_ids, (rows,)), (column_ids, (columns,)) = pool.map(
            partial(resolve, text, as_text=bool(options.ids)), ([records.first], [records.second])
        )
    if options.header is None:
        doubt_default_header(text.origin, table, (rows, columns), is_graph=False)
    ids, positions = (row_ids, column_ids), (rows, columns)
    return build_entries(text.origin, "table", ids, positions, records.values, options.repeats)


def read_pairs(source: StrPath, entries: Entries, **options: Any) -> Pairs:
    """Read pairs of ids, and find them among the ids of `entries`. Other columns are ignored."""
    settings = Options(**options)
    if settings.columns is not None:
        settings = replace(settings, columns=settings.columns[:2])
    text, settings = open_table(*read_bytes(source), settings)
    table = None
    known = (entries.row_ids, entries.column_ids)
    if banner := find_banner(text):
        listing = read_matrix_market(text, banner, settings.decimal)
        text.origin.check_size(len(listing.rows), "pairs")
        sides = [factorise(axis + 1) for axis in (listing.rows, listing.columns)]
    else:
        names = {name for ids in known if ids.dtype.kind == "U" for name in ids.tolist()}
        table = sniff(text, settings, names)
        records = read_records(text, table, settings, range(2, 3), "value")
        sides = [
            resolve(text, [column], as_text=ids.dtype.kind == "U", check=False)
            for column, ids in zip((records.first, records.second), known, strict=True)
        ]
    rows, columns = (
        locate(given, ids)[codes.ravel()] for (given, codes), ids in zip(sides, known, strict=True)
    )
    given_rows, given_columns = (given[codes.ravel()] for given, codes in sides)
    unknown = int(np.count_nonzero((rows < 0) | (columns < 0)))
    if table is not None and table.names is None:
        _doubt_pairs(text, table, known, (rows < 0) | (columns < 0), settings)
    if unknown and settings.columns is None:
        swapped = (locate(given_columns, known[0]) < 0) | (locate(given_rows, known[1]) < 0)
        if not swapped.any() and 2 * unknown > len(rows) > 2:
            cause = "the ids are known only in the other order; pass --columns 2,1 or --columns 1,2"
            raise text.origin.error(cause, text.origin.line_of(0))
    text.origin.note("found", unknown, "pair", "with an id that has no observed entry")
    summary = text.origin.summary(counted(len(rows), "pair"))
    return Pairs(rows, columns, given_rows, given_columns, summary)


def _doubt_pairs(
    text: Text, table: Table, known: tuple[np.ndarray, ...], unknown: np.ndarray, options: Options
) -> None:
    """pandas' header or index, taken for ids, would seldom be among the known ones."""
    line, first = table.sample[0]
    if options.header is None and is_default_header(first) and table.layout.delimiter != " ":
        fit = Fit.PLAUSIBLE if unknown[0] else Fit.POSSIBLE
        rival = Reading(fit, "a table with pandas' default header", "--header yes")
        challenge(text.origin, "a table with no header", "--header no", rival, line.number)
    if options.columns is None and len(table.filled) > 2 and len(table.sample) > 2:
        index, *shifted = (table.column(column) for column in table.filled[:3])
        found = (locate(np.array(side), ids) >= 0 for side, ids in zip(shifted, known, strict=True))
        if counts_rows(index, 0, 1) and all(side.any() for side in found):
            fit = Fit.PLAUSIBLE if unknown.any() else Fit.POSSIBLE
            rival = Reading(fit, "a table whose column 1 only numbers the rows", "--columns 2,3")
            challenge(
                text.origin, "a table with ids in column 1", "--columns 1,2", rival, line.number
            )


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
