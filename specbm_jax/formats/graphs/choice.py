"""Picks the reader of a graph file. Each one says how well the evidence fits its format."""

from typing import Any

import numpy as np

from specbm_jax.files import StrPath
from specbm_jax.formats.data import Graph
from specbm_jax.formats.evidence import Fit, settle
from specbm_jax.formats.graphs.edge_lists import weigh_edges
from specbm_jax.formats.graphs.markup import is_markup, weigh_markup
from specbm_jax.formats.graphs.matrix import weigh_matrix
from specbm_jax.formats.graphs.metis import weigh_metis
from specbm_jax.formats.graphs.neighbours import weigh_adjlist, weigh_lgl, weigh_multiline
from specbm_jax.formats.graphs.numbered import weigh_dimacs, weigh_matrix_market
from specbm_jax.formats.graphs.pajek import weigh_pajek
from specbm_jax.formats.matlab import is_matlab, load_matrix
from specbm_jax.formats.numpy_files import graph_from_numpy, is_numpy
from specbm_jax.formats.objects import matrix_graph
from specbm_jax.formats.options import Options
from specbm_jax.formats.source import Text, decode, read_bytes
from specbm_jax.formats.tables.parquet import open_table

_SELF_NAMING = (weigh_matrix_market, weigh_markup, weigh_pajek, weigh_dimacs)
# The formats that only their shape tells from a list of edges, by the value of --format.
_RIVALS = {
    "matrix": weigh_matrix,
    "metis": weigh_metis,
    "lgl": weigh_lgl,
    "multiline": weigh_multiline,
    "adjlist": weigh_adjlist,
}


def read_graph(source: StrPath, **options: Any) -> Graph:
    """Read a graph from a path, or from standard input for "-". See docs/formats.md."""
    settings = Options(**options)
    data, origin = read_bytes(source)
    if is_numpy(data):
        return graph_from_numpy(data, origin, settings)
    if is_matlab(data):
        matrix = load_matrix(data, origin)
        return matrix_graph(matrix, origin, settings, np.arange(1, matrix.shape[0] + 1))
    if is_markup(data):  # which may well be one long line
        text = decode(data, origin, settings.encoding, longest=len(data))
    else:
        text, settings = open_table(data, origin, settings)
    del data
    return _read_text(text, settings)


def _read_text(text: Text, options: Options) -> Graph:
    for weigh in _SELF_NAMING:
        if (reading := weigh(text, options)).fit:
            return reading.read()
    line = next((line.number for line in text.lines()), None)
    if options.format in _RIVALS:
        if (graph := _RIVALS[options.format](text, options).read()) is None:
            raise text.origin.error(
                f"the file does not have the shape of --format {options.format}", line
            )
        return graph
    readings = [weigh_edges(text, options)]
    if not (options.format or options.columns) and readings[0].fit < Fit.DECLARED:
        rivals = _RIVALS.values() if options.header is None else [weigh_matrix]
        readings += [weigh(text, options) for weigh in rivals]
    return settle(text.origin, readings, line).read()
