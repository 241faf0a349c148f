"""The linearised optimality conditions of a small problem, solved by one factorisation.

In the common eigenvectors of X and Z, a change D of X and a change dy of y obey

    curvature∘D − 𝒜*dy = g,   −𝒜D = h,

where the curvature is zᵢ/xⱼ between Z's range and X's, zero within X's, and infinite within Z's.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from specbm_jax.derivatives.blocks import adjoint
from specbm_jax.derivatives.damped import damped_least_squares
from specbm_jax.derivatives.optimality import Kkt, Solved, is_clear
from specbm_jax.linalg import stacks
from specbm_jax.linalg.dense import inner, norm
from specbm_jax.problem.entries import constraint_entries
from specbm_jax.problem.problem import PrimalDual, Problem
from specbm_jax.pytree import Array, Scalar, ratio

_MOST_ENTRIES = 2**23
_LEAST_DAMPING = 1e-6
# A factor narrower than its blocks has a matrix-free solve that is quicker beyond this work.
_MOST_LOW_RANK_WORK = 2**27


def is_affordable(problem: Problem, width: int) -> bool:
    """Whether the constraints fit in one dense matrix, at a factor of this width."""
    n, m, size = problem.n, problem.m, int(problem.cones.rows.size.max())
    if max(m * n * min(width, size), m * m, n * size) > _MOST_ENTRIES:
        return False
    work = m * m * (n * width + m) + (m * width + 10 * size) * n * size
    if width < problem.cones.largest_block and work > _MOST_LOW_RANK_WORK:
        return False
    return jax.eval_shape(constraint_entries, problem).values.size <= _MOST_ENTRIES


class _Eigenbasis(NamedTuple):
    """Of a stack of blocks. X's range lies in the first r vectors, so D needs only r columns."""

    Q: Array  # (count, size, size)
    factor: Array  # (count, r, k) QᴴR
    shares: Array  # (count, size, r) 1/(xᵢ + xⱼ), and zero within Z's range
    curvature: Array  # (count, size, r)
    is_strict: Array

    @classmethod
    def of(cls, R: Array, Z: Array, C: Array, no_slack: Array, error: Scalar) -> "_Eigenbasis":
        size, rank = R.shape[1], min(R.shape[1:])
        # A block with a small cost has a small Z. An interior point's error in X grows by as much,
        # so the two are compared halfway between the block's own unit and the common one.
        own = jnp.max(jnp.maximum(jnp.abs(Z), jnp.abs(C)), axis=(1, 2), keepdims=True)
        unit = jnp.where(jnp.any(C != 0, axis=(1, 2), keepdims=True), jnp.minimum(own, 1) ** 0.5, 1)
        Z = jnp.where(no_slack[:, :, None] | no_slack[:, None], 0, Z / unit)
        padding = no_slack & jnp.all(R == 0, axis=2)
        values, Q = stacks.eigh(Z + padding[:, None] * np.eye(size, dtype=bool) - R @ adjoint(R))
        factor = adjoint(Q) @ R
        x = jnp.sum(jnp.abs(factor) ** 2, axis=-1)
        z = jnp.abs(values.real + x)
        is_strict = jnp.all(is_clear(x, z, error) | jnp.all(no_slack, axis=1, keepdims=True))
        in_range = (x > jnp.maximum(z, error)) & (np.arange(size) < rank)
        x, z = x * in_range, z * unit[:, 0] * ~in_range
        shares = ratio(1, x[:, :, None] + x[:, None, :rank])
        curvature = (z[:, :, None] + z[:, None, :rank]) * shares
        return cls(Q, (factor * in_range[:, :, None])[:, :rank], shares, curvature, is_strict)

    @property
    def weights(self) -> Array:
        """(count, size, r) Below the first r rows, an entry stands for its mirror image too."""
        size, rank = self.shares.shape[1:]
        weights = np.where(np.arange(size) < rank, 1, 2**0.5)[:, None].astype(self.shares.dtype)
        return weights * (self.shares > 0)

    def gradient(self, of_factor: Array) -> Array:
        """In D, from that in R. It is the transpose of `change`."""
        product = adjoint(self.Q) @ of_factor @ adjoint(self.factor)
        size, rank = product.shape[1:]
        mirrored = jnp.pad(adjoint(product[:, :rank]), ((0, 0), (0, size - rank), (0, 0)))
        return (product + mirrored) * (self.shares * self.weights / 2)

    def change(self, D: Array) -> Array:
        """Of R, which changes X by D."""
        return self.Q @ ((D * ratio(self.shares, self.weights)) @ self.factor)


class DenseKkt(Kkt):
    def __init__(self, problem: Problem, point: PrimalDual, error: Scalar) -> None:
        super().__init__(problem, point, error)
        blocks, dtype, m = self.blocks, problem.dtype, problem.m
        parts = (
            blocks.split(self.factor),
            blocks.of_matrix(self.slack, dtype),
            blocks.of_matrix(lambda block: problem.cost @ block / self.slack_unit, dtype),
            blocks.on_stacks(self.no_slack),
        )
        self.bases = [_Eigenbasis.of(*part, error) for part in zip(*parts, strict=True)]  # type: ignore[call-arg]
        width = self.factor.shape[1]
        ranges = [b.Q[..., : b.factor.shape[1]] for b in self.bases]
        self.basis = blocks.join(ranges, width)
        self.factor = blocks.join(
            [U @ b.factor for U, b in zip(ranges, self.bases, strict=True)], width
        )

        images = _each_constraint(problem, self.basis[:, : min(width, blocks.largest)])
        self.A = self.by_row[:, None] * jax.vmap(self._in_bases)(images)
        self.curvature = self._flat([b.curvature for b in self.bases], twice=True)
        # The Schur complement's rounding errors are ε/δ, and must stay below δ.
        eps = float(np.finfo(dtype).eps)
        self.damping = jnp.maximum(error**0.75, max(3 * eps**0.5, _LEAST_DAMPING))
        self.of_ball: Any = jnp.zeros((0, m), dtype)
        if getattr(problem.cone, "ball", None) is not None:
            self.of_ball = jax.vmap(self.ball_curvature)(jnp.eye(m, dtype=dtype))

    def is_strict(self) -> Array:
        return jnp.all(jnp.stack([basis.is_strict for basis in self.bases]))

    def solve_scaled(self, right_side: PrimalDual) -> Solved:
        parts = self.blocks.split(jnp.asarray(right_side.factor))
        g = self._flat([b.gradient(part) for b, part in zip(self.bases, parts, strict=True)])
        wanted = jnp.append(g, right_side.y)
        system = self.A, self.curvature, self.of_ball, self.damping
        solution, residual, null = damped_least_squares(*system, wanted)
        return Solved(
            self._unpacked(solution),
            self._unpacked(null).y,
            missed=ratio(norm(residual), norm(wanted)),
            gain=ratio(norm(solution), norm(wanted)),
            converged=jnp.isfinite(inner(solution, solution)),
        )

    def _in_bases(self, image: Array) -> Array:
        """A symmetric matrix in the coordinates of D, from its product with `basis`."""
        parts = zip(self.bases, self.blocks.split(image), strict=True)
        return self._flat(
            [adjoint(b.Q) @ part[..., : b.factor.shape[1]] * b.weights for b, part in parts]
        )

    def _flat(self, parts: list[Array], twice: bool = False) -> Array:
        """A real vector. With `twice`, the real and the imaginary half get the same numbers."""
        vector = jnp.concatenate([part.ravel() for part in parts])
        if not self.blocks.is_complex:
            return vector
        return jnp.concatenate([vector.real, vector.real if twice else vector.imag])

    def _unpacked(self, vector: Array) -> PrimalDual:
        D, dy = jnp.split(vector, [len(self.curvature)])
        D = jax.lax.complex(*jnp.split(D, 2)) if self.blocks.is_complex else D
        ends = np.cumsum([basis.shares.size for basis in self.bases])[:-1]
        changes = [
            basis.change(part.reshape(basis.shares.shape))
            for basis, part in zip(self.bases, jnp.split(D, ends), strict=True)
        ]
        return PrimalDual(self.blocks.join(changes, self.factor.shape[1]), dy)


def _each_constraint(problem: Problem, block: Array) -> Array:
    """(m, n, k) the product of each Aᵢ with the block."""
    entries = constraint_entries(problem)
    index, values = jnp.tile(entries.index, 2), jnp.tile(entries.values, 2) / 2
    rows, columns = (
        jnp.append(entries.rows, entries.columns),
        jnp.append(entries.columns, entries.rows),
    )
    images = jnp.zeros((problem.m, *block.shape), block.dtype)
    return images.at[index, rows].add(values[:, None] * block[columns])
