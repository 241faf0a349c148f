"""SDP files: tells SeDuMi's from SDPA's, and parses SDPA's sparse format."""

import itertools
import re
from collections.abc import Iterator
from typing import Any

import numpy as np

from specbm_jax.files import StrPath
from specbm_jax.formats.assembly import build_sdp, merge_repeats, pair_keys
from specbm_jax.formats.data import SdpData
from specbm_jax.formats.options import Options
from specbm_jax.formats.origin import Origin, show
from specbm_jax.formats.sdps.matlab import is_matlab
from specbm_jax.formats.sdps.sedumi import read_sedumi
from specbm_jax.formats.source import Line, Text, decode, read_bytes
from specbm_jax.formats.tables import arrow
from specbm_jax.formats.tables.fields import Layout, read_columns, without_comments
from specbm_jax.formats.tables.numbers import MISSING, Numbers, is_number, parse_counts

_PUNCTUATION = bytes.maketrans(b"{}(),;=", b" " * 7)
_TITLE_LINES = 5
_uncommented = without_comments(b'"*#%')

Rows = Iterator[tuple[Line, list[str]]]


def read_sdp(source: StrPath, **options: Any) -> SdpData:
    """Read an SDPA sparse or SeDuMi file, or standard input for "-". See docs/formats.md."""
    settings = Options(**options)
    data, origin = read_bytes(source)
    if is_matlab(data):
        return read_sedumi(data, origin)
    return _read_sdpa(decode(data, origin, settings.encoding), settings.repeats)


def _clean(chunk: bytes) -> bytes:
    return _uncommented(chunk).translate(_PUNCTUATION)


def _read_sdpa(text: Text, repeats: str | None) -> SdpData:
    origin = text.origin
    if integers := re.search(rb"\n\*INTEGER\s", text.data):
        line = text.data.count(b"\n", 0, integers.end() - 1) + 1
        raise origin.error("integer variables are not supported", line)
    rows = _below_title(text)
    count = _read_count(rows, "constraints", origin)
    blocks = _read_blocks(rows, _read_count(rows, "blocks", origin), origin)
    costs = _read_vector(rows, count, "costs", origin)
    b = Numbers(origin, "cost")
    b.add(
        arrow.from_strings([field for _, fields in costs for field in fields]),
        [line.number for line, fields in costs for _ in fields],
    )
    first = next(rows, None)
    if first is None:
        raise origin.error("no entries follow the costs: is it truncated?", costs[-1][0].number)
    _refuse_entry_among_costs(costs, first[1], blocks, origin)

    nouns = ("matrix", "block", "row", "column", "value")
    readers = [Numbers(origin, noun) for noun in nouns]
    listed = read_columns(text, Layout(first[0], 5, clean=_clean), dict(enumerate(readers)))
    text.data = b""
    matrix = origin.positions(readers[0].finish(), 0, count, "matrix")
    block = origin.positions(readers[1].finish(), 1, len(blocks), "block")
    row, column = _place(readers[2].finish(), readers[3].finish(), block, blocks, origin)
    if (last := int(matrix.max(initial=0))) < count:
        cause = f"the entries stop at matrix {last:,} of {count:,}: is the file truncated?"
        raise origin.error(cause, origin.line_of(listed - 1))

    sizes = np.abs(blocks)
    starts, size = np.cumsum(sizes) - sizes, int(sizes.sum())

    places, span = pair_keys(row, column, size), size * size
    if (count + 1) * span >= 2**63:
        places, span = np.unique(places, return_inverse=True)[1], listed
    keys = pair_keys(matrix, places, span)
    del places

    def describe(k: int) -> str:
        i, j = (int(index[k] - starts[block[k]]) + 1 for index in (row, column))
        return f"the entry ({i}, {j}) in block {block[k] + 1} of matrix {matrix[k]}"

    values = readers[4].finish()
    kept, values = merge_repeats(origin, keys, values, repeats, describe, equal_is_one=False)
    triplets = (matrix[kept], row[kept], column[kept], values)
    return build_sdp(origin, "SDPA", b.finish(), blocks, triplets)


def _below_title(text: Text) -> Rows:
    """The lines that hold more than comments and punctuation, with their fields."""
    split = ((line, _clean(line.content.encode()).decode().split()) for line in text.lines())
    rows = (row for row in split if row[1])
    for line, fields in itertools.islice(rows, _TITLE_LINES):
        if is_number(fields[0]):
            return itertools.chain([(line, fields)], rows)
        text.origin.notes.append(f"skipped the title {show(line.content.strip())}")
    raise text.origin.error("not an SDPA file: it does not start with the number of constraints")


def _read_vector(
    rows: Rows, length: int, noun: str, origin: Origin
) -> list[tuple[Line, list[str]]]:
    """The lines that hold the next `length` numbers. Text may follow the numbers of a line."""
    taken: list[tuple[Line, list[str]]] = []
    found = 0
    for line, fields in rows:
        numbers = list(itertools.takewhile(_starts_like_a_number, fields))
        found += len(numbers)
        if found > length or not numbers:
            cause = f"expected {length:,} {noun}, but found {found:,} by the end of this line"
            raise origin.error(f"{cause}: {show(line.content.strip())}", line.number)
        taken.append((line, numbers))
        if found == length:
            return taken
    cause = f"the file ends after {found:,} of {length:,} {noun}: is it truncated?"
    raise origin.error(cause, taken[-1][0].number if taken else None)


def _starts_like_a_number(field: str) -> bool:
    return bool(re.match(r"[-+−]?\.?[0-9]", field) or (field != "-" and MISSING.fullmatch(field)))


def _read_count(rows: Rows, noun: str, origin: Origin) -> int:
    ((line, fields),) = _read_vector(rows, 1, f"number (of the SDPA file's {noun})", origin)
    if (counts := parse_counts(fields)) is None:
        raise origin.error(f"{show(fields[0])} is not a number of {noun}", line.number)
    origin.check_size(counts[0], noun, line.number)
    return counts[0]


def _read_blocks(rows: Rows, count: int, origin: Origin) -> tuple[int, ...]:
    blocks = []
    for line, fields in _read_vector(rows, count, "block sizes", origin):
        for field in fields:
            size = parse_counts([field[1:] if field[0] in "-−" else field])
            if not size or not size[0]:
                raise origin.error(f"{show(field)} is not the size of a block", line.number)
            blocks.append(-size[0] if field[0] in "-−" else size[0])
    origin.check_size(sum(map(abs, blocks)), "rows", line.number)
    return tuple(blocks)


def _refuse_entry_among_costs(
    costs: list[tuple[Line, list[str]]], first: list[str], blocks: tuple[int, ...], origin: Origin
) -> None:
    """A cost vector that is five numbers short would swallow the first entry."""
    line, fields = costs[-1]
    if len(costs) < 2 or len(fields) != 5 or (len(costs) > 2 and len(costs[0][1]) == 5):
        return
    entry, following = parse_counts(fields[:4]), parse_counts(first[:1])
    if not entry or not following or entry[0] > following[0] or not 0 < entry[1] <= len(blocks):
        return
    if all(0 < index <= abs(blocks[entry[1] - 1]) for index in entry[2:]):
        raise origin.error(
            f"{show(line.content.strip())} looks like an entry, which leaves too few costs; "
            "if these are costs, join them to the line above",
            line.number,
        )


def _place(
    rows: np.ndarray,
    columns: np.ndarray,
    block: np.ndarray,
    blocks: tuple[int, ...],
    origin: Origin,
) -> tuple[np.ndarray, np.ndarray]:
    """From indices within blocks to positions in the upper triangle of the whole matrix."""
    signed = np.array(blocks, np.int32)
    sizes = np.abs(signed)
    rows = origin.positions(rows, 1, int(sizes.max()), "row")
    columns = origin.positions(columns, 1, int(sizes.max()), "column")
    low, high = np.minimum(rows, columns), np.maximum(rows, columns)
    shown = (rows + 1, columns + 1, block + 1, signed[block])
    entry = "the entry ({}, {}) is "
    origin.refuse(high >= sizes[block], entry + "out of the range of block {}, of size {}", *shown)
    off_diagonal = (signed[block] < 0) & (low != high)
    origin.refuse(off_diagonal, entry + "off the diagonal of block {}, which is diagonal", *shown)
    starts = (np.cumsum(sizes, dtype=np.int32) - sizes)[block]
    return low + starts, high + starts
