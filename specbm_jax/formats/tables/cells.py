"""Reads the cells and the labels of a text that holds a whole matrix."""

import re
from collections.abc import Container

import numpy as np

from specbm_jax.formats.options import Options
from specbm_jax.formats.origin import counted, show
from specbm_jax.formats.source import Text
from specbm_jax.formats.tables import arrow
from specbm_jax.formats.tables.grid import TRUTH, Grid, body
from specbm_jax.formats.tables.ids import resolve_names
from specbm_jax.formats.tables.numbers import Numbers

_CELLS_AT_ONCE = 1 << 18
_MARGIN = re.compile(r"(?i)(grand )?totals?:?|sum|all|mean|average")


def read_cells(
    text: Text, grid: Grid, options: Options, absent: Container[str]
) -> tuple[list[str], np.ndarray, np.ndarray, np.ndarray]:
    """Each row's label, and the rows, columns and values of the cells that are not `absent`."""
    origin, width = text.origin, grid.rows.width
    _note_the_rest(text, grid, options)
    numbers = Numbers(origin, "value", options.decimal, grid.rows.delimiter)
    labels, lines, columns = [], [], []
    cells: list[str] = []
    places: list[int] = []
    for line, row in body(text, grid.rows, grid.rows.sample[0][0]):
        if len(row) != width:
            cause = f"{show(line.content)} has {counted(len(row), 'field')}, not {width}"
            raise origin.error(cause, line.number)
        labels.append(row[grid.label or 0])
        if grid.label is not None and not labels[-1]:
            raise origin.error("the row has no label", line.number)
        lines.append(line.number)
        filled = [k for k, index in enumerate(grid.columns) if row[index].lower() not in absent]
        columns.append(np.array(filled, np.int32))
        cells += [TRUTH.get(cell.lower(), cell) for cell in (row[grid.columns[k]] for k in filled)]
        places += [line.number] * len(filled)
        if len(cells) > _CELLS_AT_ONCE:
            numbers.add(arrow.from_strings(cells), places)
            cells, places = [], []
    if cells:
        numbers.add(arrow.from_strings(cells), places)
    for last in (labels[-1], *(grid.names or [])[-1:]):
        if _MARGIN.fullmatch(last) and not options.ids:
            cause = f"the last row or column, {show(last)}, may sum up the others"
            raise origin.error(f"{cause}; remove it, or pass --ids text to read it", lines[-1])
    sizes = [len(row) for row in columns]
    origin.lines = [np.repeat(lines, sizes)]
    rows = np.repeat(np.arange(len(sizes), dtype=np.int32), sizes)
    return labels, rows, np.concatenate(columns), numbers.finish()


def axis_ids(
    text: Text, labels: list[str] | None, size: int, options: Options
) -> tuple[np.ndarray, np.ndarray]:
    """The ids along one axis, which are 1 to `size` without labels, and each line's position."""
    if labels is None:
        return np.arange(1, size + 1), np.arange(size, dtype=np.int32)
    ids, positions = resolve_names(text, labels, bool(options.ids))
    if len(ids) < len(labels):
        again = ids[np.bincount(positions).argmax()]
        raise text.origin.error(f"the id {show(again)} labels more than one row or column")
    return ids, positions


def _note_the_rest(text: Text, grid: Grid, options: Options) -> None:
    origin = text.origin
    for line, row in grid.titles:
        if sum(map(bool, row)) >= max(len(grid.columns), 3) and options.header is not False:
            cause = f"{show(line.content)} is neither the header nor a row of numbers"
            raise origin.error(cause, line.number)
    origin.note("skipped", len(grid.titles), "line", "above the matrix")
    origin.note("ignored", len(grid.notes), "text column")
    if grid.label is not None:
        origin.notes.append(f"column {grid.label + 1} labels the rows")
