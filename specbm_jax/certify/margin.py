"""The way back from a face, which spends some of the tolerance on a strictly feasible y."""

import jax
import jax.numpy as jnp
import numpy as np

from specbm_jax.certify.bounds import dual_bound, relative_gap
from specbm_jax.presolve.faces import Lift
from specbm_jax.presolve.reduction import Reduction
from specbm_jax.presolve.stages import face_of
from specbm_jax.problem.problem import RAY_REACH, TRACE_MARGIN, Problem
from specbm_jax.pytree import Data, ratio, select
from specbm_jax.solution import Solution
from specbm_jax.status import Status


def restored(solution: Solution, reduction: Reduction, tol: float) -> Solution:
    """The solution in the user's rows. A certificate on a face becomes one of the whole problem."""
    face, is_ray = face_of(reduction), solution.status == Status.INFEASIBLE
    if face is not None and (is_ray or np.isfinite(solution.bound)):
        numbers = solution.replace(factor=None, history=None)
        changed, margin = jax.device_get(_with_margin(numbers, reduction.problem, tol))
        solution = solution.replace(**{name: value[()] for name, value in changed.items()})
        lift = Lift(float(margin), 1 if is_ray else -reduction.problem.unit, not is_ray)
        stages = (
            face._replace(lift=lift) if stage is face else stage for stage in reduction.stages
        )
        reduction = reduction._replace(stages=tuple(stages))
    return reduction.restored(solution, tol)


@jax.jit
def _with_margin(solution: Solution, problem: Problem, tol: Data) -> tuple[dict[str, Data], Data]:
    """The fields that change, and how far λmax may then rise without harm to the bound or ray."""
    y, trace = -solution.dual / problem.unit, solution.covered_trace / TRACE_MARGIN
    objective, bound = solution.objective / problem.unit, solution.bound / problem.unit
    base = -problem.cone.support(y)

    def repaired(excess: Data) -> tuple[jax.Array, jax.Array]:
        moved, value = dual_bound(problem, y, excess, trace)
        return moved, value - base

    spare = jnp.where(solution.gap <= tol, (tol - solution.gap) / 2, solution.gap / 10)
    most = 0.01 * problem.scales.slack  # below any `cost_floor`
    price = jnp.abs(repaired(most)[1]) / most
    excess = jnp.minimum(spare * problem.objective_scale(objective) / price, most)
    excess = jnp.where(price > 0, excess, most)
    y, added = repaired(excess)
    bounded = {
        "dual": -problem.unit * y,
        "bound": problem.unit * (bound + added),
        "gap": relative_gap(problem, objective, bound + added),
    }

    ray, reach = solution.dual, 1 / (RAY_REACH * problem.scales.trace)
    if problem.trace_weights is not None:
        reach = 1 / jnp.maximum(2 * problem.trace_ceiling, problem.scales.trace)
        ray = ray - reach * problem.trace_weights
        ray = ratio(ray, problem.cone.support(ray))
    infeasible = solution.code == Status.INFEASIBLE.code
    refuted = {"dual": ray, "bound": solution.bound, "gap": solution.gap}
    return select(infeasible, (refuted, reach / 2), (bounded, excess / 2))
