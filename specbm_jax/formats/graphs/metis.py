"""METIS: the numbers of vertices and edges, then a line of neighbours for each vertex."""

import itertools
import re
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from specbm_jax.errors import InputError
from specbm_jax.formats.assembly import build_graph, pair_keys
from specbm_jax.formats.data import Graph
from specbm_jax.formats.evidence import NOT_THIS, Fit, Reading
from specbm_jax.formats.options import Options
from specbm_jax.formats.origin import Origin
from specbm_jax.formats.source import Line, Text
from specbm_jax.formats.tables.fields import read_tokens, without_comments
from specbm_jax.formats.tables.numbers import Numbers

_HEADER = re.compile(r"\s*(\d{1,30})\s+(\d{1,30})(?:\s+([01]{1,3})(?:\s+(\d{1,4}))?)?\s*(?:%.*)?")
_FEWEST_MUTUAL = 8  # links that must answer each other before a damaged file counts as METIS


class _Header(NamedTuple):
    line: Line
    size: int
    edges: int
    skipped: int  # the numbers that describe a line's own vertex
    step: int  # 2 if each neighbour has a weight


class _Links(NamedTuple):
    tails: np.ndarray
    heads: np.ndarray
    weights: np.ndarray | None
    lines: np.ndarray
    height: int  # the vertices up to the last line that is not empty
    mutual: np.ndarray  # whether each is also listed from its other end


def weigh_metis(text: Text, options: Options) -> Reading:
    if (header := _find_header(text)) is None:
        return NOT_THIS
    if options.format == "metis":
        return _reading(Fit.DECLARED, text, header, None, options)
    widths = _plausible_widths(text, header)
    if not widths:
        return NOT_THIS
    try:
        links = _parse(replace(text, origin=Origin(text.origin.name)), header)
    except InputError:
        return _reading(Fit.POSSIBLE if len(widths) > 1 else Fit.NO, text, header, None, options)
    answerable = links.mutual[links.heads < links.height]
    intact = links.mutual.all() and len(links.tails) == 2 * header.edges > 0
    damaged = answerable.sum() >= max(_FEWEST_MUTUAL, 0.8 * len(answerable))
    fit = Fit.STRONG if intact or damaged else Fit.POSSIBLE if len(widths) > 1 else Fit.NO
    return _reading(fit, text, header, links, options)


def _reading(
    fit: Fit, text: Text, header: _Header, links: _Links | None, options: Options
) -> Reading:
    def read() -> Graph:
        return _build(text.origin, header, links or _parse(text, header), options)

    return Reading(fit, "a METIS graph", "--format metis", read)


def _find_header(text: Text) -> _Header | None:
    lines = (line for line in text.lines() if line.content.lstrip()[0] not in "%#")
    line = next((x for x in itertools.islice(lines, 5) if x.content.lstrip()[0].isdigit()), None)
    if line is None or not (match := _HEADER.fullmatch(line.content)):
        return None
    sizes, vertex_weights, edge_weights = (flag == "1" for flag in (match[3] or "").zfill(3))
    skipped = sizes + vertex_weights * (int(match[4] or 1) or 1)
    return _Header(line, int(match[1]), int(match[2]), skipped, 1 + edge_weights)


def _plausible_widths(text: Text, header: _Header) -> set[int]:
    """The widths of the first lines, or none if one of them cannot list neighbours."""
    widths = set()
    for line in text.sample("[%#]", header.line)[0]:
        fields = line.content.partition("%")[0].split(None, 1000)[:1000]
        neighbours = fields[header.skipped :: header.step]
        if not all(x.isdecimal() and len(x) < 12 and 0 < int(x) <= header.size for x in neighbours):
            return set()
        # Gset's first edge usually starts at vertex 1, which would make this a loop.
        if len(set(neighbours)) < len(neighbours) or (
            line.number == header.line.number + 1 and "1" in neighbours
        ):
            return set()
        widths.add(len(fields))
    return widths


def _parse(text: Text, header: _Header) -> _Links:
    origin, size = text.origin, header.size
    origin.check_size(size, "vertices", header.line.number)
    column = Numbers(origin, "field", "point")
    lines = read_tokens(text, next(text.lines(header.line), None), without_comments(b"%#"), column)
    numbers = column.finish()
    filled, starts, widths = np.unique(lines, return_index=True, return_counts=True)
    vertex = np.arange(len(filled))
    if len(filled) < size:  # an empty line is a vertex with no neighbours
        below = text.data[header.line.end :].split(b"\n")
        comments = np.cumsum([line.lstrip().startswith((b"%", b"#")) for line in below])
        vertex = filled - header.line.number - 1
        vertex = vertex - comments[vertex]
    origin.lines = [filled]
    origin.refuse(vertex >= size, f"METIS's header declares only {size:,} vertices")
    uneven = (widths < header.skipped) | ((widths - header.skipped) % header.step != 0)
    origin.refuse(uneven, "a weight that METIS's header announces is missing")
    place = np.arange(len(lines)) - np.repeat(starts, widths) - header.skipped
    (chosen,) = np.nonzero((place >= 0) & (place % header.step == 0))
    origin.lines = [lines[chosen]]
    tails = np.repeat(vertex, widths)[chosen].astype(np.int32)
    heads = origin.positions(numbers[chosen], 1, size, "vertex")
    mutual = np.isin(pair_keys(heads, tails, size), pair_keys(tails, heads, size))
    weights = numbers[chosen + 1] if header.step == 2 else None
    return _Links(tails, heads, weights, lines[chosen], int(vertex.max(initial=-1)) + 1, mutual)


def _build(origin: Origin, header: _Header, links: _Links, options: Options) -> Graph:
    origin.lines = [links.lines]
    tails, heads, weights = links[:3]
    cause = "in this METIS file, vertex {} lists {}, which does not list it back: is it truncated?"
    origin.refuse(~links.mutual, cause, tails + 1, heads + 1)
    kept = tails <= heads
    origin.check_count(
        header.edges, int(np.count_nonzero(tails < heads)), "edges", header.line.number
    )
    if weights is not None:
        forward = np.lexsort((weights, heads, tails))
        backward = np.empty_like(forward)
        backward[forward] = np.lexsort((weights, tails, heads))
        cause = "the edge between {} and {} has another weight at its other end"
        origin.refuse(weights != weights[backward], cause, tails + 1, heads + 1)
        weights = weights[kept]
    if header.skipped:
        origin.notes.append("ignored the vertex weights")
    origin.lines, vertices = [links.lines[kept]], np.arange(1, header.size + 1)
    return build_graph(origin, "METIS", vertices, (tails[kept], heads[kept]), weights, options)
