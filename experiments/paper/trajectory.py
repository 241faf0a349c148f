"""One run of the method or of `solve`, and what the paper measures along it."""

import threading
import time
from collections import Counter
from collections.abc import Callable
from concurrent.futures import CancelledError
from typing import Any, NamedTuple

import jax
import numpy as np
import scipy.linalg

from specbm_jax.experiments.common.lanczos import least_eigenvalue
from specbm_jax.experiments.common.records import Row, note
from specbm_jax.experiments.paper.costs import (
    products_of_solver,
    products_of_step,
    seconds_of_pieces,
)
from specbm_jax.linalg.lanczos import COLUMNS
from specbm_jax.problem.problem import Problem
from specbm_jax.pytree import Array
from specbm_jax.runtime.devices import Devices
from specbm_jax.runtime.programs import Programs
from specbm_jax.solution import Solution
from specbm_jax.solvers.bundle.params import Params
from specbm_jax.solvers.bundle.primal import primal_factor, primal_matrix
from specbm_jax.solvers.bundle.start import init
from specbm_jax.solvers.bundle.state import State, penalised_dual
from specbm_jax.solvers.bundle.step import step
from specbm_jax.solvers.protocol import Solver
from specbm_jax.solving.host import Progress
from specbm_jax.solving.solve import solve
from specbm_jax.status import Status

_RANK_THRESHOLD = 1e-2  # the paper's
_VALUE_RESOLUTION = 1e-13
_COUNTS = ("local_iterations", "subproblem_iterations", "eigen_products")


class Goal(NamedTuple):
    """What errors are measured from, and when a run ends."""

    optimum: float
    scale: float
    iterations: int
    tol: float | None = None
    time_limit: float | None = None

    def objective_error(self, entry: Row) -> float:
        return abs(entry["objective"] - self.optimum) / self.scale

    def error(self, entry: Row) -> float:
        return float(np.maximum(self.objective_error(entry), entry["primal_feas"]))

    def is_met(self, entry: Row) -> bool:
        return self.tol is not None and self.error(entry) <= self.tol

    def reason_to_stop(self, entry: Row) -> str | None:
        if self.is_met(entry):
            return "converged"
        if self.time_limit is not None and entry["seconds"] >= self.time_limit:
            return "time_limit"
        return "iteration_limit" if entry["iteration"] >= self.iterations else None


class Stepper:
    """The method, one step at a time, through the solver's cache of compiled programs."""

    def __init__(
        self,
        params: Params,
        *inspections: Callable[[State, Params], Any],
        among_others: bool = False,
    ) -> None:
        self.params = jax.device_put(params)
        self.programs = Programs(Devices(), among_others=among_others)
        self.seconds = 0.0  # of `init` and the steps, without compiling
        shapes = self.programs.prepare(init, self.params)
        self.programs.prepare(step, shapes, self.params)
        for function in inspections:
            self.programs.prepare(function, shapes, self.params)
        self.programs.wait()
        self.state = self._timed(init, self.params)

    def advance(self) -> bool:
        """Whether the step succeeded."""
        self.state = self._timed(step, self.state, self.params)
        return int(self.state.code) == Status.RUNNING.code

    def inspect(self, function: Callable[[State, Params], Any]) -> np.ndarray:
        return np.asarray(self.programs.call(function, self.state, self.params))

    def _timed(self, function: Callable[..., State], *arguments: State | Params) -> State:
        began = time.perf_counter() - self.programs.compile_seconds
        state: State = jax.block_until_ready(self.programs.call(function, *arguments))
        self.seconds += time.perf_counter() - self.programs.compile_seconds - began
        return state


def trace_run(
    params: Params,
    goal: Goal,
    inspect_every: int,
    profile: bool,
    ended: threading.Event | None = None,
) -> Row:
    """The history and F at the last centre, in the user's units, and why the run ended.

    With `ended` it shares the machine with other runs, and is given up once that is set.
    """
    inspections = (primal_matrix, primal_factor) if inspect_every else ()
    run, unit = Stepper(params, *inspections, among_others=ended is not None), params.problem.unit
    history: list[Row] = []
    pieces: Counter[str] = Counter()
    status, products = None, 0
    while status is None:
        if ended is not None and ended.is_set():
            raise CancelledError
        if profile:
            pieces.update(seconds_of_pieces(run.state, run.params, run.programs))
        iteration = len(history) + 1
        if not run.advance():
            note(f"warning: step {iteration} broke down, so the run ends there")
            status = "breakdown"
            break
        state = run.state
        products += products_of_step(params, *(int(getattr(state.report, x)) for x in _COUNTS))
        entry = {
            "iteration": iteration,
            "dual_value": unit * float(state.value),
            "objective": unit * float(state.report.objective),
            "primal_feas": float(state.report.infeasibility),
            "descent": int(state.report.descent),
            "products": products,
            "seconds": run.seconds,
        }
        status = goal.reason_to_stop(entry)
        if inspect_every and (iteration % inspect_every == 0 or status is not None):
            matrix, factor = map(run.inspect, inspections)
            size = np.linalg.norm(matrix)
            error = np.linalg.norm(matrix - factor @ factor.T) / size if size else np.nan
            entry |= {"rank": numerical_rank(matrix), "sketch_error": float(error)}
        history.append(entry)
    dual_value = unit * _true_dual_value(run.state, run.params)
    return {"history": history, "dual_value": dual_value, "status": status, "pieces": dict(pieces)}


def trace_solve(problem: Problem, solver: Solver | None, goal: Goal, seed: int) -> Row:
    """The same for `solve`, which ends by its own certificate. That is the last entry."""
    options: Row = {"solver": solver, "tol": goal.tol, "seed": seed}
    solve(problem, **options, max_iterations=1)  # imports and compiles
    options["time_limit"] = goal.time_limit
    # Its clock runs while it compiles, so a solve that still had to is made again.
    for _ in range(2):
        seen: list[Progress] = []
        solution = solve(problem, **options, max_iterations=goal.iterations, callback=seen.append)
        if not solution.seconds["compile"]:
            break
    history = _steps_of(solution, seen, problem)
    products = history[-1]["products"] if history else np.nan
    history.append(
        {
            "iteration": int(solution.iterations),
            "dual_value": float(solution.bound),
            "objective": float(solution.objective),
            "primal_feas": float(solution.infeasibility),
            "descent": 0,
            "products": products + COLUMNS * int(solution.proof_steps),
            "seconds": sum(solution.seconds.values()),
        }
    )
    return {"history": history, "dual_value": float(solution.bound), "status": str(solution.status)}


def _steps_of(solution: Solution, seen: list[Progress], problem: Problem) -> list[Row]:
    """`seen` is what the callback got."""
    steps, history, products = solution.history, [], 0.0
    if len(seen) != len(steps.objective):  # the problem was solved in parts
        return []
    for index, progress in enumerate(seen):
        counts = (int(getattr(steps, name)[index]) for name in _COUNTS)
        products += products_of_solver(problem, progress.width, *counts)
        history.append(
            {
                "iteration": index + 1,
                "dual_value": float(steps.dual_value[index]),
                "objective": float(steps.objective[index]),
                "primal_feas": float(steps.infeasibility[index]),
                "descent": int(steps.descent[index] == 1),
                "products": products,
                "seconds": progress.seconds,
            }
        )
    return history


def numerical_rank(matrix: np.ndarray) -> int:
    """How many eigenvalues of a semidefinite matrix exceed the threshold."""
    # A pivoted Cholesky factor stops early at low rank. What it leaves has a negligible trace.
    negligible = 1e-3 * _RANK_THRESHOLD / len(matrix)
    triangle, _, rank, _ = scipy.linalg.lapack.dpstrf(matrix, tol=negligible)
    factor = np.triu(triangle[:rank])
    return int(np.sum(np.linalg.eigvalsh(factor @ factor.T) > _RANK_THRESHOLD))


@jax.jit
def _slack_product(y: jax.Array, params: Params, block: jax.Array) -> Array:
    return -params.problem.dual_operator(y)(block)


def _true_dual_value(state: State, params: Params) -> float:
    """The iteration's own F rests on a Ritz value, which flatters it. This one starts afresh."""
    alpha, value = float(state.controls.alpha), float(state.value)
    least = least_eigenvalue(
        lambda block: np.asarray(_slack_product(state.y, params, block)),
        params.problem.n,
        resolution=_VALUE_RESOLUTION * abs(value) / alpha,
    )
    return float(penalised_dual(params.problem, state.y, jax.device_put(-least), alpha))
