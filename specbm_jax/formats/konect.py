"""KONECT's two comment lines: the kind of graph, then the numbers of edges and of vertices."""

import itertools
import re
from typing import NamedTuple

import numpy as np

from specbm_jax.formats.origin import Origin
from specbm_jax.formats.source import Text

_KIND = re.compile(r"\s*%\s*(sym|asym|bip)(?:\s+[a-z]+)?[\s,;]*")
_COUNTS = re.compile(r"\s*%\s*([0-9]{1,30})(?:\s+([0-9]{1,30})\s+([0-9]{1,30}))?[\s,;]*")


class Konect(NamedTuple):
    is_bipartite: bool
    line: int
    edges: int | None = None
    sides: tuple[int, int] | None = None

    def check_count(self, origin: Origin, found: int, weights: np.ndarray | None) -> None:
        # A weight may stand for that many parallel edges.
        if self.edges is not None and (weights is None or weights.sum() != self.edges):
            origin.check_count(self.edges, found, "edges", self.line)


def find_konect(text: Text) -> Konect | None:
    lines = list(itertools.islice(text.lines(), 10))
    for line, below in zip(lines, [*lines[1:], None], strict=False):
        if kind := _KIND.fullmatch(line.content):
            if not below or not (counts := _COUNTS.fullmatch(below.content)):
                return Konect(kind[1] == "bip", line.number)
            sides = (int(counts[2]), int(counts[3])) if counts[2] else None
            return Konect(kind[1] == "bip", below.number, int(counts[1]), sides)
    return None
