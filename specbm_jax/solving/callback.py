"""Under a JAX transformation, what needs concrete data runs in one call back to the host."""

import time
from dataclasses import replace
from typing import Any

import jax
import numpy as np

from specbm_jax.cpu.second_runtime import on_second_runtime, second_device
from specbm_jax.errors import InputError
from specbm_jax.problem.problem import Problem
from specbm_jax.pytree import Scalar, constant
from specbm_jax.runtime.clock import Clock
from specbm_jax.runtime.devices import Devices
from specbm_jax.runtime.memory import require_room
from specbm_jax.runtime.programs import Programs
from specbm_jax.solution import Controls, History, Solution
from specbm_jax.solvers.protocol import Solver
from specbm_jax.solving.options import Options
from specbm_jax.solving.pipeline import Pipeline
from specbm_jax.status import Status


def belongs_on_host(first: Solver, problem: Problem, max_rank: int | None) -> bool:
    """Whether the plan with this first solver must leave the program, or gains much by it."""
    if not first.is_traceable(problem):
        return True
    can_leave = jax.default_backend() == "cpu" and not problem.is_matrix_free
    return can_leave and first.prefers_host(problem, max_rank) and second_device() is not None


def solve_on_host(
    first: Solver, problem: Problem, options: Options, aim: Scalar, length: int
) -> Solution:
    """The eager solution, with its factor and its history padded to static shapes."""
    if problem.is_matrix_free:
        raise InputError(f"{first.describe()} cannot solve this problem in a JAX transformation")
    require_room(problem, first.memory(problem), None)
    width = min(first.most_columns(problem, options.max_rank), options.max_rank or problem.n)
    blank = _blank(problem, width, length).replace(method=first.describe())
    moving = {name: getattr(options, name) for name in ("solver", "tol", "seed", "warm_start")}
    # No tracer may stay in the function.
    fixed = Options(None, 0, options.max_iterations, options.max_rank, width=width)

    def solve(*arguments: Any) -> Solution:
        problem, aim, moving = jax.tree.map(np.asarray, arguments)
        if not _is_sound(problem):
            return _broken(blank)
        own, clock = replace(fixed, **moving, aim=aim), Clock(time.perf_counter())
        with on_second_runtime(problem.dtype == np.float64):
            found = Pipeline(problem, own, clock, Programs(Devices())).solve()
        return jax.tree.map(_filled, blank, found.replace(method=blank.method))

    arguments = constant((problem, aim, moving))
    return jax.pure_callback(solve, blank, *arguments, vmap_method="sequential")


@np.errstate(all="ignore")
def _is_sound(problem: Problem) -> bool:
    """What a builder would have checked of concrete data. Only bounds may be infinite."""
    finite = problem.cost, problem.constraints, problem.cone.project(np.zeros(problem.m))
    has_nan = any(np.isnan(leaf).any() for leaf in jax.tree.leaves(problem))
    return not has_nan and all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(finite))


def _blank(problem: Problem, width: int, length: int) -> Solution:
    number, count = np.zeros((), problem.dtype), np.int32(0)
    history = np.full((len(History.__annotations__), length), np.nan, problem.dtype)
    return Solution(
        **dict.fromkeys(("objective", "bound", "gap", "infeasibility", "covered_trace"), number),  # type: ignore[arg-type]
        **dict.fromkeys(
            ("code", "rank", "iterations", "proof_steps", "width", "resumed_from"), count
        ),  # type: ignore[arg-type]
        factor=np.broadcast_to(number, (problem.n, width)),
        dual=np.broadcast_to(number, (problem.m,)),
        history=History.unstacked(history),
        controls=Controls.none(problem.dtype),
    )


def _broken(blank: Solution) -> Solution:
    unknown = np.full_like(blank.objective, np.nan)
    numbers = dict.fromkeys(("objective", "bound", "gap", "infeasibility"), unknown)
    return blank.replace(code=np.int32(Status.BREAKDOWN.code), **numbers)


def _filled(blank: np.ndarray, value: Any) -> np.ndarray:
    if not blank.ndim:
        return np.asarray(value, blank.dtype)
    filled, kept = np.array(blank), value[..., : blank.shape[-1]]
    filled[..., : kept.shape[-1]] = kept
    return filled
