"""Graph files: Gset and Biq Mac, DIMACS, Matrix Market, edge lists and NumPy's files."""

import re
from dataclasses import replace
from typing import Any

import numpy as np

from specbm_jax.files import StrPath
from specbm_jax.formats.assembly import build_graph, pair_keys
from specbm_jax.formats.data import Graph
from specbm_jax.formats.matrix_market import find_banner, read_matrix_market
from specbm_jax.formats.numpy_files import graph_from_numpy, is_numpy
from specbm_jax.formats.options import Options
from specbm_jax.formats.origin import Origin, show
from specbm_jax.formats.source import Line, Text, decode, read_bytes
from specbm_jax.formats.tables.fields import Layout, read_columns
from specbm_jax.formats.tables.ids import resolve
from specbm_jax.formats.tables.numbers import Numbers, parse_counts
from specbm_jax.formats.tables.records import read_records
from specbm_jax.formats.tables.roles import names_ids
from specbm_jax.formats.tables.sniffing import Table, sniff

_DIMACS_PROBLEM = re.compile(r"\s*p\s+[A-Za-z_-]+\s+(\S+)\s+(\S+)\s*")
_DIMACS_IGNORED = re.compile(rb"(?m)^[ \t]*(?:[cn](?!\S)|[#%]).*")
_SNAP_COUNTS = re.compile(rb"(?m)^#\s*Nodes:\s*\d+\s+Edges:\s*(\d{1,30})\s*$")
_UNIX_TIMES = (5e8, 4e12)  # in seconds or milliseconds


def read_graph(source: StrPath, **options: Any) -> Graph:
    """Read a graph from a path, or from standard input for "-". See docs/formats.md."""
    settings = Options(**options)
    data, origin = read_bytes(source)
    if is_numpy(data):
        return graph_from_numpy(data, origin, settings.repeats)
    text = decode(data, origin, settings.encoding)
    del data
    if banner := find_banner(text):
        return _read_matrix_market(text, banner, settings)
    if settings.format is None and (problem := _find_dimacs_problem(text)):
        return _read_dimacs(text, problem, settings)
    text = _expand_networkx_attributes(text)
    table = sniff(text, settings)
    line, first = table.sample[0]
    if settings.columns is None and all(_is_dimacs_edge(row) for _, row in table.sample):
        cause = "DIMACS edges need a line 'p edge VERTICES EDGES' above them, or --columns 2,3"
        raise origin.error(cause, line.number)
    counts = parse_counts([field for field in first if field])
    if counts and len(counts) == 2:
        if settings.format == "gset" or (settings.format is None and _is_gset(table, counts)):
            return _read_gset(text, table, counts, settings)
    elif settings.format == "gset":
        raise origin.error("--format gset needs the numbers of vertices and edges", line.number)
    return _read_edge_list(text, table, settings)


def _is_gset(table: Table, counts: list[int]) -> bool:
    """An edge list cannot start with a row that is shorter than the others."""
    alone = len(table.sample) == 1 and counts[1] == 0 and counts[0] > 1
    shorter = len(table.filled) == 3 and len(table.sample) > 1
    return (alone or shorter) and not names_ids(table.names or ())


def _read_gset(text: Text, table: Table, counts: list[int], options: Options) -> Graph:
    if len(table.filled) > 3:
        raise text.origin.error("a Gset file has at most 3 columns", table.sample[0][0].number)
    layout = table.without_first_record().layout
    return _read_numbered(text, "Gset", table.sample[0][0], counts, layout, table.filled, options)


def _is_dimacs_edge(row: list[str]) -> bool:
    return len(row) > 2 and row[0] in ("e", "a") and parse_counts(row[1:3]) is not None


def _find_dimacs_problem(text: Text) -> Line | None:
    others = 0
    for line in text.lines():
        if (match := _DIMACS_PROBLEM.fullmatch(line.content)) and parse_counts([*match.groups()]):
            return line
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
    return build_graph(origin, kind, vertices, (tails, heads), weights, options.repeats)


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
    return build_graph(origin, "Matrix Market", vertices, ends, weights, options.repeats)


def _expand_networkx_attributes(text: Text) -> Text:
    """networkx.write_edgelist ends each line with a dictionary. Put its weight there."""
    if not re.search(rb"(?m)\S[ \t,;]\{('.*)?\}\r?$", text.data[:4096]):
        return text

    def weight(attributes: re.Match[bytes]) -> bytes:
        match = re.search(rb"'weight': (?:np\.\w+\()?([^,})]*)", attributes[0])
        return match[1] if match else b"1"

    return replace(text, data=re.sub(rb"(?m)\{(?:'.*)?\}(?=\r?$)", weight, text.data))


def _read_edge_list(text: Text, table: Table, options: Options) -> Graph:
    origin = text.origin
    records = read_records(text, table, options, range(2, 4), "weight")
    vertices, ends = resolve(text, [records.first, records.second], as_text=bool(options.ids))
    weights = records.values
    if options.format is None:
        if options.header is None and table.names is None and weights is None:
            _refuse_possible_counts(origin, table.sample[0][0], vertices, ends)
        _check_snap_count(text, table, ends, len(vertices))
    if weights is not None and options.columns is None and table.names is None:
        whole = (weights == np.rint(weights)).all()
        if whole and _UNIX_TIMES[0] < weights.min() < weights.max() < _UNIX_TIMES[1]:
            cause = "column 3 may hold times or weights; pass --columns 1,2 or --columns 1,2,3"
            raise origin.error(cause, origin.line_of(0))
    text.data = b""
    kind = "edge list" if weights is None else "weighted edge list"
    return build_graph(origin, kind, vertices, (ends[0], ends[1]), weights, options.repeats)


def _refuse_possible_counts(origin: Origin, line: Line, ids: np.ndarray, ends: np.ndarray) -> None:
    """Without weights, "n m" above the edges has the shape of an edge, so its values decide."""
    if ids.dtype.kind == "U" or ids[0] < 0 or ends.shape[1] < 2:
        return
    size, declared = (int(number) for number in ids[ends[:, 0]])
    count, highest = ends.shape[1] - 1, int(ids[ends[:, 1:].max()])
    is_vertex = (ends[:, 1:] == ends[1, 0]).any()
    if count in (declared, 2 * declared):
        possible = highest <= size or not is_vertex
    else:  # the header of a damaged file
        possible = highest <= size and not is_vertex and declared > min(count, size)
    if possible and 0 < declared <= size * (size - 1):
        raise origin.error(
            f"{show(line.content)} may count the vertices and edges, or be an edge; "
            "pass --format gset or --format edges",
            line.number,
        )


def _check_snap_count(text: Text, table: Table, ends: np.ndarray, size: int) -> None:
    """SNAP's comment counts the lines in most files, and the undirected edges in some."""
    match = _SNAP_COUNTS.search(text.data, 0, table.sample[0][0].start)
    if not match or (declared := int(match[1])) == ends.shape[1]:
        return
    keys = np.unique(pair_keys(ends.min(axis=0), ends.max(axis=0), size))
    if declared not in (len(keys), np.count_nonzero(keys // size != keys % size)):
        raise text.origin.error(
            f"the comment declares {declared:,} edges, but the file lists {ends.shape[1]:,}: "
            "is it truncated? To read it as it is, pass --format edges",
            text.data.count(b"\n", 0, match.start()) + 1,
        )
