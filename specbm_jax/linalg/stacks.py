"""Dense algebra on stacks of small matrices, of shape (count, size, size). NumPy or traced."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from specbm_jax.pytree import Array

# The lengths that a step may have. They are 1% apart near 1, and reach a little beyond it.
STEP_LENGTHS = 1.125 * np.linspace(0, 1, 257)[1:] ** 2.5
# On small matrices, calling a library or turning a loop costs more than the arithmetic.
_LARGEST_FUSED = 12
_LARGEST_UNROLLED = 24


def transposed(stack: Array) -> Any:
    """Conjugated too."""
    return stack.swapaxes(-1, -2).conj()


def product(left: Array, right: Array) -> Any:
    if left.shape[-1] > _LARGEST_FUSED or _on_host(left, right):
        return left @ right
    return jnp.sum(left[..., None] * right[..., None, :, :], axis=-2)


def congruent(basis: Array, stack: Array) -> Any:
    return product(product(transposed(basis), stack), basis)


def symmetric(stack: Array) -> Any:
    return (stack + transposed(stack)) / 2


def diagonal(entries: Array) -> Any:
    return entries[..., None] * np.eye(entries.shape[-1], dtype=entries.dtype)


def one_by_one(function: Callable[[jax.Array], Any], stack: jax.Array) -> Any:
    """A batched LAPACK call waits for XLA's thread pool from inside it, and so can deadlock."""
    if len(stack) == 1 or jax.default_backend() != "cpu":
        return function(stack)
    return jax.lax.map(function, stack)


def eigh(stack: Array) -> tuple[Any, Any]:
    """Ascending eigenvalues, and the vectors. Only the lower triangle is read."""
    if isinstance(stack, np.ndarray):
        return _or_none(np.linalg.eigh, stack) or (np.nan * stack[..., 0].real, np.nan * stack)
    if stack.shape[-1] == 1:
        return stack[..., 0], jnp.ones_like(stack)
    vectors, values = one_by_one(lambda M: jax.lax.linalg.eigh(M, symmetrize_input=False), stack)
    return values, vectors


def cholesky(stack: Array) -> Any:
    """NaN for a matrix that is not positive definite."""
    if isinstance(stack, np.ndarray):
        lower = _or_none(np.linalg.cholesky, stack)
        return np.nan * stack if lower is None else lower
    if stack.shape[-1] == 1:
        return jnp.sqrt(stack)
    return one_by_one(lambda M: jax.lax.linalg.cholesky(M, symmetrize_input=False), stack)


def principal_factors(factors: Array) -> Any:
    """The same F·Fᴴ from orthogonal columns, the longest first."""
    return factors @ eigh(-transposed(factors) @ factors)[1]


def _on_host(*stacks: Array) -> bool:
    return all(isinstance(stack, np.ndarray) for stack in stacks)


def _or_none(function: Callable[[np.ndarray], Any], stack: np.ndarray) -> Any:
    """None where NumPy raises and JAX would give NaN."""
    try:
        return function(stack) if np.isfinite(stack.sum()) else None
    except np.linalg.LinAlgError:
        return None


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
        return 1 / jnp.maximum(-middle[:, 0], 1 / float(STEP_LENGTHS[-1]))
    lengths = STEP_LENGTHS.astype(middle.dtype)

    def eliminate(pivots: jax.Array, row: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, None]:
        following = 1 + lengths * row[0][:, None] - (lengths * row[1][:, None]) ** 2 / pivots
        return jnp.where(pivots > 0, following, -1), None

    first = 1 + lengths * middle[:, :1]
    unroll = middle.shape[-1] <= _LARGEST_UNROLLED
    last, _ = jax.lax.scan(eliminate, first, (middle.T[1:], beside.T), unroll=unroll)
    return jnp.max(jnp.where(last > 0, lengths, 0), axis=1)
