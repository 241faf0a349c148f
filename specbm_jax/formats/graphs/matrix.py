"""An adjacency matrix as text, with or without labels."""

import numpy as np
from scipy import sparse

from specbm_jax.formats.data import Graph
from specbm_jax.formats.evidence import NOT_THIS, Fit, Reading
from specbm_jax.formats.objects import matrix_graph
from specbm_jax.formats.options import Options
from specbm_jax.formats.source import Text
from specbm_jax.formats.tables.grid import Grid, axis_ids, find_grid, read_grid
from specbm_jax.formats.tables.roles import is_default_header, names_ids

_NO_EDGE = frozenset(["", "0", "0.0", "-", "na"])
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
    block = np.nan_to_num(block[: min(block.shape), : min(block.shape)])
    symmetric, hollow = np.allclose(block, block.T), not block.diagonal().any()
    names = grid.names
    if names and grid.labelled and {row[0] for _, row in grid.rows.sample} <= set(names):
        # pandas gives two or three edges the same labels on both axes.
        few = is_default_header(names) and grid.width < _WIDEST_LIST
        if not few or (symmetric and hollow):
            return Fit.STRONG
        return Fit.PLAUSIBLE if grid.width > 2 and (symmetric or hollow) else Fit.POSSIBLE
    if grid.width < 3 or (names and names_ids(names)):
        return Fit.NO
    if grid.rows.width > _WIDEST_LIST:
        return Fit.STRONG if symmetric or hollow else Fit.POSSIBLE
    return Fit.PLAUSIBLE if hollow else Fit.POSSIBLE if symmetric else Fit.NO


def _read(text: Text, grid: Grid, options: Options) -> Graph:
    labels, rows, columns, weights = read_grid(text, grid, options, _NO_EDGE)
    row_names = labels if grid.labelled else grid.names
    vertices, row_order = axis_ids(text, row_names, grid.width, options)
    column_ids, column_order = axis_ids(text, grid.names or row_names, grid.width, options)
    if not np.array_equal(vertices, column_ids):
        if not np.array_equal(np.sort(row_order), row_order) or vertices.dtype.kind == "U":
            raise text.origin.error("the rows and the columns of the matrix have different labels")
        # The rows are only numbered, as when R or pandas has names for the columns alone.
        vertices, row_order = column_ids, column_order
    positions = (row_order[rows], column_order[columns])
    text.origin.lines = []
    matrix = sparse.coo_array((weights, positions), shape=(grid.width,) * 2)
    return matrix_graph(matrix, text.origin, options, vertices)
