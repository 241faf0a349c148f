"""A solve with concrete data: equilibrate, try the plan's solvers in turn, and restore."""

import contextlib
import itertools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import jax
import numpy as np

from specbm_jax.certify.margin import restored
from specbm_jax.certify.parts import joined
from specbm_jax.errors import InputError
from specbm_jax.presolve.equilibrate import (
    equilibrated,
    from_equilibrated,
    to_equilibrated,
    with_cost_if,
)
from specbm_jax.presolve.padding import padded
from specbm_jax.presolve.reduction import Reduction, Stage
from specbm_jax.problem.problem import PrimalDual, Problem
from specbm_jax.pytree import Array, floats
from specbm_jax.runtime.clock import Abandoned, Clock
from specbm_jax.runtime.devices import Devices
from specbm_jax.runtime.memory import require_room, room_on
from specbm_jax.runtime.programs import Programs
from specbm_jax.runtime.threads import lapack_threads
from specbm_jax.solution import Solution
from specbm_jax.solvers.bundle.defaults import LEAST_TOLERANCE
from specbm_jax.solvers.protocol import Solver, Start
from specbm_jax.solving.certifier import Certifier
from specbm_jax.solving.choice import choices
from specbm_jax.solving.host import HostDriver, Progress
from specbm_jax.solving.loop import is_usable, settled, warm_point
from specbm_jax.solving.options import Options
from specbm_jax.solving.parts import Apart, independent_parts
from specbm_jax.solving.plan import equilibration_notes
from specbm_jax.status import RAYS, Status
from specbm_jax.storage.checkpoints import Checkpoint, CheckpointFile
from specbm_jax.storage.fingerprint import fingerprint

# After one of these, the plan's next solver gets its turn.
_FAILURES = (Status.STALLED, Status.RANK_LIMIT, Status.TRACE_LIMIT, Status.BREAKDOWN)


@dataclass
class Pipeline:
    problem: Problem  # the user's
    options: Options
    clock: Clock
    programs: Programs
    file: CheckpointFile | None = None
    stages: tuple[Stage, ...] = ()  # from the user's problem to the one that is being solved

    def presented(self) -> Solution:
        """The solution in the terms of the user's kind of problem."""
        solution, rounded = self.solve(), None
        if (rounding := self.problem.rounding) is not None:
            with contextlib.suppress(Abandoned):
                seed = self.options.seed
                rounded = self.programs.run(rounding, self.problem, solution.factor, seed)
        return self.problem.present(solution, rounded)

    def solve(self) -> Solution:
        problem, options = self.problem, self.options
        if not problem.is_matrix_free:
            self.problem = problem = jax.tree.map(_in_numpy, problem)
        if options.checkpoint is not None:
            devices = Devices(options.mesh)
            self.file = CheckpointFile(
                options.checkpoint, options.checkpoint_every, problem, devices
            )
        solvers = self._solvers(problem)
        first = next(solvers)
        if problem.equilibration is None or not first.takes_any_units:
            return self._solve_whole(problem, first, solvers)
        stage = _Equilibration(problem)
        even = replace(self, stages=(stage,))
        solution = even._solve_whole(equilibrated(problem), first, solvers)
        return _noted(from_equilibrated(problem, solution), stage.note)

    def _solvers(self, problem: Problem) -> Iterator[Solver]:
        options = self.options
        chosen = choices(problem, options.solver, options.max_rank, options.mesh is not None)
        return (solver for solver, _ in chosen)

    def _solve_whole(self, problem: Problem, first: Solver, later: Iterator[Solver]) -> Solution:
        options = self.options
        is_free = options.solver is None and options.mesh is None
        if is_free and (parts := independent_parts(problem, first, options.max_rank)):
            return self._in_parts(problem, *parts)
        return self._in_turn(problem, itertools.chain([first], later))

    def _in_parts(self, problem: Problem, small: Apart, large: Apart) -> Solution:
        options, tol = self.options, float(self.options.tol)

        def solved(part: Apart, file: CheckpointFile | None, **changes: Any) -> Solution:
            stages, own = (*self.stages, part.stage), replace(options, **changes)
            apart = replace(self, options=own, file=file, stages=stages)
            found = apart._in_turn(part.problem, apart._solvers(part.problem))
            factor, dual = part.stage.restore(found.factor, found.dual, found.status in RAYS)
            return found.replace(factor=factor, dual=dual)

        for _ in range(2):
            first = solved(small, None, callback=None, warm_start=None)
            callback = options.callback and _raised_by(float(first.objective), options.callback)
            second = solved(large, self.file, callback=callback)
            both = joined(problem, first, second, tol)
            if both.status != Status.STALLED or not first.status == second.status == Status.OPTIMAL:
                break
            # The two objectives cancel, so each needs more digits.
            share = tol / max(both.gap, both.infeasibility, tol) / 2
            tighter = share * max(first.gap, second.gap, tol / 10)
            options = replace(
                options, tol=floats(max(tighter, LEAST_TOLERANCE[problem.dtype.name]))
            )
        return _noted(both, large.stage.note)

    def _in_turn(self, problem: Problem, solvers: Iterator[Solver]) -> Solution:
        """The plan's solvers, each from the last one's point, until one succeeds."""
        start = self._start()
        if self.file is not None and (name := self.file.solver) is not None:
            first, *_ = listed = list(solvers)
            later = itertools.dropwhile(lambda solver: solver.name != name, listed)
            solvers = itertools.chain([next(later, first)], later)
        best = last = self._pass(problem, next(solvers), start, None)
        while last.status in _FAILURES and last.iterations < self.options.max_iterations:
            if (solver := next(solvers, None)) is None:
                break
            onward = start.replace(point=_usable_point(problem, last), controls=None)
            last = self._pass(problem, solver, onward.replace(iteration=last.iterations), last)
            errors = [np.maximum(found.gap, found.infeasibility) for found in (best, last)]
            if last.status in (Status.OPTIMAL, *RAYS) or not errors[0] < errors[1]:
                best = last
        return best.replace(code=last.code, iterations=last.iterations, history=last.history)

    def _start(self) -> Start:
        options, warm_start = self.options, self.options.warm_start
        aim = options.tol if options.aim is None else np.minimum(options.aim, options.tol)
        cold = Start(None, aim, np.asarray(options.seed, np.int32), None, 0, options.most_columns)
        if warm_start is None:
            return cold
        point = warm_point(self.problem, warm_start := jax.device_get(warm_start))
        if not is_usable(warm_start):
            return cold
        # A traced solve pads its factor. A bundle goes on with the width that it had reached.
        used = 1 + np.flatnonzero(np.any(point.factor, axis=0)).max(initial=0)
        spare = int(warm_start.width) - used if warm_start.controls.rho > 0 else 0
        factor, y = np.pad(point.factor[:, :used], ((0, 0), (0, max(spare, 0)))), point.y
        for stage in self.stages:
            factor, y = stage.reduce(factor, y)  # type: ignore[assignment]
        return cold.replace(point=PrimalDual(factor, y), controls=warm_start.controls)

    def _pass(
        self, problem: Problem, solver: Solver, start: Start, after: Solution | None
    ) -> Solution:
        """One solver, from its own presolve to a solution of `problem`."""
        options, reduction = self.options, self._reduction(problem, solver)
        devices = Devices(options.mesh, (reduction.problem.n, reduction.problem.m))
        self.programs.devices = self.clock.devices = devices
        if devices.processes > 1:
            numbers = options.tol, options.max_iterations, options.max_rank or 0, options.seed
            _require_agreement(devices, self.problem, (*numbers, options.checkpoint is None))
        if start.point is not None:
            start = start.replace(
                point=PrimalDual(*reduction.reduce(start.point.factor, start.point.y))
            )
        history, resumed_from = (after.history, after.resumed_from) if after else (None, 0)
        checkpoint = None
        if self.file is not None:
            whole = reduction._replace(stages=(*self.stages, *reduction.stages))
            checkpoint = Checkpoint(
                self.file, whole, devices, solver, start, options.max_iterations
            )
            if after is None and (saved := checkpoint.read()) is not None:
                (start, history), resumed_from = saved, int(saved[0].iteration)

        driver = self._driver(reduction.problem, solver, start)
        driver.callback, driver.checkpoint = options.callback, checkpoint
        driver.entries = [] if history is None else list(np.transpose(list(vars(history).values())))
        with lapack_threads(reduction.problem, solver.compiles, solver.factors):
            solution = driver.solve(start)
            if solution.status == Status.DUAL_INFEASIBLE:
                cold = start.replace(point=None, controls=None, iteration=0)
                costless = with_cost_if(reduction.problem, False)
                solution = settled(solution, self._driver(costless, solver, cold).solve(cold))
                solution = solution.replace(code=int(solution.code))
        with np.errstate(all="ignore"):
            solution = restored(problem, reduction, solution, float(options.tol))
        return _noted(solution.replace(resumed_from=resumed_from), *reduction.notes)

    def _reduction(self, problem: Problem, solver: Solver) -> Reduction:
        if (mesh := self.options.mesh) is None:
            return solver.presolve(problem)
        if not solver.compiles:
            raise InputError(f"{solver.describe()} cannot be split over devices")
        if problem.is_matrix_free and mesh.size > 1:
            raise InputError("a problem with an operator of your own cannot be split over devices")
        solver.check_split(problem)
        return padded(problem, mesh.size)

    def _driver(self, problem: Problem, solver: Solver, start: Start) -> HostDriver:
        options, devices = self.options, self.programs.devices
        # The processes' machines may differ, and the smallest decides.
        room = -devices.largest(-room_on(devices)) if solver.compiles else room_on(None)
        solver = solver.prepare(problem, start.replace(room=room))
        require_room(
            problem, solver.memory(problem), devices.processes if solver.compiles else None
        )
        placed = devices.place(problem) if solver.compiles else problem
        is_elsewhere = solver.compiles and (options.mesh or jax.default_backend() != "cpu")
        compiles = bool(is_elsewhere or problem.is_matrix_free)
        settings = options.tol, start.seed, start.max_rank, compiles, solver.factors
        certifier = Certifier(placed if compiles else problem, *settings, self.clock, self.programs)
        return HostDriver(
            placed, solver, certifier, options.max_iterations, self.clock, self.programs
        )


@dataclass
class _Equilibration:
    """The equilibration as a stage, for warm starts and checkpoints."""

    problem: Problem

    @property
    def note(self) -> str:
        return equilibration_notes(self.problem)[0]

    def reduce(self, factor: Array, y: Array) -> tuple[Array, Array]:
        return to_equilibrated(self.problem, factor), y

    def restore(self, factor: Array, y: Array, is_ray: bool) -> tuple[Array, Array]:
        return factor * self.problem.equilibration.diagonal[:, None], y  # type: ignore[union-attr]


def _in_numpy(leaf: Any) -> Any:
    return np.asarray(leaf) if isinstance(leaf, jax.Array) else leaf


def _usable_point(problem: Problem, solution: Solution) -> PrimalDual | None:
    return (
        PrimalDual(solution.factor, -solution.dual / problem.unit) if is_usable(solution) else None
    )


def _noted(solution: Solution, *notes: str) -> Solution:
    return solution.replace(method=", ".join((solution.method, *notes)))


def _require_agreement(devices: Devices, problem: Problem, settings: Sequence[Any]) -> None:
    """Processes that differ would wait for each other for ever, or mix their problems."""
    sizes = [size for _, sizes in fingerprint(problem)["sums"].values() for size in sizes]
    rounding = float(np.finfo(problem.dtype).eps) ** 0.5
    if not (devices.agree([problem.n, problem.m, *settings]) and devices.agree(sizes, rounding)):
        raise InputError("the processes were not all given the same problem and settings")


def _raised_by(share: float, callback: Callable[[Progress], Any]) -> Callable[[Progress], Any]:
    return lambda now: callback(
        now._replace(objective=now.objective + share, dual_value=now.dual_value + share)
    )
