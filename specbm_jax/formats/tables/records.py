"""Reads a sniffed table as records of two ids and perhaps a value."""

import re
from dataclasses import dataclass

import numpy as np

from specbm_jax.formats.options import Options
from specbm_jax.formats.origin import show
from specbm_jax.formats.source import Text
from specbm_jax.formats.tables.fields import Column, read_columns, split_line
from specbm_jax.formats.tables.ids import Ids
from specbm_jax.formats.tables.numbers import MISSING, Numbers, is_number, parse_counts
from specbm_jax.formats.tables.roles import choose_columns, has_role
from specbm_jax.formats.tables.sniffing import Table


@dataclass(frozen=True)
class Records:
    first: Ids
    second: Ids
    values: np.ndarray | None


def read_records(text: Text, table: Table, options: Options, needed: range, noun: str) -> Records:
    """`needed` bounds the number of columns to read, and `noun` names a value."""
    origin, line = text.origin, table.sample[0][0].number
    if options.columns is None and table.names is None:
        _refuse_full_matrix(text, table)
        _refuse_row_numbers(text, table)
    filled = table.filled
    if options.columns is None and len(needed) > 1:  # labels are no weights
        labels = [index for index in filled[2:] if _holds_labels(table, index)]
        filled = [index for index in filled if index not in labels]
        origin.note("ignored", len(labels), "text column")
    indices = choose_columns(origin, table.names, filled, options.columns, needed, line)
    if options.ids is None:
        _refuse_commented_names(text, table, indices)
    first, second = Ids(), Ids()
    values = Numbers(origin, noun, options.decimal, table.layout.delimiter)
    readers: list[Column] = [first, second, values]
    count = read_columns(text, table.layout, dict(zip(indices, readers, strict=False)))
    if not count:
        raise origin.error("there are no rows of data", line)
    if options.header is None and table.names is None and len(indices) == 3:
        _refuse_numeric_header(text, table, count)
    return Records(first, second, values.finish() if len(indices) == 3 else None)


def _holds_labels(table: Table, index: int) -> bool:
    if table.names and has_role(table.names[index]):
        return False
    fields = (row[index] for _, row in table.sample if index < len(row))
    return not any(re.search(r"\d", field) or MISSING.fullmatch(field) for field in fields)


def _refuse_full_matrix(text: Text, table: Table) -> None:
    """A small adjacency matrix has the look of a list of three or four edges."""
    rows = [row for _, row in table.sample]
    square = len(rows) > 2 and all(len(row) == len(rows) for row in rows)
    if square and rows == [list(column) for column in zip(*rows, strict=True)]:
        diagonal = [row[index] for index, row in enumerate(rows)]
        if parse_counts(diagonal) == [0] * len(rows):
            cause = "this looks like a full matrix, but a list of pairs is needed"
            line = table.sample[0][0].number
            raise text.origin.error(f"{cause}; if it is one, pass --columns 1,2,3", line)


def _refuse_row_numbers(text: Text, table: Table) -> None:
    """Of four columns the last is usually a time, but the first may be a data frame's index."""
    numbers = parse_counts([row[0] for _, row in table.sample])
    if len(table.filled) != 4 or not numbers or len(numbers) < 10 or numbers[0] > 1:
        return
    if numbers == list(range(numbers[0], numbers[0] + len(numbers))):
        cause = "column 1 may only number the rows; pass --columns 2,3,4 or --columns 1,2,3"
        raise text.origin.error(cause, table.sample[0][0].number)


def _refuse_commented_names(text: Text, table: Table, indices: list[int]) -> None:
    """Where ids are names, a line that starts with #tag may be a record."""
    row = table.sample[-1][1]
    if 0 not in indices[:2] or is_number(row[0]) or not any(m in text.data for m in b"#%"):
        return
    for match in re.finditer(rb"(?m)^[ \t]*[#%][^\s#%][^\r\n]*", text.data):
        fields = split_line(content := match[0].decode(), table.layout.delimiter)
        if len(fields) != table.layout.width or fields[1:] == (table.names or [])[1:]:
            continue
        if all(is_number(fields[index]) for index in indices[2:]):
            cause = f"{show(content)} may be a comment or data; put a space after its first"
            line = text.data.count(b"\n", 0, match.start()) + 1
            raise text.origin.error(f"{cause} character, or pass --ids text to read it", line)


def _refuse_numeric_header(text: Text, table: Table, count: int) -> None:
    """Matrix Market's sizes without their banner, or the 0,1,2 that pandas writes as names."""
    (line, first), rest = table.sample[0], [row for _, row in table.sample[1:]]
    sizes = parse_counts(first) if len(first) == 3 else None
    if sizes is None or any(len(row) != 3 for row in rest):
        return
    pairs = [parse_counts(row[:2]) for row in rest]
    inside = all(pair and pair[0] <= sizes[0] and pair[1] <= sizes[1] for pair in pairs)
    counts_the_rest = sizes[2] == count - 1 > 0 and inside
    labels = first == ["0", "1", "2"] and len(rest) >= 10 and all("." in row[2] for row in rest)
    if counts_the_rest or labels:
        cause = f"{show(line.content)} may be a header or data; pass --header yes or --header no"
        raise text.origin.error(cause, line.number)
