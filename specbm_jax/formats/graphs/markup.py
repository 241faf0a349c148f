"""GML and GraphML, through NetworkX."""

import re
import warnings
from typing import Any

import numpy as np

from specbm_jax.files import require_memory
from specbm_jax.formats.assembly import build_graph
from specbm_jax.formats.data import Graph
from specbm_jax.formats.evidence import NOT_THIS, Fit, Reading
from specbm_jax.formats.graphs.attributes import edge_weights
from specbm_jax.formats.objects import add_parallel_edges
from specbm_jax.formats.options import Options
from specbm_jax.formats.source import Text
from specbm_jax.formats.tables.ids import resolve_names

_HEAD_BYTES = 1 << 16
_MEMORY_PER_BYTE = 30  # NetworkX keeps a dictionary for each element
_GML = re.compile(rb'(?m)^[ \t]*+(?:\w++[ \t]++(?:"[^"]*+"|[\d.]++)[ \t]++)*+graph\s*+\[')
_GRAPHML = re.compile(rb"<graphml[\s>]")
# NetworkX would read 1e-05 as the number 1 and a key e.
_BARE_EXPONENT = re.compile(r'("[^"]*")|(?<=\s)([-+]?[0-9]+)(?=[eE][-+]?[0-9])')
_NOT_FINITE = re.compile(r'("[^"]*")|(?<=\s)(?:[-+]?Inf|NaN)\b')  # as igraph spells them


def is_markup(data: bytes) -> bool:
    return bool(_GRAPHML.search(data, 0, _HEAD_BYTES) or _GML.search(data, 0, _HEAD_BYTES))


def weigh_markup(text: Text, options: Options) -> Reading:
    if not is_markup(text.data):
        return NOT_THIS
    kind = "GraphML" if _GRAPHML.search(text.data, 0, _HEAD_BYTES) else "GML"
    return Reading(Fit.DECLARED, kind, "", lambda: _read(text, kind, options))


def _read(text: Text, kind: str, options: Options) -> Graph:
    origin = text.origin
    require_memory(_MEMORY_PER_BYTE * len(text.data), f"{origin.name}: reading it as {kind}")
    try:
        with warnings.catch_warnings(action="ignore"):
            graph, is_multigraph = _parse_gml(text) if kind == "GML" else _parse_graphml(text)
    except MemoryError:
        raise
    except Exception as error:  # NetworkX lets a dozen kinds through
        cause = " ".join(str(error).split())[:200]
        raise origin.error(
            f"the {kind} file is truncated, damaged or unsupported ({cause})"
        ) from error
    origin.check_size(len(graph), "vertices")
    labels = [str(label).strip() for _, label in graph.nodes(data="label", default="")]
    # GML's ids only number the nodes. GraphML's are their names.
    choices = [(labels, bool(options.ids))] if kind == "GML" and all(labels) else []
    choices += [([str(node) for node in graph], as_text) for as_text in (bool(options.ids), True)]
    for names, as_text in choices:
        vertices, positions = resolve_names(text, names, as_text)
        if len(vertices) == len(graph):
            break
    else:
        raise origin.error("two nodes have ids that are spelled alike")
    position = dict(zip(graph, positions.tolist(), strict=True))
    edges, defaults = list(graph.edges(data=True)), graph.graph.get("edge_default", {})
    tails, heads = (np.array([position[edge[k]] for edge in edges], np.int32) for k in (0, 1))
    defaults = defaults if isinstance(defaults, dict) else {}
    ends, weights = (tails, heads), edge_weights(origin, [defaults | e[2] for e in edges], options)
    if is_multigraph and options.repeats is None:
        ends, weights = add_parallel_edges(origin, ends, weights, len(vertices))
    return build_graph(origin, kind, vertices, ends, weights, options)


def _parse_gml(text: Text) -> tuple[Any, bool]:
    import networkx

    opening = _GML.search(text.data)
    assert opening is not None
    body = text.data[opening.end() :].decode().encode("ascii", "xmlcharrefreplace").decode()
    body = _BARE_EXPONENT.sub(lambda match: match[1] or f"{match[2]}.0", body)
    body = _NOT_FINITE.sub(lambda match: match[1] or match[0].upper(), body)
    is_multigraph = bool(re.search(r"\smultigraph\s+1\s", body))
    # Published files repeat edges, which NetworkX takes only in a multigraph.
    start = "\n" * (text.line_number(opening.end()) - 1) + "graph [ multigraph 1 "
    return networkx.parse_gml(start + body, label=None), is_multigraph


def _parse_graphml(text: Text) -> tuple[Any, bool]:
    import networkx

    if b"<!ENTITY" in text.data:
        raise ValueError("it defines entities")
    groups = text.data.count(b'yfiles.foldertype="group"')
    if len(re.findall(rb"<graph[\s>]", text.data)) > 1 + groups:  # NetworkX would drop the others
        raise ValueError("it holds several graphs, or nested ones")
    return networkx.parse_graphml(text.data.decode().lstrip()), True
