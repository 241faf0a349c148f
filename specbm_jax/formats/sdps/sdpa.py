"""SDPA's sparse form: a line for each entry."""

import itertools

import numpy as np

from specbm_jax.formats.assembly import build_sdp, merge_repeats, pair_keys
from specbm_jax.formats.data import SdpData
from specbm_jax.formats.evidence import Fit, Reading
from specbm_jax.formats.origin import Origin, show
from specbm_jax.formats.sdps.sdpa_header import Header, clean, data_rows
from specbm_jax.formats.source import Text
from specbm_jax.formats.tables.fields import Layout, read_columns
from specbm_jax.formats.tables.numbers import Numbers, parse_counts

_SAMPLE_LINES = 50


def weigh_sparse(text: Text, header: Header, repeats: str | None) -> Reading:
    below = itertools.islice(data_rows(text, header.costs[-1][0]), _SAMPLE_LINES)
    rows = [content.split(None, 5) for _, content in below]
    entries = [_is_entry(row, header) for row in rows]
    fit = Fit.STRONG if all(entries) else Fit.PLAUSIBLE
    return Reading(
        fit, "sparse SDPA", "--format sparse", lambda: _read(text, header, rows[0], repeats)
    )


def _is_entry(fields: list[str], header: Header) -> bool:
    if len(fields) != 5 or not (indices := parse_counts(fields[:4])):
        return False
    matrix, block, *places = indices
    inside = matrix <= len(header.b) and 0 < block <= len(header.blocks)
    return inside and all(0 < place <= abs(header.blocks[block - 1]) for place in places)


def _read(text: Text, header: Header, first: list[str], repeats: str | None) -> SdpData:
    origin, blocks, count = text.origin, header.blocks, len(header.b)
    _refuse_entry_among_costs(header, first, origin)
    nouns = ("matrix", "block", "row", "column", "value")
    readers = [Numbers(origin, noun) for noun in nouns]
    listed = read_columns(text, Layout(header.first, 5, clean=clean), dict(enumerate(readers)))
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
    return build_sdp(origin, "SDPA", header.b, blocks, triplets)


def _refuse_entry_among_costs(header: Header, first: list[str], origin: Origin) -> None:
    """A cost vector that is five numbers short would swallow the first entry."""
    costs, following = header.costs, parse_counts(first[:1])
    line, fields = costs[-1]
    if len(costs) < 2 or (len(costs) > 2 and len(costs[0][1]) == 5):
        return
    if _is_entry(fields, header) and following and float(fields[0]) <= following[0]:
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
