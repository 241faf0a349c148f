"""Over-relaxed block coordinate descent, where the constraints fix X's diagonal or its blocks.

Every iterate is feasible, and its multipliers have the same objective. So the gap is
tr X·λmax(𝒜*y − C), and the Ritz values on the factor's own range estimate that eigenvalue. A narrow
factor has the objective long before its multipliers give a bound. So at `max_rank` it is set aside
as the answer, and a wider one goes on for the multipliers alone.
"""

import jax
import numpy as np

from specbm_jax.certify.bounds import Primal, eigenvalue_allowance
from specbm_jax.kernels.dispatch import is_native
from specbm_jax.linalg.sweep_order import inverse_of
from specbm_jax.problem.problem import PrimalDual, Problem
from specbm_jax.pytree import Array, Flag, Scalar, is_traced, namespace, ratio, take
from specbm_jax.solvers.burer_monteiro import factors, points, widths
from specbm_jax.solvers.burer_monteiro.manifolds import Frames, Manifold, Spheres
from specbm_jax.solvers.burer_monteiro.measures import Measures
from specbm_jax.solvers.burer_monteiro.pace import MOST_SWEEPS, Pace
from specbm_jax.solvers.burer_monteiro.state import State, constants
from specbm_jax.solvers.protocol import Claim, Refutation, Start
from specbm_jax.status import Status

_BYTES_A_STEP = 2e10  # that the sweeps of one step may read
_LARGE_FACTOR = 2**23  # entries
_AIM = 0.4  # of the allowed eigenvalue. A thin margin makes a long proof
_FAINT = 1e-3  # a column below this share of the mean weight is free for a new direction
_WIDER_FOR_MULTIPLIERS = 3
_MOST_REFUTATIONS = 8


class CoordinateDescent(State):
    """Its data are the manifold, and the size of the objective if none of its terms cancelled."""

    factor: Array  # (n, k) in float32 for as long as that will do
    measures: Measures  # from the last look at the factor
    pace: Pace
    refutations: Scalar  # at this width
    answer: Array  # (n, r) of the problem, with r = 0 unless one was set aside
    answer_objective: Scalar

    @property
    def manifold(self) -> Manifold:
        return self.given.data[0]

    @classmethod
    def start(cls, problem: Problem, start: Start) -> "CoordinateDescent":
        manifold = Frames.of(problem) if problem.fixes_blocks else Spheres.of(problem)
        if is_traced(problem, start):
            manifold = jax.tree.map(jax.numpy.asarray, manifold)
        factor, measures = points.first_factor(problem, manifold, start)
        lengths = take(manifold.lengths, inverse_of(manifold.order))[:, None]
        most, dtype = widths.largest_width(problem, start.max_rank), problem.dtype
        given = constants((manifold, problem.magnitude_of(lengths)), problem, start, most)
        none = np.zeros((problem.n, 0), dtype), dtype.type(0)
        return cls(given, factor, measures, Pace.start(dtype), np.int32(0), *none)

    def step(self, problem: Problem) -> "CoordinateDescent":
        xp = namespace(self)
        due = self.pace.next_look(self.measures.estimate, self._aim(problem, self.given.tol))
        count = xp.minimum(due - self.pace.sweeps, self._affordable_sweeps()).astype(np.int32)
        pace, relaxations = self.pace.advanced(count, self.measures, self.factor.dtype)
        state = self.replace(factor=self.manifold.swept(self.factor, relaxations, count), pace=pace)
        return state._measured(problem) if xp is not np or pace.sweeps == due else state

    def claim(self, problem: Problem, tol: Scalar) -> Claim:
        xp, now, aim = namespace(self, problem, tol), self.measures, self._aim(problem, tol)
        # Once progress is slow, a long proof is the cheaper way.
        is_near, stalls = now.estimate <= aim * (1 + self.pace.has_stalled()), self._has_stalled()
        is_full = (now.weakest > _FAINT) & (self.refutations > 0) & (not self._can_widen(problem))
        lacks_rank = is_full & (stalls | is_near & (self.refutations > 2)) | (aim < 0)
        code = xp.where(is_near, Status.OPTIMAL.code, Status.RUNNING.code)
        code = xp.where(stalls, Status.STALLED.code, code)
        code = xp.where(lacks_rank, Status.RANK_LIMIT.code, code)
        code = xp.where(self.pace.is_measured, code, Status.RUNNING.code)
        is_broken = xp.isnan(now.estimate) | xp.isnan(aim)
        code = xp.where(is_broken, Status.BREAKDOWN.code, code).astype(np.int32)
        objective, bound = self._objective, now.objective + problem.trace_ceiling * now.estimate
        gap = (bound - objective) / problem.objective_scale(objective)
        width = self.answer.shape[1] or self.factor.shape[1]
        history = {"local_iterations": self.pace.last_count}
        return Claim(code, objective, bound, gap, 0.0, now.eigenvalue, width, history=history)

    def point(self, problem: Problem) -> PrimalDual:
        now, loss = self.measures, 0.0
        if self.answer.size:
            return PrimalDual(self.answer, now.y)
        if not is_traced(self):
            aim = self._aim(problem, self.given.tol)
            # A stop or a checkpoint cannot wait for the principal axes of a large factor.
            if self.factor.size > _LARGE_FACTOR and now.estimate > aim:
                return PrimalDual(points.plain_factor(problem, self.manifold, self.factor), now.y)
            loss = 1e-3 * min(float(ratio(aim, now.pull)), 1e-4) if aim > 0 else 0.0
        return PrimalDual(points.principal_factor(problem, self.manifold, self.factor, loss), now.y)

    def refuted(self, problem: Problem, found: Refutation) -> "CoordinateDescent":
        """Go on more carefully, with the faintest columns or new ones along the found vectors."""
        xp, now, manifold = namespace(self, found), self.measures, self.manifold
        width, dtype = self.factor.shape[1], self.factor.dtype
        weight = xp.minimum(ratio(xp.maximum(found.eigenvalue, 0), now.pull), 1 / width**2)
        # On long and thin graphs all columns are in use until late, and the estimate is low.
        is_plain = (self.refutations > 0) | (found.eigenvalue > 10 * now.estimate) | (width > 32)
        if xp is np and self._can_widen(problem) and now.weakest > _FAINT and is_plain:
            state, weight = self._widened(problem), 1 / width**2
        else:
            factor = self.factor @ factors.principal_axes(self.factor)[1]
            state = self.replace(factor=factor, refutations=self.refutations + 1)
        vectors = take(found.vectors, manifold.order) / manifold.lengths[:, None]
        pushed = factors.in_last_columns(vectors.astype(dtype), state.factor.shape[1])
        pushed *= xp.sqrt(weight * problem.n).astype(dtype)
        pushed += state.factor
        now = now.replace(estimate=xp.maximum(now.estimate, found.eigenvalue).astype(problem.dtype))
        state = state.replace(factor=manifold.retract_in_place(problem, pushed), measures=now)
        return state._finer(problem, self._aim(problem, self.given.tol) < 2 * self._noise)

    def _widest(self, problem: Problem) -> int:
        return widths.largest_width(problem, _WIDER_FOR_MULTIPLIERS * self.given.max_width)

    def _can_widen(self, problem: Problem) -> bool:
        return not is_traced(self) and self.factor.shape[1] < self._widest(problem)

    def _widened(self, problem: Problem) -> "CoordinateDescent":
        """A narrower factor is a saddle point, which small new columns would be slow to leave."""
        state, width, most = self, self.factor.shape[1], self.given.max_width
        if width == most:
            answer = self.point(problem).factor
            state = self.replace(answer=answer, answer_objective=self.measures.objective)
        added = min(widths.wider(width), most if width < most else self._widest(problem)) - width
        new = factors.random_block(self.given.seed + width, (problem.n, added), self.factor.dtype)
        factor = np.hstack([self.factor, 0.5 * (added / width) ** 0.5 * new])
        return state.replace(factor=factor, pace=Pace.start(problem.dtype), refutations=np.int32(0))

    def _measured(self, problem: Problem) -> "CoordinateDescent":
        xp, before = namespace(self), self.measures
        now = Measures.of(problem, self.manifold, self.factor)
        # Slow modes that the factor's range does not hold still show in the objective's rise. The
        # narrower the factor, the cheaper its sweeps are beside a proof that fails.
        rise = (now.objective - before.objective) / problem.trace_ceiling
        unseen = max(64 // self.factor.shape[1], 2) * self.pace.remainder(rise)
        now = now.replace(estimate=xp.maximum(now.eigenvalue, unseen))
        state = self.replace(measures=now)
        aim, noise = state._aim(problem, self.given.tol), state._noise
        pace = self.pace.reviewed(before, now, rise > xp.maximum(aim / 10, noise))
        is_lost = (now.estimate < noise) & (aim < noise) & (aim >= 0) | pace.has_stalled()
        return state.replace(pace=pace)._finer(problem, is_lost)

    def _finer(self, problem: Problem, wanted: Flag) -> "CoordinateDescent":
        if is_traced(self) or self.factor.dtype == problem.dtype or not wanted:
            return self
        factor = self.manifold.retract_in_place(problem, self.factor.astype(problem.dtype))
        measures = self.measures.replace(estimate=np.maximum(self.measures.estimate, self._noise))
        pace = self.pace.replace(gained_at=self.pace.sweeps)
        return self.replace(factor=factor, measures=measures, pace=pace)

    @property
    def _objective(self) -> Scalar:
        return self.answer_objective if self.answer.size else self.measures.objective

    @property
    def _noise(self) -> Scalar:
        """The eigenvalue that the factor's rounding explains."""
        return 8 * np.finfo(self.factor.dtype).eps * self.measures.pull

    def _aim(self, problem: Problem, tol: Scalar) -> Scalar:
        """For the estimate. It is negative once the multipliers are out of the answer's reach."""
        zero, magnitude = problem.dtype.type(0), self.given.data[1]
        numbers = self._objective, zero, zero, zero, problem.trace_ceiling
        primal = Primal(*numbers, np.False_, magnitude=magnitude)
        caution = 3 ** namespace(self).minimum(self.refutations, 6).astype(problem.dtype)
        return _AIM * eigenvalue_allowance(problem, self.measures.y, primal, tol)[0] / caution

    def _has_stalled(self) -> Flag:
        # Far above rounding it is only slow, and a few more steps cost less than another solver.
        is_slow = self.measures.estimate > 100 * self._noise
        allowance = is_slow * min(4 * self._affordable_sweeps(), 16 * MOST_SWEEPS)
        return self.pace.has_stalled(allowance) | (self.refutations > _MOST_REFUTATIONS)

    def _affordable_sweeps(self) -> int:
        size, width = self.factor.shape
        rows = len(self.manifold.cost.columns) + 8 * size * self.manifold.frame_size
        budget = _BYTES_A_STEP / (1 if is_native() else 16)
        sweeps = max(int(budget / (rows * max(width * self.factor.itemsize, 64))), 1)
        return max(sweeps, MOST_SWEEPS) if is_traced(self) else min(sweeps, 2**20)
