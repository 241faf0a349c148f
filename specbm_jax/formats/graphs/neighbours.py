"""Lists of neighbours by name: LGL, and NetworkX's adjacency lists on one line or on several.

These are split here, since the evidence for them is the splitting itself, line by line.
"""

import re
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from specbm_jax.formats.assembly import build_graph
from specbm_jax.formats.data import Graph
from specbm_jax.formats.evidence import NOT_THIS, Fit, Reading
from specbm_jax.formats.graphs.attributes import edge_weights, parse_dictionary
from specbm_jax.formats.options import Options
from specbm_jax.formats.origin import show
from specbm_jax.formats.source import Line, Text
from specbm_jax.formats.tables.ids import resolve_names
from specbm_jax.formats.tables.numbers import is_number

_STAMP = re.compile(rb"(?m)^# GMT \w{3} \w{3} [ \d]?\d \d\d:")  # above both of NetworkX's forms
_SEPARATORS = " \t,;|"
_DEGREE = re.compile(r"(.{1,1000})[ \t,;|]([0-9]{1,9})")
_LGL_HEAD = re.compile(r"\s*#\s*([^\s#]+)\s*")

# A vertex with no neighbour, or one neighbour of a vertex with the attributes of their edge.
Item = tuple[Line, str, str | None, dict[str, Any]]


class _Misfit(Exception):
    """Its arguments are the cause and the line."""


def weigh_lgl(text: Text, options: Options) -> Reading:
    lines = text.sample()[0]
    if not lines or not _LGL_HEAD.fullmatch(lines[0].content):
        return NOT_THIS
    fit = Fit.NO
    if items := _try(_lgl(lines)):
        hubs = {hub for _, hub, _, _ in items}
        edges = [(hub, other, data) for _, hub, other, data in items if other is not None]
        others = {other for _, other, _ in edges}
        weights = [data["weight"] for _, _, data in edges if data]
        # To the reader of edge lists, the hubs are comments, and the weights are vertices.
        unlike_ids = not any(map(is_number, others)) or not all(map(str.isdecimal, weights))
        if 2 * len(weights) < len(edges) or (unlike_ids and hubs & others):
            fit = Fit.STRONG
        elif len({edge[:2] for edge in edges if edge[0] != edge[1]}) == len(edges) > 0:
            signs = (len(hubs) > 1) + (unlike_ids or bool(hubs & others))
            fit = (Fit.NO, Fit.POSSIBLE, Fit.PLAUSIBLE)[signs]
    return _reading(fit, "LGL", "lgl", text, _lgl(text.lines()), options)


def weigh_multiline(text: Text, options: Options) -> Reading:
    lines, whole = text.sample("#")
    items = _try(_multiline(lines, whole=False))
    hubs = sum(other is None for _, _, other, _ in items)
    has_dictionaries = any(line.content.rstrip().endswith("}") for line in lines)
    fit = Fit.NO
    if has_dictionaries and len(items) > hubs:
        fit = Fit.DECLARED if _is_stamped(text) else Fit.STRONG
    elif len(items) > hubs > 1 and not _is_stamped(text) and _try(_multiline(lines, whole)):
        fit = Fit.STRONG
    body = _multiline(_uncommented(text), whole=True)
    return _reading(fit, "multiline adjacency list", "multiline", text, body, options)


def weigh_adjlist(text: Text, options: Options) -> Reading:
    lines = text.sample("[#%]")[0]
    fit = Fit.NO
    if _is_stamped(text):
        fit = Fit.NO if any("{" in line.content for line in lines) else Fit.DECLARED
    else:
        rows = [line.content.split(None, 10) for line in lines]
        widths = {len(row) for row in rows[len(rows) // 2 :]}
        if len({row[0] for row in rows}) == len(rows) and len(widths) > 1 and 1 in widths:
            fit = Fit.POSSIBLE
    body = _adjlist(_uncommented(text), options.delimiter, _is_stamped(text))
    return _reading(fit, "adjacency list", "adjlist", text, body, options)


def _is_stamped(text: Text) -> bool:
    return bool(_STAMP.search(text.data, 0, 4096))


def _uncommented(text: Text) -> Iterator[Line]:
    return (line for line in text.lines() if not line.content.lstrip().startswith("#"))


def _try(items: Iterator[Item]) -> list[Item]:
    try:
        return list(items)
    except _Misfit:
        return []


def _lgl(lines: Iterable[Line]) -> Iterator[Item]:
    hub = None
    for line in lines:
        name, *weight = line.content.split(None, 2)
        if head := _LGL_HEAD.fullmatch(line.content):
            yield line, (hub := head[1]), None, {}
        elif hub is None or name[0] == "#" or len(weight) > 1 or not all(map(is_number, weight)):
            raise _Misfit("is neither '# vertex' nor a neighbour with perhaps a weight", line)
        else:
            yield line, hub, name, {"weight": weight[0]} if weight else {}


def _multiline(lines: Iterable[Line], whole: bool) -> Iterator[Item]:
    hub, due = "", 0
    for line in lines:
        name, brace, rest = line.content.strip().partition("{")
        if not due:
            if brace or not (match := _DEGREE.fullmatch(name)):
                raise _Misfit("is not a vertex and its number of neighbours", line)
            hub, due, head = match[1].rstrip(_SEPARATORS), int(match[2]), line
            yield line, hub, None, {}
        elif rest.endswith("}") if brace else not any(mark in name for mark in _SEPARATORS):
            due -= 1
            yield line, hub, name.rstrip(_SEPARATORS), parse_dictionary(rest)
        else:
            raise _Misfit("is not a neighbour with perhaps a dictionary", line)
    if due and whole:
        raise _Misfit("has more neighbours than follow: is the file truncated?", head)


def _adjlist(lines: Iterable[Line], delimiter: str | None, complete: bool) -> Iterator[Item]:
    """In a `complete` list, as NetworkX writes it, each vertex starts one line."""
    hubs: set[str] = set()
    others: dict[str, Line] = {}
    for line in lines:
        fields = line.content.split(None if delimiter == " " else delimiter)
        hub, *names = (name.strip() for name in fields if name.strip() or len(fields) == 1)
        if complete and (hub in hubs or (not delimiter and re.search("[,;|]", hub))):
            raise _Misfit("has spaces in its names, or needs --delimiter", line)
        hubs.add(hub)
        others.update(dict.fromkeys(names, line))
        yield from ((line, hub, name, {}) for name in (None, *names))
    if complete and (absent := [name for name in others if name not in hubs]):
        cause = f"lists {show(absent[0])}, which has no line: is the file truncated?"
        raise _Misfit(cause, others[absent[0]])


def _reading(
    fit: Fit, kind: str, flag: str, text: Text, body: Iterator[Item], options: Options
) -> Reading:
    def read() -> Graph:
        origin = text.origin
        try:
            items = list(body)
        except _Misfit as misfit:
            cause, line = misfit.args
            raise origin.error(
                f"in the format {kind!r}, {show(line.content)} {cause}", line.number
            ) from None
        names = [name for _, hub, other, _ in items for name in (hub, other or hub)]
        origin.lines = [np.repeat([line.number for line, *_ in items], 2)]
        vertices, positions = resolve_names(text, names, bool(options.ids))
        edges = [index for index, item in enumerate(items) if item[2] is not None]
        origin.lines = [[items[index][0].number for index in edges]]
        weights = edge_weights(origin, [items[index][3] for index in edges], options)
        tails, heads = positions.reshape(-1, 2)[edges].T
        return build_graph(origin, kind, vertices, (tails, heads), weights, options)

    return Reading(fit, f"a graph in the format {kind!r}", f"--format {flag}", read)
