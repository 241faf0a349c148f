"""Dense algebra on stacks of small matrices, of shape (count, size, size)."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

# The lengths that a step may have. They are 1% apart near 1, and reach a little beyond it.
_LENGTHS = 1.125 * np.linspace(0, 1, 257)[1:] ** 2.5
# On small matrices, calling a library or turning a loop costs more than the arithmetic.
_LARGEST_FUSED = 12
_LARGEST_UNROLLED = 24


def transposed(stack: jax.Array) -> jax.Array:
    return stack.swapaxes(-1, -2)


def product(left: jax.Array, right: jax.Array) -> jax.Array:
    if left.shape[-1] > _LARGEST_FUSED:
        return left @ right
    return jnp.sum(left[..., None] * right[..., None, :, :], axis=-2)


def congruent(basis: jax.Array, stack: jax.Array) -> jax.Array:
    return product(product(transposed(basis), stack), basis)


def symmetric(stack: jax.Array) -> jax.Array:
    return (stack + transposed(stack)) / 2


def diagonal(entries: jax.Array) -> jax.Array:
    return entries[..., None] * jnp.eye(entries.shape[-1], dtype=entries.dtype)


def one_by_one(function: Callable[[jax.Array], Any], stack: jax.Array) -> Any:
    """A batched LAPACK call waits for XLA's thread pool from inside it, and so can deadlock."""
    if len(stack) == 1 or jax.default_backend() != "cpu":
        return function(stack)
    return jax.lax.map(function, stack)


def eigh(stack: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Ascending eigenvalues, and the vectors. Only the lower triangle is read."""
    if stack.shape[-1] == 1:
        return stack[..., 0], jnp.ones_like(stack)
    vectors, values = one_by_one(lambda M: jax.lax.linalg.eigh(M, symmetrize_input=False), stack)
    return values, vectors


def cholesky(stack: jax.Array) -> jax.Array:
    """NaN for a matrix that is not positive definite."""
    if stack.shape[-1] == 1:
        return jnp.sqrt(stack)
    return one_by_one(lambda M: jax.lax.linalg.cholesky(M, symmetrize_input=False), stack)


def principal_factors(factors: jax.Array) -> jax.Array:
    """The same F·Fᵀ from orthogonal columns, the longest first."""
    return factors @ eigh(-transposed(factors) @ factors)[1]


def tridiagonal(stack: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The diagonal and the one beside it, of a matrix with the same eigenvalues."""
    if stack.shape[-1] == 1:
        return stack[:, 0], stack[:, 0, :0]
    middle, beside = one_by_one(lambda M: jax.lax.linalg.tridiagonal(M)[1:3], stack)
    return middle, beside


def longest_steps(middle: jax.Array, beside: jax.Array) -> jax.Array:
    """For each tridiagonal D, nearly the largest t up to 1.125 that keeps I + t·D definite.

    It tests many t at once, at a fraction of the cost of eigenvalues.
    """
    if middle.shape[-1] == 1:
        return 1 / jnp.maximum(-middle[:, 0], 1 / float(_LENGTHS[-1]))
    lengths = _LENGTHS.astype(middle.dtype)

    def eliminate(pivots: jax.Array, row: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, None]:
        following = 1 + lengths * row[0][:, None] - (lengths * row[1][:, None]) ** 2 / pivots
        return jnp.where(pivots > 0, following, -1), None

    first = 1 + lengths * middle[:, :1]
    unroll = middle.shape[-1] <= _LARGEST_UNROLLED
    last, _ = jax.lax.scan(eliminate, first, (middle.T[1:], beside.T), unroll=unroll)
    return jnp.max(jnp.where(last > 0, lengths, 0), axis=1)
