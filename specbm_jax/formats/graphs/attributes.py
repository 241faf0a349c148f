"""Edges that carry named attributes: which one is the weight."""

import math
import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from specbm_jax.formats.options import Options
from specbm_jax.formats.origin import Origin, show
from specbm_jax.formats.source import Text
from specbm_jax.formats.tables.roles import names_no_data, names_value

_ITEM = re.compile(r"""'([^']*)': (?:np\.\w+\()?('[^']*'|"[^"]*"|\{[^}]*\}|\[[^\]]*\]|[^,})]*)""")
# An unclosed one matches too, so that no line is searched twice.
_DICTIONARY = re.compile(rb"(?m)\{(?:\}|'.*)(?=[ \t]*\r?$)")


def parse_dictionary(content: str) -> dict[str, str]:
    """The items of a dictionary as Python prints it. NumPy's numbers defeat ast.literal_eval."""
    return dict(_ITEM.findall(content))


def edge_weights(
    origin: Origin, edges: Sequence[Mapping[str, Any]], options: Options
) -> np.ndarray:
    """An edge that lacks the chosen attribute weighs 1, as in NetworkX."""
    name = _choose(origin, edges, options.weight)
    if name is None:
        return np.ones(len(edges))
    given = [edge.get(name, 1) for edge in edges]
    weights = np.array([_number(item) for item in given], np.float64)
    if (faulty := ~np.isfinite(weights)).any():
        index = int(faulty.argmax())
        cause = f"the {name} {show(given[index])} is not a finite number"
        raise origin.error(cause, origin.line_of(index))
    if name != "weight":
        origin.notes.append(f"weights from {show(name)}")
    origin.note(
        "gave", sum(name not in edge for edge in edges), "edge", f"with no {name} the weight 1"
    )
    return weights


def expand_dictionaries(text: Text, options: Options) -> bool:
    """networkx.write_edgelist ends each line with a dictionary. Put its weight there."""
    if not re.search(rb"(?m)\S[ \t,;|]\{('.*)?\}[ \t]*\r?$", text.data[:65536]):
        return False
    matches = list(_DICTIONARY.finditer(text.data))
    distinct = {content: parse_dictionary(content.decode()) for content in {m[0] for m in matches}}
    for match in matches:
        if not match[0].rstrip().endswith(b"}"):
            cause = f"{show(match[0])} is not closed: is the file truncated?"
            raise text.origin.error(cause, text.line_number(match.start()))
    endings = np.flatnonzero(np.frombuffer(text.data, np.uint8) == ord("\n"))
    text.origin.lines = [np.searchsorted(endings, [match.start() for match in matches]) + 1]
    weights = iter(edge_weights(text.origin, [distinct[m[0]] for m in matches], options).tolist())
    text.origin.lines = []
    # An exponent shows that the point is no grouping of thousands.
    text.data = _DICTIONARY.sub(lambda _: b"%.16e" % next(weights), text.data)
    return True


def _choose(origin: Origin, edges: Sequence[Mapping[str, Any]], chosen: str | None) -> str | None:
    names = sorted({name for edge in edges for name in edge})
    if chosen == "none":
        return None
    if chosen is not None and chosen not in names:
        there = ", ".join(map(show, names[:20])) or "none"
        raise origin.error(f"--weight: no edge has {show(chosen)}; their attributes are {there}")
    usual = [name for name in names if name.lower() == "weight"] or [*filter(names_value, names)]
    if chosen is None and len(usual) != 1:
        numeric = [name for name in names if not names_no_data(name) and _could_weigh(edges, name)]
        if numeric:
            flags = " or ".join(f"--weight {name}" for name in numeric[:5])
            cause = f"the edges have no 'weight', but {show(numeric[0])} may be meant as one"
            raise origin.error(f"{cause}; pass {flags}, or --weight none", origin.line_of(0))
    name = chosen or (usual[0] if len(usual) == 1 else None)
    if ignored := [other for other in names if other != name]:
        origin.notes.append("ignored the edges' " + ", ".join(map(show, ignored[:5])))
    return name


def _could_weigh(edges: Sequence[Mapping[str, Any]], name: str) -> bool:
    numbers = {_number(edge[name]) for edge in edges if name in edge}
    return numbers != {1.0} and any(map(math.isfinite, numbers))


def _number(item: Any) -> float:
    try:
        return math.nan if isinstance(item, bool) else float(str(item).strip("'\""))
    except ValueError:
        return math.nan
