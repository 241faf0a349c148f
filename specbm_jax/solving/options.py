"""What a call of `solve` asks for."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from jax.sharding import Mesh

from specbm_jax import solvers
from specbm_jax.checks import check_choice, check_integer, check_number
from specbm_jax.errors import InputError
from specbm_jax.files import StrPath
from specbm_jax.problem.problem import Problem
from specbm_jax.pytree import Array, Scalar, float_type, floats, is_traced
from specbm_jax.solution import Solution
from specbm_jax.solvers.bundle.defaults import LEAST_TOLERANCE, default_tolerance
from specbm_jax.solvers.bundle.pieces.protocols import Settings
from specbm_jax.solvers.protocol import Solver

SOLVER_NAMES = {
    "spectral_bundle": "SpectralBundle",
    "burer_monteiro": "BurerMonteiro",
    "interior_point": "PrimalDualInteriorPoint",
    "admm": "Admm",
}


@dataclass
class Options:
    solver: Solver | None  # None leaves the choice to the plan
    tol: Scalar
    max_iterations: int
    max_rank: int | None = None
    seed: Scalar = 0
    warm_start: Solution | None = None
    callback: Callable[[Any], Any] | None = None
    checkpoint: StrPath | None = None
    checkpoint_every: float = 60
    mesh: Mesh | None = None
    # For a call from a traced solve:
    aim: Scalar | None = None  # the accuracy to iterate to, if a derivative needs more than `tol`
    width: int | None = None  # the columns that its result has room for

    @property
    def most_columns(self) -> int | None:
        return self.width or self.max_rank


def problem_and_solver(
    given: Problem | Settings, solver: Solver | str | None, max_rank: int | None
) -> tuple[Problem, Solver | None]:
    """`Params` stand for their problem and the spectral bundle with those settings."""
    check_integer("max_rank", max_rank, least=1)
    if isinstance(given, Settings):
        if solver is not None:
            raise InputError("Params are settings of the spectral bundle, so they take no solver")
        if max_rank is not None:
            raise InputError("with Params, set the ranks and the seed in the Params")
        bundle = solvers.SpectralBundle(given)  # type: ignore[arg-type]
        return given.problem, given.subproblem.own_solver() or bundle
    if not isinstance(given, Problem):
        raise InputError(f"expected a problem or Params, not a {type(given).__name__}")
    if isinstance(solver, str):
        check_choice("solver", solver, SOLVER_NAMES)
        return given, getattr(solvers, SOLVER_NAMES[solver])()
    if not isinstance(solver, Solver | None):
        raise InputError(f"solver must be a name or an instance of solvers.Solver, not {solver!r}")
    return given, solver


def checked_tolerance(tol: Scalar | None, problem: Problem) -> Array:
    if problem.dtype != float_type():
        raise InputError(
            f"the problem was built in {problem.dtype}, but JAX now uses {float_type()}"
        )
    tol = default_tolerance(problem) if tol is None else tol
    check_number("tol", tol, above=0, below=1)
    least = LEAST_TOLERANCE[problem.dtype.name]
    if not is_traced(tol) and tol < least * (1 - 1e-6):
        advice = f"Use {least:g} or more"
        if problem.dtype == np.float32:
            advice += (
                ', or call jax.config.update("jax_enable_x64", True) before you build the problem'
            )
        raise InputError(f"tol={tol:g} is out of reach in {problem.dtype}. {advice}.")
    return floats(tol)
