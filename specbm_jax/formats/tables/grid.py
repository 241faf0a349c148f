"""Finds the shape of a text that holds a whole matrix: its header, its labels and its numbers."""

import itertools
import re
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from specbm_jax.errors import InputError
from specbm_jax.formats.options import Options
from specbm_jax.formats.source import Line, Text
from specbm_jax.formats.tables.numbers import MISSING, is_number
from specbm_jax.formats.tables.roles import is_default_header, names_rows
from specbm_jax.formats.tables.rows import Row, Rows, split_row, split_rows

TRUTH = {"true": "1", "false": "0"}
_TITLE_LINES = 30
_CELLS_TO_JUDGE = 50  # of a row
_GROUPING = re.compile(r"(?<=\d)[\s'’](?=\d{3})")


@dataclass(frozen=True)
class Grid:
    rows: Rows  # the sample holds the body only
    titles: list[Row]
    header: list[str] | None
    label: int | None  # the column that names the rows
    columns: list[int]  # those of the numbers
    notes: list[int]  # those of other text

    @property
    def names(self) -> list[str] | None:
        return self.header and [self.header[index] for index in self.columns]

    @property
    def labels(self) -> list[str]:
        """Those of the sample, if there are any."""
        return [] if self.label is None else _column(self.rows.sample, self.label)

    def leading_block(self) -> np.ndarray | None:
        """The sample's numbers, roughly and with NaN in the gaps. None if much of it is text."""
        cells = [_column(self.rows.sample, index) for index in self.columns[:_CELLS_TO_JUDGE]]
        if any(_is_text(column) for column in cells):
            return None
        return np.array([[_roughly(cell) for cell in column] for column in cells]).T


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
    start = next((k for k, x in enumerate(sample[:_TITLE_LINES]) if _is_body(x[1], width)), None)
    if start is None:
        return None
    used = width
    while used > 1 and not any(_column(sample[max(start - 1, 0) :], used - 1)):
        used -= 1  # a delimiter ends each line
    height = len(sample) - start
    if square and not rows.whole:
        height = sum(1 for _ in itertools.islice(body(text, rows, sample[start][0]), width + 2))
    header, titles = None, sample[:start]
    if options.header is not False:
        line, above = titles[-1] if titles else (sample[0][0], [])
        is_short = len(above) == width - 1 and (square or '"' in line.content)  # as R writes it
        if (is_short or len(above) == width) and sum(map(bool, above)) >= max(used - 1, 2):
            header, titles = [""] * is_short + above, titles[:-1]
        elif options.header or _is_header(sample[start:], used, height if square else None):
            header, start, height = sample[start][1], start + 1, height - 1
    if not (sample := sample[start:]):
        return None
    texts = [index for index in range(used) if _is_text(_column(sample[:10], index))]
    label = _find_label(header, texts, used)
    if square and height == used and not texts and (header or "?")[0]:
        label = None  # a vertex may well be called u or i
    notes = [index for index in texts if index != label]
    if not header and (notes or label):
        return None
    if square and label is None and height == used - len(notes) - 1:
        label = 0
    columns = [index for index in range(used) if index != label and index not in notes]
    grid = Grid(rows._replace(sample=sample), titles, header, label, columns, notes)
    # With labels on both axes, a wrong height is a fault of a matrix, and no sign of a list.
    is_square = height == len(columns) or (header and label is not None)
    return grid if columns and (is_square or not square) else None


def body(text: Text, rows: Rows, first: Line) -> Iterator[Row]:
    for line in itertools.chain([first], text.lines(first)):
        if any(row := split_row(line, rows.delimiter, rows.comments)):
            yield line, row


def _find_label(header: list[str] | None, texts: list[int], used: int) -> int | None:
    named = [index for index in range(used) if header and names_rows(header[index])]
    if 0 in named or 0 in texts:
        return 0
    # Elsewhere, a name such as "Start" may be a film's.
    ids = [index for index in named if header and header[index][-2:].lower() in ("", "id")]
    return next(iter([index for index in named if index in texts] or ids or texts), None)


def _column(sample: list[Row], index: int) -> list[str]:
    return [row[index] if index < len(row) else "" for _, row in sample]


def _is_cell(field: str) -> bool:
    if not field or is_number(field) or field.lower() in TRUTH:
        return True
    return bool(MISSING.fullmatch(field)) or is_number(_GROUPING.sub("", field))


def _is_text(column: list[str]) -> bool:
    return 2 * sum(not _is_cell(field) for field in column) > len(column)


def _is_body(row: list[str], width: int) -> bool:
    if len(row) != width or not (any(row[1:]) or _is_cell(row[0])):
        return False  # a spreadsheet pads a title with empty cells
    cells = row[1:_CELLS_TO_JUDGE]
    words = sum(not _is_cell(cell) for cell in cells)
    return not words or (2 * words < len(cells) and any(map(is_number, cells)))


def _is_header(sample: list[Row], used: int, square_height: int | None) -> bool:
    """Whether the first row, though it holds numbers, labels the columns."""
    (corner, *names), below = sample[0][1][:used], _column(sample[1:], 0)
    if not below or not all(names) or len(set(names)) < len(names):
        return False
    if square_height is not None:
        return square_height == used + 1 or (set(below) <= set(names) and not is_number(corner))
    if not corner:
        return all(below) and len(set(below)) == len(below)
    if is_number(corner):
        return is_default_header([corner, *names])
    return not _is_cell(corner) and (names_rows(corner) or all(map(is_number, below)))


def _roughly(field: str) -> float:
    try:
        return float(TRUTH.get(field.lower(), field).replace(",", "."))
    except ValueError:
        return np.nan if not field or MISSING.fullmatch(field) else 1.0
