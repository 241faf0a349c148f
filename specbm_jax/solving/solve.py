"""`solve`: check the request, and choose the driver."""

import os
import time
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

from specbm_jax.checks import check_choice, check_integer, check_number
from specbm_jax.errors import InputError
from specbm_jax.files import StrPath
from specbm_jax.problem.problem import Problem
from specbm_jax.pytree import Scalar, is_traced
from specbm_jax.runtime.clock import Clock
from specbm_jax.runtime.devices import Devices, choose_mesh
from specbm_jax.runtime.programs import Programs
from specbm_jax.runtime.progress import with_progress_bar
from specbm_jax.solution import Solution
from specbm_jax.solvers.bundle.pieces.protocols import Settings
from specbm_jax.solvers.protocol import Solver
from specbm_jax.solving.host import Progress
from specbm_jax.solving.options import Options, checked_tolerance, problem_and_solver
from specbm_jax.solving.pipeline import Pipeline

_DEFAULT_ITERATIONS = 1000
_KINKS = ("least_squares", "nan")


def solve(
    problem: Problem | Settings,
    *,
    solver: Solver | str | None = None,
    tol: Scalar | None = None,
    max_iterations: int | None = None,
    max_rank: int | None = None,
    seed: Scalar | None = None,
    warm_start: Solution | None = None,
    time_limit: float | None = None,
    callback: Callable[[Progress], Any] | None = None,
    progress: bool = False,
    checkpoint: StrPath | None = None,
    checkpoint_every: float = 60,
    devices: int | Sequence[Any] | None = None,
    kinks: str = "least_squares",
) -> Any:
    """Solve a problem by its `plan`, or run the spectral bundle method with the given `Params`.

    `solver` replaces the plan's choice: an instance of `solvers.Solver`, or one of
    "spectral_bundle", "burer_monteiro", "interior_point" and "admm".
    `tol` bounds the relative gap and infeasibility; it is 1e-5 by default (1e-3 in float32).
    `max_rank` limits the columns of the (n, k) factor. Inside `jit`, `vmap`, `scan` or `grad`
    it has that many, or a number that follows from the sizes, and there is no clock.
    `warm_start` is the solution of a problem of the same shape.
    `time_limit` is in seconds. `callback` gets a `Progress` after each step, and `progress` shows
    a bar. Progress is saved to `checkpoint` every `checkpoint_every` seconds, and resumed from it.
    `devices`, a count or a list of JAX devices, splits the rows among them.
    `kinks` says what stands for a derivative that does not exist: "least_squares" or "nan".
    """
    began = time.perf_counter()
    if isinstance(problem, Settings):
        if seed is not None:
            raise InputError("with Params, set the ranks and the seed in the Params")
        seed = problem.seed
    problem, solver = problem_and_solver(problem, solver, max_rank)
    check_integer("seed", seed, least=0, most=2**31 - 1)
    check_integer("max_iterations", max_iterations, least=1, most=2**31 - 1)
    check_number("time_limit", time_limit, above=0)
    check_choice("kinks", kinks, _KINKS)
    if not np.array_equal(checkpoint_every, 0):
        check_number("checkpoint_every", checkpoint_every, above=0)
    if not isinstance(checkpoint, str | os.PathLike | None):
        raise InputError(f"checkpoint must be a path, not a {type(checkpoint).__name__}")
    if not (callback is None or callable(callback)):
        raise InputError(f"callback must be a function, not a {type(callback).__name__}")
    if not isinstance(warm_start, Solution | None):
        raise InputError(f"warm_start must be a solution, not a {type(warm_start).__name__}")
    options = Options(
        solver=solver,
        tol=checked_tolerance(tol, problem),
        max_iterations=int(max_iterations or _DEFAULT_ITERATIONS),
        max_rank=max_rank,
        seed=0 if seed is None else seed,
        warm_start=warm_start,
        callback=callback,
        checkpoint=checkpoint,
        checkpoint_every=checkpoint_every,
    )

    # Under `jit` even a constant is traced, which shows a problem that was only closed over.
    if is_traced(problem, solver, tol, seed, warm_start, jax.device_put(np.int32(0))):
        if progress or any(x is not None for x in (time_limit, callback, checkpoint, devices)):
            raise InputError(
                "time_limit, callback, progress, checkpoint and devices do not work inside a JAX "
                "transformation"
            )
        from specbm_jax.solving.traced import solve_traced  # a command need not wait for it

        return solve_traced(problem, options, kinks)

    options.mesh = choose_mesh(devices)
    clock = Clock(began, time_limit)
    programs = Programs(Devices(), clock.check_patience)
    with (
        clock.catching_signals(),
        with_progress_bar(callback, float(options.tol), progress) as options.callback,
    ):
        solution = Pipeline(problem, options, clock, programs).presented()
    compiling = programs.compile_seconds
    seconds = {"compile": compiling, "solve": time.perf_counter() - began - compiling}
    return solution.replace(seconds=seconds)
