"""The face of the semidefinite cone that a solution lies on: the range of each block of X.

One real factor holds all blocks, and the real and imaginary parts of a complex X. It can be turned
in many ways that change no block. Ranges are therefore taken block by block, in X's own field.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from specbm_jax.linalg.matrices import Product
from specbm_jax.linalg.noise import noise
from specbm_jax.problem.problem import Problem
from specbm_jax.pytree import Data, ratio


class Blocks:
    """Splits an (n, k) array into one (count, size, k) stack for each size of block."""

    def __init__(self, problem: Problem) -> None:
        self.is_complex: bool = getattr(problem, "is_complex", False)
        self.free_count: int = getattr(problem, "free_count", 0)
        declared = (*getattr(problem, "block_sizes", (problem.n,)), -2 * self.free_count)
        sizes = np.concatenate([[size] if size > 0 else np.ones(-size, int) for size in declared])
        starts = np.cumsum(sizes) - sizes
        self.rows = [starts[sizes == size, None] + np.arange(size) for size in np.unique(sizes)]
        self.order = np.argsort(np.concatenate([rows.ravel() for rows in self.rows]))

    def split(self, array: jax.Array) -> list[jax.Array]:
        if self.is_complex:
            array = jax.lax.complex(*jnp.split(array, 2))
        if len(self.rows) == 1:
            return [array.reshape(*self.rows[0].shape, -1)]
        return [array[rows] for rows in self.rows]

    def join(self, stacks: list[jax.Array]) -> jax.Array:
        array = jnp.concatenate([stack.reshape(-1, stack.shape[-1]) for stack in stacks])
        array = array if len(stacks) == 1 else array[self.order]
        return jnp.concatenate([array.real, array.imag]) if self.is_complex else array

    def map(self, function: Callable[..., jax.Array], array: jax.Array, *parts: Any) -> jax.Array:
        return self.join([function(*each) for each in zip(self.split(array), *parts, strict=True)])

    def on_free_rows(self, positive: jax.Array, negative: jax.Array) -> jax.Array:
        """(n, 1): a number for both parts of each free variable, and zero on the other rows."""
        before = jnp.zeros(len(self.order) - 2 * self.free_count, positive.dtype)
        column = jnp.concatenate([before, positive, negative])
        return jnp.tile(column, 1 + self.is_complex)[:, None]

    def free_weights(self, factor: jax.Array) -> jax.Array:
        """(free_count,) the sum of each free variable's two parts."""
        squares = jnp.sum(factor**2, axis=1).reshape(-1, len(self.order)).sum(axis=0)
        return sum(jnp.split(squares[len(squares) - 2 * self.free_count :], 2), jnp.zeros(()))


class Face:
    """The directions in which X is larger than both the dual slack Z and `margin`."""

    def __init__(self, problem: Problem, factor: jax.Array, slack: Product, margin: Data) -> None:
        """`slack` is the product with Z over its typical eigenvalue."""
        self.blocks = blocks = Blocks(problem)
        parts = [jnp.linalg.svd(stack, full_matrices=False) for stack in blocks.split(factor)]
        largest = jnp.max(jnp.stack([jnp.max(S) for _, S, _ in parts]))
        width = factor.shape[1]
        padded = [jnp.pad(U, ((0, 0), (0, 0), (0, width - U.shape[2]))) for U, _, _ in parts]
        images = blocks.split(slack(blocks.join(padded)))

        self.left, self.right, residuals = [], [], []
        for (U, S, Vh), image in zip(parts, images, strict=True):
            residual = jnp.linalg.norm(image, axis=1)[:, : S.shape[1]]
            kept = ratio(S, largest) ** 2 > jnp.maximum(residual, margin)
            self.left.append(U * kept[:, None, :])
            self.right.append(Vh * kept[:, :, None])
            residuals.append(jnp.max(residual * kept))
        # How far Z is from vanishing on the face, which is how well Z is known.
        self.residual = jnp.max(jnp.stack(residuals))
        self.factor = self.restrict(factor)
        ones = jnp.ones(blocks.free_count, factor.dtype)
        self.free_rows = blocks.on_free_rows(ones, ones) > 0
        # A free variable is a difference of squares, and so has no derivative at zero.
        self.is_smooth = jnp.all(blocks.free_weights(self.factor) > 0)

    def restrict(self, change: jax.Array) -> jax.Array:
        """The part of a change of the factor that changes X to first order, or only turns it."""
        return self.blocks.map(lambda part, Vh: part @ (_adjoint(Vh) @ Vh), change, self.right)

    def outside(self, block: jax.Array) -> jax.Array:
        """The part of each column on which strict complementarity makes Z definite."""
        rest = self.blocks.map(lambda part, U: part - U @ (_adjoint(U) @ part), block, self.left)
        return jnp.where(self.free_rows, 0, rest)

    def random_gradient(self) -> jax.Array:
        """The gradient, in the factor, of a random linear function of the blocks of X."""
        factor, blocks = self.factor, self.blocks

        def symmetric_product(G: jax.Array, R: jax.Array, U: jax.Array, Vh: jax.Array) -> jax.Array:
            polar = U @ Vh
            return G @ (_adjoint(polar) @ R) + polar @ (_adjoint(G) @ R)

        random = noise(11, (len(factor), factor.shape[1]), factor.dtype)
        gradient = blocks.map(
            symmetric_product, random, blocks.split(factor), self.left, self.right
        )
        weights = noise(12, (blocks.free_count, 1), factor.dtype)[:, 0]
        return jnp.where(self.free_rows, blocks.on_free_rows(weights, -weights) * factor, gradient)


def _adjoint(stack: jax.Array) -> jax.Array:
    return stack.conj().swapaxes(-1, -2)
