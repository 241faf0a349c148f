"""One step of (r_past, r_current)-SpecBM: the paper's Algorithm 2."""

import jax
import jax.numpy as jnp

from specbm_jax.bundle import rules
from specbm_jax.bundle.model import (
    active_columns,
    eigenpairs_at,
    next_aggregate,
    penalised_dual,
    spectral_model,
    split,
)
from specbm_jax.bundle.params import Params
from specbm_jax.bundle.proximal import is_descent
from specbm_jax.bundle.state import Report, State
from specbm_jax.errors import InputError
from specbm_jax.linalg.dense import inner, orthonormalize
from specbm_jax.linalg.lanes import lane_by_lane_on_cpu
from specbm_jax.pytree import select
from specbm_jax.status import Status
from specbm_jax.subproblem.proximal_step import proximal_step


@jax.jit
@lane_by_lane_on_cpu
def step(state: State, params: Params) -> State:
    """The next state. A finished state stays as it is, and so does one whose step breaks down."""
    width = params.past_width + params.current_width
    if state.V.shape != (params.problem.n, width):
        raise InputError("the state belongs to Params with another problem size or other ranks")
    new = _step(state, params)
    report = new.report
    sound = jnp.isfinite(report.candidate_value + report.predicted + jnp.sum(new.V))
    sound &= (params.rho > 0) & (params.alpha > 0) & (params.beta > 0) & (params.beta < 1)
    running = state.code == Status.RUNNING.code
    halted = state.replace(code=jnp.where(running, Status.BREAKDOWN.code, state.code))
    return select(running & sound, new, halted)


def _step(state: State, params: Params) -> State:
    problem, rho, alpha = params.problem, state.row_rho, state.controls.alpha

    # The candidate z, and the matrix X_t = η·X̄ + V·S·Vᵀ that certifies it.
    model, start, local = spectral_model(state, params)
    blur = rules.model_blur(state.controls, local, params)
    found = proximal_step(
        problem, model, state.y, state.eigenvalue, rho, start, params.accuracy, blur
    )
    z = found.z
    model_value = inner(z, found.image) - found.cost - problem.cone.support(z)
    centre_value = penalised_dual(problem, state.y, found.centre_eigenvalue, alpha)

    # A descent step or a null step.
    top = eigenpairs_at(z, centre_value - model_value, model.V, state, params)
    candidate_value = penalised_dual(problem, z, top.values[0], alpha)
    to_beat = centre_value + rules.rounding_allowance(centre_value, params)
    descent = is_descent(to_beat, candidate_value, model_value, params.beta)
    y, eigenvalue = select(descent, (z, top.values[0]), (state.y, found.centre_eigenvalue))

    # The next model: S = Q₁Λ₁Q₁ᵀ + Q₂Λ₂Q₂ᵀ. V keeps Q₁ and gains the eigenvectors; X̄ takes Q₂.
    kept, past, rest = split(found, model, start, params)
    aggregate = next_aggregate(state, found, model, rest, params)
    current = top.vectors[:, : params.current_width]
    V = orthonormalize(jnp.hstack([past, current]), active_columns(params))

    infeasibility = problem.infeasibility(found.image)
    report = Report(
        model_value=model_value,
        candidate_value=candidate_value,
        predicted=centre_value - model_value,
        drift=inner(z, rho * (z - state.y)),
        descent=descent,
        objective=-found.cost,
        infeasibility=infeasibility,
        violation=jnp.maximum(
            infeasibility, problem.infeasibility(found.image, problem.scales.rows)
        ),
        trace=aggregate.trace + (0 if params.aggregate_all else jnp.sum(kept)),
        local_gradient=local.gradient,
        local_iterations=local.iterations,
        subproblem_iterations=found.iterations,
        eigen_products=top.products,
    )
    controls = rules.adapt(state, report, top.values[0], kept, params)
    return state.replace(
        y=y,
        z=z,
        V=V,
        aggregate=aggregate,
        value=penalised_dual(problem, y, eigenvalue, controls.alpha),
        eigenvalue=eigenvalue,
        kept=kept,
        eigenvectors=top.vectors[:, : params.eigen_width],
        row_metric=rules.adapt_rows(state, report, z, found.image, params),
        controls=controls,
        report=report,
        iteration=state.iteration + 1,
    )
