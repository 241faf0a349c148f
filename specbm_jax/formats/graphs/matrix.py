"""An adjacency matrix as text, with or without labels."""

import numpy as np
from scipy import sparse

from specbm_jax.formats.data import Graph
from specbm_jax.formats.evidence import NOT_THIS, Fit, Reading
from specbm_jax.formats.objects import matrix_graph
from specbm_jax.formats.options import Options
from specbm_jax.formats.origin import show
from specbm_jax.formats.source import Text
from specbm_jax.formats.tables.cells import axis_ids, read_cells
from specbm_jax.formats.tables.grid import Grid, find_grid
from specbm_jax.formats.tables.roles import is_default_header, names_ids

_NO_EDGE = frozenset(["", "0", "0.0", "-", "false"])
_WIDEST_LIST = 4  # columns


def weigh_matrix(text: Text, options: Options) -> Reading:
    grid = find_grid(text, options, square=True)
    if grid is None:
        return NOT_THIS
    return Reading(
        _weigh(grid), "a full matrix", "--format matrix", lambda: _read(text, grid, options)
    )


def _weigh(grid: Grid) -> Fit:
    if (block := grid.leading_block()) is None:
        return Fit.NO
    names, labels, width = grid.names, grid.labels, len(grid.columns)
    fills = len(block) == width or not grid.rows.whole
    block = np.nan_to_num(block[: min(block.shape), : min(block.shape)])
    symmetric, hollow = np.allclose(block, block.T), not block.diagonal().any()
    matched = len({*map(str.lower, labels)} & {*map(str.lower, names or ())})
    if names and matched > 1 and 4 * matched >= 3 * len(labels):
        # pandas gives a few edges the same labels on both axes.
        few = is_default_header(names) and width <= _WIDEST_LIST
        if not few or (fills and symmetric and hollow):
            return Fit.STRONG
        if not fills:
            return Fit.NO
        return Fit.PLAUSIBLE if width > 2 and (symmetric or hollow) else Fit.POSSIBLE
    if width < 3 or not fills or (names and names_ids(names) and not (symmetric and hollow)):
        return Fit.NO
    if width + bool(labels) > _WIDEST_LIST:
        return Fit.STRONG if symmetric or hollow else Fit.POSSIBLE
    return Fit.PLAUSIBLE if hollow else Fit.POSSIBLE if symmetric else Fit.NO


def _read(text: Text, grid: Grid, options: Options) -> Graph:
    origin, size = text.origin, len(grid.columns)
    labels, rows, columns, weights = read_cells(text, grid, options, _NO_EDGE)
    if len(labels) != size:
        raise origin.error(f"the matrix has {len(labels):,} rows and {size:,} columns")
    row_names, names = labels if grid.labels else grid.names, grid.names
    if names and grid.labels and [*map(str.lower, names)] == [*map(str.lower, labels)]:
        names = labels
    vertices, row_order = axis_ids(text, row_names, size, options)
    column_ids, column_order = axis_ids(text, names or row_names, size, options)
    if not np.array_equal(vertices, column_ids):
        if vertices.dtype.kind == "U" or (np.diff(vertices[row_order]) != 1).any():
            stray = min(set(vertices.astype(str)) - set(column_ids.astype(str)))
            raise origin.error(f"the matrix has a row {show(stray)}, but no such column")
        # The rows are only numbered, as when R or pandas has names for the columns alone.
        vertices, row_order = column_ids, column_order
    origin.lines = []
    matrix = sparse.coo_array((weights, (row_order[rows], column_order[columns])), (size, size))
    return matrix_graph(matrix, origin, options, vertices)
