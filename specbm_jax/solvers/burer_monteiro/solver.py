"""The solver that minimises over the factor alone (Burer and Monteiro, 2003), by native kernels."""

from typing import Any, ClassVar

import jax
import numpy as np

from specbm_jax.errors import InputError
from specbm_jax.kernels.least_squares import TILE
from specbm_jax.linalg.sweep_order import is_stored
from specbm_jax.problem.problem import PrimalDual, Problem
from specbm_jax.pytree import Scalar, is_traced
from specbm_jax.solvers.burer_monteiro import widths
from specbm_jax.solvers.burer_monteiro.completion import (
    MOST_COLUMNS,
    TRACED_COLUMNS,
    Alternation,
    is_completion,
)
from specbm_jax.solvers.burer_monteiro.descent import CoordinateDescent
from specbm_jax.solvers.burer_monteiro.state import State
from specbm_jax.solvers.protocol import Claim, Refutation, Solver, Start

# Up to this n on spheres, and these multiplications in a sweep of a completion, a traced solve at
# its full width is as quick as one on the host.
_LARGEST_AT_FULL_WIDTH, _CHEAP_SWEEP = 4096, 4e6


class BurerMonteiro(Solver):
    """For constraints that fix X's diagonal or its diagonal blocks, and for exact completion.

    It chooses the factor's width, and widens it along the eigenvectors that refute a claim. Within
    a traced program the width stays.
    """

    name: ClassVar[str] = "Burer–Monteiro"
    compiles: ClassVar[bool] = False

    @staticmethod
    def suits(problem: Problem) -> bool:
        """Whether it can take this problem, from what is static."""
        is_manifold = problem.fixes_diagonal or problem.fixes_blocks
        return is_stored(problem.cost) if is_manifold else is_completion(problem)

    def prepare(self, problem: Problem, start: Start) -> "BurerMonteiro":
        if not self.suits(problem):
            raise InputError(
                "BurerMonteiro needs an exact matrix completion, or a sparse or dense cost with "
                "constraints that only fix the diagonal or its blocks, on one device"
            )
        if problem.fixes_blocks and (start.max_rank or problem.n) < problem.frames.size:
            raise InputError(f"max_rank must be at least {problem.frames.size}, the blocks' size")
        return self

    def prefers_host(self, problem: Problem, max_rank: int | None) -> bool:
        """Where a fixed width is dear. A completion of high rank also needs the bundle."""
        if not is_completion(problem):
            return problem.fixes_diagonal and problem.n > _LARGEST_AT_FULL_WIDTH
        width = max_rank or TRACED_COLUMNS
        return width > TRACED_COLUMNS or (width > TILE and problem.m * width**2 > _CHEAP_SWEEP)

    def most_columns(self, problem: Problem, max_rank: int | None) -> int:
        return max_rank or (MOST_COLUMNS if is_completion(problem) else widths.first_width(problem))

    def init(self, problem: Problem, start: Start) -> State:
        method = Alternation if is_completion(problem) else CoordinateDescent
        return method.start(*_on_host(problem, start))

    def step(self, problem: Problem, state: State) -> State:
        problem, state = _on_host(problem, state)
        return state.step(problem)

    def terminate(self, problem: Problem, state: State, tol: Scalar) -> Claim:
        problem, state, tol = _on_host(problem, state, tol)
        return state.claim(problem, tol)

    def postprocess(self, problem: Problem, state: State) -> PrimalDual:
        problem, state = _on_host(problem, state)
        return state.point(problem)

    def refuted(self, problem: Problem, state: State, found: Refutation) -> State:
        problem, state, found = _on_host(problem, state, found)
        return state.refuted(problem, found)

    def memory(self, problem: Problem) -> float:
        if is_completion(problem):
            return 40.0 * problem.m + 400.0 * problem.n
        # Two factors in float32 and the answer, and the cost in another order.
        slots = sum(leaf.size for leaf in jax.tree.leaves(problem.cost))
        return 16.0 * problem.n * widths.first_width(problem) + 12.0 * slots


def _on_host(*trees: Any) -> Any:
    """Concrete arrays of JAX would compile a program for each operation."""
    if is_traced(trees):
        return jax.tree.map(jax.numpy.asarray, trees)
    return jax.tree.map(lambda x: np.asarray(x) if isinstance(x, jax.Array) else x, trees)
