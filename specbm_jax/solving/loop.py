"""What the host driver and the traced one share of the loop. NumPy or traced."""

import numpy as np

from specbm_jax.errors import InputError
from specbm_jax.problem.problem import PrimalDual, Problem
from specbm_jax.pytree import Array, Flag, Scalar, floats, namespace, select
from specbm_jax.solution import History, Solution
from specbm_jax.solvers.protocol import Claim
from specbm_jax.status import Status

# A solver that is refuted this often gets no further.
MOST_REFUTATIONS = 25


def code_after(claim: Claim, iterations: Scalar, max_iterations: Scalar) -> Array:
    xp = namespace(claim, iterations, max_iterations)
    is_cut_short = (claim.code == Status.RUNNING.code) & (iterations >= max_iterations)
    return xp.where(is_cut_short, claim.cause, claim.code).astype(np.int32)


@np.errstate(over="ignore")  # the host computes in float64, and a ray may leave float32's range
def history_entry(problem: Problem, claim: Claim) -> Array:
    """One step's numbers, in the order of the fields of `History`."""
    series = dict.fromkeys(History.__annotations__, 0.0) | {
        "dual_value": problem.unit * claim.bound,
        "objective": problem.unit * claim.objective,
        "infeasibility": claim.infeasibility,
        "gap": claim.gap,
        "descent": 1,
    }
    if unknown := (claim.history or {}).keys() - series.keys():
        raise InputError(f"the history has no series {min(unknown)!r}")
    xp = namespace(claim)
    return xp.stack(
        [xp.asarray(x, problem.dtype) for x in (series | dict(claim.history or {})).values()]
    )


def check_point(problem: Problem, point: PrimalDual) -> PrimalDual:
    shapes = np.shape(point.factor), np.shape(point.y)
    if len(shapes[0]) != 2 or shapes[0][0] != problem.n or shapes[1] != (problem.m,):
        raise InputError(
            f"postprocess must give a factor of shape ({problem.n}, k) and a y of shape "
            f"({problem.m},), not {shapes[0]} and {shapes[1]}"
        )
    return point


def warm_point(problem: Problem, solution: Solution) -> PrimalDual:
    """A ray or a failure is no place to start from, so it gives zeros, which mean a cold start."""
    factor = problem.real_factor(solution)
    if factor.ndim != 2 or len(factor) != problem.n or solution.dual.shape != (problem.m,):
        raise InputError("warm_start is the solution of a problem of another shape")
    xp = namespace(solution)
    point = PrimalDual(floats(factor), floats(-xp.asarray(solution.dual) / problem.unit))
    blank = PrimalDual(xp.zeros_like(point.factor), xp.zeros_like(point.y))
    return select(is_usable(solution), point, blank)


def is_usable(solution: Solution) -> Array:
    xp, code = namespace(solution), solution.code
    sums = xp.sum(xp.asarray(solution.factor).real) + xp.sum(xp.asarray(solution.dual))
    is_ended = (code != Status.RUNNING.code) & (code != Status.BREAKDOWN.code)
    return xp.isfinite(solution.objective) & xp.isfinite(sums) & is_ended


def settled(ray: Solution, feasibility: Solution, has_ray: Flag = True) -> Solution:
    """A ray makes a problem unbounded only if some X is feasible, which the second solve tells."""
    keeps_ray = has_ray & (feasibility.code != Status.INFEASIBLE.code)
    chosen, xp = select(keeps_ray, ray, feasibility), namespace(ray, feasibility)
    is_unbounded = keeps_ray & (feasibility.code == Status.OPTIMAL.code)
    return chosen.replace(
        code=xp.where(is_unbounded, Status.UNBOUNDED.code, chosen.code)[()],
        infeasibility=feasibility.infeasibility,
    )
