"""Derivatives of a solution with respect to the problem's data.

The value's come from the envelope theorem, and the point's from the optimality conditions. The two
are separate rules, so a derivative of the value alone never reaches the linear solve.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree

from specbm_jax.cpu.lanes import lane_by_lane_on_cpu
from specbm_jax.derivatives.optimality import conditions, lagrangian
from specbm_jax.derivatives.sensitivity import exact_change, least_squares_change, point_error
from specbm_jax.problem.problem import PrimalDual, Problem
from specbm_jax.pytree import Array, Flag, Scalar, ratio
from specbm_jax.solution import Solution
from specbm_jax.status import Status

# The error of X's derivative is some hundred times the gap.
_TIGHTENING = 1e-2
# Rounding leaves nothing to gain below this.
_LEAST_AIM = {"float32": 1e-4, "float64": 1e-9}


@jax.custom_jvp
def aim_for(tol: Scalar, problem: Problem) -> jax.Array:
    """The accuracy to iterate to: `tol`, or less if the problem is being differentiated."""
    return jnp.asarray(tol)


@aim_for.defjvp
def _aim_for_jvp(primals: Any, tangents: Any) -> tuple[jax.Array, jax.Array]:
    tol, problem = primals
    tol = jax.lax.stop_gradient(tol)
    aim = jnp.minimum(tol, jnp.maximum(_TIGHTENING * tol, _LEAST_AIM[problem.dtype.name]))
    return aim, jnp.zeros_like(aim)


def with_derivatives(problem: Problem, solution: Solution, tol: Scalar, kinks: str) -> Solution:
    """The same numbers, where the objective, the bound, the factor and the dual have derivatives.

    `solution` was computed under `stop_gradient`, to the tolerance `tol` or better. Its factor is
    real, and its columns are orthogonal.
    """
    optimal = solution.code == Status.OPTIMAL.code
    values = jnp.stack([solution.objective, solution.bound])
    errors = jnp.minimum(solution.gap, tol), solution.infeasibility
    point = solution.factor, solution.dual
    values, factor, dual = _attach(problem, values, *point, optimal, errors, kinks)
    return solution.replace(objective=values[0], bound=values[1], factor=factor, dual=dual)


def with_free_parts(problem: Problem, factor: Array) -> Array:
    """A free variable p² − q² has no derivative at p = q = 0. Such a p gets a trace of length."""
    rows = problem.cones.rows
    is_positive = rows.is_free & (rows.positive == np.arange(len(rows.kind)))
    if not is_positive.any():
        return factor
    longest = jax.lax.stop_gradient(jnp.max(jnp.abs(factor)))
    least = jnp.finfo(factor.dtype).eps * jnp.where(longest > 0, longest, 1e-6)
    lifted = np.pad(is_positive, (0, problem.n - len(is_positive)))
    lifted = lifted & jnp.all(jnp.abs(factor) < least, axis=1)
    return jnp.where(lifted[:, None], least * (np.arange(factor.shape[1]) == 0), factor)


@functools.partial(jax.jit, static_argnames="kinks")
def _attach(
    problem: Problem,
    values: jax.Array,
    factor: jax.Array,
    dual: jax.Array,
    optimal: Flag,
    errors: tuple[Scalar, Scalar],
    kinks: str,
) -> tuple[jax.Array, Array, Array]:
    point = PrimalDual(with_free_parts(problem, factor), -dual / problem.unit)
    fixed = jax.lax.stop_gradient((problem, point_error(problem, *errors)))
    point = _root(kinks, conditions(problem, point), point, optimal, *fixed)
    return _envelope(problem, point, values, optimal), point.factor, -problem.unit * point.y


@jax.custom_jvp
def _envelope(problem: Problem, point: PrimalDual, values: jax.Array, optimal: Flag) -> jax.Array:
    return values


@_envelope.defjvp
def _envelope_jvp(primals: Any, tangents: Any) -> tuple[jax.Array, jax.Array]:
    # The point's own tangent drops out, and comes back in the derivative of this rule.
    problem, point, values, optimal = primals
    slope = jax.jvp(lambda problem: lagrangian(problem, point), (problem,), (tangents[0],))[1]
    slope = _opaque_linear(lambda x: jnp.where(optimal, x, jnp.nan), slope, point)
    return _envelope(*primals), jnp.broadcast_to(-problem.unit * slope, values.shape)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _root(
    kinks: str,
    residual: PrimalDual,
    point: PrimalDual,
    optimal: Flag,
    problem: Problem,
    error: Scalar,
) -> PrimalDual:
    """`point`, which moves so that `residual` stays zero."""
    return point


@_root.defjvp
def _root_jvp(kinks: str, primals: Any, tangents: Any) -> tuple[PrimalDual, PrimalDual]:
    residual, point, optimal, problem, error = primals
    solve = functools.partial(_solve, kinks, problem, point, error, optimal)
    one = _one_without_derivative(jnp.sum(residual.factor) + jnp.sum(residual.y))
    change = jax.tree.map(lambda x: -one * x, _opaque_linear(solve, tangents[0], point))
    return _root(kinks, *primals), PrimalDual(
        _keep_orthogonal(point.factor, change.factor), change.y
    )


# Compiled, so that the two modes share one trace.
@functools.partial(jax.jit, static_argnums=0)
def _solve(
    kinks: str,
    problem: Problem,
    point: PrimalDual,
    error: Scalar,
    optimal: Flag,
    right_side: PrimalDual,
) -> PrimalDual:
    solve = lane_by_lane_on_cpu(exact_change if kinks == "nan" else least_squares_change)
    return solve(*jax.lax.stop_gradient((problem, point, error)), optimal, right_side)


def _opaque_linear(function: Callable[[Any], Any], tangent: Any, point: PrimalDual) -> Any:
    """Apply a symmetric linear function that may loop, and may answer NaN.

    A zero cotangent stays zero. So an output that a loss ignores or masks does no harm, even where
    JAX fills in its zeros, as in the carry of a scan. X = 0 makes zero cotangents by itself.
    """
    has_point = jnp.any(jax.lax.stop_gradient(point.factor) != 0)
    # JAX cannot transpose the solve if one of several leaves is constant, so it gets one vector.
    vector, unravel = ravel_pytree(tangent)

    def forward(_: Any, vector: jax.Array) -> jax.Array:
        return ravel_pytree(function(unravel(vector)))[0]

    def backward(_: Any, cotangent: jax.Array) -> jax.Array:
        return jnp.where(jnp.any(cotangent != 0) | ~has_point, forward(_, cotangent), 0)

    # JAX needs the matrix itself only for its derivative, which is zero or refused here.
    return unravel(jax.lax.custom_linear_solve(lambda x: x, vector, forward, backward))


def _keep_orthogonal(factor: Array, change: Array) -> Array:
    """Add the turn that keeps the columns orthogonal, where their lengths tell them apart."""
    weights = jnp.sum(factor**2, axis=0)
    apart = weights - weights[:, None]
    distinct = jnp.abs(apart) > jnp.finfo(factor.dtype).eps ** (1 / 3) * jnp.max(weights)
    overlap = factor.T @ change
    return change + factor @ ((overlap + overlap.T) * ratio(distinct, apart))


@jax.custom_jvp
def _one_without_derivative(anchor: jax.Array) -> jax.Array:
    """A factor for a first-order rule, which makes the next order NaN and not a wrong number."""
    return jnp.ones_like(anchor)


_one_without_derivative.defjvps(lambda tangent, *_: jnp.nan * tangent)


@jax.custom_jvp
def first_order_only(values: jax.Array) -> jax.Array:
    """The same values and first derivatives, with NaN for the second derivatives."""
    return values


first_order_only.defjvps(lambda tangent, _, values: tangent * _one_without_derivative(values))
