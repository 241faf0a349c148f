"""From an ended run and its proof to a solution in the user's units."""

import jax
import jax.numpy as jnp

from specbm_jax.bundle.params import Params
from specbm_jax.linalg.lanczos import DenseProof, Proof
from specbm_jax.linalg.sketch import principal_columns
from specbm_jax.pytree import Carry, ratio, select
from specbm_jax.solving.certificate import Primal, covered_trace, dual_bound, relative_gap
from specbm_jax.solving.run import Run
from specbm_jax.solving.solution import Solution
from specbm_jax.status import Status


def finish(proof: Proof | DenseProof, run: Run, params: Params) -> Solution:
    problem, state, tol = params.problem, run.state, params.tol
    proved = jnp.isfinite(proof.upper_bound)
    excess = jnp.where(proved, jnp.maximum(proof.upper_bound, 0), 0)
    y, bound = dual_bound(problem, state.y, excess, run.best.trace)
    bound = jnp.where(proved, bound, jnp.inf)

    # Faint columns are left over from the iteration. Drop them if the rest is as good.
    factor = principal_columns(run.best.factor)
    weights = jnp.sum(factor**2, axis=0)
    significant = weights > jnp.clip(10 * tol, 1e-8, 1e-3) * weights[0]

    def measure(carry: Carry) -> Carry:
        tries = carry[0]
        return tries + 1, Primal.measure(problem, factor * (significant | (tries > 0)), state.z)

    def unsettled(carry: Carry) -> jax.Array:
        tries, primal = carry
        return (tries == 0) | (tries == 1) & ~(primal.error(problem, bound) <= 0.95 * tol)

    _, primal = jax.lax.while_loop(unsettled, measure, (0, run.best))
    objective, gap = primal.objective, relative_gap(problem, primal.objective, bound)

    def ends(*statuses: Status) -> jax.Array:
        return jnp.any(state.code == jnp.array([status.code for status in statuses]))

    # The status follows from the returned numbers, whatever the run believed.
    infeasible = ends(Status.INFEASIBLE)
    unbounded = ends(Status.UNBOUNDED, Status.DUAL_INFEASIBLE)
    within = (gap <= tol) & (primal.infeasibility <= tol)
    code = jnp.where(ends(Status.OPTIMAL) & ~within, Status.STALLED.code, state.code)

    ray = state.y if problem.trace_weights is None else state.y - excess * problem.trace_weights
    ray = ratio(ray, problem.cone.support(ray))
    length = jnp.where(unbounded, jnp.sqrt(jnp.abs(problem.unit * objective)), 1)
    limit = jnp.where(infeasible, -jnp.inf, jnp.inf)
    objective, bound = select(infeasible | unbounded, (limit, limit), (objective, bound))
    return Solution(
        code=code,
        objective=problem.unit * objective,
        bound=problem.unit * bound,
        gap=jnp.where(infeasible | unbounded, jnp.inf, gap),
        infeasibility=primal.infeasibility,
        covered_trace=covered_trace(problem, run.best.trace),
        factor=primal.factor / length,
        dual=jnp.where(infeasible, ray, -problem.unit * y),
        rank=jnp.sum(significant, dtype=jnp.int32),
        iterations=state.iteration,
        proof_steps=proof.steps,
        history=run.history,
        controls=state.controls,
        width=params.r_past,
    )
