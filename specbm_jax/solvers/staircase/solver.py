"""The Riemannian staircase as a solver, in NumPy and SciPy.

It is the method of SE-Sync (Rosen, Carlone, Bandeira and Leonard, 2019): trust regions on a factor
with few columns, which gains more at a saddle point (Boumal, 2015).
"""

from dataclasses import dataclass
from typing import ClassVar, Self

import numpy as np

from specbm_jax.certify.bounds import Primal
from specbm_jax.errors import InputError
from specbm_jax.problem.problem import PrimalDual, Problem
from specbm_jax.pytree import Pytree, Scalar, static
from specbm_jax.solvers.protocol import Claim, Refutation, Solver, Start
from specbm_jax.solvers.staircase.blocks import FixedBlocks, cost_matrix
from specbm_jax.solvers.staircase.cost import ReducedCost
from specbm_jax.solvers.staircase.escape import climbed, lowest_pairs
from specbm_jax.solvers.staircase.local import TrustRegions
from specbm_jax.solvers.staircase.starts import first_point
from specbm_jax.solvers.staircase.trust_region import Iterate
from specbm_jax.status import Status

# Shares of the gap that is allowed. Lowering Λ by so much makes C − Λ definite beyond rounding.
_MARGINS = 0.3, 0.9
_ACCURACY = 0.1  # the share of a margin that may go to the error of Λ
_MOST_COLUMNS = 64
_BYTES_PER_ROW = 20_000


@dataclass(frozen=True, eq=False)
class Request:
    blocks: FixedBlocks
    tol: float
    seed: int
    max_rank: int


class State(Pytree):
    request: Request = static()
    descent: TrustRegions
    refutations: int = 0  # of this point
    must_escape: bool = False  # the last of them has not been looked into
    is_saddle: bool = False


class Staircase(Solver):
    """For constraints that only fix the first d×d blocks on X's diagonal at the identity.

    Any later rows of X are free, and are eliminated. C must be definite on those.
    """

    name: ClassVar[str] = "Riemannian staircase"
    compiles: ClassVar[bool] = False
    factors: ClassVar[bool] = True

    def prepare(self, problem: Problem, start: Start) -> Self:
        size = FixedBlocks.of(problem).size
        if start.max_rank is not None and start.max_rank < size:
            raise InputError(f"max_rank must be at least {size}, the size of X's fixed blocks")
        return self

    def is_traceable(self, problem: Problem) -> bool:
        return False

    @property
    def takes_any_units(self) -> bool:
        return False

    def most_columns(self, problem: Problem, max_rank: int | None) -> int:
        return min(problem.n, _MOST_COLUMNS)

    def own_stages(self, problem: Problem) -> tuple[str, ...]:
        return ("the free rows are eliminated",) * (problem.trace_weights is None)

    def memory(self, problem: Problem) -> float:
        return _BYTES_PER_ROW * problem.n

    def init(self, problem: Problem, start: Start) -> State:
        blocks = FixedBlocks.of(problem)
        cost = ReducedCost(cost_matrix(problem), blocks.number, blocks.size)
        max_rank = min(start.max_rank or cost.fixed, cost.fixed, _MOST_COLUMNS)
        given = None if start.point is None else np.asarray(start.point.factor, float)
        descent = TrustRegions.begin(cost, Iterate.at(cost, first_point(cost, given, max_rank)))
        return State(Request(blocks, float(start.tol), int(start.seed), max_rank), descent)

    def step(self, problem: Problem, state: State) -> State:
        if state.must_escape:
            return _escaped(problem, state)
        return state.replace(descent=state.descent.stepped())

    def terminate(self, problem: Problem, state: State, tol: Scalar) -> Claim:
        descent, (status, margin, scale) = state.descent, _judged(problem, state)
        return Claim(
            status.code,
            objective=-descent.here.value,
            bound=margin + descent.error - descent.here.value,
            gap=(margin + descent.error) / scale,
            infeasibility=0.0,
            eigenvalue=-margin / descent.cost.fixed,
            width=descent.here.rank,
            history={"local_iterations": descent.products},
        )

    def postprocess(self, problem: Problem, state: State) -> PrimalDual:
        cost, here = state.descent.cost, state.descent.here
        status, margin, _ = _judged(problem, state)
        shift = margin / cost.fixed
        if status != Status.OPTIMAL:
            shift = cost.definite_shift(here.multipliers, shift + state.descent.error / cost.fixed)
        y = state.request.blocks.dual(here.multipliers - shift * np.eye(cost.size))
        return PrimalDual(*(x.astype(problem.dtype) for x in (cost.completed(here.point), y)))

    def refuted(self, problem: Problem, state: State, found: Refutation) -> State:
        return state.replace(refutations=state.refutations + 1, must_escape=True)


def _margins(problem: Problem, state: State) -> tuple[list[float], float]:
    """The gaps to claim in turn, and their scale. Those relative to the value come first."""
    cost, here, tol = state.descent.cost, state.descent.here, state.request.tol
    factor, zero = cost.completed(here.point), problem.dtype.type(0)
    nothing = Primal(zero, zero, zero, zero, np.vdot(factor, factor), np.False_)
    # A bound this far off shows whether the optimum could then be told from zero.
    bound = _MARGINS[0] * tol * nothing.gap_scale(problem, zero, tol) - here.value
    scale = float(nothing.replace(objective=-here.value).gap_scale(problem, bound, tol))
    scales = {scale, min(abs(here.value), scale) if tol * abs(here.value) > cost.noise else scale}
    return sorted(share * tol * each for each in scales for share in _MARGINS), scale


def _judged(problem: Problem, state: State) -> tuple[Status, float, float]:
    """The claim, its margin and its scale. A critical point counts as optimal until refuted."""
    descent, (margins, scale) = state.descent, _margins(problem, state)
    status = Status.RUNNING
    if state.is_saddle and descent.here.rank >= state.request.max_rank:
        status = Status.RANK_LIMIT
    elif not state.must_escape and (descent.error <= _ACCURACY * margins[0] or descent.is_stuck):
        status = Status.OPTIMAL if state.refutations < len(margins) else Status.STALLED
    return status, margins[min(int(state.refutations), len(margins) - 1)], scale


def _escaped(problem: Problem, state: State) -> State:
    """After a refuted claim: a lower point of higher rank, if Q − Λ has negative curvature."""
    cost, here, request = state.descent.cost, state.descent.here, state.request
    margins, _ = _margins(problem, state)
    shift, inverse = margins[0] / cost.fixed, cost.cost_inverse or cost.diagonal_inverse
    if state.refutations >= len(margins) and cost.elimination is not None:
        # The last try shifts and inverts, which finds the faintest curvature.
        beyond = cost.definite_shift(here.multipliers, margins[-1] / cost.fixed)
        inverse = cost.inverse(here.multipliers, beyond) or inverse
    random = np.random.default_rng([request.seed, here.rank, int(state.refutations)])
    values, vectors = lowest_pairs(cost, here, inverse, random)
    if found := np.count_nonzero(values < min(-shift / 10, values[0] / 10)):
        room = request.max_rank - here.rank
        if there := climbed(cost, here, vectors[:, :, : np.clip(room, 1, found)]):
            if room > 0:
                return State(request, TrustRegions.begin(cost, there))
            return state.replace(is_saddle=True)
    return state.replace(must_escape=False)
