"""NumPy's .npy and .npz files, those of scipy.sparse.save_npz among them. Nothing is unpickled."""

import io
import math
import zipfile
from typing import Any

import numpy as np
from scipy import sparse

from specbm_jax.errors import InputError
from specbm_jax.files import require_memory
from specbm_jax.formats.data import Entries, Graph
from specbm_jax.formats.objects import (
    edge_graph,
    matrix_entries,
    matrix_graph,
    real_array,
    triplet_entries,
)
from specbm_jax.formats.options import Options
from specbm_jax.formats.origin import Origin, show

_NPY = b"\x93NUMPY"
_TRIPLET_NAMES = (
    ("rows", "row", "source"),
    ("columns", "cols", "col", "target"),
    ("values", "data", "weights", "weight"),
)


def is_numpy(data: bytes) -> bool:
    return data.startswith(_NPY) or (data.startswith(b"PK\x03\x04") and b".npy" in data[:300])


def graph_from_numpy(data: bytes, origin: Origin, options: Options) -> Graph:
    arrays = _load(data, origin)
    if (matrix := _find_matrix(arrays, origin)) is not None:
        return matrix_graph(matrix, origin, options)
    tails, heads, weights = _find_triplets(arrays)
    if (edges := arrays.get("edges")) is not None and edges.shape[1:] in ((2,), (3,)):
        tails, heads, *third = edges.T
        weights = third[0] if third else weights
    if tails is None or heads is None:
        raise _unknown(arrays, "an array 'edges', with optional 'weights'", origin)
    weights = np.ones(tails.shape) if weights is None else weights
    return edge_graph((tails, heads), weights, origin, options)


def entries_from_numpy(data: bytes, origin: Origin, options: Options) -> Entries:
    arrays = _load(data, origin)
    if (matrix := _find_matrix(arrays, origin)) is not None:
        refuse_possible_list(matrix, origin, options)
        return matrix_entries(matrix, origin, options.repeats)
    triplets = _find_triplets(arrays)
    if any(array is None for array in triplets):
        raise _unknown(arrays, "the arrays 'rows', 'columns' and 'values'", origin)
    return triplet_entries(triplets, origin, options.repeats)


def refuse_possible_list(matrix: Any, origin: Origin, options: Options) -> None:
    if options.format or sparse.issparse(matrix) or matrix.shape[1:] != (3,) or len(matrix) <= 3:
        return
    table = real_array(matrix, origin)
    if not np.isnan(table).any() and (table[:, :2] == np.rint(table[:, :2])).all():
        cause = "an array of three columns may list entries or be the matrix itself"
        remedy = "pass --format matrix, or save the arrays 'rows', 'columns' and 'values' as .npz"
        raise origin.error(f"{cause}; {remedy}")


def check_compressed(matrix: Any) -> None:
    """Raise ValueError for a CSR, CSC or BSR matrix whose indices would be read out of bounds."""
    matrix.check_format(full_check=True)
    if (np.diff(matrix.indptr.astype(np.int64)) < 0).any():  # SciPy skips this if nnz ≤ 0
        raise ValueError("the index pointers decrease")


def _load(data: bytes, origin: Origin) -> dict[str, np.ndarray]:
    try:
        if data.startswith(_NPY):
            return {"array": _read_array(data, origin)}
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            members = archive.infolist()
            require_memory(3 * sum(m.file_size for m in members), f"{origin.name}: unpacking it")
            return {
                member.filename.removesuffix(".npy"): _read_array(archive.read(member), origin)
                for member in members
            }
    except InputError:
        raise
    except Exception as error:  # zipfile and NumPy's header parser raise a dozen kinds
        raise origin.error(f"the NumPy file is truncated or damaged ({error})") from error


def _read_array(data: bytes, origin: Origin) -> np.ndarray:
    stream, npy = io.BytesIO(data), np.lib.format
    is_first_version = npy.read_magic(stream) == (1, 0)
    read_header = npy.read_array_header_1_0 if is_first_version else npy.read_array_header_2_0
    shape, _, dtype = read_header(stream)
    if dtype.hasobject:
        raise origin.error("it holds pickled objects, which are never loaded: they can run code")
    if math.prod(shape) * max(dtype.itemsize, 1) > len(data):
        raise ValueError(f"an array claims the shape {shape} in {len(data):,} bytes")
    return np.load(io.BytesIO(data), allow_pickle=False)


def _find_matrix(arrays: dict[str, np.ndarray], origin: Origin) -> Any:
    if "shape" in arrays and "data" in arrays:
        try:
            return _sparse_matrix(arrays, origin)
        except InputError:
            raise
        except (KeyError, IndexError, TypeError, ValueError, OverflowError) as error:
            raise origin.error(f"the sparse matrix is damaged ({error})") from error
    if len(arrays) == 1 and "edges" not in arrays:
        return next(iter(arrays.values()))
    return arrays.get("adjacency")


def _sparse_matrix(arrays: dict[str, np.ndarray], origin: Origin) -> Any:
    height, width = shape = tuple(int(size) for size in arrays["shape"])
    origin.check_size(height, "rows")
    origin.check_size(width, "columns")
    form = str(arrays["format"].astype(str)) if "format" in arrays else "csr"
    if "indptr" in arrays:
        build = {"csr": sparse.csr_array, "csc": sparse.csc_array, "bsr": sparse.bsr_array}[form]
        matrix = build((arrays["data"], arrays["indices"], arrays["indptr"]), shape=shape)
        check_compressed(matrix)
        return matrix
    if "offsets" in arrays:
        return sparse.dia_array((arrays["data"], arrays["offsets"]), shape=shape)
    coordinates = arrays["coords"] if "coords" in arrays else (arrays["row"], arrays["col"])
    return sparse.coo_array((arrays["data"], tuple(coordinates)), shape=shape)


def _find_triplets(arrays: dict[str, np.ndarray]) -> list[np.ndarray | None]:
    return [next((arrays[n] for n in names if n in arrays), None) for names in _TRIPLET_NAMES]


def _unknown(arrays: dict[str, np.ndarray], alternative: str, origin: Origin) -> InputError:
    found = ", ".join(map(show, list(arrays)[:10]))
    return origin.error(f"expected one matrix, sparse or dense, or {alternative}; found {found}")
