"""Which solvers a problem gets, in turn. Only what is static decides, so `jit` changes nothing.

Work is counted in multiplications and never by a clock, so that a solve can be repeated. Two cores
do about 3e10 a second.
"""

from collections.abc import Iterator
from typing import NamedTuple

from specbm_jax import solvers
from specbm_jax.files import memory_limit
from specbm_jax.problem.constraints import EntryMap
from specbm_jax.problem.problem import Problem
from specbm_jax.problem.structure import Structure
from specbm_jax.solvers.bundle.defaults import WHOLE_SPACE_SIZE, WORK_OF_COMPILING
from specbm_jax.solvers.protocol import Solver

# Of one iteration of the interior point: where it ends sooner than a bundle compiles, where it is
# the better bet unless the solution is likely of low rank, and beyond which it is not tried.
_CHEAP_WORK, _FAIR_WORK, _MOST_WORK = 1e10, 1.5e11, 5e11
_USUAL_ITERATIONS, _USUAL_ITERATIONS_OF_ADMM = 25, 300
_QUICK_RUN = 6e10
_MANY_CONSTRAINTS = 2500  # with fewer, factoring the Schur complement is cheap
_SHARE_FOR_ADMM = 0.25  # of the interior point's run, where that can follow
# In blocks up to this size a low rank saves little.
_NARROW_BLOCK = 300
# Up to this size an eigendecomposition at every iteration is affordable.
_LARGEST_FOR_ADMM = 2000
_MOST_PROBED_ENTRIES = 2**25
_SHARE_OF_MEMORY = 0.5


class Choice(NamedTuple):
    solver: Solver
    reason: str


def choices(
    problem: Problem, given: Solver | None, max_rank: int | None, is_split: bool = False
) -> Iterator[Choice]:
    """Each later one runs only if those before it fail. `is_split` is over several devices."""
    if given is not None:
        yield Choice(given, "it was asked for")
    elif is_split:
        yield Choice(solvers.SpectralBundle(), "it alone can be split over devices")
    elif (own := problem.own_solver) is not None:
        yield Choice(*own)
    else:
        yield from _by_structure(problem, max_rank)


def _by_structure(problem: Problem, max_rank: int | None) -> Iterator[Choice]:
    structure = problem.structure or Structure.dense(problem.m, problem.cones)
    size, work = structure.largest_block, structure.work
    can_form = size <= (max_rank or size) and (
        not problem.is_matrix_free or problem.m * problem.n**2 <= _MOST_PROBED_ENTRIES
    )
    can_factor = can_form and work <= _MOST_WORK and _fits(structure.memory)
    cost = f"a Newton step costs about {work:.0e} multiplications"

    newton = (
        Choice(solvers.PrimalDualInteriorPoint(), "it needs no low rank") if can_factor else None
    )

    if problem.n > WHOLE_SPACE_SIZE and solvers.BurerMonteiro.suits(problem):
        yield Choice(solvers.BurerMonteiro(), "steps on a thin factor can meet these constraints")
    elif can_form and (iterations := _iterations_of_admm(problem, structure)):
        budget = int(iterations * _SHARE_FOR_ADMM) if newton else None
        reason = f"{cost}, and an eigendecomposition of each block far fewer"
        yield Choice(solvers.Admm(budget=budget), reason)
        yield from filter(None, [newton])
        return
    elif newton and _prefers_newton(problem, structure):
        yield newton._replace(reason=cost)
        return

    turn = _USUAL_ITERATIONS * work + WORK_OF_COMPILING if newton else float("inf")
    reason = f"{cost if can_form else 'the blocks may not be formed'}, and it needs only products"
    yield Choice(solvers.SpectralBundle(most_work=turn), reason)
    yield from filter(None, [newton])


def _prefers_newton(problem: Problem, structure: Structure) -> bool:
    is_wide = structure.largest_block > _NARROW_BLOCK
    if is_wide and problem.fixes_diagonal:
        return False  # the bundle's steps on spheres end in a fraction of a second
    if structure.work <= _CHEAP_WORK:
        return True
    # A bundle does well on a completion, and on one large block whose trace is bounded.
    may_be_thin = problem.trace_weights is not None or problem.structure is None
    suits_bundle = isinstance(problem.constraints, EntryMap) or (may_be_thin and is_wide)
    return structure.work <= _FAIR_WORK and not suits_bundle


def _iterations_of_admm(problem: Problem, structure: Structure) -> float:
    """How many cost as much as the interior point's whole run. Zero if ADMM does not suit."""
    size, whole_run = structure.largest_block, _USUAL_ITERATIONS * structure.work
    has_many = problem.m >= max(_MANY_CONSTRAINTS, 4 * size)
    if (
        problem.structure is None
        or not has_many
        or whole_run <= _QUICK_RUN
        or size > _LARGEST_FOR_ADMM
    ):
        return 0
    solver = solvers.Admm()
    iterations = whole_run / solver.work(problem)
    suits = iterations > _USUAL_ITERATIONS_OF_ADMM
    return iterations if suits and _fits(solver.memory(problem)) else 0


def _fits(size: float) -> bool:
    return size <= _SHARE_OF_MEMORY * memory_limit()
