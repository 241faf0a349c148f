"""The driver for `jit`, `vmap`, `scan` and `grad`: the plan's first solver within the program."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from specbm_jax.certify import compiled
from specbm_jax.certify.bounds import Primal
from specbm_jax.certify.claims import TopEigenvalue, question_for, ray_stands
from specbm_jax.certify.finish import finish
from specbm_jax.cpu.lanes import lane_by_lane_on_cpu
from specbm_jax.derivatives.attach import aim_for, with_derivatives
from specbm_jax.linalg.sketch import principal_columns
from specbm_jax.presolve.equilibrate import (
    equilibrated,
    from_equilibrated,
    to_equilibrated,
    with_cost_if,
)
from specbm_jax.problem.constraints import EntryMap
from specbm_jax.problem.problem import PrimalDual, Problem
from specbm_jax.pytree import Carry, Scalar, constant
from specbm_jax.solution import Controls, History, Solution
from specbm_jax.solvers.protocol import Claim, Refutation, Solver, Start
from specbm_jax.solving.callback import belongs_on_host, solve_on_host
from specbm_jax.solving.choice import choices
from specbm_jax.solving.loop import (
    MOST_REFUTATIONS,
    check_point,
    code_after,
    history_entry,
    is_usable,
    settled,
    warm_point,
)
from specbm_jax.solving.options import Options
from specbm_jax.status import Status

_LONGEST_HISTORY = 10_000
_STEPS_OF_A_SLOW_SOLVER = 100


def solve_traced(problem: Problem, options: Options, kinks: str) -> Solution:
    solver, tol = next(choices(problem, options.solver, options.max_rank)).solver, options.tol
    even, seed = equilibrated(problem), jnp.asarray(options.seed, jnp.int32)
    aim = aim_for(tol, even) if solver.converges_fast else tol
    length = min(options.max_iterations, _LONGEST_HISTORY)
    if belongs_on_host(solver, problem, options.max_rank):
        if options.warm_start is not None:
            warm_point(problem, options.warm_start)  # refuses one of another shape
        solution = solve_on_host(solver, problem, options, aim, length)
    else:
        posed = even if solver.takes_any_units else problem
        start = _start(solver, problem, options, aim, seed)
        limit = np.int32(options.max_iterations)
        solution = run_to_end(*constant((solver, posed, start, tol)), limit, length)
        if solver.takes_any_units:
            solution = from_equilibrated(problem, solution)

    rounded = None
    if problem.rounding is not None:
        rounded = _round(constant(problem), solution.factor, seed)
    in_even_units = solution.replace(factor=to_equilibrated(problem, solution.factor))
    attached = from_equilibrated(problem, with_derivatives(even, in_even_units, tol, kinks))
    return problem.present(attached.replace(covered_trace=solution.covered_trace), rounded)


def _start(solver: Solver, problem: Problem, options: Options, aim: Scalar, seed: Scalar) -> Start:
    cold = Start(None, aim, seed, None, np.int32(0), options.max_rank)
    if (warm := options.warm_start) is None:
        return cold
    point = warm_point(problem, warm)
    if solver.takes_any_units:
        point = point.replace(factor=to_equilibrated(problem, point.factor))
    rho = jnp.where(is_usable(warm), warm.controls.rho, 0)
    return cold.replace(point=point, controls=warm.controls.replace(rho=rho))


@functools.partial(jax.jit, static_argnames="history_length")
def run_to_end(
    solver: Solver,
    problem: Problem,
    start: Start,
    tol: Scalar,
    max_iterations: Scalar,
    history_length: int,
) -> Solution:
    """Steps go on to the accuracy of `start`. The status is judged by `tol`."""
    run = functools.partial(_run_and_settle, history_length=history_length)
    passes = 1 if solver.converges_fast else _STEPS_OF_A_SLOW_SOLVER
    return lane_by_lane_on_cpu(run, passes)(solver, problem, start, tol, max_iterations)


def _run_and_settle(
    solver: Solver, problem: Problem, start: Start, tol: Scalar, limit: Scalar, history_length: int
) -> Solution:
    """After a ray the same program runs again without the cost, to see if any X is feasible."""
    if problem.trace_weights is not None or isinstance(problem.constraints, EntryMap):
        return _run(solver, problem, start, tol, limit, history_length)

    @jax.jit  # so that it is traced once
    def attempt(has_cost: jax.Array) -> Solution:
        cold = jax.tree.map(lambda x: has_cost * x, (start.point, start.controls))
        own = start.replace(point=cold[0], controls=cold[1])
        return _run(solver, with_cost_if(problem, has_cost), own, tol, limit, history_length)

    def again(carry: Carry) -> Carry:
        first, count = carry
        return settled(first, attempt(count == 0), count > 0), count + 1

    def is_open(carry: Carry) -> jax.Array:
        return (carry[1] == 0) | (carry[1] == 1) & (carry[0].code == Status.DUAL_INFEASIBLE.code)

    return jax.lax.while_loop(is_open, again, (_blank(attempt, np.True_), jnp.int32(0)))[0]


def _run(
    solver: Solver,
    problem: Problem,
    start: Start,
    tol: Scalar,
    max_iterations: Scalar,
    history_length: int,
) -> Solution:
    solver, dtype = solver.prepare(problem, start), problem.dtype

    def is_running(carry: Carry) -> jax.Array:
        return carry[1].code == Status.RUNNING.code

    def step(carry: Carry) -> Carry:
        state, _, iterations, ring = carry
        state = solver.step(problem, state)
        claim = solver.terminate(problem, state, start.tol)
        counts = claim.code != Status.BREAKDOWN.code
        place = jnp.where(counts, iterations % history_length, history_length)
        ring = ring.at[place].set(history_entry(problem, claim), mode="drop")
        code = code_after(claim, iterations + counts, max_iterations)
        return state, _brief(code, claim.eigenvalue, claim.width, dtype), iterations + counts, ring

    @jax.jit  # so that it is traced once
    def conclude(state: Any, claim: Claim, iterations: jax.Array, ending: jax.Array) -> Carry:
        point = check_point(problem, solver.postprocess(problem, state))
        solution, top = _certified(solver, problem, point, claim, start, tol, iterations, ending)
        solution = solution.replace(
            iterations=iterations,
            proof_steps=top.steps,
            controls=solver.controls(state) or Controls.none(dtype),
            width=jnp.where(claim.width > 0, claim.width, solution.rank),
            resumed_from=jnp.int32(0),
        )
        return solution, Refutation(top.lower_bound, top.witness)

    # The proof has its own loop, so that a batch does not pay for one at every step.
    def step_and_certify(carry: Carry) -> Carry:
        state, _, iterations, ring, refutations = carry
        state, claim, iterations, ring = jax.lax.while_loop(
            is_running, step, (state, running, iterations, ring)
        )
        ending = jnp.int32(Status.STALLED.code) * (refutations >= MOST_REFUTATIONS)
        ending = jnp.where(iterations >= max_iterations, Status.ITERATION_LIMIT.code, ending)
        solution, found = conclude(state, claim, iterations, ending)
        return solver.refuted(problem, state, found), solution, iterations, ring, refutations + 1

    first, none = jax.tree.map(jnp.asarray, solver.init(problem, start)), jnp.int32(0)
    running = _brief(Status.RUNNING.code, 0, 0, dtype)
    ring = jnp.full((history_length, len(History.__annotations__)), jnp.nan, dtype)
    blank, _ = _blank(conclude, first, running, none, none)
    _, solution, iterations, ring, _ = jax.lax.while_loop(
        is_running, step_and_certify, (first, blank, none, ring, none)
    )
    if history_length == _LONGEST_HISTORY:
        # The oldest step goes first.
        ring = jnp.roll(ring, -jnp.maximum(iterations - history_length, 0), axis=0)
    return solution.replace(history=History.unstacked(ring.T), method=solver.describe())


def _certified(
    solver: Solver,
    problem: Problem,
    point: PrimalDual,
    claim: Claim,
    start: Start,
    tol: Scalar,
    attempt: jax.Array,
    ending: jax.Array,
) -> tuple[Solution, TopEigenvalue]:
    """If the claim is refuted, the solution has the code `ending`, which may be `RUNNING`."""
    factor, y, code = principal_columns(point.factor), point.y, claim.code
    primal = Primal.measure(problem, factor[:, : start.max_rank], y)
    is_cut = jnp.any(factor[:, start.max_rank or factor.shape[1] :] != 0)
    is_last = is_cut | (ending != Status.RUNNING.code)
    question = question_for(problem, primal, y, code, claim.eigenvalue, tol, is_last)
    if compiled.needs_lanczos(problem, solver.factors):
        proof = compiled.begin_lanczos(question, problem, start.seed, attempt)
        proof, _ = compiled.continue_lanczos(proof, question, problem, compiled.MOST_PROOF_STEPS)
        top = compiled.found_by(proof)
    else:
        top = compiled.at_once(question, problem)
    is_false_ray = ~ray_stands(problem, primal, y, code, top.upper_bound)
    # The proof of a ray was of another matrix.
    eigenvalue = jnp.where(is_false_ray, jnp.inf, top.upper_bound)
    # `finish` calls a point at a limit optimal just if it is.
    is_doubted = is_false_ray | (code == Status.OPTIMAL.code)
    code = jnp.where(is_doubted, Status.ITERATION_LIMIT.code, code)
    found = finish(problem, primal, y, code, eigenvalue, tol, start.tol, trims=not solver.factors)
    onward = jnp.where(is_cut, Status.RANK_LIMIT.code, ending)
    is_refuted = is_doubted & (found.code != Status.OPTIMAL.code)
    return found.replace(code=jnp.where(is_refuted, onward, found.code)), top


def _brief(code: Scalar, eigenvalue: Scalar, width: Scalar, dtype: Any) -> Claim:
    """What the certificate needs of a claim, in types that a loop can carry."""
    code, width = (jnp.asarray(count, jnp.int32) for count in (code, width))
    return Claim(code, None, None, None, None, jnp.asarray(eigenvalue, dtype), width, None)  # type: ignore[arg-type]


def _blank(function: Any, *arguments: Any) -> Any:
    """Zeros like its results. The status that they spell is `RUNNING`."""
    return jax.tree.map(jnp.zeros_like, jax.eval_shape(function, *arguments))


# Compiled, so that `grad` and `vmap` without `jit` do not compile its loop at every call.
@jax.jit
def _round(problem: Any, factor: jax.Array, seed: jax.Array) -> jax.Array:
    return problem.rounding(problem, factor, seed)
