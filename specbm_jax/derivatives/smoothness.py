"""Whether a solution has a derivative."""

import jax

from specbm_jax.cpu.lanes import lane_by_lane_on_cpu
from specbm_jax.derivatives.attach import with_free_parts
from specbm_jax.derivatives.sensitivity import is_smooth, point_error
from specbm_jax.errors import InputError
from specbm_jax.presolve.equilibrate import equilibrated, to_equilibrated
from specbm_jax.problem.problem import PrimalDual, Problem
from specbm_jax.pytree import Array, Flag, Scalar, floats
from specbm_jax.solution import Solution
from specbm_jax.status import Status


def has_derivative(problem: Problem, solution: Solution) -> Array:
    """Whether the solve was optimal, and its X is unique and moves smoothly with the data.

    It is false too where the solution is too rough, or the problem too ill-conditioned, for the
    linear solve to find that motion. JAX's derivatives of X are then a least-squares choice.
    It works under `jit`, `vmap` and `grad`, and costs a few times as much as a gradient.
    """
    if not isinstance(problem, Problem) or not isinstance(solution, Solution):
        raise InputError("has_derivative takes a problem and its solution")
    factor = problem.real_factor(solution)
    if factor.ndim != 2 or len(factor) != problem.n or solution.dual.shape != (problem.m,):
        raise InputError("the solution is a batch, or belongs to a problem of another shape")
    point = PrimalDual(floats(factor), floats(-solution.dual / problem.unit))
    errors = floats(solution.gap), floats(solution.infeasibility)
    optimal = solution.code == Status.OPTIMAL.code
    return _has_derivative(*jax.lax.stop_gradient((problem, point, errors, optimal)))


@jax.jit
@lane_by_lane_on_cpu
def _has_derivative(
    problem: Problem, point: PrimalDual, errors: tuple[Scalar, Scalar], optimal: Flag
) -> Array:
    factor, problem = to_equilibrated(problem, point.factor), equilibrated(problem)
    point = point.replace(factor=with_free_parts(problem, factor))
    return is_smooth(problem, point, point_error(problem, *errors), optimal)
