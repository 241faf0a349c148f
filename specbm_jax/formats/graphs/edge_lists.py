"""Tables of edges: plain lists, SNAP's, KONECT's and NetworkX's."""

import re

import numpy as np

from specbm_jax.formats.assembly import build_graph, pair_keys
from specbm_jax.formats.data import Graph
from specbm_jax.formats.evidence import Fit, Reading, challenge
from specbm_jax.formats.graphs.attributes import expand_dictionaries
from specbm_jax.formats.graphs.numbered import is_dimacs_edge, is_gset, read_gset
from specbm_jax.formats.konect import Konect, find_konect
from specbm_jax.formats.options import Options
from specbm_jax.formats.origin import Origin, show
from specbm_jax.formats.source import Line, Text
from specbm_jax.formats.tables.doubts import doubt_default_header
from specbm_jax.formats.tables.ids import resolve
from specbm_jax.formats.tables.numbers import parse_counts
from specbm_jax.formats.tables.records import read_records
from specbm_jax.formats.tables.roles import names_two_sides
from specbm_jax.formats.tables.sniffing import Table, sniff

_SNAP_COUNTS = re.compile(rb"(?m)^#\s*Nodes:\s*\d+\s+Edges:\s*(\d{1,30})\s*$")


def weigh_edges(text: Text, options: Options) -> Reading:
    """The plain reading. Its rivals that differ only in a row or a column come up as it reads."""
    fit = Fit.DECLARED if find_konect(text) else Fit.PLAUSIBLE
    return Reading(fit, "a list of edges", "--format edges", lambda: _read_table(text, options))


def _read_table(text: Text, options: Options) -> Graph:
    has_dictionaries = expand_dictionaries(text, options)
    table = sniff(text, options)
    line, first = table.sample[0]
    if options.columns is None and all(is_dimacs_edge(row) for _, row in table.sample):
        cause = "DIMACS edges need a line 'p edge VERTICES EDGES' above them, or --columns 2,3"
        raise text.origin.error(cause, line.number)
    if has_dictionaries and table.layout.width < 3:
        cause = "a dictionary must follow two vertices; for a vertex's neighbours"
        raise text.origin.error(f"{cause}, pass --format multiline", line.number)
    if options.weight is not None and not has_dictionaries:
        raise text.origin.error("--weight names an attribute of edges; a table takes --columns")
    counts = parse_counts([field for field in first if field])
    if counts and len(counts) == 2:
        if options.format == "gset" or (options.format is None and is_gset(table, counts)):
            return read_gset(text, table, counts, options)
    elif options.format == "gset":
        raise text.origin.error(
            "--format gset needs the numbers of vertices and edges", line.number
        )
    return _read_edge_list(text, table, options, has_dictionaries)


def _read_edge_list(text: Text, table: Table, options: Options, has_dictionaries: bool) -> Graph:
    origin, line = text.origin, table.sample[0][0]
    konect = find_konect(text) if options.format != "edges" else None
    records = read_records(
        text, table, options, range(2, 4), "weight", not (konect or has_dictionaries)
    )
    vertices, ends = resolve(text, [records.first, records.second], as_text=bool(options.ids))
    weights = records.values
    if konect:
        konect.check_count(origin, ends.shape[1], weights)
    elif options.header is None and not has_dictionaries:
        doubt_default_header(origin, table, (ends[0], ends[1]), is_graph=True)
    if options.format is None and not konect:
        if options.header is None and table.names is None and weights is None:
            _doubt_counts(origin, line, vertices, ends)
        _check_snap_count(text, table, ends, len(vertices))
        names = [table.names[index] for index in records.columns[:2]] if table.names else None
        if names and names_two_sides(*names) and np.isin(ends[0], ends[1]).any():
            rival = Reading(
                Fit.PLAUSIBLE, "one with two sides that share ids", "--format bipartite"
            )
            challenge(origin, "a graph with one set of ids", "--format edges", rival, line.number)
    text.data = b""
    kind = "edge list" if weights is None else "weighted edge list"
    if options.format == "bipartite" or (konect and konect.is_bipartite):
        kind, (vertices, ends) = f"bipartite {kind}", _part_sides(origin, vertices, ends, konect)
    return build_graph(origin, kind, vertices, (ends[0], ends[1]), weights, options)


def _part_sides(
    origin: Origin, ids: np.ndarray, ends: np.ndarray, konect: Konect | None
) -> tuple[np.ndarray, np.ndarray]:
    """Each side counts its own vertices, so their ids get the prefixes L and R."""
    sides = []
    for side, prefix in enumerate("LR"):
        if konect and konect.sides and ids.dtype.kind != "U":
            size = konect.sides[side]
            origin.check_size(size, "vertices", konect.line)
            own = np.arange(1, size + 1)
            positions = origin.positions(ids[ends[side]], 1, size, "vertex")
        else:
            used, positions = np.unique(ends[side], return_inverse=True)
            own = ids[used]
        sides.append((np.array([f"{prefix}{name}" for name in own.tolist()]), positions))
    (left, tails), (right, heads) = sides
    origin.notes.append("the ids of the two sides start with L and R")
    return np.concatenate([left, right]), np.array([tails, heads + len(left)], np.int32)


def _doubt_counts(origin: Origin, line: Line, ids: np.ndarray, ends: np.ndarray) -> None:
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
        what = f"a graph whose {show(line.content)} counts the vertices and edges"
        rival = Reading(Fit.PLAUSIBLE, what, "--format gset")
        challenge(origin, "a list of edges", "--format edges", rival, line.number)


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
            text.line_number(match.start()),
        )
