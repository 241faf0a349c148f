"""What the certificate will find in a point, estimated from its residuals."""

from typing import Any, NamedTuple

import numpy as np

from specbm_jax.certify.bounds import Primal, dual_bound, ray_allowance
from specbm_jax.linalg.dense import inner, norm
from specbm_jax.problem.cones import Equalities
from specbm_jax.problem.problem import Problem
from specbm_jax.pytree import Array, Flag, Scalar, namespace, ratio
from specbm_jax.solvers.interior.newton import Point
from specbm_jax.solvers.interior.setup import Setup

# How much better than it has to be a ray is, before it is claimed.
_RAY_MARGIN = 2


class Measures(NamedTuple):
    objective: Scalar
    bound: Scalar
    violation: Scalar
    error: Scalar
    lenient_error: Scalar  # what a solver that gives up is held to
    faint: Scalar  # the squared length of a column that is as faint in x as it is in z
    is_dual_ray: Flag
    is_primal_ray: Flag

    @classmethod
    def unknown(cls, xp: Any, dtype: Any) -> "Measures":
        nan, no = xp.asarray(np.nan, dtype), xp.asarray(False)
        return cls(nan, nan, nan, nan, nan, nan, no, no)


def measure(problem: Problem, setup: Setup, point: Point) -> Measures:
    # The rules below read no matrix, and a smaller tree is quicker to look through.
    problem = problem.replace(cost=None, constraints=None)
    program, xp = setup.program, namespace(point.y, problem.scales.trace)
    cones, b, missed, norms = program.cones, program.b, point.primal_residual, setup.form.row_norms
    trace = cones.trace(point.x)
    y = problem.cone.admissible(setup.by_constraint(point.y)[0] / norms)

    # With slacks, all constraints are equalities. Their right sides are taken at their smallest.
    side = problem.cone.right_side(np.zeros(problem.m, b.dtype))
    (own, added), sizes = setup.by_constraint(missed), abs(setup.by_constraint(b)[1])
    # A far bound's row was scaled down, and its residual counts in proportion.
    violation = problem.replace(cone=Equalities(side)).violation(side + own * problem.scales.rows)
    usual = xp.maximum(norm(side / norms), trace / problem.n)
    violation = xp.maximum(violation, norm(ratio(added, xp.maximum(sizes, usual))))
    objective = -inner(program.c, point.x)
    primal = Primal(objective, violation, violation, -(point.y @ missed), trace, False)

    bound = dual_bound(problem, y, cones.spectral_bound(point.dual_residual), trace)[1]
    # The sums bound what rounding has put into the residuals of a ray, which grows without limit.
    eps = 4 * np.finfo(b.dtype).eps
    excess = cones.spectral_bound(program.c - point.dual_residual) - eps * xp.abs(point.y).sum()
    is_dual_ray = _RAY_MARGIN * xp.maximum(excess, 0) < ray_allowance(problem, y, trace)
    drift: Array = xp.maximum(norm(b - missed) - eps * trace, 0)
    is_primal_ray = _is_ray(problem, objective, _RAY_MARGIN * drift, trace)
    error, lenient = (primal.error(problem, bound, setup.tol, flag) for flag in (False, True))
    # On the central path x∘z = μe.
    faint = ratio(abs(inner(point.x, point.z)) * norm(point.x), cones.degree * norm(point.z)) ** 0.5
    return Measures(objective, bound, violation, error, lenient, faint, is_dual_ray, is_primal_ray)


def _is_ray(problem: Problem, objective: Scalar, drift: Scalar, trace: Scalar) -> Flag:
    """By the certificate's own rule, for a point whose image has the length `drift`."""
    zeros = np.zeros(problem.m, problem.dtype)
    image = drift * problem.equilibrated_scales.rows * np.full_like(zeros, problem.m**-0.5)
    return Primal.of(problem.replace(cone=Equalities(zeros)), objective, image, trace, zeros).is_ray
