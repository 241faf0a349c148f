"""SeDuMi's .mat files: minimise cᵀx subject to Ax = b, with x in the cone that K describes.

Free and nonnegative variables share one diagonal block. A second-order cone becomes a PSD block:
its coefficients s become an arrow matrix that is PSD exactly when s is in the cone. Both cones
are self-dual, so the adjoint of that map takes the PSD matrices onto the cone, and no constraint
has to be added.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy import sparse

from specbm_jax.files import require_memory
from specbm_jax.formats.assembly import build_sdp
from specbm_jax.formats.data import SdpData
from specbm_jax.formats.origin import Origin
from specbm_jax.formats.sdps.matlab import load_variables

_CONES = "flqrs"  # in the order in which they take the entries of x
_SMALLEST = {"q": 1, "r": 2, "s": 1}

# Coefficients that go to one place each: (which of them, row, column, factor).
Image = tuple[np.ndarray, np.ndarray, np.ndarray, Any]


def read_sedumi(data: bytes, origin: Origin) -> SdpData:
    variables = _load(data, origin)
    cones = _read_cones(variables["K"], origin)
    free, linear = sum(cones["f"]), sum(cones["l"])
    blocks = [-(2 * free + linear)] if free + linear else []
    blocks += [*cones["q"], *(max(size - 1, 2) for size in cones["r"]), *cones["s"]]
    origin.check_size(size := sum(map(abs, blocks)), "rows in the cones of K")
    length = free + linear + sum(cones["q"]) + sum(cones["r"]) + sum(n * n for n in cones["s"])

    b, c = (_as_sparse(variables[name], name, origin) for name in "bc")
    if 1 not in b.shape or 1 not in c.shape or max(c.shape) != length:
        cause = f"b and c must be vectors, c of the {length:,} entries that K describes"
        raise origin.error(f"{cause}, but their shapes are {b.shape} and {c.shape}")
    count = b.shape[0] * b.shape[1]
    origin.check_size(count, "constraints")
    name = "A" if "A" in variables else "At"
    a = _as_sparse(variables[name], name, origin)
    if a.shape not in ((count, length), (length, count)):
        raise origin.error(f"{name} is {a.shape}, but b and c call for {(count, length)}")
    is_transposed = name == "At" if count == length else a.shape[0] == length
    constraint, variable = a.coords[::-1] if is_transposed else a.coords

    matrix = np.concatenate([np.zeros(c.nnz, np.int64), constraint + 1])
    variable = np.concatenate([np.maximum(*c.coords), variable]).astype(np.int64)
    value = np.concatenate([-c.data, a.data])
    parts = [
        (matrix[chosen], row, column, value[chosen] * factor)
        for chosen, row, column, factor in _images(variable, cones, origin)
    ]
    matrix, row, column, value = (np.concatenate(arrays) for arrays in zip(*parts, strict=True))
    summed = sparse.coo_array((value, (matrix, row * size + column)), shape=(count + 1, size**2))
    summed.sum_duplicates()  # the two halves of each entry off the diagonal
    row, column = np.divmod(summed.coords[1], size)
    triplets = (summed.coords[0], row, column, summed.data)
    origin.note("split", free, "free variable")
    origin.note("made PSD blocks of", len(cones["q"]) + len(cones["r"]), "second-order cone")
    return build_sdp(origin, "SeDuMi", b.toarray().ravel(), tuple(blocks), triplets, -1, free)


def _load(data: bytes, origin: Origin) -> dict[str, Any]:
    variables = load_variables(data, ("A", "At", "b", "c", "C", "K"), origin)
    if "C" in variables:
        variables.setdefault("c", variables["C"])
    missing = [name for name in "AbcK" if name not in variables and name + "t" not in variables]
    if missing:
        raise origin.error(f"a SeDuMi file holds A or At, b, c and K; {missing[0]} is missing")
    return variables


def _read_cones(struct: Any, origin: Origin) -> dict[str, list[int]]:
    if not isinstance(struct, dict):
        raise origin.error("K must be a struct, with fields among f, l, q, r and s")
    cones: dict[str, list[int]] = {name: [] for name in _CONES}
    for name, array in struct.items():
        if not name.isidentifier():
            raise origin.error("the names of K's fields are damaged")
        field = _as_sparse(array, f"K.{name}", origin)
        sizes = field.data[field.data != 0]
        if len(sizes) and name not in cones:
            raise origin.error(f"K.{name} is not supported: only the real cones f, l, q, r and s")
        if (sizes != np.rint(sizes)).any() or (sizes < _SMALLEST.get(name, 0)).any():
            raise origin.error(f"K.{name} does not hold valid sizes")
        cones[name] = [int(size) for size in sizes]
    return cones


def _as_sparse(array: Any, name: str, origin: Origin) -> sparse.coo_array:
    named = Origin(f"{origin.name}, {name}")
    if array is None or isinstance(array, dict):
        raise named.error("it must be a matrix of real numbers")
    listed = sparse.coo_array(array)
    rows, columns = (axis + 1 for axis in listed.coords)
    named.refuse(~np.isfinite(listed.data), "the entry ({}, {}) is {}", rows, columns, listed.data)
    return listed


def _images(variable: np.ndarray, cones: dict[str, list[int]], origin: Origin) -> Iterator[Image]:
    """Where in the upper triangle the coefficients of the entries `variable` of x go."""
    free, taken = sum(cones["f"]), sum(cones["f"]) + sum(cones["l"])
    (chosen,) = np.nonzero(variable < free)
    for offset, sign in enumerate((1.0, -1.0)):
        yield chosen, 2 * variable[chosen] + offset, 2 * variable[chosen] + offset, sign
    (chosen,) = np.nonzero((variable >= free) & (variable < taken))
    yield chosen, variable[chosen] + free, variable[chosen] + free, 1.0

    order = taken + free
    for kind in "qrs":
        sizes = np.array(cones[kind], np.int64)
        lengths = sizes * sizes if kind == "s" else sizes
        orders = np.maximum(sizes - 1, 2) if kind == "r" else sizes
        (chosen,) = np.nonzero((variable >= taken) & (variable < taken + lengths.sum()))
        cone = np.searchsorted(taken + np.cumsum(lengths), variable[chosen], side="right")
        local = variable[chosen] - (taken + np.cumsum(lengths) - lengths)[cone]
        corner = (order + np.cumsum(orders) - orders)[cone]
        if kind == "s":
            i, j = np.divmod(local, sizes[cone])
            halves = np.where(i == j, 1.0, 0.5)
            yield chosen, corner + np.minimum(i, j), corner + np.maximum(i, j), halves
        else:
            yield from _arrows(chosen, local, corner, orders[cone], int(kind == "r"), origin)
        taken, order = taken + int(lengths.sum()), order + int(orders.sum())


def _arrows(
    chosen: np.ndarray,
    local: np.ndarray,
    corner: np.ndarray,
    orders: np.ndarray,
    rotated: int,
    origin: Origin,
) -> Iterator[Image]:
    """(t, u) becomes [[t, uᵀ], [u, tI]]; in a rotated cone, (t, s, u) is [[t, uᵀ], [u, 2sI]]."""
    edge = local != 1 if rotated else np.ones(len(local), bool)
    yield chosen[edge], corner[edge], corner[edge] + np.maximum(local[edge] - rotated, 0), 1.0
    shaft = local == rotated
    lengths = orders[shaft] - 1
    require_memory(100 * int(lengths.sum()), f"{origin.name}: converting the second-order cones")
    steps = np.arange(lengths.sum()) - np.repeat(np.cumsum(lengths) - lengths, lengths)
    diagonal = np.repeat(corner[shaft], lengths) + 1 + steps
    yield np.repeat(chosen[shaft], lengths), diagonal, diagonal, 1.0 + rotated
