"""The problem and the settings of the method, as one pytree."""

from typing import Any

import jax
import numpy as np

from specbm_jax.checks import check_choice, check_integer, check_number
from specbm_jax.errors import InputError
from specbm_jax.linalg.lanczos import COLUMNS
from specbm_jax.problem.cones import Equalities
from specbm_jax.problem.problem import Problem
from specbm_jax.pytree import Data, Pytree, floats, is_traced, namespace, static
from specbm_jax.subproblem.proximal_step import METHODS, Accuracy

# Up to this n the tuned bundle is the whole space, and each step is an exact proximal step.
WHOLE_SPACE_SIZE = 32
# The interior-point method costs the sixth power of the bundle's width.
LARGEST_EXPLICIT_WIDTH = 64
_SPARE_VECTORS = 4


class Params(Pytree):
    """Everything that `step` needs and never changes.

    The defaults are the paper's method. `local_steps=True, adaptive=True` is what `solve` uses.
    A setting left at None is chosen from the problem. `rho`, `beta`, `alpha`, `seed`, `r_past`
    and `r_current` may be traced. docs/parameters.md describes each setting.
    """

    problem: Problem
    rho: Data
    beta: Data
    alpha: Data
    r_past: Data
    r_current: Data
    seed: Data
    tol: Data
    accuracy: Accuracy
    past_width: int = static()
    current_width: int = static()
    sketch_size: int = static()
    aggregate_all: bool = static()
    keep_full: bool = static()
    local_steps: bool = static()
    adaptive: bool = static()

    def __init__(
        self,
        problem: Problem,
        *,
        rho: Data = None,
        beta: Data = 0.25,
        alpha: Data = None,
        r_past: Data = None,
        r_current: Data = None,
        max_ranks: tuple[int, int] | None = None,
        seed: Data = 0,
        local_steps: bool = False,
        adaptive: bool = False,
        subproblem: str = "auto",
        subproblem_gap: Data = None,
        fista_iterations: int | None = None,
        sketch_size: int | None = None,
        aggregation: str | None = None,
        keep_full: bool = False,
    ) -> None:
        if not isinstance(problem, Problem):
            raise InputError(
                f"expected a problem, such as maxcut(adjacency), not a {type(problem).__name__}"
            )
        check_number("rho", rho, above=0)
        check_number("alpha", alpha, above=0)
        check_number("beta", beta, above=0, below=1)
        check_number("subproblem_gap", subproblem_gap, above=0, below=1)
        check_integer("r_past", r_past, least=1 if local_steps else 0)
        check_integer("r_current", r_current, least=1)
        check_integer("seed", seed, least=0, most=2**31 - 1)
        check_integer("fista_iterations", fista_iterations, least=1)
        check_integer("sketch_size", sketch_size, least=1)
        check_choice("subproblem", subproblem, METHODS)
        aggregation = aggregation or ("all" if local_steps else "split")
        check_choice("aggregation", aggregation, ("all",) if local_steps else ("split", "all"))

        if r_past is None:
            r_past = default_rank(problem) if local_steps or r_current is None else 0
        if r_current is None:
            r_current = COLUMNS if local_steps else problem.rank_guess
        past_width, current_width = _widths(problem.n, r_past, r_current, max_ranks)
        if local_steps and past_width == problem.n <= LARGEST_EXPLICIT_WIDTH:
            # No direction is left for local steps to add.
            local_steps, aggregation = False, "split"
        elif local_steps and past_width + COLUMNS > problem.n > LARGEST_EXPLICIT_WIDTH:
            past_width, current_width = problem.n - COLUMNS, COLUMNS
        width = past_width + current_width
        if subproblem_gap is None:
            # In the whole space the subproblem is the only source of error.
            whole_space = adaptive and past_width == problem.n
            subproblem_gap = np.finfo(problem.dtype).eps ** 0.6 if whole_space else 1e-3
        if sketch_size is None:
            explicit_factor = local_steps or (past_width == problem.n and aggregation == "split")
            sketch_size = 0 if explicit_factor and max_ranks is None else 3 * width + 1

        xp = namespace(r_past, r_current, seed)
        vars(self).update(
            problem=problem,
            rho=floats(default_rho(problem, local_steps) if rho is None else rho),
            beta=floats(beta),
            alpha=floats(default_alpha(problem) if alpha is None else alpha),
            r_past=xp.minimum(xp.asarray(r_past, np.int32), past_width),
            r_current=xp.minimum(xp.asarray(r_current, np.int32), max(current_width, 1)),
            seed=xp.asarray(seed, np.int32),
            tol=floats(default_tolerance(problem)),
            accuracy=_accuracy(width, local_steps, subproblem, subproblem_gap, fista_iterations),
            past_width=past_width,
            current_width=current_width,
            sketch_size=min(sketch_size, problem.n),
            aggregate_all=aggregation == "all",
            keep_full=keep_full,
            local_steps=local_steps,
            adaptive=adaptive,
        )

    @property
    def eigen_width(self) -> int:
        """The wanted eigenvectors and their spares. Local steps use the bundle as the spares."""
        width = max(self.current_width, 1) + (0 if self.local_steps else _SPARE_VECTORS)
        return min(width if self.local_steps else width + -width % COLUMNS, self.problem.n)

    @property
    def on_spheres(self) -> bool:
        """Local steps keep the factor exactly feasible."""
        return self.local_steps and self.problem.fixes_diagonal

    @property
    def row_metric(self) -> Data:
        """The first multiple of ρ for each constraint. The tuned rules weigh all of them alike."""
        squares = self.problem.scales.rows**2
        return squares / squares.mean() if self.adaptive else floats(1)


def default_tolerance(problem: Problem) -> float:
    return 1e-5 if problem.dtype == np.float64 else 1e-3


def default_rank(problem: Problem) -> int:
    return problem.n if problem.n <= WHOLE_SPACE_SIZE else problem.rank_guess


def default_alpha(problem: Problem) -> Data:
    """Twice the trace where that is known, as in the paper, and more where it is a guess."""
    guess = problem.scales.trace * (4 if problem.trace_weights is None else 2)
    return namespace(guess, problem.trace_bound).where(
        problem.trace_bound > 0, 2 * problem.trace_bound, guess
    )


def default_rho(problem: Problem, local_steps: bool) -> Data:
    """The ρ at which a residual as large as b moves y by about its own size."""
    scales, cone = problem.scales, problem.cone
    xp = namespace(scales, cone)
    sides = [cone.b] if isinstance(cone, Equalities) else [cone.lower, cone.upper]
    # Of two bounds, the nearer one says more about the size of X.
    nearest = xp.min(xp.abs(xp.stack(sides)), axis=0)
    size = xp.sqrt(xp.sum((xp.where(xp.isfinite(nearest), nearest, 0) / scales.rows) ** 2))
    size = xp.where(size > 0, xp.minimum(size, scales.trace), scales.trace / problem.n**0.5)
    rho = size / (scales.slack * problem.n**0.5) * xp.mean(scales.rows**2)
    if local_steps and problem.fixes_diagonal:
        # These local steps are the limit ρ → 0. What is left keeps z = y + (b − 𝒜X)/ρ accurate.
        rho = rho * np.finfo(problem.dtype).eps ** 0.25
    return jax.lax.stop_gradient(rho) if is_traced(rho) else rho


def _widths(size: int, r_past: Any, r_current: Any, most: Any) -> tuple[int, int]:
    """The numbers of columns that V holds for past and for current vectors."""
    if most is None:
        if is_traced(r_past, r_current):
            raise InputError("traced ranks need max_ranks=(largest r_past, largest r_current)")
        past = min(int(r_past), size)
        return past, min(int(r_current), size - past)
    check_integer("max_ranks[0]", most[0], least=0)
    check_integer("max_ranks[1]", most[1], least=1)
    check_integer("r_past", r_past, least=0, most=most[0])
    check_integer("r_current", r_current, least=1, most=most[1])
    return min(int(most[0]), size), min(int(most[1]), size)


def _accuracy(
    width: int, local_steps: bool, method: str, share: Data, fista_iterations: int | None
) -> Accuracy:
    if method == "closed_form" and width != 1:
        raise InputError("subproblem='closed_form' needs r_past = 0 and r_current = 1")
    if method == "auto" and width == 1:
        method = "closed_form"
    if method == "auto" and (local_steps or width > LARGEST_EXPLICIT_WIDTH):
        method = "fista"
    if fista_iterations is None and local_steps:
        fista_iterations = 8  # they leave it little to do
    elif fista_iterations is None:
        fista_iterations = 3000 if method == "fista" else 100
    explicit = method != "fista" or (not local_steps and width <= LARGEST_EXPLICIT_WIDTH)
    return Accuracy(floats(share), np.asarray(fista_iterations, np.int32), method, explicit)
