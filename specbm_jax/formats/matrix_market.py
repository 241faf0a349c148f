"""Matrix Market files, in coordinate or array form."""

import itertools
import re
from typing import NamedTuple

import numpy as np

from specbm_jax.formats.origin import show
from specbm_jax.formats.source import Line, Text
from specbm_jax.formats.tables.fields import Layout, read_columns, without_comments
from specbm_jax.formats.tables.numbers import Numbers, parse_counts

_BANNER = re.compile(r"\s*%+\s*MatrixMarket\b", re.IGNORECASE)
_SUPPORTED = re.compile(
    "matrix (coordinate|array) (real|double|integer|pattern) (general|symmetric|skew-symmetric)"
)


class Listing(NamedTuple):
    shape: tuple[int, int]
    rows: np.ndarray
    columns: np.ndarray
    values: np.ndarray | None  # None for a pattern
    mirror: int  # the factor that gives an entry's mirror image; 0 if none is implied
    is_array: bool


def find_banner(text: Text) -> Line | None:
    return next((x for x in itertools.islice(text.lines(), 30) if _BANNER.match(x.content)), None)


def read_matrix_market(text: Text, banner: Line, decimal: str | None) -> Listing:
    origin = text.origin
    words = " ".join(_BANNER.sub("", banner.content).lower().split())
    match = _SUPPORTED.fullmatch(words)
    if not match or match.group(1, 2) == ("array", "pattern"):
        cause = f"{show(words)} is not supported: a real, integer or pattern matrix is needed"
        raise origin.error(cause, banner.number)
    is_array, is_pattern = match[1] == "array", match[2] == "pattern"
    mirror = {"general": 0, "symmetric": 1, "skew-symmetric": -1}[match[3]]

    lines = (line for line in text.lines(banner) if line.content.lstrip()[0] not in "%#")
    header = next(lines, None)
    sizes = parse_counts(header.content.partition("%")[0].split()) if header else None
    if not header or not sizes or len(sizes) != 3 - is_array:
        expected = "rows and columns" if is_array else "rows, columns and entries"
        raise origin.error(f"expected the numbers of {expected}", (header or banner).number)
    height, width = sizes[:2]
    origin.check_size(height, "rows", header.number)
    origin.check_size(width, "columns", header.number)
    if mirror and height != width:
        raise origin.error(f"a {match[3]} matrix cannot be {height} by {width}", header.number)

    nouns = ["value"] if is_array else ["row", "column", "value"][: 3 - is_pattern]
    readers = [Numbers(origin, noun, decimal) for noun in nouns]
    layout = Layout(next(lines, None), len(readers), clean=without_comments(b"%#"))
    count = read_columns(text, layout, dict(enumerate(readers)))
    if is_array:
        declared = height * (height + mirror) // 2 if mirror else height * width
        origin.check_count(declared, count, "entries", header.number)
        if mirror:
            columns, rows = np.triu_indices(height, mirror < 0)
        else:
            columns, rows = np.divmod(np.arange(count), height)
        rows, columns = rows.astype(np.int32), columns.astype(np.int32)
    else:
        origin.check_count(sizes[2], count, "entries", header.number)
        rows = origin.positions(readers[0].finish(), 1, height, "row")
        columns = origin.positions(readers[1].finish(), 1, width, "column")
    values = None if is_pattern else readers[-1].finish()
    return Listing((height, width), rows, columns, values, mirror, is_array)
