"""One step of (r_past, r_current)-SpecBM: the paper's Algorithm 2, as a composition of pieces."""

import functools
from collections.abc import Callable
from operator import call as at_once
from typing import Any

import jax
import jax.numpy as jnp

from specbm_jax.cpu.lanes import lane_by_lane_on_cpu
from specbm_jax.errors import InputError
from specbm_jax.linalg.eigen import Eigenpairs
from specbm_jax.pytree import Array, select
from specbm_jax.solvers.bundle.descent import descent_or_null
from specbm_jax.solvers.bundle.differentiation import refuse_without_derivative
from specbm_jax.solvers.bundle.params import Params
from specbm_jax.solvers.bundle.pieces.protocols import Basis, Candidate, Search
from specbm_jax.solvers.bundle.state import State, penalised_dual
from specbm_jax.status import Status


def advance(state: State, params: Params, call: Callable[..., Any] = at_once) -> State:
    """Algorithm 2. The host driver's `call` makes each of the four calls a program of its own."""
    old = state.memory
    # The model's columns: V itself in the paper.
    basis, enriched = call(params.enrichment.step, old.enrichment, state, params)
    # The candidate z, and the matrix X_t = η·X̄ + V·S·Vᵀ that certifies it.
    candidate, solved = call(params.subproblem.step, old.subproblem, basis, state, params)
    # The top eigenpairs of 𝒜*z − C, which give F(z).
    search = _search(basis, candidate, state, params)
    pairs, searched = call(params.eigensolver.step, old.eigensolver, search)

    memory = old.replace(enrichment=enriched, subproblem=solved, eigensolver=searched)
    return call(update, basis, candidate, pairs, state.replace(memory=memory), params)


def update(
    basis: Basis,
    candidate: Candidate,
    pairs: Eigenpairs,
    state: State,
    params: Params,
    call: Callable[..., Any] = at_once,
) -> State:
    old = state.memory
    # The next model: S = Q₁Λ₁Q₁ᵀ + Q₂Λ₂Q₂ᵀ. V keeps Q₁ and gains the eigenvectors; X̄ takes Q₂.
    bundle, merged = call(
        params.aggregation.step, old.aggregation, basis, candidate, pairs, state, params
    )
    # y moves to z, or stays.
    new = descent_or_null(basis, candidate, pairs, bundle, state, params)
    # The next ρ and α: the same in the paper.
    new = new.replace(controls=call(params.enrichment.review, state, new, params))
    controls, ruled = call(params.rule.step, old.rule, state, new, params)

    value = penalised_dual(params.problem, new.y, new.eigenvalue, controls.alpha)
    memory = old.replace(aggregation=merged, rule=ruled)
    return _checked(new.replace(value=value, controls=controls, memory=memory), state, params)


@jax.jit
@lane_by_lane_on_cpu
def step(state: State, params: Params) -> State:
    """The next state. A finished state stays as it is, and so does one whose step breaks down.

    With the paper's pieces it has first derivatives in `state` and in `params`. A step that is
    being differentiated solves its subproblem and its eigenproblem to rounding.
    """
    if state.V.shape != (params.problem.n, params.past_width + params.current_width):
        raise InputError("the state belongs to Params with another problem size or other ranks")
    state = state.replace(y=_centre(state, params))
    new, running = advance(state, params), state.code == Status.RUNNING.code
    halted = state.replace(code=jnp.where(running, new.code, state.code))
    return select(running & (new.code == Status.RUNNING.code), new, halted)


@jax.custom_jvp
def _centre(state: State, params: Params) -> Array:
    """y itself. Its rule runs before those of the pieces, and checks that they all have one."""
    return state.y


@_centre.defjvp
def _centre_jvp(
    primals: tuple[State, Params], tangents: tuple[State, Params]
) -> tuple[Array, Array]:
    state, params = primals
    refuse_without_derivative(params, functools.partial(advance, state, params))
    return state.y, tangents[0].y


def _search(basis: Basis, candidate: Candidate, state: State, params: Params) -> Search:
    return Search(
        problem=params.problem,
        z=candidate.z,
        start=state.eigenvectors,
        basis=basis.V,
        counted=params.r_current,
        values=(candidate.centre_value, candidate.model_value),
        alpha=candidate.alpha,
        seed=params.seed,
        iteration=state.iteration,
        wanted=max(params.current_width, 1),
        local_iterations=basis.iterations,
    )


def _checked(new: State, old: State, params: Params) -> State:
    """The state with the code of a breakdown if it is unsound, and in the types of the last one."""
    report, controls = new.report, new.controls
    seen = report.candidate_value + report.predicted + report.objective
    sound = jnp.isfinite(seen + jnp.sum(new.V))
    sound &= (params.rho > 0) & (params.alpha > 0) & (params.beta > 0) & (params.beta < 1)
    sound &= (controls.rho > 0) & (controls.alpha > 0)
    new = new.replace(code=jnp.where(sound, Status.RUNNING.code, Status.BREAKDOWN.code))
    if len({jax.tree.structure(new), jax.tree.structure(old)}) > 1:
        raise InputError("a piece's step must return a memory like the one that its init gives")

    def conform(path: Any, after: Any, before: Array) -> Array:
        if jnp.shape(after) != before.shape:
            raise InputError(
                f"a piece changed the shape of state{jax.tree_util.keystr(path)} "
                f"from {before.shape} to {jnp.shape(after)}"
            )
        return jnp.asarray(after, before.dtype)

    return jax.tree.map_with_path(conform, new, old)
