"""Measures of a primal point, and dual bounds that rest on a verified eigenvalue."""

import jax
import jax.numpy as jnp

from specbm_jax.linalg.dense import inner, norm
from specbm_jax.problem.problem import RAY_REACH, TRACE_MARGIN, Problem
from specbm_jax.pytree import Data, Pytree, ratio


class Primal(Pytree):
    """A factor and its measures, in the paper's units."""

    factor: jax.Array
    objective: jax.Array
    infeasibility: jax.Array
    violation: jax.Array  # the larger of that, and the same with rows of equal norm
    correction: jax.Array  # how much the objective would gain, to first order, if feasible
    trace: jax.Array
    is_ray: jax.Array  # the objective dwarfs what any dual point of sane size could allow

    @classmethod
    def measure(cls, problem: Problem, factor: jax.Array, z: jax.Array) -> "Primal":
        """`z` are the multipliers that belong to this factor."""
        factor = problem.feasible_factor(factor)
        image, scales = problem.constraints.apply(factor), problem.scales
        objective = -problem.cost_of(factor)
        residual = image - problem.cone.project(image)
        infeasibility = problem.infeasibility(image)
        drift = norm(residual / scales.rows) + norm(problem.cone.right_side(image) / scales.rows)
        return cls(
            factor,
            objective,
            infeasibility,
            jnp.maximum(infeasibility, problem.infeasibility(image, scales.rows)),
            inner(z, residual),
            inner(factor, factor),
            (objective > RAY_REACH * drift * scales.slack * problem.n**0.5)
            & (objective > RAY_REACH**0.5 * scales.slack * scales.trace)
            & (problem.trace_weights is None),
        )

    def error(self, problem: Problem, bound: jax.Array) -> jax.Array:
        """The worst of the gap, the violation, and what the violation may do to the objective."""
        # Where no feasible X is definite, that effect is twice its first-order estimate.
        effect = 2 * jnp.abs(self.correction) / problem.objective_scale(self.objective)
        effect = jnp.where(problem.scales.cost == 0, 0, effect)
        gap = relative_gap(problem, self.objective, bound)
        return jnp.maximum(self.violation, jnp.maximum(gap, effect))


def covered_trace(problem: Problem, trace: jax.Array) -> jax.Array:
    """The bound holds for all feasible X up to this trace. It is infinite where y is repaired."""
    if problem.trace_weights is not None:
        return jnp.full_like(trace, jnp.inf)
    limit = jnp.maximum(
        TRACE_MARGIN * jnp.maximum(trace, problem.scales.trace), problem.trace_bound
    )
    return jnp.where((problem.cost_floor > 0) | (problem.scales.cost == 0), jnp.inf, limit)


def dual_bound(
    problem: Problem, y: jax.Array, eigenvalue: Data, trace: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """A dual vector and an upper bound on ⟨−C, X⟩, given that λmax(𝒜*y − C) ≤ `eigenvalue`."""
    excess, floor = jnp.maximum(eigenvalue, 0), problem.cost_floor
    if problem.trace_weights is not None:
        y, penalty = y - excess * problem.trace_weights, jnp.zeros_like(excess)
    else:
        y = y * jnp.where(floor > 0, ratio(floor, floor + excess), 1)
        penalty = jnp.where(floor > 0, 0, excess * covered_trace(problem, trace))
    no_cost = problem.scales.cost == 0
    y = jnp.where(no_cost, 0, y)
    return y, jnp.where(no_cost, 0, penalty) - problem.cone.support(y)


def relative_gap(problem: Problem, objective: jax.Array, bound: jax.Array) -> jax.Array:
    gap = jnp.abs(bound - objective) / problem.objective_scale(objective, bound)
    return jnp.where(jnp.isfinite(bound), gap, jnp.inf)


def eigenvalue_allowance(
    problem: Problem, y: jax.Array, primal: Primal, tol: Data
) -> tuple[jax.Array, jax.Array]:
    """The largest λmax that leaves the gap within `tol`, and the λmax that is worth `tol`."""
    base, floor = -problem.cone.support(y), problem.cost_floor
    price = problem.trace_ceiling
    if problem.trace_weights is None:
        price = jnp.where(
            floor > 0, ratio(jnp.abs(base), floor), covered_trace(problem, primal.trace)
        )
    worth = tol * problem.objective_scale(primal.objective)
    price = jnp.maximum(jnp.where(jnp.isfinite(price), price, 0), worth / problem.scales.slack)
    lowest = primal.objective + jnp.minimum(primal.correction, 0)
    return (lowest + 0.9 * worth - base) / price, worth / price


def ray_allowance(problem: Problem, y: jax.Array, trace: jax.Array) -> jax.Array:
    """y shows infeasibility if this is positive and λmax(𝒜*y) is below it."""
    ceiling = jnp.maximum(2 * problem.trace_ceiling, problem.scales.trace)
    return problem.cone.support(y) / jnp.minimum(problem.ray_reach(trace), ceiling)
