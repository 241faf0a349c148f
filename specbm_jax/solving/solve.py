"""`solve`: check the request, choose the driver, and return the answer in the user's terms."""

import os
import time
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

from specbm_jax.bundle.params import Params, default_rank, default_tolerance
from specbm_jax.bundle.start import Start
from specbm_jax.checks import check_integer, check_number
from specbm_jax.errors import InputError
from specbm_jax.files import StrPath
from specbm_jax.linalg.matrices import Diagonal
from specbm_jax.problem.presolve import Reduction, presolve, unreduced
from specbm_jax.problem.problem import Problem
from specbm_jax.pytree import Data, float_type, floats, is_traced
from specbm_jax.solving.checkpoints import Checkpoint, Request
from specbm_jax.solving.clock import Clock
from specbm_jax.solving.devices import Devices, choose_mesh
from specbm_jax.solving.fingerprint import fingerprint
from specbm_jax.solving.host import CHUNKED_PROGRAMS, HostDriver, Progress
from specbm_jax.solving.memory import NARROWEST_BUNDLE, affordable_rank, require_room
from specbm_jax.solving.programs import Programs
from specbm_jax.solving.solution import Solution
from specbm_jax.solving.traced import solve_traced
from specbm_jax.solving.warm import warm_point, warmed
from specbm_jax.status import Status

_DEFAULT_ITERATIONS = 1000
_LEAST_TOLERANCE = {"float32": 1e-4, "float64": 1e-12}
_LEAST_TRACED_RANK = 12


def solve(
    problem: Problem | Params,
    *,
    tol: Data = None,
    max_iterations: int | None = None,
    max_rank: int | None = None,
    seed: Data = None,
    warm_start: Solution | None = None,
    time_limit: float | None = None,
    callback: Callable[[Progress], Any] | None = None,
    checkpoint: StrPath | None = None,
    checkpoint_every: float = 60,
    devices: int | Sequence[Any] | None = None,
) -> Any:
    """Solve a problem with the tuned defaults, or run the method with the given `Params`.

    `tol` bounds the relative gap and infeasibility; it is 1e-5 by default (1e-3 in float32).
    With concrete data the bundle grows as needed, up to `max_rank`. Inside `jit`, `vmap`, `scan`
    or `grad` it has `max_rank` columns throughout, and there is no clock and no callback.
    `warm_start` is the solution of a problem of the same shape.
    Progress is saved to `checkpoint` every `checkpoint_every` seconds, and resumed from it.
    `devices`, a count or a list of JAX devices, splits the rows among them.
    """
    began = time.perf_counter()
    given = problem if isinstance(problem, Params) else None
    problem = problem.problem if isinstance(problem, Params) else problem
    if not isinstance(problem, Problem):
        raise InputError(f"expected a problem or Params, not a {type(problem).__name__}")
    check_integer("max_iterations", max_iterations, least=1, most=2**31 - 1)
    check_integer("max_rank", max_rank, least=1)
    check_number("time_limit", time_limit, above=0)
    if not np.array_equal(checkpoint_every, 0):
        check_number("checkpoint_every", checkpoint_every, above=0)
    if not isinstance(checkpoint, str | os.PathLike | None):
        raise InputError(f"checkpoint must be a path, not a {type(checkpoint).__name__}")
    if not (callback is None or callable(callback)):
        raise InputError(f"callback must be a function, not a {type(callback).__name__}")
    if not isinstance(warm_start, Solution | None):
        raise InputError(f"warm_start must be a solution, not a {type(warm_start).__name__}")
    if given is not None and (max_rank is not None or seed is not None):
        raise InputError("with Params, set the ranks and the seed in the Params")
    tol = checked_tolerance(tol, problem)
    max_iterations = int(max_iterations or _DEFAULT_ITERATIONS)

    def params_for(problem: Problem, rank: int) -> Params:
        if given is not None:
            return given.replace(problem=problem, tol=tol)
        rank = min(rank, max_rank or rank)
        first = 0 if seed is None else seed
        tuned = Params(problem, r_past=rank, seed=first, local_steps=True, adaptive=True)
        return tuned.replace(tol=tol)

    # Under `jit` even a constant is traced, which shows a problem that was only closed over.
    if is_traced(problem, given, tol, seed, warm_start, jax.device_put(np.int32(0))):
        if any(option is not None for option in (time_limit, callback, checkpoint, devices)):
            raise InputError(
                "time_limit, callback, checkpoint and devices do not work inside a JAX "
                "transformation"
            )
        params = params_for(problem, max_rank or _traced_rank(problem))
        return solve_traced(params, warm_start, max_iterations)

    mesh = choose_mesh(devices)
    reduction = _reduction(problem, given, 1 if mesh is None else mesh.size)
    placement = Devices(mesh, (reduction.problem.n, reduction.problem.m))
    if placement.processes > 1:
        settings = tol, max_iterations, max_rank or 0, seed or 0, checkpoint is None
        _require_agreement(placement, problem, settings)
    rank = default_rank(reduction.problem)
    params = params_for(reduction.problem, max(rank, int(warm_start.width) if warm_start else 0))
    can_grow = given is None or (given.adaptive and given.local_steps)
    allowed = min(max_rank or problem.n, reduction.problem.n) if can_grow else 0
    # The processes' machines may differ, and the smallest decides.
    largest = int(-placement.largest(-affordable_rank(params, placement.processes, allowed)))
    if given is None and NARROWEST_BUNDLE <= largest < params.past_width:
        params = params_for(reduction.problem, largest)
    require_room(params, placement.processes)
    params = placement.place(params)
    reduction = reduction._replace(problem=params.problem)  # frees the host's padded copy
    request = Request(float(tol), max_iterations, largest, allowed)
    programs = Programs(placement, CHUNKED_PROGRAMS)
    driver = HostDriver(request, Clock(began, time_limit, placement), programs, callback)
    if checkpoint is not None:
        driver.checkpoint = Checkpoint(checkpoint, checkpoint_every, problem, reduction, placement)
    with driver.clock.catching_signals():
        solution = _solve_on_host(driver, problem, reduction, params, warm_start)
    compiling = programs.compile_seconds
    seconds = {"compile": compiling, "solve": time.perf_counter() - began - compiling}
    return solution.replace(seconds=seconds)


def checked_tolerance(tol: Data, problem: Problem) -> Data:
    if problem.dtype != float_type():
        raise InputError(
            f"the problem was built in {problem.dtype}, but JAX now uses {float_type()}"
        )
    tol = default_tolerance(problem) if tol is None else tol
    check_number("tol", tol, above=0, below=1)
    least = _LEAST_TOLERANCE[problem.dtype.name]
    if not is_traced(tol) and tol < least * (1 - 1e-6):
        advice = f"Use {least:g} or more"
        if problem.dtype == np.float32:
            advice += (
                ', or call jax.config.update("jax_enable_x64", True) before you build the problem'
            )
        raise InputError(f"tol={tol:g} is out of reach in {problem.dtype}. {advice}.")
    return floats(tol)


def _reduction(problem: Problem, given: Params | None, devices: int) -> Reduction:
    """Given `Params` run on the problem as it is, unless its rows must be split evenly."""
    if devices == 1:
        return presolve(problem) if given is None else unreduced(problem)
    reduction = presolve(problem, devices)
    if reduction.problem is problem:
        raise InputError("a problem with an operator of your own cannot be split over devices")
    if given is not None and given.past_width + given.eigen_width >= reduction.rows.kept.sum():
        raise InputError("a bundle as wide as the problem cannot be split over devices")
    return reduction


def _require_agreement(placement: Devices, problem: Problem, settings: Sequence[Any]) -> None:
    """Processes that differ would wait for each other for ever, or mix their problems."""
    sizes = [size for _, sizes in fingerprint(problem)["sums"].values() for size in sizes]
    rounding = float(np.finfo(problem.dtype).eps) ** 0.5
    if not (
        placement.agree([problem.n, problem.m, *settings]) and placement.agree(sizes, rounding)
    ):
        raise InputError("the processes were not all given the same problem and settings")


def _traced_rank(problem: Problem) -> int:
    """A bundle that cannot grow starts with more room."""
    return max(default_rank(problem), _LEAST_TRACED_RANK)


def _solve_on_host(
    driver: HostDriver,
    problem: Problem,
    reduction: Reduction,
    params: Params,
    warm_start: Solution | None,
) -> Solution:
    start = Start.cold(params)
    if warm_start is not None:
        point = reduction.reduce(*map(np.asarray, warm_point(problem, warm_start)))
        start = warmed(start, params, *point, warm_start)
    solution, rounded = driver.solve(start, params, problem.rounding)
    if solution.status == Status.DUAL_INFEASIBLE:
        solution = _settle_feasibility(driver, params, solution)

    columns = max(1, int(np.count_nonzero(np.any(solution.factor != 0, axis=0))))
    factor, dual = reduction.restore(solution.factor[:, :columns], solution.dual)
    if rounded is not None:
        rounded = reduction.rows.put_back(rounded)
    return problem.present(solution.replace(factor=factor, dual=dual), rounded)


def _settle_feasibility(driver: HostDriver, params: Params, solution: Solution) -> Solution:
    """A ray makes a problem unbounded only if some X is feasible, so solve it without a cost."""
    problem = params.problem
    costless = problem.replace(
        cost=Diagonal(floats(np.zeros(problem.n))), scales=problem.scales.replace(cost=floats(0))
    )
    params = params.replace(problem=costless)
    check, _ = driver.fresh().solve(Start.cold(params), params, None)
    if check.status == Status.OPTIMAL:
        return solution.replace(code=Status.UNBOUNDED.code, infeasibility=check.infeasibility)
    return check if check.status == Status.INFEASIBLE else solution
