"""The minimiser of the spectral model plus ρ/2·‖z − y‖², through its dual in (η, S)."""

from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp

from specbm_jax.kernels.blocks import gram, row_gram
from specbm_jax.linalg.dense import inner
from specbm_jax.linalg.matrices import Product
from specbm_jax.problem.cones import Equalities
from specbm_jax.problem.constraints import apply_pair
from specbm_jax.problem.problem import Problem
from specbm_jax.pytree import Array, Scalar
from specbm_jax.solvers.bundle.subproblem.quadratic import Minimum, Quadratic
from specbm_jax.solvers.bundle.subproblem.semismooth import semismooth_newton
from specbm_jax.solvers.bundle.subproblem.spectral_set import coordinates, pack, to_matrix, unpack

_LARGEST_EXPLICIT_MAP = 2**26  # entries
_NEWTON_ROUNDS = 8
_BISECTIONS = 30


class Minimiser(Protocol):
    @property
    def gap(self) -> Scalar:
        """Stop at a duality gap of this share of the predicted decrease."""

    @property
    def forms_hessian(self) -> bool: ...

    @property
    def newton_finish(self) -> bool: ...

    def minimise(self, quadratic: Quadratic, hessian: Any) -> Minimum: ...


class SpectralModel(NamedTuple):
    """The spectral set α·{η·X̂ + V·S·Vᵀ}, where X̂ is X̄ scaled to trace 1."""

    V: Array  # (n, r); a zero column is switched off
    image: Array  # (m,) 𝒜X̂
    cost: Array  # ⟨C, X̂⟩
    alpha: Array

    def costs(self, problem: Problem) -> tuple[Array, Array]:
        """VᵀCV, and the (d,) cost of a point's entries."""
        projected = gram(self.V, problem.cost @ self.V)
        return projected, self.alpha * pack(self.cost, projected)


class ProximalStep(NamedTuple):
    z: Array  # (m,)
    eta: Array  # X_t = α(η·X̂ + V·S·Vᵀ)
    S: Array
    image: Array  # (m,) 𝒜X_t
    cost: Array  # ⟨C, X_t⟩
    projected_cost: Array  # (r, r) VᵀCV
    centre_eigenvalue: Array  # the given one, raised to what the model sees at y
    gap: Array
    iterations: Array


def proximal_step(
    problem: Problem,
    model: SpectralModel,
    y: Array,
    centre_eigenvalue: Array,
    rho: Scalar,
    start: Array,
    minimiser: Minimiser,
    model_error: Scalar = 0,
) -> ProximalStep:
    """Solve the subproblem from the point `start`. `rho` is a number, or one for each row.

    A duality gap below `model_error` is small enough, whatever the predicted decrease.
    """
    cone, V, alpha = problem.cone, model.V, model.alpha
    projected_cost, cost = model.costs(problem)
    forward, backward, matrix = point_maps(problem, model, len(start), minimiser.forms_hessian)

    # An inexact λmax is too low, and a centre whose value is below the model is never left.
    seen = jnp.linalg.eigvalsh(to_matrix(backward(y) - cost))[-1] / alpha
    centre_eigenvalue = jnp.maximum(centre_eigenvalue, seen)
    penalty = alpha * jnp.maximum(centre_eigenvalue, 0)
    limits = jnp.finfo(V.dtype)
    floor = 10 * limits.eps * (jnp.abs(cone.support(y)) + jnp.abs(inner(cost, start)) + penalty)
    floor += model_error

    def minimise_near(point: Array) -> Minimum:
        """Minimise the second-order model at a point. For equalities that model is exact."""
        image = forward(point)
        z, response = jax.linearize(lambda image: cone.multipliers(image, y, rho), image)
        proximal = cone.support(z) - inner(z, image) - jnp.sum(rho * (z - y) ** 2) / 2
        decrease = penalty - cone.support(y) + inner(cost, point) + proximal

        def curvature(direction: Array) -> Array:
            return -backward(response(forward(direction)))

        slope = cost - backward(z)
        quadratic = Quadratic(
            point, slope, curvature, decrease, jnp.asarray(minimiser.gap), floor + limits.tiny
        )
        if not minimiser.forms_hessian:
            return minimiser.minimise(quadratic, None)
        if matrix is None:
            hessian = jax.lax.map(curvature, jnp.eye(len(point), dtype=V.dtype))
        elif isinstance(cone, Equalities) and jnp.ndim(rho) == 0:
            hessian = row_gram(matrix, matrix) / rho  # which needs no second copy
        else:
            hessian = -row_gram(jax.vmap(response)(matrix), matrix)
        quadratic = quadratic._replace(curvature=lambda d: hessian @ d)
        found = minimiser.minimise(quadratic, hessian)
        return semismooth_newton(quadratic, hessian, found) if minimiser.newton_finish else found

    def newton_round(carry: tuple[Minimum, Array]) -> tuple[Minimum, Array]:
        """With bounds or a ball the objective is only piecewise smooth, so search the segment."""
        last, rounds = carry
        found = minimise_near(last.point)
        move = found.point - last.point
        image, change = forward(last.point), forward(move)

        def slope(length: Scalar) -> Array:
            z = cone.multipliers(image + length * change, y, rho)
            return inner(cost, move) - inner(z, change)

        def bisect(index: Array, low: Array) -> Array:
            middle = low + 0.5 ** (index + 1).astype(V.dtype)
            return jnp.where(slope(middle) < 0, middle, low)

        exact = slope(1.0) <= minimiser.gap * found.value + floor
        length = jax.lax.fori_loop(
            0, jnp.where(exact, 0, _BISECTIONS), bisect, exact.astype(V.dtype)
        )
        settled = exact & (-slope(0.0) <= jnp.sqrt(minimiser.gap) * found.value + floor)
        total = last.iterations + found.iterations
        point = last.point + length * move
        return found._replace(point=point, converged=settled, iterations=total), rounds + 1

    if isinstance(cone, Equalities):
        found = minimise_near(start)
    else:
        rounds = _NEWTON_ROUNDS if minimiser.forms_hessian else 1
        found, _ = jax.lax.while_loop(
            lambda carry: ~carry[0].converged & (carry[1] < rounds),
            newton_round,
            (Minimum(start, floor, floor, jnp.array(False), jnp.int32(0)), jnp.int32(0)),
        )

    image = forward(found.point)
    return ProximalStep(
        cone.multipliers(image, y, rho),
        *unpack(found.point),
        image,
        inner(cost, found.point),
        projected_cost,
        centre_eigenvalue,
        found.gap,
        found.iterations,
    )


def point_maps(
    problem: Problem, model: SpectralModel, dimension: int, explicit: bool
) -> tuple[Product, Product, Array | None]:
    """The map from a point to 𝒜X, its transpose, and its (d, m) matrix where that is formed."""
    constraints, V, alpha = problem.constraints, model.V, model.alpha
    if explicit and dimension * problem.m <= _LARGEST_EXPLICIT_MAP:
        rows, columns, scale = coordinates(dimension)
        vectors = V.T[:, :, None]

        weights = alpha * scale.astype(V.dtype)

        def image_of(coordinate: tuple[Array, ...]) -> Array:
            row, column, weight = coordinate
            return apply_pair(constraints, vectors[row - 1], weight * vectors[column - 1])

        matrix = jax.lax.map(image_of, (rows, columns, weights))
        matrix = matrix.at[0].set(weights[0] * model.image)
        return lambda point: point @ matrix, lambda z: matrix @ z, matrix

    def forward(point: Array) -> Array:
        eta, S = unpack(alpha * point)
        return eta * model.image + constraints.apply(V @ S, V)

    def backward(z: Array) -> Array:
        return alpha * pack(inner(model.image, z), gram(V, constraints.adjoint(z) @ V))

    return forward, backward, None
