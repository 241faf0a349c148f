"""A dual vector from a factor far wider than the bundle, where the rows lie on spheres.

On a large graph a narrow factor has the objective long before its multipliers give a bound, since
the bound pays tr X·λmax for any direction that the factor lacks. Widening the bundle costs a dozen
arrays of its size. The scout holds four, in float32. Its multipliers are proved like any others.
If the narrow factor falls short of them, the scout's principal columns take its place.
"""

import jax
import numpy as np

from specbm_jax.bundle.params import Params
from specbm_jax.bundle.pieces.manifolds import HeavyBall
from specbm_jax.certify.bounds import Primal
from specbm_jax.iterate.escalation import can_widen
from specbm_jax.linalg.noise import noise
from specbm_jax.linalg.sketch import principal_columns
from specbm_jax.local.spheres import Descent, Spheres
from specbm_jax.pytree import Data

MOST_STEPS = 2048
# The narrow factor's objective may use this share of the tolerance. The rest is for λmax.
_PRIMAL_SHARE = 0.75
_WIDENING = 3
_LEAST_TOLERANCE = 1e-6  # for float32
# From this many entries in the factor, a wider bundle costs more than a scout that fails.
_LARGE_FACTOR = 2**21


def is_large(params: Params) -> bool:
    return params.problem.n * params.past_width >= _LARGE_FACTOR


def can_scout(params: Params, largest_rank: int) -> bool:
    suits = isinstance(params.enrichment, HeavyBall) and params.adaptive
    suits = suits and float(params.tol) >= _LEAST_TOLERANCE
    return suits and (is_large(params) or not can_widen(params, largest_rank))


def may_answer(params: Params, max_rank: int) -> bool:
    """Whether the scout's own factor may be returned. A small bundle is better widened."""
    return is_large(params) and _answer_width(params) <= max_rank


def begin_scout(shift: jax.Array, params: Params) -> Descent:
    """A random start. The bundle's own factor is a saddle point here, and slow to leave."""
    spheres, shape = _spheres(shift, params), (params.problem.n, _WIDENING * params.past_width)
    scout = Descent.start(spheres.project(noise(params.seed + 3, shape, np.float32)))
    return scout.replace(multipliers=spheres.squares, gradient=scout.age)


def continue_scout(
    scout: Descent,
    shift: jax.Array,
    objective: jax.Array,
    params: Params,
    tolerance: Data,
    until: Data,
) -> tuple[Descent, jax.Array, jax.Array]:
    """The scout, its dual vector, and whether that can still certify the bundle's `objective`."""
    spheres = _spheres(shift, params)
    scout = scout.run(spheres, tolerance, until)
    y = spheres.dual(params.problem, scout.multipliers)
    return scout, y, _within_reach(objective, y, params)


continue_scout.consumes_first = True  # type: ignore[attr-defined]


def scouted_point(scout: Descent, y: jax.Array, params: Params) -> tuple[Primal, jax.Array]:
    """The scout's factor without its faint columns, and whether y can still certify that."""
    factor = principal_columns(scout.factor)[:, : _answer_width(params)]
    point = Primal.measure(params.problem, factor.astype(y.dtype), y)
    return point, _within_reach(point.objective, y, params)


def _answer_width(params: Params) -> int:
    return 2 * params.past_width


def _within_reach(objective: jax.Array, y: jax.Array, params: Params) -> jax.Array:
    problem = params.problem
    shortfall = (-problem.cone.support(y) - objective) / problem.objective_scale(objective)
    return shortfall <= _PRIMAL_SHARE * params.tol


def _spheres(shift: jax.Array, params: Params) -> Spheres:
    assert isinstance(params.enrichment, HeavyBall)
    return params.enrichment.spheres(shift, params, np.float32)
