"""The interior point as a solver: where it starts, when it ends, and what it returns."""

from typing import Any, Self

import jax
import numpy as np

from specbm_jax.checks import check_integer, check_number
from specbm_jax.errors import InputError
from specbm_jax.linalg.dense import inner
from specbm_jax.problem.problem import PrimalDual, Problem
from specbm_jax.problem.structure import Structure
from specbm_jax.problem.variables import Kind
from specbm_jax.pytree import Flag, Pytree, Scalar, is_traced, namespace, ratio, static
from specbm_jax.solvers.interior.answer import Iterate, answer, verified
from specbm_jax.solvers.interior.dense import DenseSchur
from specbm_jax.solvers.interior.measures import Measures, measure
from specbm_jax.solvers.interior.native import quickest_newton_step
from specbm_jax.solvers.interior.newton import Point, Settings, Variables
from specbm_jax.solvers.interior.program import NewtonSystem
from specbm_jax.solvers.interior.setup import HostSetup, Setup, TracedSetup
from specbm_jax.solvers.interior.sparse import SparseSchur
from specbm_jax.solvers.interior.starts import default_distances, starting_point
from specbm_jax.solvers.protocol import Claim, Refutation, Solver, Start
from specbm_jax.status import Status

# The work of an iteration up to which further digits cost next to nothing.
_LITTLE_WORK = 3e8
# What a compiled iteration does in the time that one on the host spends in Python.
_INTERPRETER_WORK = 2e8
_AIMS = 0.02, 0.3
# Each size of cone is compiled on its own.
_MOST_TRACED_SIZES = 6
_LEAST_SHARE = 1e-3
# Off the central path the error of X is about √μ, not μ. So late steps, where they are cheap, aim
# high enough to be taken in full.
_LATE_ERROR, _LATE_CENTRING = 1e-2, 0.1
# After a shorter step τ is set free, since the start was too near or there is no solution.
_SHORT_STEP = 0.03
# Up to this work the first start is the near one, and a second attempt costs little.
_TINY_WORK = 1e8
_LARGEST_WHOLE = 2000


class InteriorState(Pytree):
    setup: Setup  # constant. On the host it has no leaves, and `init` rebuilds it
    last: Point
    best: Iterate
    refutations: Scalar
    ceiling: Scalar  # on the error of the next claim
    attempt: Scalar  # the number of the start
    iterations: Scalar  # since that start
    idle: Scalar  # iterations since the error last fell
    least: Scalar  # the least error since that start
    stalled: Flag  # from that start
    is_embedded: Flag


class PrimalDualInteriorPoint(Solver):
    """Nesterov–Todd directions with Mehrotra's corrector, on the homogeneous self-dual embedding.

    An iteration factors an m×m Schur complement, densely or sparsely, and costs about n³ for each
    block. It always starts cold.
    """

    name = "interior point"
    compiles = False
    factors = True

    # By default `DenseSchur` for traced data, and `SparseSchur` for the rest.
    system: NewtonSystem | None = None
    # As a share of `tol`, since X lags the objective. By default it is small where steps are cheap.
    aim: float | None = static(default=None)
    step_share: float = static(default=0.9)  # the least share of the way to the boundary
    refinements: int = static(default=20)  # the most conjugate gradient steps on a direction
    most_iterations: int = static(default=150)  # from one start
    patience: int = static(default=6)  # iterations without gain, once the error is small
    decomposes: bool = static(default=True)  # sparse blocks into cliques, on the host, if that pays
    # How far out each start lies, relative to the data. By default the precision decides.
    starts: tuple[float, ...] | None = static(default=None)

    def prepare(self, problem: Problem, start: Start) -> Self:
        check_number("aim", self.aim, above=0)
        check_number("step_share", self.step_share, above=0, below=1)
        check_integer("refinements", self.refinements, least=0)
        check_integer("most_iterations", self.most_iterations, least=1)
        check_integer("patience", self.patience, least=1)
        for distance in self.starts or ():
            check_number("each of starts", distance, above=0)
        if not isinstance(self.system, NewtonSystem | None):
            raise InputError(f"system must be DenseSchur() or SparseSchur(), not {self.system!r}")
        return self

    def is_traceable(self, problem: Problem) -> bool:
        if self.system is not None:
            return self.system.is_traceable
        dense = Structure.dense(problem.m, problem.cones)
        if problem.structure is None:
            return dense.work <= 100 * _LITTLE_WORK
        scalars = Kind.NONNEGATIVE, Kind.FREE, Kind.FREE_PAIRS
        sizes = {run for run in problem.cones.runs if run[0] not in scalars}
        affordable = max(_LITTLE_WORK, 2 * problem.structure.work)
        return dense.work <= affordable and len(sizes) <= _MOST_TRACED_SIZES

    def prefers_host(self, problem: Problem, max_rank: int | None) -> bool:
        """Only the host gains by sparse constraints."""
        dense_work = Structure.dense(problem.m, problem.cones).work
        return self.system is None and dense_work > max(_INTERPRETER_WORK, _work(problem))

    def own_stages(self, problem: Problem) -> tuple[str, ...]:
        has_cliques = self.decomposes and problem.structure and problem.structure.has_cliques
        stages = "connected components, split free variables and dependent constraints, if any"
        return (stages, "chordal decomposition, if it pays")[: 1 + bool(has_cliques)]

    def memory(self, problem: Problem) -> float:
        if problem.structure is None or isinstance(self.system, DenseSchur):
            return Structure.dense(problem.m, problem.cones).memory
        return problem.structure.memory

    def init(self, problem: Problem, start: Start) -> InteriorState:
        setup: Setup
        if not is_traced(problem, start):
            setup = HostSetup(problem, self.system or SparseSchur(), start.tol, self.decomposes)
        elif self.system is None or self.system.is_traceable:
            setup = TracedSetup.of(problem, self.system or DenseSchur(), start.tol)
        else:
            raise InputError(f"{type(self.system).__name__} needs concrete data")
        xp = namespace(problem, start)
        zero, none = xp.asarray(0, np.int32), xp.asarray(np.inf, setup.program.b.dtype)
        with np.errstate(all="ignore"):
            first, is_embedded = self._start(problem, setup, zero)
            point = Point.of(setup.program, first)
        best = Iterate(point.held, point.y, Measures.unknown(xp, none.dtype))
        counts = dict.fromkeys(("refutations", "attempt", "iterations", "idle"), zero)
        flags = {"stalled": zero > 0, "is_embedded": is_embedded}
        return InteriorState(setup, point, best, ceiling=none, least=none, **counts, **flags)

    @np.errstate(all="ignore")
    def step(self, problem: Problem, state: InteriorState) -> InteriorState:
        """One Newton step, or after a stall the next start."""
        setup, again, xp = state.setup, state.stalled, namespace(problem, state)
        program, tol, old = setup.program, setup.tol, state.best.measures
        typical = xp.maximum(program.cones.trace(state.last.x), problem.scales.trace) / problem.n
        aim = self._aim(problem, state)
        is_late = (state.least < _LATE_ERROR) & (_work(problem) <= _LITTLE_WORK)
        centring = is_late * xp.asarray(_LATE_CENTRING, program.b.dtype)
        settings = Settings(
            self.step_share, self.refinements, aim, typical, state.is_embedded, centring
        )
        moved, length = quickest_newton_step(program, state.last, settings)
        is_embedded = state.is_embedded | (length < _SHORT_STEP)
        if is_traced(again) or again:
            fresh = self._start(problem, setup, state.attempt + 1)
            moved, is_embedded = _chosen(again, fresh, (moved, is_embedded))
        point = Point.of(program, moved)
        found = measure(problem, setup, point)
        if setup.is_decomposed and found.lenient_error <= 3 * tol:
            found = verified(problem, setup, Iterate(point.held, point.y, found))

        failed = ~xp.isfinite(found.objective + found.violation + point.kappa + point.z.sum())
        # Far from the solution the error says little, and the latest point is the best.
        is_better = found.is_dual_ray | found.is_primal_ray | (found.error < old.error)
        is_better = ~failed & (is_better | ~(old.error < 0.1))
        idle = xp.where(again | (found.error < 0.9 * state.least), 0, state.idle + 1)
        least = xp.where(again, found.error, xp.fmin(found.error, state.least))
        iterations = xp.where(again, 0, state.iterations + 1)
        is_idle = idle >= xp.where(least < tol, 2, self.patience)
        # Rounding has taken over if the error no longer follows the complementarity.
        size = xp.maximum(abs(found.objective), abs(found.bound)) * xp.minimum(found.error, 1)
        is_spoilt = abs(inner(point.x, point.z)) < _LEAST_SHARE * size
        is_stuck = is_idle & ((least < tol**0.5) | (length < _LEAST_SHARE) | is_spoilt)
        return state.replace(
            last=point,
            best=_chosen(is_better, Iterate(point.held, point.y, found), state.best),
            attempt=state.attempt + again,
            iterations=iterations,
            idle=idle,
            least=least,
            stalled=failed | is_stuck | (iterations >= self.most_iterations),
            is_embedded=is_embedded,
        )

    @np.errstate(all="ignore")
    def terminate(self, problem: Problem, state: InteriorState, tol: Scalar) -> Claim:
        xp, found = namespace(state, tol), state.best.measures
        aim = xp.where(state.stalled, tol, self._aim(problem, state))
        is_spent = (state.attempt + 1 >= len(self._distances(problem))) | _is_zero(found, tol)
        is_inconsistent = state.setup.is_inconsistent
        endings = [
            (Status.STALLED, is_inconsistent & (state.refutations > 0)),
            (Status.INFEASIBLE, is_inconsistent | found.is_dual_ray),
            (Status.DUAL_INFEASIBLE, found.is_primal_ray),
            (Status.OPTIMAL, found.error <= xp.minimum(aim, state.ceiling)),
            (Status.BREAKDOWN, state.stalled & xp.isnan(found.error)),
            (Status.STALLED, state.stalled & is_spent),
        ]
        code = xp.asarray(Status.RUNNING.code, np.int32)
        for status, holds in reversed(endings):
            code = xp.where(holds, status.code, code)
        objective, bound, width = found.objective, found.bound, state.setup.program.cones.largest
        gap = ratio(xp.abs(bound - objective), xp.maximum(xp.abs(objective), xp.abs(bound)))
        return Claim(code, objective, bound, gap, found.violation, width=width)

    def refuted(self, problem: Problem, state: InteriorState, found: Refutation) -> InteriorState:
        """The next claim must be of a clearly better point."""
        xp, old = namespace(state), state.best.measures
        no, is_ray = old.is_dual_ray & False, old.is_dual_ray | old.is_primal_ray
        return state.replace(
            best=state.best._replace(measures=old._replace(is_dual_ray=no, is_primal_ray=no)),
            refutations=state.refutations + 1,
            ceiling=xp.where(is_ray, state.ceiling, old.error / 3),
        )

    @np.errstate(all="ignore")
    def postprocess(self, problem: Problem, state: InteriorState) -> PrimalDual:
        aim = (self._aim(problem, state) * state.setup.tol) ** 0.5
        bearable = namespace(state).maximum(state.best.measures.error, aim)
        return answer(problem, state.setup, state.best, bearable * (state.refutations == 0))

    def grown(self, problem: Problem, state: InteriorState) -> tuple[Self, Start] | None:
        """Cliques make a program degenerate. If that has stalled, the whole blocks may not."""
        setup = state.setup
        if not setup.is_decomposed or _is_zero(state.best.measures, setup.tol):
            return None
        if setup.form.program.cones.semidefinite[-1][0] > _LARGEST_WHOLE:
            return None
        return self.replace(decomposes=False), Start(None, setup.tol, 0)

    def notes(self, state: InteriorState) -> tuple[str, ...]:
        """What presolve did, and how the Newton system is solved."""
        return state.setup.notes

    def _aim(self, problem: Problem, state: InteriorState) -> Scalar:
        """The error at which to claim."""
        tol, share = state.setup.tol, self.aim or _AIMS[_work(problem) > _LITTLE_WORK]
        rounding = 30 * np.finfo(state.setup.program.b.dtype).eps
        return namespace(tol).clip(rounding, share * tol, max(share, 0.5) * tol)

    def _distances(self, problem: Problem) -> tuple[float, ...]:
        return self.starts or default_distances(problem)

    def _start(self, problem: Problem, setup: Setup, attempt: Scalar) -> tuple[Variables, Flag]:
        swaps = (self.starts is None and _work(problem) > _TINY_WORK) & (problem.scales.cost != 0)
        number = namespace(swaps, attempt).where(swaps & (attempt < 2), 1 - attempt, attempt)
        return starting_point(problem, setup, self._distances(problem), number)


def _work(problem: Problem) -> float:
    return (problem.structure or Structure.dense(problem.m, problem.cones)).work


def _is_zero(found: Measures, tol: Scalar) -> Flag:
    """The optimum cannot be told from zero, and no other start would get a relative gap."""
    return (found.lenient_error <= tol / 2) & (found.error > tol)


def _chosen(condition: Flag, when_true: Any, when_false: Any) -> Any:
    """`select`, without copies on the host."""
    if not is_traced(condition):
        return when_true if condition else when_false
    return jax.tree.map(lambda a, b: jax.numpy.where(condition, a, b), when_true, when_false)
