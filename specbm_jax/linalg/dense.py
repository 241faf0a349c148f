"""Work on tall blocks through small Gram matrices, so that the rows may be sharded."""

import math
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from specbm_jax.kernels.blocks import cholesky_qr, inner_product
from specbm_jax.linalg.noise import noise
from specbm_jax.pytree import Array, Scalar, is_traced, namespace, ratio

_ENTRIES_A_SLICE = 2**18
# XLA adds so few numbers in one kernel. And from so many on, it gains by not storing the factors.
_ONE_PASS, _IN_CACHE = 32, 2**16


def slices(block: Array, multiple: int = 1) -> Iterator[slice]:
    """Ranges of rows whose temporary arrays stay in the cache. XLA sees to that itself."""
    size, width = len(block), max(math.prod(block.shape[1:]), 1)
    height = max(_ENTRIES_A_SLICE // width // multiple, 1) * multiple
    height = height if isinstance(block, np.ndarray) else max(size, 1)
    return (slice(first, min(first + height, size)) for first in range(0, size, height))


def inner(a: Array, b: Array) -> Any:
    is_large = isinstance(a, np.ndarray) and a.size > _ENTRIES_A_SLICE
    if is_large and isinstance(b, np.ndarray) and a.shape == b.shape:
        return np.sum([(a[rows] * b[rows]).sum() for rows in slices(a)])
    if is_traced(a, b) and _ONE_PASS < np.size(a) <= _IN_CACHE and _are_like_reals(a, b):
        return inner_product(a, b)
    return (a * b).sum()


def _are_like_reals(a: Array, b: Array) -> bool:
    return np.shape(a) == np.shape(b) and a.dtype == b.dtype in (np.float32, np.float64)


def column_norms(block: jax.Array) -> jax.Array:
    """(k,) XLA has this product several times faster than a sum over the rows."""
    return jnp.sqrt(jnp.dot(jnp.ones(len(block), block.dtype), block * block, precision="highest"))


def sums(*vectors: jax.Array) -> tuple[jax.Array, ...]:
    """The sum of each vector, in one pass that stores none of them."""
    zeros = tuple(jnp.zeros((), vector.dtype) for vector in vectors)
    return jax.lax.reduce(vectors, zeros, lambda a, b: tuple(map(jnp.add, a, b)), (0,))


def norm(a: Array) -> Any:
    return namespace(a).sqrt(inner(a, a))


def eigh_descending(matrix: jax.Array) -> tuple[jax.Array, jax.Array]:
    values, vectors = jnp.linalg.eigh(matrix)
    return values[::-1], vectors[:, ::-1]


def orthonormalize(block: jax.Array, active: Scalar = True) -> jax.Array:
    """An orthonormal basis, in the order of Gram–Schmidt, by repeated shifted Cholesky QR.

    Dependent columns become arbitrary new directions. Columns that are not `active` become zero.
    """
    size, eps = len(block), jnp.finfo(block.dtype).eps
    # Noise at the level of rounding gives a dependent column something to become.
    lengths = column_norms(block)
    block = ratio(block, lengths) + noise(7, block.shape, block.dtype) * (2 * eps / size**0.5)
    return cholesky_qr(block * jnp.broadcast_to(active, block.shape[1:]))
