"""The linearised optimality conditions where the constraints fix the lengths of the rows.

The constraints then give the change along each row and the change of y in closed form. What is left
is semidefinite, and takes far fewer products than the whole indefinite system.
"""

from typing import Any

import jax
import jax.numpy as jnp

from specbm_jax.derivatives.optimality import Point, least_squares
from specbm_jax.pytree import Data, ratio

_LOOSENING = 100


def solve_on_spheres(
    problem: Any, point: Point, tol: Data, right_side: Point, most_steps: Data
) -> Point:
    constraints, scales, R = problem.constraints, problem.scales, point.factor
    # The certificate has shifted y by about the tolerance. R's own multipliers are nearer.
    y = ratio(constraints.group_sums(jnp.sum(R * (problem.cost @ R), axis=1)), problem.cone.b)
    operator = problem.dual_operator(y)
    # A column that is fainter than Z is on it is left over from the iteration.
    weights = jnp.sum(R * R, axis=0)
    pressure = jnp.linalg.norm(operator(R), axis=0) / scales.slack
    in_use = ratio(weights, jnp.max(weights)) * jnp.sqrt(weights) > pressure
    R, weights = R * in_use, weights * in_use
    squares = constraints.group_sums(jnp.sum(R * R, axis=1))

    def along_rows(block: jax.Array) -> jax.Array:
        return ratio(constraints.group_sums(jnp.sum(block * R, axis=1)), squares)

    def tangent(block: jax.Array) -> jax.Array:
        return block - constraints.spread(along_rows(block))[:, None] * R

    def without_turn(block: jax.Array) -> jax.Array:
        overlap = R.T @ block
        return block - R @ ratio(overlap - overlap.T, weights + weights[:, None])

    # Jacobi's scaling, alike within a group of rows so that it keeps the tangent space.
    stiffness = jnp.abs(scales.diagonal - constraints.coefficients * y) + scales.slack / 100
    scale = constraints.spread(jax.lax.rsqrt(2 * stiffness))[:, None]
    stretch = ratio(-right_side.y, 2 * constraints.coefficients * squares)
    normal = constraints.spread(stretch)[:, None] * R
    force = right_side.factor * in_use + 2 * operator(normal)

    def product(block: jax.Array) -> jax.Array:
        return -2 * scale * tangent(operator(scale * block))

    # Turns of R are null vectors only as far as R is stationary, so ask for less than that.
    force_within = scale * without_turn(tangent(force))
    found = least_squares(product, force_within, _LOOSENING * tol, most_steps)
    change = without_turn(tangent(scale * found))
    dy = -along_rows(force + 2 * operator(change)) / (2 * constraints.coefficients)
    return Point(normal + change, dy)
