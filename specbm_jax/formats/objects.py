"""Graphs and entries from Python objects. NetworkX and pandas are known by their attributes."""

from numbers import Real
from typing import Any

import numpy as np
from scipy import sparse

from specbm_jax.formats.assembly import build_entries, build_graph
from specbm_jax.formats.data import Entries, Graph
from specbm_jax.formats.evidence import Fit
from specbm_jax.formats.options import Options
from specbm_jax.formats.origin import Origin, show
from specbm_jax.formats.tables.ids import as_names, factorise
from specbm_jax.formats.tables.roles import choose_columns, names_ids
from specbm_jax.formats.tables.wide import weigh_against_list

_ROUNDING = 8  # units in the last place by which a computed matrix may miss symmetry


def as_graph(graph: Any, *, repeats: str | None = None) -> Graph:
    """A Graph from an adjacency matrix (sparse, dense or a data frame) or a NetworkX graph."""
    options = Options(repeats=repeats, loops="drop")
    if isinstance(graph, Graph):
        return graph
    origin = Origin("the graph")
    if hasattr(graph, "is_multigraph"):
        return _from_networkx(graph, origin, options)
    if _is_frame(graph):
        if set(graph.index) != set(graph.columns):
            cause = "a data frame must be an adjacency matrix, with the same ids on both axes"
            raise origin.error(cause)
        vertices = _distinct_ids(graph.index, origin)
        return matrix_graph(graph[list(graph.index)], origin, options, vertices)
    return matrix_graph(graph, origin, options)


def as_entries(entries: Any, *, repeats: str | None = None, columns: Any = None) -> Entries:
    """Entries from a sparse matrix, an array with NaN or a mask, a data frame or three arrays.

    `columns` picks the ids and the value of a long data frame, by name or by number from 1.
    """
    options = Options(repeats=repeats, columns=columns)
    if isinstance(entries, Entries):
        return entries
    origin = Origin("the entries")
    if _is_frame(entries):
        return _from_frame(entries, origin, options)
    if isinstance(entries, tuple):
        if len(entries) != 3:
            raise origin.error("a tuple must be (rows, columns, values)")
        return triplet_entries(entries, origin, repeats)
    return matrix_entries(entries, origin, repeats)


def matrix_graph(
    matrix: Any, origin: Origin, options: Options, vertices: np.ndarray | None = None
) -> Graph:
    if not sparse.issparse(matrix):
        precision = getattr(matrix, "dtype", None)
        matrix = real_array(matrix, origin)
    else:
        precision = matrix.dtype
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1]:
        raise origin.error(f"an adjacency matrix must be square, not of shape {matrix.shape}")
    origin.check_size(matrix.shape[0], "vertices")
    listed = sparse.coo_array(matrix)
    _check_finite(weights := real_array(listed.data, origin), listed.coords, origin)
    matrix = sparse.csr_array((weights, listed.coords), shape=matrix.shape)
    epsilon = np.finfo(np.float32 if precision == np.float32 else np.float64).eps
    asymmetry = abs(matrix - matrix.T) - _ROUNDING * epsilon * abs(matrix)
    if options.repeats is None and asymmetry.max() <= 0:
        matrix = sparse.triu(matrix)
    listed = sparse.coo_array(matrix)
    listed.eliminate_zeros()
    vertices = np.arange(matrix.shape[0]) if vertices is None else vertices
    return build_graph(origin, "matrix", vertices, listed.coords, listed.data, options)


def edge_graph(edges: Any, weights: Any, origin: Origin, options: Options) -> Graph:
    """`edges` is a pair of arrays of ids."""
    tails, heads, weights = _triplets((*edges, weights), origin)
    vertices, ends = factorise(_ids(np.concatenate([tails, heads]), origin))
    tails, heads = ends.reshape(2, -1)
    return build_graph(origin, "edge list", vertices, (tails, heads), weights, options)


def matrix_entries(
    matrix: Any,
    origin: Origin,
    repeats: str | None,
    ids: tuple[np.ndarray, np.ndarray] | None = None,
) -> Entries:
    if not sparse.issparse(matrix):
        matrix = real_array(matrix, origin)
    if matrix.ndim != 2:
        raise origin.error(f"a matrix must have two dimensions, not the shape {matrix.shape}")
    origin.check_size(matrix.shape[0], "rows")
    origin.check_size(matrix.shape[1], "columns")
    if sparse.issparse(matrix):
        listed = matrix.tocoo()
        kind, positions, values = "sparse matrix", listed.coords, real_array(listed.data, origin)
    else:
        positions = np.nonzero(~np.isnan(matrix))
        kind, values = "matrix", matrix[positions]
    ids = ids or (np.arange(matrix.shape[0]), np.arange(matrix.shape[1]))
    rows, columns = (axis.astype(np.int32) for axis in positions)
    _check_finite(values, (rows, columns), origin)
    return build_entries(origin, kind, ids, (rows, columns), values, repeats)


def triplet_entries(triplets: Any, origin: Origin, repeats: str | None) -> Entries:
    *labels, values = _triplets(triplets, origin)
    (row_ids, rows), (column_ids, columns) = (factorise(_ids(x, origin)) for x in labels)
    return build_entries(origin, "table", (row_ids, column_ids), (rows, columns), values, repeats)


def real_array(values: Any, origin: Origin) -> np.ndarray:
    """A float64 copy, with NaN for what is masked or missing."""
    try:
        if np.asarray(values).dtype.kind in "cmMV":
            raise TypeError(f"their type is {np.asarray(values).dtype}")
        if hasattr(values, "isna"):
            values = np.where(values.isna(), np.nan, values)
        return np.asarray(np.ma.array(values, dtype=np.float64, copy=True).filled(np.nan))
    except (TypeError, ValueError, OverflowError) as error:
        raise origin.error(f"the values must be an array of real numbers ({error})") from error


def _is_frame(candidate: Any) -> bool:
    return hasattr(candidate, "iloc") and hasattr(candidate, "columns")


def _check_finite(values: np.ndarray, coordinates: Any, origin: Origin) -> None:
    origin.refuse(~np.isfinite(values), "the value at ({}, {}) is {}", *coordinates, values)


def _triplets(triplets: Any, origin: Origin) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    first, second = (np.asarray(x, None if hasattr(x, "dtype") else object) for x in triplets[:2])
    values = real_array(triplets[2], origin)
    if values.ndim != 1 or not first.shape == second.shape == values.shape or not len(values):
        shapes = f"{first.shape}, {second.shape} and {values.shape}"
        raise origin.error(f"ids and values must be vectors of one positive length, not {shapes}")
    _check_finite(values, (first, second), origin)
    return first, second, values


def _ids(labels: np.ndarray, origin: Origin) -> np.ndarray:
    """Labels as int64 if all are whole numbers, else as text."""
    if labels.dtype.kind == "U":
        return labels
    if labels.dtype.kind in "iuf" and (abs(labels) < 2.0**63).all():
        origin.refuse(labels != np.rint(labels), "the id {} is not a whole number", labels)
        return labels.astype(np.int64)
    items = list(labels) if labels.dtype.kind == "M" else labels.tolist()
    if all(_is_whole(item) for item in items):
        return np.array(items, np.int64)
    names = [item.decode(errors="replace") if type(item) is bytes else str(item) for item in items]
    spellings: dict[str, object] = {}
    for item, name in zip(items, names, strict=True):
        if not isinstance(item, str) and name in ("None", "nan", "<NA>", "NaT", "inf", "-inf"):
            raise origin.error(f"an id is missing: it is {name}")
        if spellings.setdefault(name, item) != item:
            raise origin.error(f"two different ids are both spelled {show(name)}")
    return as_names(names, origin)


def _is_whole(item: Any) -> bool:
    return isinstance(item, Real) and -(2.0**63) < item < 2.0**63 and not item % 1  # type: ignore[operator]


def _distinct_ids(labels: Any, origin: Origin) -> np.ndarray:
    origin.check_size(len(labels), "ids")
    ids = _ids(np.fromiter(labels, object, len(labels)), origin)
    distinct, counts = np.unique(ids, return_counts=True)
    origin.refuse(counts > 1, "the id {} labels more than one row or column", distinct)
    return ids


def _from_networkx(graph: Any, origin: Origin, options: Options) -> Graph:
    origin.check_size(len(graph), "vertices")
    vertices = _distinct_ids(list(graph), origin)
    position = {node: index for index, node in enumerate(graph)}
    edges = list(graph.edges(data="weight", default=1.0))
    tails, heads = (np.array([position[edge[k]] for edge in edges], np.int32) for k in (0, 1))
    weights = real_array([edge[2] for edge in edges], origin)
    _check_finite(weights, (vertices[tails], vertices[heads]), origin)
    ends = tails, heads
    if graph.is_multigraph() and options.repeats is None:
        ends, weights = add_parallel_edges(origin, ends, weights, len(graph))
    return build_graph(origin, "NetworkX", vertices, ends, weights, options)


def add_parallel_edges(
    origin: Origin, ends: tuple[np.ndarray, np.ndarray], weights: np.ndarray, size: int
) -> tuple[tuple[np.ndarray, np.ndarray], np.ndarray]:
    """In a multigraph they are meant, unlike the repeats of a list."""
    summed = sparse.coo_array((weights, ends), shape=(size, size))
    summed.sum_duplicates()
    origin.note("added up", len(weights) - summed.nnz, "parallel edge")
    return summed.coords, summed.data


def _from_frame(frame: Any, origin: Origin, options: Options) -> Entries:
    names = [str(name) for name in frame.columns]
    if options.columns is None and not names_ids(names) and _is_wide(frame, origin):
        ids = (_distinct_ids(frame.index, origin), _distinct_ids(frame.columns, origin))
        return matrix_entries(frame, origin, options.repeats, ids)
    chosen = choose_columns(origin, names, range(len(names)), options.columns, range(3, 4), None)
    return triplet_entries([frame.iloc[:, index] for index in chosen], origin, options.repeats)


def _is_wide(frame: Any, origin: Origin) -> bool:
    """Whether a data frame is the matrix itself, and not a list of its entries."""
    if any(isinstance(item, str) for item in np.asarray(frame.iloc[:1]).ravel()):
        return False
    if len(frame.columns) not in (3, 4):
        return True
    leading = real_array(frame.iloc[:, :2], origin)
    if (leading != np.rint(leading)).any():  # a fraction or a gap is no id
        return True
    integers = all(dtype.kind in "iu" for dtype in frame.dtypes.iloc[:2])
    unlabelled = frame.index.dtype.kind in "iu" and frame.index.name is None
    if integers and unlabelled and not np.any(frame.isna().to_numpy()):
        names, head = [str(name) for name in frame.columns], real_array(frame.iloc[:300], origin)
        if weigh_against_list(names, head) < Fit.PLAUSIBLE:
            return False
    raise origin.error(
        "the data frame may list entries or be the matrix itself; "
        "pass columns=(1, 2, 3) for a list, or its to_numpy() for a matrix"
    )
