"""From a form of the cone program to a problem for `solve`, and from its solution back."""

from typing import NamedTuple

import numpy as np
from scipy.sparse import csc_array, csr_array

from specbm_jax.applications.general import sdp
from specbm_jax.cvxpy.conic import ConeProgram
from specbm_jax.cvxpy.elimination import substitute
from specbm_jax.cvxpy.forms import Form
from specbm_jax.cvxpy.padding import pad_if_small
from specbm_jax.problem.problem import Problem
from specbm_jax.problem.terms import Terms, join
from specbm_jax.solution import Solution


class _Entries(NamedTuple):
    """Variables that each appear in one equation, and not in the cost."""

    rows: np.ndarray
    columns: np.ndarray
    values: np.ndarray

    def where(self, index: np.ndarray | slice) -> "_Entries":
        return _Entries(*(part[index] for part in self))


class _Ball(NamedTuple):
    """A second-order cone that only bounds the norm of some residuals by a constant."""

    block: int
    head: _Entries
    tail: _Entries
    radius: float


class Translation:
    """Slack variables become bounds, a constant norm bound the ball, and the rest entries of X."""

    def __init__(self, form: Form, with_ball: bool) -> None:
        self.form = form
        tableau, program = form.reduced, form.program
        by_column = csc_array(tableau)
        right = -by_column[:-1, [-1]].toarray().ravel()
        scalars = form.free + program.nonneg
        self._starts = scalars + np.cumsum([0, *(block.dimension for block in program.blocks)])

        slacks = _lone_entries(by_column, np.arange(form.free, scalars))
        self._slacks = slacks = slacks.where(np.unique(slacks.rows, return_index=True)[1])
        lower, upper = right.copy(), right.copy()
        lower[slacks.rows[slacks.values > 0]] = -np.inf
        upper[slacks.rows[slacks.values < 0]] = np.inf
        self._ball = ball = self._find_ball(by_column, lower, upper) if with_ball else None

        in_use = np.diff(by_column.indptr) > 0
        in_use[slacks.columns] = False
        blocks, self._lift = lay_out(program, form.free, in_use, ball and ball.block)
        lift, count = self._lift, len(self._lift.index)
        to_terms = csr_array((lift.values, (lift.index, np.arange(count))), (len(in_use), count))
        terms = csr_array(tableau @ to_terms)

        kept = (np.diff(terms.indptr[:-1]) > 0) | (lower > 0) | (upper < 0)
        in_ball = np.zeros(len(right), bool)
        if ball is not None:
            in_ball[ball.tail.rows] = kept[ball.tail.rows] = True
            kept[ball.head.rows] = False
        self.rows = np.flatnonzero(kept)
        cost, constraints = (_terms(terms[rows], lift) for rows in ([len(right)], self.rows))
        lower, upper = lower[kept], upper[kept]
        if not blocks or not kept.any():
            # `sdp` needs a variable and a constraint, so a spare entry of X is fixed at one.
            last = np.array([sum(map(abs, blocks))])
            spare = Terms(np.array([len(lower)]), last, last, np.ones(1))
            blocks, constraints = [*blocks, -1], join([constraints, spare])
            lower, upper = np.append(lower, 1), np.append(upper, 1)
        problem = sdp(
            cost[1:4],
            constraints[:4],
            lower=lower,
            upper=upper,
            radius=None if ball is None else ball.radius,
            ball=None if ball is None else in_ball[kept],
            blocks=blocks,
        )
        self.blocks = tuple(blocks)
        self.problem: Problem = pad_if_small(problem, cost, constraints)

    def recover(self, solution: Solution, is_ray: bool = False) -> tuple[np.ndarray, np.ndarray]:
        """u and the multipliers of all equations. Each ends in a one, or for a ray in a zero."""
        tableau, lift, slacks, ball = self.form.reduced, self._lift, self._slacks, self._ball
        entries = sum(column[lift.rows] * column[lift.columns] for column in solution.factor.T)
        values = np.bincount(lift.index, lift.values * entries, tableau.shape[1]).astype(float)
        weights = np.zeros(tableau.shape[0])
        weights[self.rows] = -solution.dual[: len(self.rows)]
        values[-1] = weights[-1] = not is_ray
        if ball is not None:
            tail, radius = -(tableau @ values)[ball.tail.rows], ball.radius * values[-1]
            tail *= radius / max(float(np.linalg.norm(tail)), radius, np.finfo(float).tiny)
            values[ball.tail.columns], values[ball.head.columns] = tail / ball.tail.values, radius
            weights[ball.head.rows] = np.linalg.norm(weights[ball.tail.rows]) / ball.head.values
        values[slacks.columns] = np.maximum(-(tableau @ values)[slacks.rows] / slacks.values, 0)
        substitute(self.form.rounds, values, weights)
        return values, weights

    def _find_ball(self, tableau: csc_array, lower: np.ndarray, upper: np.ndarray) -> _Ball | None:
        """The largest cone that can be the ball."""
        sizes = np.diff(self._starts)[: self.form.program.second_order_count]
        equations = self.form.reduced[:-1, :-1]
        variables = np.diff(equations.indptr) - (lower != upper)
        for block in np.argsort(-sizes, kind="stable"):
            lone = _lone_entries(tableau, self._starts[block] + np.arange(sizes[block]))
            if not 1 < len(set(lone.rows)) == sizes[block]:
                continue
            head, tail = lone.where(slice(1)), lone.where(slice(1, None))
            radius = (np.where(head.values > 0, upper[head.rows], lower[head.rows]) / head.values)[
                0
            ]
            plain = (np.abs(tail.values) == 1) & (lower[tail.rows] == upper[tail.rows])
            if plain.all() and variables[head.rows] == 1 < variables.max() and 0 < radius < np.inf:
                return _Ball(int(block), head, tail, float(radius))
        return None


def lay_out(
    program: ConeProgram, free: int, in_use: np.ndarray, left_out: int | None = None
) -> tuple[list[int], Terms]:
    """The sizes of X's blocks, and each variable as a sum of entries of X."""
    sizes: list[int] = []
    parts, top, start = [], 0, free + program.nonneg
    for number, block in enumerate(program.blocks):
        if number != left_out:
            index, rows, columns, values, _ = block.lift
            parts.append(Terms(index + start, rows + top, columns + top, values))
            sizes.append(block.size)
            top += block.size
        start += block.dimension
    # A free variable is the difference of two nonnegative ones.
    plus, minus = (np.flatnonzero(in_use[:end]) for end in (free + program.nonneg, free))
    signs = np.repeat([1.0, -1.0], [len(plus), len(minus)])
    diagonal = top + np.arange(len(signs))
    parts.append(Terms(np.concatenate([plus, minus]), diagonal, diagonal, signs))
    return sizes + [-len(signs)] * bool(len(signs)), join(parts)


def _lone_entries(tableau: csc_array, columns: np.ndarray) -> _Entries:
    columns = columns[tableau.indptr[columns + 1] - tableau.indptr[columns] == 1]
    places = tableau.indptr[columns]
    entries = _Entries(tableau.indices[places], columns, tableau.data[places])
    return entries.where(entries.rows < tableau.shape[0] - 1)


def _terms(matrix: csr_array, lift: Terms) -> Terms:
    entries = matrix.tocoo()
    return Terms(entries.row, lift.rows[entries.col], lift.columns[entries.col], entries.data)
