"""Orders of rows, entries and slots in which large gathers miss the cache less often."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from specbm_jax.linalg.csr import Csr, PanelledCsr
from specbm_jax.presolve.reduction import pad
from specbm_jax.problem.constraints import EntryMap

_ROWS_REORDERED_FROM = 2**15
_ENTRIES_A_PANEL = 2**18
_FEWEST_PANELS = 4
_MOST_PANELS = 64  # with more, a row's entries lie too far apart
_COLUMNS_A_PANEL = 2**17
_FEWEST_SLOTS_A_ROW = 4  # in a panel, since each panel writes all rows again


def neighbours_together(cost_terms: Sequence[Any], used: np.ndarray) -> np.ndarray | None:
    """The used rows in reverse Cuthill–McKee order, if the cost is a large graph."""
    sparse = [term for term in cost_terms if isinstance(term, Csr)]
    if len(used) < _ROWS_REORDERED_FROM or len(sparse) != 1:
        return None
    from scipy.sparse import csgraph, csr_array

    arrays = map(np.asarray, (sparse[0].values, sparse[0].columns, sparse[0].pointers))
    # Sorted, so that the order does not depend on how the edges were listed.
    graph = csr_array(tuple(arrays), (len(used),) * 2).sorted_indices()
    order = csgraph.reverse_cuthill_mckee(graph, symmetric_mode=True)
    return order[used[order]]


def entries_by_tiles(entries: EntryMap) -> np.ndarray | None:
    """Many entries tile by tile. Nearby rows of X then read nearby entries, and so do columns."""
    count = len(entries.rows)
    panels = min(count // _ENTRIES_A_PANEL, _MOST_PANELS)
    if panels < _FEWEST_PANELS:
        return None

    def panel_of(index: np.ndarray) -> np.ndarray:
        before = np.cumsum(np.bincount(index)) - 1
        return (np.maximum(before, 0) * panels // count).astype(np.uint16)[index]

    # NumPy sorts keys of 16 bits in linear time.
    tile = panel_of(np.asarray(entries.columns)) * panels + panel_of(np.asarray(entries.rows))
    return np.argsort(tile, kind="stable").astype(np.int32)


def slots_by_panels(matrix: Csr) -> Csr:
    """The same matrix, in panels of columns if a narrow block is too tall for the cache."""
    size, used = len(matrix.pointers) - 1, int(matrix.pointers[-1])
    panels = min(-(-size // _COLUMNS_A_PANEL), used // (_FEWEST_SLOTS_A_ROW * size), _MOST_PANELS)
    if panels < _FEWEST_PANELS:
        return matrix
    panel_of = (matrix.columns[:used] // -(-size // panels)).astype(np.uint8)
    values, columns = (pad(array[:0], len(array)) for array in (matrix.values, matrix.columns))
    pointers = np.zeros(panels * size + 1, np.int32)
    for panel in range(panels):
        slots, first = np.flatnonzero(panel_of == panel), pointers[panel * size]
        values[first : first + len(slots)] = matrix.values[slots]
        columns[first : first + len(slots)] = matrix.columns[slots]
        pointers[panel * size :][: size + 1] = first + np.searchsorted(slots, matrix.pointers)
    return PanelledCsr(values, columns, pointers)
