"""The spectral bundle method (Ding and Grimmer) behind the solvers' protocol."""

import bisect
from operator import call as at_once
from typing import Any, ClassVar, Self

import numpy as np

from specbm_jax.errors import InputError
from specbm_jax.presolve.reduction import Reduction, unreduced
from specbm_jax.presolve.stages import presolve
from specbm_jax.problem.problem import PrimalDual, Problem
from specbm_jax.problem.variables import Kind
from specbm_jax.pytree import Scalar, floats, is_traced, select, static
from specbm_jax.solution import Controls
from specbm_jax.solvers.bundle import growth
from specbm_jax.solvers.bundle.defaults import WHOLE_SPACE_SIZE, WORK_OF_COMPILING, default_rank
from specbm_jax.solvers.bundle.memory import NARROWEST_BUNDLE, bytes_needed
from specbm_jax.solvers.bundle.params import Params
from specbm_jax.solvers.bundle.pieces.enrichments import LocalSteps, NoEnrichment
from specbm_jax.solvers.bundle.pieces.manifolds import BlockNewton, FeasibleSteps
from specbm_jax.solvers.bundle.run import Limits, Run, begin, corrected, observe
from specbm_jax.solvers.bundle.start import Origin
from specbm_jax.solvers.bundle.step import advance, step
from specbm_jax.solvers.protocol import Call, Claim, Refutation, Solver, Start
from specbm_jax.status import Status

# How many steps the rank may look too low before the bundle grows, or the solve gives up.
_PATIENCE_TO_GROW, _PATIENCE_TO_END = 2, 12
# A bundle that cannot grow starts with more room.
_LEAST_TRACED_RANK = 12
# Up to this n, a traced bundle that has all of `max_rank` from the start is as quick as any.
_LARGEST_AT_FULL_WIDTH = 300
# Without `max_rank`, a traced solve has room for this many columns, or this many entries.
_LEAST_CAP, _CHEAP_FACTOR = 32, 2**16
# Up to this many entries of V and constraints, code that runs a few times a step loses less time
# than optimising it takes.
_SMALL_BUNDLE = 2**16


class SpectralBundle(Solver):
    """The paper's `step` with the settings of these `Params`, or tuned and with a growing rank.

    It gives up after `most_work` multiplications, so that the next solver of a plan gets its turn.
    """

    name: ClassVar[str] = "spectral bundle"

    params: Params | None = None
    most_work: Scalar = np.inf
    # Set by `prepare` and `staged`:
    largest_rank: Scalar = 0
    is_tuned: bool = static(default=False)
    call: Call = static(default=at_once)

    def __post_init__(self) -> None:
        if not isinstance(self.params, Params | None):
            raise InputError(f"params must be Params, not a {type(self.params).__name__}")
        vars(self)["params"] = self.params and self.params.replace(problem=None)

    @property
    def takes_any_units(self) -> bool:
        return self.params is None  # a given ρ or α is in the problem's own

    @property
    def converges_fast(self) -> bool:
        return self.params is None or self.params.local_steps

    def presolve(self, problem: Problem) -> Reduction:
        return presolve(problem) if self.params is None else unreduced(problem)

    def prefers_host(self, problem: Problem, max_rank: int | None) -> bool:
        largest_in_program = WHOLE_SPACE_SIZE if max_rank is None else _LARGEST_AT_FULL_WIDTH
        return self.params is None and problem.n > largest_in_program

    def most_columns(self, problem: Problem, max_rank: int | None) -> int:
        """A derivative pays for every column, used or not. Small blocks may have any rank."""
        sizes = (size for kind, size in problem.cones.runs if kind == Kind.SEMIDEFINITE)
        small = (size for size in sizes if size <= _LARGEST_AT_FULL_WIDTH)
        cheap = max(_LEAST_CAP, _CHEAP_FACTOR // problem.n)
        return max_rank or max(2 * default_rank(problem), cheap, *small)

    def check_split(self, problem: Problem) -> None:
        if (params := self.params) is None:
            return
        if isinstance(params.enrichment, BlockNewton):
            raise InputError("block_newton cannot be split over devices")
        if params.past_width + params.eigen_width >= problem.n:
            raise InputError("a bundle as wide as the problem cannot be split over devices")

    def prepare(self, problem: Problem, start: Start) -> Self:
        ready = self.replace(is_tuned=self.params is None)
        if self.params is not None and start.max_rank is not None:
            raise InputError("with Params, set the ranks and the seed in the Params")
        if is_traced(start):
            rank = start.max_rank or max(default_rank(problem), _LEAST_TRACED_RANK)
            params = self._with(problem) if self.params else growth.tuned(problem, rank, start.seed)
            if ready.is_tuned and isinstance(steps := params.enrichment, FeasibleSteps):
                # No one watches the progress of a traced solve.
                params = params.replace(enrichment=steps.replace(gradual_below=floats(0)))
            return ready._holding(params.replace(tol=start.tol))

        cap, width = min(start.max_rank or problem.n, problem.n), 0
        if start.point is not None and (ready.is_tuned or start.iteration):
            width = start.point.factor.shape[1]
        rank = min(max(default_rank(problem), width), cap)
        params = self._with(problem) if self.params else growth.tuned(problem, rank, start.seed)
        ranks = range(1, cap + 1) if params.adaptive and params.local_steps else ()
        largest = bisect.bisect_right(ranks, start.room, key=lambda r: bytes_needed(params, r))
        if ready.is_tuned and NARROWEST_BUNDLE <= largest < params.past_width:
            params = growth.tuned(problem, largest, start.seed)
        elif not ready.is_tuned and min(width, largest) > params.past_width:
            params = growth.widened(params, min(width, largest))  # as a checkpoint had it
        return ready._holding(params.replace(tol=start.tol)).replace(largest_rank=largest)

    def init(self, problem: Problem, start: Start) -> Run:
        params = self._with(problem)
        return self.call(begin, Origin.of(start, params), params)

    def step(self, problem: Problem, state: Run) -> Run:
        params, call = self._with(problem), self.call
        new = step(state.state, params) if call is at_once else advance(state.state, params, call)
        can_grow = call is not at_once and growth.can_widen(params, int(self.largest_rank))
        patience = np.int32(_PATIENCE_TO_GROW if can_grow else _PATIENCE_TO_END)
        limits = Limits(patience, floats(self.most_work))
        return Run(new, call(observe, state.record, new, params, limits))

    def terminate(self, problem: Problem, state: Run, tol: Scalar) -> Claim:
        return state.record.claim

    def postprocess(self, problem: Problem, state: Run) -> PrimalDual:
        assert state.record.best.factor is not None
        return PrimalDual(state.record.best.factor, state.state.y)

    def refuted(self, problem: Problem, state: Run, found: Refutation) -> Run:
        return state.replace(state=self.call(_after, state.record.claim.code, state.state, found))

    def grown(self, problem: Problem, state: Run) -> tuple[Self, Start] | None:
        params, status = self._with(problem), state.record.claim.status
        work_left = float(self.most_work) - float(state.record.work) - WORK_OF_COMPILING
        rank = growth.next_rank(params, status, int(self.largest_rank), self.is_tuned)
        if rank is None or work_left < 0:
            return None
        wider = growth.widened(params, rank)
        if self.is_tuned:
            wider = growth.tuned(problem, rank, np.asarray(params.seed)).replace(tol=params.tol)
        return self._holding(wider).replace(most_work=work_left), growth.onward(state.state, wider)

    def memory(self, problem: Problem) -> float:
        if self.params is not None:
            return bytes_needed(self._with(problem))
        return bytes_needed(growth.tuned(problem, default_rank(problem), 0))

    def controls(self, state: Run) -> Controls:
        return state.state.controls

    def staged(self, call: Call) -> Self:
        return self.replace(call=call)

    def optimises(self, problem: Problem, part: Any) -> bool:
        params = self._with(problem)
        entries = problem.n * (params.past_width + params.current_width) + problem.m
        # Without local steps a run takes hundreds of steps.
        return isinstance(part, LocalSteps) or not params.local_steps or entries > _SMALL_BUNDLE

    def describe(self) -> str:
        if self.params is None or isinstance(self.params.enrichment, NoEnrichment):
            return self.name
        return f"{self.name} with {self.params.enrichment.describe()}"

    def _with(self, problem: Problem) -> Params:
        assert self.params is not None
        if self.params.past_width > problem.n:
            raise InputError("the Params belong to a larger problem")
        return self.params.replace(problem=problem)

    def _holding(self, params: Params) -> Self:
        return self.replace(params=params.replace(problem=None))


def _after(code: Scalar, state: Any, found: Refutation) -> Any:
    # What refutes a ray says nothing of 𝒜*y − C.
    return select(code == Status.OPTIMAL.code, corrected(state, found), state)
