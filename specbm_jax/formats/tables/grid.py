"""A text that holds a whole matrix, with or without labels for its rows and columns."""

import itertools
from collections.abc import Container, Iterator
from dataclasses import dataclass

import numpy as np

from specbm_jax.errors import InputError
from specbm_jax.formats.options import Options
from specbm_jax.formats.origin import counted, show
from specbm_jax.formats.source import Line, Text
from specbm_jax.formats.tables import arrow
from specbm_jax.formats.tables.ids import resolve_names
from specbm_jax.formats.tables.numbers import MISSING, Numbers, is_number
from specbm_jax.formats.tables.roles import is_default_header, names_rows
from specbm_jax.formats.tables.rows import Row, Rows, split_row, split_rows

_TRUTH = {"true": "1", "false": "0"}
_TITLE_LINES = 30
_CELLS_AT_ONCE = 1 << 18
_CELLS_TO_JUDGE = 50  # of a row


@dataclass(frozen=True)
class Grid:
    rows: Rows  # the sample holds the body only
    header: list[str] | None  # as wide as the body
    labelled: bool  # whether the first column names the rows
    above: Line | None  # the last line before the body

    @property
    def names(self) -> list[str] | None:
        return self.header and self.header[self.labelled :]

    @property
    def width(self) -> int:
        return self.rows.width - self.labelled

    def leading_block(self) -> np.ndarray | None:
        """The sample's numbers, roughly and with NaN in the gaps. None if there is other text."""
        cells = [row[self.labelled :][:_CELLS_TO_JUDGE] for _, row in self.rows.sample]
        if any(len(row) != len(cells[0]) or not all(map(_is_cell, row)) for row in cells):
            return None
        return np.array([[_roughly(cell) for cell in row] for row in cells])


def find_grid(text: Text, options: Options, square: bool) -> Grid | None:
    """None if the text cannot be a matrix. A `square` one shows its labels by its shape."""
    try:
        rows = split_rows(text, options)
    except InputError:
        if options.format == "matrix":
            raise
        return None
    sample, width = rows.sample, rows.width
    if square and not rows.whole and width < len(sample) - _TITLE_LINES:
        return None
    start = next(
        (k for k, (_, row) in enumerate(sample[:_TITLE_LINES]) if _is_body(row, width)), -1
    )
    if start < 0:
        return None
    height = len(sample) - start
    if square and not rows.whole:
        height = 1 + sum(
            1 for _ in itertools.islice(_body(text, rows, sample[start][0]), width + 1)
        )
    header = None
    if options.header is not False:
        line, above = sample[start - 1] if start else (sample[0][0], [])
        is_short = len(above) == width - 1 and (square or '"' in line.content)  # as R writes it
        if (is_short or len(above) == width) and all(above[1:]) and len(above) > 1:
            header = [""] * is_short + above
        elif options.header or _is_header(sample[start:], height if square else None):
            header, start, height = sample[start][1], start + 1, height - 1
    if start == len(sample):
        return None
    labelled = height == width - 1
    if not square:
        named = header is not None and names_rows(header[0])
        labelled = named or not all(_is_cell(row[0]) for _, row in sample[start:])
    elif height != width - labelled:
        return None
    last = sample[start - 1][0] if start else None
    return Grid(rows._replace(sample=sample[start:]), header, labelled, last)


def read_grid(
    text: Text, grid: Grid, options: Options, absent: Container[str]
) -> tuple[list[str], np.ndarray, np.ndarray, np.ndarray]:
    """The first field of each row, and the rows, columns and values of the cells not `absent`."""
    origin, width = text.origin, grid.rows.width
    numbers = Numbers(origin, "value", options.decimal, grid.rows.delimiter)
    labels, lines, columns = [], [], []
    cells: list[str] = []
    places: list[int] = []
    body = _body(text, grid.rows, grid.above, grid.rows.sample[0][0].number)
    for line, row in itertools.chain(body, [(None, [])]):
        if cells and (line is None or len(cells) > _CELLS_AT_ONCE):
            numbers.add(arrow.from_strings(cells), places)
            cells, places = [], []
        if line is None:
            break
        if len(row) != width:
            cause = f"{show(line.content)} has {counted(len(row), 'field')}, not {width}"
            raise origin.error(cause, line.number)
        labels.append(row[0])
        lines.append(line.number)
        row = [_TRUTH.get(cell, cell) for cell in map(str.lower, row[grid.labelled :])]
        filled = [index for index, cell in enumerate(row) if cell not in absent]
        columns.append(np.array(filled, np.int32))
        cells += [row[index] for index in filled]
        places += [line.number] * len(filled)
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


def _body(text: Text, rows: Rows, after: Line | None, first: int = 0) -> Iterator[Row]:
    for line in text.lines(after):
        if line.number >= first and any(row := split_row(line, rows.delimiter, rows.comments)):
            yield line, row


def _is_cell(field: str) -> bool:
    return (
        not field or is_number(field) or field.lower() in _TRUTH or bool(MISSING.fullmatch(field))
    )


def _is_body(row: list[str], width: int) -> bool:
    filled = any(row[1:]) or _is_cell(row[0])  # a spreadsheet pads a title with empty cells
    return len(row) == width and filled and all(map(_is_cell, row[1:_CELLS_TO_JUDGE]))


def _is_header(sample: list[Row], square_height: int | None) -> bool:
    """Whether the first row, though it holds numbers, labels the columns."""
    (corner, *names), below = sample[0][1], [row[0] for _, row in sample[1:]]
    if not below or not all(names) or len(set(names)) < len(names):
        return False
    if square_height is not None:
        labels_match = set(below) <= set(names) and square_height == len(names) + 1
        return square_height == len(names) + 2 or (labels_match and not is_number(corner))
    if not corner:
        return all(below) and len(set(below)) == len(below)
    if is_number(corner):
        return is_default_header(sample[0][1])
    return not _is_cell(corner) and (names_rows(corner) or all(map(is_number, below)))


def _roughly(field: str) -> float:
    try:
        return float(_TRUTH.get(field.lower(), field).replace(",", "."))
    except ValueError:
        return 1.0 if is_number(field) else np.nan
