"""From records to what the readers return: the one policy for loops and for repeated positions."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor

import numpy as np
from scipy import sparse

from specbm_jax.formats.data import Entries, Graph, SdpData
from specbm_jax.formats.options import Options
from specbm_jax.formats.origin import Origin, counted, show


def merge_repeats(
    origin: Origin,
    keys: np.ndarray,
    values: np.ndarray,
    repeats: str | None,
    describe: Callable[[int], str],
    *,
    equal_is_one: bool = True,
) -> tuple[np.ndarray | slice, np.ndarray]:
    """An index that keeps the first record of each distinct key, and their merged values.

    Negative keys mark records whose values do not matter. Without `repeats`, a repeat must have
    the same value, and unless `equal_is_one` that value must be zero.
    """
    order = np.argsort(keys, kind="stable")
    keys = keys[order]
    starts = np.append(True, keys[1:] != keys[:-1])
    if starts.all():
        return slice(None), values
    repeated = ~starts | np.append(~starts[1:], False)  # often a tiny share of the records
    order, ordered, starts = order[repeated], keys[repeated], starts[repeated]
    del keys
    listed, first = values[order], np.flatnonzero(starts)
    if repeats is None:
        clash = listed[1:] != listed[:-1]
        if not equal_is_one:
            clash |= listed[1:] != 0
        (clashes,) = np.nonzero(clash & ~starts[1:] & (ordered[1:] >= 0))
        if len(clashes):
            index = clashes[order[clashes + 1].argmin()]
            earlier, later = int(order[index]), int(order[index + 1])
            where = f"on line {line}" if (line := origin.line_of(earlier)) else "before"
            raise origin.error(
                f"{describe(later)} is listed again: {show(values[later])} here, and "
                f"{show(values[earlier])} {where}; pass --repeats sum, mean, first or last",
                origin.line_of(later),
            )
    sizes = np.diff(first, append=len(listed))
    if repeats in ("sum", "mean"):
        shares = listed / np.repeat(sizes, sizes) if repeats == "mean" else listed
        with np.errstate(over="ignore", invalid="ignore"):
            merged = np.add.reduceat(shares, first)
        if not np.isfinite(merged).all():
            raise origin.error("a sum of repeated values overflows")
    else:
        merged = listed[first + sizes - 1 if repeats == "last" else first]
    surplus = int(np.count_nonzero(~starts & (ordered >= 0)))
    origin.note("merged", surplus, "repeat", f"({repeats or 'each counts once'})")
    kept, values = np.ones(len(values), bool), values.copy()
    kept[order[~starts]] = False
    values[order[first]] = merged
    return kept, values[kept]


def pair_keys(first: np.ndarray, second: np.ndarray, size: int) -> np.ndarray:
    keys = first.astype(np.int64)
    keys *= size
    keys += second
    return keys


def _has_repeats(rows: np.ndarray, columns: np.ndarray, shape: tuple[int, int]) -> bool:
    """SciPy buckets by row, which is several times faster than a sort of all the keys."""

    def pattern(rows: np.ndarray, columns: np.ndarray) -> sparse.csr_array:
        return sparse.csr_array((np.ones(len(rows), bool), (rows, columns)), shape=shape)

    with ThreadPoolExecutor(2) as pool:
        first, second = pool.map(pattern, np.array_split(rows, 2), np.array_split(columns, 2))
    return bool(first.nnz + second.nnz < len(rows) or first.multiply(second).nnz)


def build_graph(
    origin: Origin,
    kind: str,
    vertices: np.ndarray,
    ends: tuple[np.ndarray, np.ndarray],
    weights: np.ndarray | None,
    options: Options,
) -> Graph:
    """`ends` holds positions in `vertices`. An edge's direction does not matter."""
    size = len(vertices)
    low, high = np.minimum(*ends), np.maximum(*ends)
    origin.note("dropped", loops := int(np.count_nonzero(low == high)), "loop")
    if loops and weights is not None and options.loops is None:
        _doubt_loops(origin, kind, size, low, low == high, weights)
    weights = np.ones(len(low)) if weights is None else weights
    if _has_repeats(low, high, (size, size)):
        kept, weights = merge_repeats(
            origin,
            np.where(low == high, -1, pair_keys(low, high, size)),
            weights,
            options.repeats,
            lambda k: f"the edge between {show(vertices[low[k]])} and {show(vertices[high[k]])}",
        )
        low, high = low[kept], high[kept]
    proper = low != high
    origin.note("dropped", int(np.count_nonzero(proper & (weights == 0))), "edge", "of weight 0")
    proper &= weights != 0
    upper = sparse.csr_array((weights[proper], (low[proper], high[proper])), shape=(size, size))
    adjacency = sparse.csr_array(upper + upper.T)
    origin.note("kept", int(np.count_nonzero(np.diff(adjacency.indptr) == 0)), "isolated vertex")
    content = f"{kind}, {counted(size, 'vertex')}, {counted(upper.nnz, 'edge')}"
    return Graph(adjacency, vertices, origin.summary(content))


def _doubt_loops(
    origin: Origin, kind: str, size: int, ends: np.ndarray, loops: np.ndarray, weights: np.ndarray
) -> None:
    """A QUBO is written like a graph, with its linear terms as loops. Biq Mac has both kinds."""
    linear, others = weights[loops & (weights != 0)], weights[~loops]
    if not len(linear) or ((linear == 1).all() and np.abs(others).max(initial=0) <= 1):
        return  # the diagonal of a pattern, or of correlations
    looped, signed = len(np.unique(ends[loops & (weights != 0)])), weights.min() < 0
    signs = int(signed) + (kind == "Gset") + (2 * looped >= size)
    opposed = linear.max() < 0 < others.min(initial=1)
    cause = "the weighted loops may be a QUBO's linear terms, which a graph would drop"
    if opposed or (looped > 1 and signs > 1):
        remedy = "pass --loops drop if it is a graph, or give a QUBO one more vertex to hold them"
        raise origin.error(f"{cause}; {remedy}", origin.line_of(int(loops.argmax())))
    origin.notes.append(f"warning: {cause} (--loops drop says that it is a graph)")


def build_entries(
    origin: Origin,
    kind: str,
    ids: tuple[np.ndarray, np.ndarray],
    positions: tuple[np.ndarray, np.ndarray],
    values: np.ndarray,
    repeats: str | None,
) -> Entries:
    (row_ids, column_ids), (rows, columns) = ids, positions
    if not len(values):
        raise origin.error("there are no observed entries")
    if _has_repeats(rows, columns, (len(row_ids), len(column_ids))):
        kept, values = merge_repeats(
            origin,
            pair_keys(rows, columns, len(column_ids)),
            values,
            repeats,
            lambda k: f"the entry ({show(row_ids[rows[k]])}, {show(column_ids[columns[k]])})",
        )
        rows, columns = rows[kept], columns[kept]
    shape = f"{len(row_ids):,} by {len(column_ids):,}"
    summary = origin.summary(f"{kind}, {counted(len(values), 'entry')} of a {shape} matrix")
    return Entries(rows, columns, values, row_ids, column_ids, summary)


def build_sdp(
    origin: Origin,
    kind: str,
    b: np.ndarray,
    blocks: tuple[int, ...],
    triplets: tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray],
    objective_sign: int = 1,
    free: int = 0,
) -> SdpData:
    """`triplets` is (matrix, row, column, value), in the upper triangle and without repeats."""
    nonzero = triplets[3] != 0
    origin.note("dropped", int(np.count_nonzero(~nonzero)), "zero entry")
    matrix, row, column = (index[nonzero].astype(np.int32) for index in triplets[:3])
    content = (
        f"{kind}, {counted(len(b), 'constraint')}, order {sum(map(abs, blocks)):,} "
        f"in {counted(len(blocks), 'block')}, {counted(len(row), 'entry')}"
    )
    value, summary = triplets[3][nonzero], origin.summary(content)
    return SdpData(b, blocks, matrix, row, column, value, objective_sign, free, summary)
