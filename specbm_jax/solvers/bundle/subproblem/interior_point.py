"""A primal-dual interior-point method for the subproblem (HKM direction, Mehrotra's corrector).

It solves  ∇q(x) + u·I = Z,  tr X + s = 1,  XZ = μI,  s·u = μ,  where X is Diag(η, S).
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.linalg import cho_solve, solve_triangular

from specbm_jax.kernels.dispatch import Kernel, like
from specbm_jax.linalg.dense import inner, norm
from specbm_jax.pytree import Array, select
from specbm_jax.solvers.bundle.subproblem.quadratic import Minimum, Quadratic
from specbm_jax.solvers.bundle.subproblem.spectral_set import coordinates, to_matrix, to_point

_MOST_ITERATIONS = 50
_TO_BOUNDARY = 0.98


class _Iterate(NamedTuple):
    x: Array  # (d,)
    z: Array  # (d,)
    s: Array
    u: Array

    def moved(self, direction: "_Iterate", length: Array) -> "_Iterate":
        return _Iterate(*(a + length * b for a, b in zip(self, direction, strict=True)))

    @property
    def complementarity(self) -> Array:
        return inner(self.x, self.z) + self.s * self.u


def interior_point(quadratic: Quadratic, hessian: Array, best: Minimum) -> Minimum:
    """Improve on `best`, and do nothing when that has converged."""
    numbers = hessian, quadratic.start, quadratic.slope, *quadratic[3:], *best[:3]
    arguments = (jnp.asarray(number, hessian.dtype) for number in numbers)
    point, value, gap, converged, iterations = KERNEL(*arguments, *map(jnp.int32, best[3:]))
    return Minimum(point, value, gap, converged > 0, iterations)


def _twin(hessian: Array, start: Array, slope: Array, *rest: Array) -> tuple[Any, ...]:
    decrease, share, floor, point, value, gap, converged, iterations = rest
    quadratic = Quadratic(start, slope, lambda move: hessian @ move, decrease, share, floor)
    found = _iterate(quadratic, hessian, Minimum(point, value, gap, converged > 0, iterations))
    return tuple(found._replace(converged=found.converged.astype(jnp.int32)))


KERNEL = Kernel("spectral_interior_point", _twin, lambda *given: like(*given[6:]), is_dense=True)


def _iterate(quadratic: Quadratic, hessian: Array, best: Minimum) -> Minimum:
    order = len(to_matrix(quadratic.start))
    identity = to_point(jnp.eye(order, dtype=hessian.dtype))
    eps = jnp.finfo(hessian.dtype).eps

    def advance(carry: tuple[_Iterate, Minimum, Array]) -> tuple[_Iterate, Minimum, Array]:
        point, best, count = carry
        point = _newton_step(point, quadratic.gradient(point.x), hessian, identity)
        found = quadratic.assess(point.x, quadratic.gradient(point.x), best.iterations)
        better = found.converged | (found.gap < best.gap)
        return (
            point,
            select(better, found, best)._replace(iterations=best.iterations + 1),
            count + 1,
        )

    def unfinished(carry: tuple[_Iterate, Minimum, Array]) -> Array:
        point, best, count = carry
        # A failed factorisation gives NaN, which also ends the loop.
        room = point.complementarity > eps * quadratic.floor
        return ~best.converged & room & (count < _MOST_ITERATIONS)

    # Start near the best point so far, and on the dual equation.
    x = 0.9 * best.point + 0.1 * identity / (order + 1)
    gradient = quadratic.gradient(x)
    u = 2 * norm(gradient) + quadratic.floor
    start = _Iterate(x, gradient + u * identity, 1 - inner(x, identity), u)
    return jax.lax.while_loop(unfinished, advance, (start, best, jnp.int32(0)))[1]


def _newton_step(point: _Iterate, gradient: Array, hessian: Array, identity: Array) -> _Iterate:
    X, Z = to_matrix(point.x), to_matrix(point.z)
    eye = jnp.eye(len(X), dtype=X.dtype)
    x_root, z_root = (solve_triangular(jnp.linalg.cholesky(M), eye, lower=True) for M in (X, Z))
    inverse = x_root.T @ x_root
    system = hessian + _symmetric_kronecker(inverse, Z, len(hessian))
    system = system * (1 + 10 * jnp.finfo(X.dtype).eps * jnp.eye(len(system), dtype=X.dtype))
    factor = (jax.lax.linalg.cholesky(system, symmetrize_input=False), True)
    # The trace row is eliminated apart: its weight u/s would swamp the factorisation.
    along_trace = cho_solve(factor, identity)

    def direction(target: Array, scalar_target: Array) -> tuple[_Iterate, Array]:
        """The step towards XZ = target and s·u = scalar_target, and its longest length."""
        aim = to_point(inverse @ target)
        free = cho_solve(factor, aim - gradient - point.u * identity)
        du = (inner(identity, free) + scalar_target / point.u - point.s) / (
            inner(identity, along_trace) + point.s / point.u
        )
        dx = free - du * along_trace
        dz = aim - point.z - to_point(inverse @ to_matrix(dx) @ Z)
        ds = -inner(identity, dx)
        scaled = [root @ to_matrix(d) @ root.T for root, d in ((x_root, dx), (z_root, dz))]
        least = jnp.minimum(*(jnp.linalg.eigvalsh(matrix)[0] for matrix in scaled))
        least = jnp.minimum(least, jnp.minimum(ds / point.s, du / point.u))
        return _Iterate(dx, dz, ds, du), _TO_BOUNDARY / jnp.maximum(-least, _TO_BOUNDARY)

    affine, length = direction(jnp.zeros_like(X), jnp.zeros_like(point.s))
    centring = (point.moved(affine, length).complementarity / point.complementarity) ** 2
    mu = centring * point.complementarity / (len(X) + 1)
    second_order = to_matrix(affine.x) @ to_matrix(affine.z)
    return point.moved(*direction(mu * eye - second_order, mu - affine.s * affine.u))


def _symmetric_kronecker(A: Array, B: Array, dimension: int) -> Array:
    """The matrix of D -> (A·D·B + B·D·A)/2 on points."""
    rows, columns, scale = coordinates(dimension)
    total = sum(
        first[rows][:, left] * second[columns][:, right]
        for first, second in ((A, B), (B, A))
        for left, right in ((rows, columns), (columns, rows))
    )
    half = jnp.asarray(scale / 2, A.dtype)
    return total * half * half[:, None]
