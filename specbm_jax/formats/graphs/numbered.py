"""Graphs whose header counts their numbered vertices: Gset, Biq Mac, DIMACS and Matrix Market."""

import re

import numpy as np

from specbm_jax.formats.assembly import build_graph, pair_keys
from specbm_jax.formats.data import Graph
from specbm_jax.formats.evidence import NOT_THIS, Fit, Reading
from specbm_jax.formats.matrix_market import find_banner, read_matrix_market
from specbm_jax.formats.options import Options
from specbm_jax.formats.source import Line, Text
from specbm_jax.formats.tables.fields import Layout, read_columns
from specbm_jax.formats.tables.numbers import Numbers, parse_counts
from specbm_jax.formats.tables.roles import names_ids
from specbm_jax.formats.tables.sniffing import Table

_DIMACS_PROBLEM = re.compile(r"\s*p\s+[A-Za-z_-]+\s+(\S+)\s+(\S+)\s*")
_DIMACS_IGNORED = re.compile(rb"(?m)^[ \t]*(?:[cn](?!\S)|[#%]).*")


def weigh_matrix_market(text: Text, options: Options) -> Reading:
    if (banner := find_banner(text)) is None:
        return NOT_THIS
    return Reading(
        Fit.DECLARED, "Matrix Market", "", lambda: _read_matrix_market(text, banner, options)
    )


def weigh_dimacs(text: Text, options: Options) -> Reading:
    if options.format or (problem := _find_dimacs_problem(text)) is None:
        return NOT_THIS
    return Reading(Fit.DECLARED, "DIMACS", "", lambda: _read_dimacs(text, problem, options))


def is_gset(table: Table, counts: list[int]) -> bool:
    """An edge list cannot start with a row that is shorter than the others."""
    alone = len(table.sample) == 1 and counts[1] == 0 and counts[0] > 1
    shorter = len(table.filled) == 3 and len(table.sample) > 1 and counts[0] > 0
    return (alone or shorter) and not names_ids(table.names or ())


def read_gset(text: Text, table: Table, counts: list[int], options: Options) -> Graph:
    if len(table.filled) > 3:
        raise text.origin.error("a Gset file has at most 3 columns", table.sample[0][0].number)
    layout = table.without_first_record().layout
    return _read_numbered(text, "Gset", table.sample[0][0], counts, layout, table.filled, options)


def is_dimacs_edge(row: list[str]) -> bool:
    return len(row) > 2 and row[0] in ("e", "a") and parse_counts(row[1:3]) is not None


def _find_dimacs_problem(text: Text) -> Line | None:
    others = 0
    for line in text.lines():
        if (match := _DIMACS_PROBLEM.fullmatch(line.content)) and parse_counts([*match.groups()]):
            return line
        if re.match(r"\s*p\s+qubo\s", line.content):
            cause = "this is a QUBO, whose linear terms a graph would drop; to read its couplings"
            raise text.origin.error(f"{cause} alone, pass --format edges --loops drop", line.number)
        others += not _DIMACS_IGNORED.match(line.content.encode())
        if others > 5:  # more than a title
            break
    return None


def _read_dimacs(text: Text, problem: Line, options: Options) -> Graph:
    def clean(chunk: bytes) -> bytes:
        if any(mark in chunk for mark in b"cn#%"):
            chunk = _DIMACS_IGNORED.sub(b"", chunk)
        return re.sub(rb"\n[ \t]*[ea][ \t]", b"\n", b"\n" + chunk)[1:]

    if re.search(rb"\nn[ \t]", text.data):
        text.origin.notes.append("ignored the vertex weights")
    first = next((x for x in text.lines(problem) if clean(x.content.encode()).strip()), None)
    width = 3 if first and len(clean(first.content.encode()).split()) > 2 else 2
    counts = parse_counts(problem.content.split()[2:]) or []
    layout = Layout(first, width, clean=clean)
    return _read_numbered(text, "DIMACS", problem, counts, layout, list(range(width)), options)


def _read_numbered(
    text: Text,
    kind: str,
    header: Line,
    counts: list[int],
    layout: Layout,
    columns: list[int],
    options: Options,
) -> Graph:
    """Edges below a header that counts vertices and edges. Numbering starts at 1, or at 0."""
    origin, (size, declared) = text.origin, counts
    origin.check_size(size, "vertices", header.number)
    nouns = ("vertex", "vertex", "weight")
    readers = [Numbers(origin, noun, options.decimal, layout.delimiter) for noun in nouns]
    count = read_columns(text, layout, dict(zip(columns, readers, strict=False)))
    text.data = b""
    tails, heads = readers[0].finish(), readers[1].finish()
    from_zero = count > 0 and min(tails.min(), heads.min()) == 0
    base = 0 if from_zero and max(tails.max(), heads.max()) < size else 1
    if not base:
        origin.notes.append("vertices numbered from 0")
    tails, heads = (origin.positions(x, base, base + size - 1, "vertex") for x in (tails, heads))
    if count != 2 * declared or not _is_listed_both_ways(tails, heads, size):
        origin.check_count(declared, count, "edges", header.number)
    weights = readers[2].finish() if len(columns) == 3 else None
    vertices = np.arange(base, base + size)
    return build_graph(origin, kind, vertices, (tails, heads), weights, options)


def _is_listed_both_ways(tails: np.ndarray, heads: np.ndarray, size: int) -> bool:
    forward, backward = pair_keys(tails, heads, size), pair_keys(heads, tails, size)
    return np.array_equal(np.sort(forward), np.sort(backward))


def _read_matrix_market(text: Text, banner: Line, options: Options) -> Graph:
    listing = read_matrix_market(text, banner, options.decimal)
    size, origin = listing.shape[0], text.origin
    if listing.shape != (size, size) or listing.mirror < 0:
        cause = "a graph needs a square matrix that is not skew-symmetric"
        raise origin.error(cause, banner.number)
    ends, weights = (listing.rows, listing.columns), listing.values
    if listing.is_array and weights is not None:  # here a zero is the absence of an edge
        edges = weights != 0
        origin.lines = [np.concatenate(origin.lines)[edges]]
        ends, weights = (listing.rows[edges], listing.columns[edges]), weights[edges]
    vertices = np.arange(1, size + 1)
    return build_graph(origin, "Matrix Market", vertices, ends, weights, options)
