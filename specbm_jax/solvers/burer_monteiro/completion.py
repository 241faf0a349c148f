"""Exact matrix completion, by alternating least squares on an augmented Lagrangian.

First the penalty alone rises in stages, as in softImpute-ALS (Hastie, Mazumder, Lee and Zadeh,
2015). That reveals the rank, and leaves multipliers of nearly least norm, which are dual feasible
with room to spare. Then the method of multipliers removes the rest of the misfit.
"""

import math
from typing import Any

import numpy as np

from specbm_jax.certify.bounds import Primal
from specbm_jax.kernels.dispatch import is_native
from specbm_jax.kernels.least_squares import TILE, least_squares_sweep
from specbm_jax.kernels.products import sampled_products
from specbm_jax.linalg.matrices import Diagonal
from specbm_jax.problem.cones import Equalities
from specbm_jax.problem.constraints import EntryMap
from specbm_jax.problem.problem import PrimalDual, Problem
from specbm_jax.pytree import Array, Flag, Scalar, is_traced, namespace, ratio, while_loop
from specbm_jax.solvers.burer_monteiro import factors, two_sides
from specbm_jax.solvers.burer_monteiro.state import State, constants
from specbm_jax.solvers.protocol import Claim, Refutation, Start
from specbm_jax.status import Status

MOST_COLUMNS = 32  # an entry costs their square, so the bundle takes over from here
TRACED_COLUMNS = 16
_WORK_A_STEP = 3e8  # in entries of a factor of four columns
_SWEEPS_A_ROUND, _MOST_ROUNDS = 3, 4
_AIM, _EAGER_AIM = 0.5, 0.05  # of the tolerance; the second while each round halves the error
_STAGE = 0.2  # the ridge falls by this
_SETTLED = 0.05  # the relative gradient at which a stage ends
_LONGEST_STAGE = 12  # rounds
_LAST_MISFIT = 0.02  # of the stages
_FAINT = 0.01  # a spare column's share of the misfit
_BALANCE = 300, 3000  # the range for the gradient over the misfit
_SLOW = 6  # rounds in which the error has not halved


def is_completion(problem: Problem) -> bool:
    """Only `completion` builds a bare `EntryMap`: its entries join two sides, and C is I."""
    entries = problem.constraints
    return (
        isinstance(entries, EntryMap)
        and entries.count is None
        and entries.lookup.mesh is None
        and isinstance(problem.cost, Diagonal)
        and isinstance(problem.cone, Equalities)
    )


class Alternation(State):
    """Its data are the number of the first row of the second side."""

    factor: Array  # (n, k), with k a multiple of TILE
    y: Array  # (m,)
    ridge: Scalar  # twice the augmented Lagrangian's ρ
    in_stages: Flag  # y is no part of the Lagrangian yet
    age: Scalar  # the rounds since the ridge or the width changed
    primal: Primal  # without its factor
    bound: Scalar  # that y gives, if the estimate of λmax is right
    gradient: Scalar  # relative
    eigenvalue: Scalar  # an estimate of λmax(𝒜*y − C)
    in_use: Scalar  # columns
    rounds: Scalar
    record: Scalar  # the least error, and the round in which it was last halved
    record_at: Scalar
    refutations: Scalar
    last_count: Scalar  # of sweeps in a step

    @classmethod
    def start(cls, problem: Any, start: Start) -> "Alternation":
        xp, dtype, zero = namespace(problem, start), problem.dtype, np.int32(0)
        usual = MOST_COLUMNS if xp is np else TRACED_COLUMNS
        most = min(start.max_rank or usual, MOST_COLUMNS, problem.n // 2 + 1)
        width = TILE if xp is np else _in_tiles(most)
        cold = factors.random_block(start.seed, (problem.n, width), dtype, xp is not np)
        cold *= xp.sqrt(problem.scales.trace / problem.n)
        # About the largest singular value of the entries, if they were noise.
        ridge = xp.sqrt(2 * xp.vdot(problem.cone.b, problem.cone.b) / problem.n)
        factor, y, is_cold = cold, xp.zeros(problem.m, dtype), xp.asarray(True)
        if start.point is not None and (xp is not np or np.any(start.point.factor)):
            given = xp.asarray(start.point.factor, dtype)
            is_cold = ~xp.any(given)
            if xp is np:
                weights = factors.principal_axes(given)[0]
                width = _in_tiles(min(int(np.sum(weights > 1e-6 * weights[0])) + 1, most))
                cold = np.zeros(1, dtype)
            factor = xp.where(is_cold, cold, factors.with_width(given, width))
            y = xp.where(is_cold, 0, xp.asarray(start.point.y, dtype))
        ridge = (xp.where(ridge > 0, ridge, 1) * xp.where(is_cold, 1, _STAGE)).astype(dtype)
        blank, large = dtype.type(0), dtype.type(np.inf)
        # It sets how far the first round disturbs the factor.
        misfit = blank + 1
        if start.point is not None:
            misfit = xp.minimum(problem.infeasibility(problem.constraints.apply(factor)), misfit)
        primal = Primal(blank, misfit, misfit, blank, blank, np.False_)
        given = constants(xp.min(problem.constraints.columns), problem, start, most)
        numbers = large, blank + 1, large, zero + width, zero, large, zero, zero, zero
        return cls(given, factor, y, ridge, is_cold, zero, primal, *numbers)

    def step(self, problem: Problem) -> "Alternation":
        work = 2 * problem.m * (self.factor.shape[1] / TILE) ** 1.5 * (1 if is_native() else 16)
        last = self.rounds + int(
            np.clip(_WORK_A_STEP / work / (_SWEEPS_A_ROUND + 2), 1, _MOST_ROUNDS)
        )

        def goes_on(state: Alternation) -> Any:
            is_first = state.rounds == self.rounds
            return is_first | (state.rounds < last) & ~state._is_near(problem, self.given.tol)

        if is_traced(self):
            state = while_loop(goes_on, lambda state: state._round(problem), self)
        else:
            try:
                state = self._round(problem)
                while state.factor.shape[1] <= self.factor.shape[1] and goes_on(state):
                    state = state._round(problem)
            except np.linalg.LinAlgError:  # how NumPy reports an overflow
                return self.replace(primal=self.primal.replace(objective=problem.dtype.type("nan")))
        return state.replace(last_count=_SWEEPS_A_ROUND * (state.rounds - self.rounds))

    def claim(self, problem: Problem, tol: Scalar) -> Claim:
        xp, primal = namespace(self, problem, tol), self.primal
        is_late = (self.rounds > self.record_at + 10 * _SLOW) | (self.refutations > 8)
        is_full = (self.in_use >= self.given.max_width) & ~self.in_stages
        is_full &= (self.rounds > self.record_at + 4 * _SLOW) | (self.refutations > 2)
        is_capped = self.given.max_width < min(MOST_COLUMNS, problem.n // 2 + 1)
        code = xp.where(self._is_near(problem, tol), Status.OPTIMAL.code, Status.RUNNING.code)
        code = xp.where(is_late | is_full, Status.STALLED.code, code)
        code = xp.where(is_full & is_capped, Status.RANK_LIMIT.code, code)
        code = xp.where(xp.isnan(primal.objective), Status.BREAKDOWN.code, code).astype(np.int32)
        bound, width = self.bound, self.factor.shape[1]
        gap = primal.gap(problem, bound, tol)
        numbers = primal.objective, bound, gap, primal.infeasibility, self.eigenvalue, width
        return Claim(code, *numbers, history={"local_iterations": self.last_count})

    def point(self, problem: Problem) -> PrimalDual:
        weights, axes = factors.principal_axes(self.factor)
        count = min(self.given.max_width, problem.n)
        if not is_traced(self):
            count = int(np.clip(np.sum(weights > _FAINT * self.given.tol * weights[0]), 1, count))
        return PrimalDual(self.factor @ axes[:, :count], self.y)

    def refuted(self, problem: Problem, found: Refutation) -> "Alternation":
        """The found vectors go into spare columns, with about the weight that is needed."""
        xp, width = namespace(self, found), self.factor.shape[1]
        if xp is np and self.in_use == width < self.given.max_width:
            width += TILE
        factor = factors.with_width(self.factor @ factors.principal_axes(self.factor)[1], width)
        push = factors.in_last_columns(found.vectors.astype(problem.dtype), width)
        push *= xp.sqrt(xp.clip(found.eigenvalue, 0, 1) * self.ridge).astype(problem.dtype)
        factor = factor + push * (np.arange(width) >= self.in_use)
        return self.replace(factor=factor, refutations=self.refutations + 1, age=0 * self.age)

    def _round(self, problem: Any) -> "Alternation":
        xp, entries, b, dtype = namespace(self), problem.constraints, problem.cone.b, problem.dtype
        split, lookup = self.given.data, entries.lookup
        factor, floor = self._revived(problem)
        kept = xp.where(self.in_stages, 0, self.ridge / 2).astype(dtype)
        targets = b if xp is np and self.in_stages else kept * self.y + b
        ridges = xp.full(problem.n, self.ridge, dtype)
        # The last sweep leaves the second side exactly stationary.
        relaxation = 1 + xp.minimum(self.age / (self.age + 8), 0.8)
        for share in (*[relaxation] * (_SWEEPS_A_ROUND - 1), 1):
            pattern = lookup.values, lookup.columns, lookup.pointers
            share = xp.asarray(share, dtype)
            factor = least_squares_sweep(targets, *pattern, ridges, factor, share, split)
        misfit = sampled_products(factor, factor, entries.rows, entries.columns)
        misfit -= b
        y = targets - b if xp is not np or self.in_stages else np.subtract(targets, b, out=targets)
        y -= misfit
        y *= 2 / self.ridge

        is_first = (np.arange(problem.n) < split)[:, None]
        slope, eigenvalue = two_sides.stationarity(lookup, y, factor, is_first, floor)
        factor, weights = two_sides.balanced(factor, is_first)
        size = xp.sqrt(xp.vdot(b, b))
        infeasibility = xp.sqrt(xp.vdot(misfit, misfit)) / xp.where(size > 0, size, 1)
        trace = 2 * xp.sum(weights)
        primal = Primal(-trace, infeasibility, infeasibility, xp.vdot(y, misfit), trace, np.False_)
        return self.replace(
            factor=factor,
            y=y,
            primal=primal,
            bound=-xp.vdot(b, y) / (1 + eigenvalue),
            gradient=slope,
            eigenvalue=eigenvalue,
            in_use=xp.sum(weights > floor, dtype=np.int32),
            age=self.age + 1,
            rounds=self.rounds + 1,
        )._reviewed(problem)

    def _revived(self, problem: Problem) -> tuple[Array, Scalar]:
        """The factor with each column of at least some weight on each side, and that weight.

        The sweeps are a power method for a faint column, which grows if y is not dual feasible.
        """
        xp, factor, split = namespace(self), self.factor, self.given.data.astype(problem.dtype)
        squares = xp.sum(factor**2, axis=0) / 2
        share_seen = problem.m / (split * (problem.n - split))
        misfit = self.primal.infeasibility * xp.max(squares)
        floor = (_FAINT * xp.minimum(self.ridge / share_seen, misfit)).astype(problem.dtype)
        seed = self.given.seed + xp.asarray(self.rounds, np.uint32)
        noise = factors.random_block(seed, factor.shape, problem.dtype, xp is not np)
        revived = ratio(factor, xp.sqrt(squares)) + 0.3 * (len(squares) / problem.n) ** 0.5 * noise
        factor = xp.where(squares < floor, xp.sqrt(floor) * revived, factor)
        return factor * (np.arange(len(squares)) < self.given.max_width), floor

    def _reviewed(self, problem: Problem) -> "Alternation":
        """With the ridge and the width for the next round."""
        xp, infeasibility, width = namespace(self), self.primal.infeasibility, self.factor.shape[1]
        error = self.primal.error(problem, self.bound, self.given.tol)
        is_record = (error < self.record / 2) | self.in_stages
        is_long = self.age >= _LONGEST_STAGE
        is_settled = self.gradient < _SETTLED
        is_slow = self.rounds >= self.record_at + _SLOW
        # As in ADMM, the ridge balances the two residuals.
        turn = xp.where(self.gradient > _BALANCE[1] * infeasibility, 2, 1)
        turn = xp.where(self.gradient < _BALANCE[0] * infeasibility, 1 / 2, turn)
        is_due = is_slow & (self.age >= _SLOW)
        goes_on = is_settled & (infeasibility > _LAST_MISFIT)
        turn = xp.where(self.in_stages, xp.where(goes_on, _STAGE, 1), xp.where(is_due, turn, 1))
        state = self.replace(
            ridge=(self.ridge * turn).astype(problem.dtype),
            in_stages=self.in_stages & (goes_on | ~is_settled & ~is_long),
            age=xp.where(turn == 1, self.age, 0),
            record=xp.where(is_record, error, self.record),
            record_at=xp.where(is_record, self.rounds, self.record_at),
        )
        if xp is not np:
            return state
        needs_more = (is_settled or self.age >= _SLOW) if self.in_stages else is_due
        if self.in_use == width < self.given.max_width and needs_more:
            wider = min(2 * width, _in_tiles(self.given.max_width))
            factor = factors.with_width(self.factor, wider)
            return self.replace(factor=factor, age=0 * self.age, record_at=self.rounds)
        if is_settled and self.in_use + TILE < width:
            return state.replace(factor=self.factor[:, : _in_tiles(int(self.in_use) + 1)].copy())
        return state

    def _is_near(self, problem: Problem, tol: Scalar) -> Flag:
        caution = 3 ** namespace(self).minimum(self.refutations, 6).astype(problem.dtype)
        error = self.primal.error(problem, self.bound, tol) * caution / tol
        # A single entry can be off by far more than the mean, so take the digits that come cheaply.
        return (error <= _EAGER_AIM) | (error <= _AIM) & (self.rounds > self.record_at + 1)


def _in_tiles(width: int) -> int:
    return TILE * math.ceil(width / TILE)
