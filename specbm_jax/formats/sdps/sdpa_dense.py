"""SDPA's dense form: every block of every matrix in full, and a diagonal block as a vector."""

import re

import numpy as np

from specbm_jax.formats.assembly import build_sdp
from specbm_jax.formats.data import SdpData
from specbm_jax.formats.evidence import Fit, Reading
from specbm_jax.formats.sdps.sdpa_header import Header, clean, data_rows
from specbm_jax.formats.source import Text
from specbm_jax.formats.tables.fields import read_tokens
from specbm_jax.formats.tables.numbers import Numbers

_NESTED = re.compile(rb"\{\s*+\{")
_ROUNDING = 1e-12
_PIECE = 1 << 22


def weigh_dense(text: Text, header: Header, sparse_fit: Fit) -> Reading:
    expected, start = (len(header.b) + 1) * _cells(header), header.first.start
    width = len(next(data_rows(text, header.costs[-1][0]))[1].split(None, 5))
    fit = Fit.NO if width == 5 else Fit.POSSIBLE
    # Counting takes time. Each number has two bytes at least, and a sparse line has five numbers.
    if sparse_fit < Fit.STRONG or expected % 5 == 0:
        is_whole = 2 * expected <= len(text.data) - start + 1 and _count(text, header) == expected
        if is_whole or _NESTED.search(text.data, header.costs[-1][0].end, start + 1000):
            fit = Fit.STRONG
    return Reading(fit, "dense SDPA", "--format dense", lambda: _read(text, header))


def _cells(header: Header) -> int:
    return sum(size * size if size > 0 else -size for size in header.blocks)


def _count(text: Text, header: Header) -> int:
    data, start, count = text.data, header.first.start, 0
    while start < len(data):
        end = data.find(b"\n", start + _PIECE) + 1 or len(data)
        visible = np.frombuffer(b" " + clean(data[start:end]), np.uint8) > ord(" ")
        start, count = end, count + int(np.count_nonzero(visible[1:] & ~visible[:-1]))
    return count


def _read(text: Text, header: Header) -> SdpData:
    origin, cells = text.origin, _cells(header)
    column = Numbers(origin, "value")
    lines = read_tokens(text, header.first, clean, column)
    values = column.finish()
    origin.check_count((len(header.b) + 1) * cells, len(values), "numbers", header.first.number)
    signed = np.array(header.blocks, np.int64)
    sizes = np.abs(signed)
    lengths = np.where(signed > 0, sizes**2, sizes)
    (listed,) = np.nonzero(values)
    matrix, cell = np.divmod(listed, cells)
    block = np.searchsorted(np.cumsum(lengths), cell, side="right")
    local = cell - (np.cumsum(lengths) - lengths)[block]
    row, col = np.where(signed[block] > 0, np.divmod(local, sizes[block]), local)
    value, mirror = values[listed], values[listed + (col - row) * (sizes[block] - 1)]
    if (row > col).any():  # SDPA itself reads only the upper triangle
        origin.lines = [lines[listed]]
        cause = "block {} of matrix {} is not symmetric: it has {} at ({}, {}), and {} opposite"
        unequal = np.abs(value / 2 - mirror / 2) > _ROUNDING * np.abs(value)
        origin.refuse(unequal, cause, block + 1, matrix, value, row + 1, col + 1, mirror)
    upper, corner = row <= col, (np.cumsum(sizes) - sizes)[block]
    triplets = (matrix[upper], (corner + row)[upper], (corner + col)[upper], value[upper])
    return build_sdp(origin, "dense SDPA", header.b, header.blocks, triplets)
