"""Tells a matrix of entries, with a column for each item, from a list of them."""

import re

import numpy as np

from specbm_jax.formats.assembly import build_entries
from specbm_jax.formats.data import Entries
from specbm_jax.formats.evidence import NOT_THIS, Fit, Reading
from specbm_jax.formats.options import Options
from specbm_jax.formats.source import Text
from specbm_jax.formats.tables.cells import axis_ids, read_cells
from specbm_jax.formats.tables.grid import Grid, find_grid
from specbm_jax.formats.tables.numbers import is_number
from specbm_jax.formats.tables.roles import has_role, names_no_data

_GAPS = frozenset(["", "nan", "na", "n/a", "#n/a", "<na>", "null", "none", "?", "-"])
# Names that tools make up, and names of a list's ids and values beyond the usual ones.
_MADE_UP = re.compile(r"(?i)[a-z]|(v|x|c|f|_c|var|col|column|field|)[ _.]?[0-9]")
_OF_A_LIST = re.compile(r"(?i).*(_id|_idx|index)|[a-z]id|grade|mark|count|amount|entry|data|plays")
_RATING_SCALE = 10


def weigh_wide(text: Text, options: Options) -> Reading:
    grid = find_grid(text, options, square=False)
    if grid is None:
        return NOT_THIS
    return Reading(
        _weigh(grid), "a whole matrix", "--format matrix", lambda: _read(text, grid, options)
    )


def weigh_against_list(names: list[str] | None, block: np.ndarray) -> Fit:
    """How well a matrix fits three or four columns that would also do as ids, ids and values."""
    if names and any(map(_is_of_a_list, names)):
        return Fit.NO
    count, block = len(block), block[:, :3]
    own_names = bool(names) and not all(map(_MADE_UP.fullmatch, names or ()))
    if own_names and _share_a_stem(names or []):
        return Fit.PLAUSIBLE  # such as film_a, film_b, film_c
    pairs = [tuple(pair) for pair in block[:, :2].tolist()]
    is_sorted = pairs == sorted(pairs) or pairs == sorted(pairs, key=lambda pair: pair[::-1])
    # Ratings are whole or halves, from 1 up. Many rows of them would repeat a pair by chance.
    one_scale = 0 < block.min() <= block.max() <= _RATING_SCALE and not (2 * block % 1).any()
    one_scale = one_scale and (count < _RATING_SCALE or len(set(pairs)) < count)
    repeated = 10 * len(set(pairs)) < 9 * count
    # As a list it would have one entry in each row and column, which leaves nothing to complete.
    scattered = count > 3 and all(len(set(ids)) == count for ids in zip(*pairs, strict=True))
    if own_names and (scattered or (one_scale and count > 2 and (repeated or not is_sorted))):
        return Fit.PLAUSIBLE
    if scattered and (block == np.rint(block)).all() and (block[:, 0] != block[:, 1]).any():
        return Fit.PLAUSIBLE
    return (
        Fit.POSSIBLE
        if scattered or (one_scale and (repeated or (names and not is_sorted)))
        else Fit.NO
    )


def _share_a_stem(names: list[str]) -> bool:
    numbered = {re.sub("[0-9]+$", "#", name) for name in names}
    return len(numbered) == 1 or len({name[:3] for name in names}) == 1


def _is_of_a_list(name: str) -> bool:
    return has_role(name) or names_no_data(name) or bool(_OF_A_LIST.fullmatch(name))


def _weigh(grid: Grid) -> Fit:
    names, labels, width = grid.names, grid.labels, len(grid.columns)
    if names and sum(map(_is_of_a_list, names)) > len(names) // 20:
        return Fit.NO
    if width < 2 or len(set(labels)) < len(labels) or (block := grid.leading_block()) is None:
        return Fit.NO
    gaps = np.isnan(block)
    if names and np.count_nonzero(gaps.any(axis=0) & ~gaps.all(axis=0)) > 1:
        return Fit.STRONG
    if grid.notes or grid.label:  # as in a list with remarks
        return Fit.POSSIBLE
    is_index = labels and not (grid.header or ["?"])[0] and all(map(is_number, labels))
    has_ids = labels and not is_index
    ids = block[:, : 1 if has_ids else 2]  # to a list
    if grid.rows.width < 3 or not (ids == np.rint(ids)).all():  # a fraction or a gap is no id
        fractions = np.count_nonzero((ids != np.rint(ids)) & ~np.isnan(ids))
        return Fit.STRONG if names and width > 2 and fractions > 1 else Fit.POSSIBLE
    if has_ids:
        if names and width > 2:
            return Fit.STRONG if len(labels) > 1 else Fit.POSSIBLE
        return Fit.PLAUSIBLE if names and len(labels) > 3 else Fit.NO
    if width > 4 or (names and width > 3):
        return Fit.STRONG if labels and width > 4 else Fit.POSSIBLE
    return weigh_against_list(names, block) if width > 2 else Fit.POSSIBLE


def _read(text: Text, grid: Grid, options: Options) -> Entries:
    labels, rows, columns, values = read_cells(text, grid, options, _GAPS)
    row_ids, row_order = axis_ids(text, labels if grid.labels else None, len(labels), options)
    column_ids, column_order = axis_ids(text, grid.names, len(grid.columns), options)
    positions = (row_order[rows], column_order[columns])
    return build_entries(text.origin, "matrix", (row_ids, column_ids), positions, values, None)
