"""Pajek's networks.

NetworkX's reader is not used. Without a message, it merges vertices that share a label, misreads
lists of neighbours, and takes a second heading for an edge.
"""

import re

import numpy as np

from specbm_jax.formats.assembly import build_graph
from specbm_jax.formats.data import Graph
from specbm_jax.formats.evidence import NOT_THIS, Fit, Reading
from specbm_jax.formats.options import Options
from specbm_jax.formats.origin import Origin, show
from specbm_jax.formats.source import Line, Text
from specbm_jax.formats.tables import arrow
from specbm_jax.formats.tables.ids import resolve_names
from specbm_jax.formats.tables.numbers import Numbers, parse_counts

_VERTEX = re.compile(r'\s*([0-9]{1,30})(?:\s+(?:"([^"]*)"|(\S+))|\s*$)')
_AFTER_THE_NETWORK = ("*partition", "*vector", "*permutation", "*cluster", "*hierarchy")

Edge = tuple[str, str, str, int]  # the ends, the weight and the line


def weigh_pajek(text: Text, options: Options) -> Reading:
    if not re.search(rb"(?mi)^[ \t]*\*vertices\b", text.data[:65536]):
        return NOT_THIS
    return Reading(Fit.DECLARED, "Pajek", "", lambda: _read(text, options))


def _read(text: Text, options: Options) -> Graph:
    origin, sizes, labels = text.origin, None, {}
    edges: list[Edge] = []
    has_edges = False
    for heading, part in text.sections(rb"\*[A-Za-z][^\r\n]*"):
        word, *rest = heading.content.lower().split()
        lines = [line for line in part.lines(heading) if line.content.lstrip()[0] not in "%#"]
        if word in _AFTER_THE_NETWORK and sizes:
            origin.notes.append(f"ignored the rest, from {show(heading.content)} on")
            break
        if word == "*vertices" and not sizes:
            if not (sizes := parse_counts(rest)):
                raise origin.error("expected the number of vertices", heading.number)
            origin.check_size(sizes[0], "vertices", heading.number)
            labels = dict(_label(line, sizes[0], origin) for line in lines)
        elif sizes and word in ("*edges", "*arcs", "*edgeslist", "*arcslist", "*matrix"):
            has_edges = True
            if word == "*matrix":
                edges += _matrix_edges(lines, sizes, origin, heading)
            else:
                edges += (e for line in lines for e in _edges(line, word.endswith("list"), origin))
        elif sizes:
            cause = f"{show(heading.content)} is not supported: only one network is read"
            raise origin.error(cause, heading.number)
    if not sizes or not has_edges:
        raise origin.error("there is no *Edges, *Arcs or *Matrix: is the file truncated?")
    origin.lines = [numbers := [edge[3] for edge in edges]]
    columns = [Numbers(origin, noun, options.decimal) for noun in ("vertex", "vertex", "weight")]
    for column, fields in zip(columns, zip(*edges, strict=True), strict=False):
        column.add(arrow.from_strings(fields), numbers)
    size = sizes[0]
    tails, heads = (origin.positions(column.finish(), 1, size, "vertex") for column in columns[:2])
    vertices = np.arange(1, size + 1)
    if len(labels) == size and all(labels.values()):
        ids, order = resolve_names(text, [labels[k + 1] for k in range(size)], bool(options.ids))
        if len(ids) == size:
            vertices, tails, heads = ids, order[tails], order[heads]
    return build_graph(origin, "Pajek", vertices, (tails, heads), columns[2].finish(), options)


def _label(line: Line, size: int, origin: Origin) -> tuple[int, str]:
    if not (match := _VERTEX.match(line.content)) or not 0 < int(match[1]) <= size:
        raise origin.error(f"{show(line.content)} is not a vertex from 1 to {size}", line.number)
    return int(match[1]), (match[2] or match[3] or "").strip()


def _edges(line: Line, is_list: bool, origin: Origin) -> list[Edge]:
    tail, *rest = line.content.split()
    if is_list:
        return [(tail, head, "1", line.number) for head in rest]
    if not rest or tail.endswith(":"):
        cause = f"{show(line.content)} is not two vertices and perhaps a weight"
        raise origin.error(cause, line.number)
    # What follows may also say how to draw the edge, as in "c Blue".
    weighted = len(rest) > 1 and not re.fullmatch(r"(?i)(?!nan|inf)[a-z]+[12]?", rest[1])
    return [(tail, rest[0], rest[1] if weighted else "1", line.number)]


def _matrix_edges(lines: list[Line], sizes: list[int], origin: Origin, heading: Line) -> list[Edge]:
    """A network with two modes lists only the block between them."""
    height, shift = (sizes[1], sizes[1]) if len(sizes) > 1 else (sizes[0], 0)
    width = sizes[0] - shift
    cells = [(cell, line.number) for line in lines for cell in line.content.split()]
    origin.check_count(height * width, len(cells), "entries", heading.number)
    return [
        (str(index // width + 1), str(index % width + shift + 1), cell, number)
        for index, (cell, number) in enumerate(cells)
        if cell.strip("0.")
    ]
