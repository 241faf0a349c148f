"""The low-rank optimality conditions, and the matrix-free solve of their linearisation.

They say that the Lagrangian ⟨C − 𝒜*y, RRᵀ⟩ + support(y) is stationary in R and in the y of the
active rows. With Z = C − 𝒜*y, J = 2𝒜(R·ᵀ) and the ball's curvature D, its Hessian is

    H = [[2Z, −Jᵀ], [−J, −D]].

Z and D are semidefinite, so H's null space splits: turns of R, which are harmless; other changes
of R, where X is not unique; and changes of y, where y is not unique. A system with a random right
side has a solution only if there is no null vector of that kind, which is how they are found.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from specbm_jax.derivatives.face import Face
from specbm_jax.linalg.dense import inner, norm
from specbm_jax.linalg.lanczos import DENSE_PROOF_SIZE, DenseProof, Proof
from specbm_jax.linalg.minres import LeastSquares, minres
from specbm_jax.linalg.noise import noise
from specbm_jax.problem.cones import Equalities
from specbm_jax.problem.constraints import apply_pair
from specbm_jax.problem.problem import Problem
from specbm_jax.pytree import Data, ratio

MOST_STEPS = 20_000
# In units of the tolerance: an eigenvalue, a multiplier or a slack below this may be zero.
_MARGIN = 10


class Point(NamedTuple):
    factor: jax.Array  # (n, k)
    y: jax.Array  # (m,)


def lagrangian(problem: Problem, point: Point) -> jax.Array:
    image = problem.constraints.apply(point.factor)
    return problem.cost_of(point.factor) - inner(point.y, image) + problem.cone.support(point.y)


def conditions(problem: Problem, point: Point) -> Point:
    """The Lagrangian's gradient. Its entries for inactive rows have no meaning."""
    cone, y = problem.cone, point.y
    if isinstance(cone, Equalities):
        target = cone.b
    else:
        target = jnp.where(y > 0, cone.lower, cone.upper)
        target = jnp.where(jnp.isinf(target), 0, target)
        if cone.ball is not None:
            target = target - cone.radius * ratio(y * cone.ball, norm(y * cone.ball))
    image = problem.constraints.apply(point.factor)
    return Point(-2 * problem.dual_operator(y)(point.factor), target - image)


def active_rows(problem: Problem, point: Point, margin: Data) -> tuple[jax.Array, jax.Array]:
    """Which constraints bind, and whether each has either a clear multiplier or a clear slack."""
    cone, scales = problem.cone, problem.scales
    if isinstance(cone, Equalities):
        return jnp.ones(problem.m, bool), jnp.array(True)
    image = problem.constraints.apply(point.factor)
    entry = scales.rows * inner(point.factor, point.factor) / problem.n
    entry = jnp.where(entry > 0, entry, scales.rows * scales.trace / problem.n)
    room = jnp.minimum(image - cone.lower, cone.upper - image) / entry
    force = jnp.abs(point.y) * scales.rows / scales.slack
    force = jnp.where(cone.lower == cone.upper, jnp.inf, force)
    if cone.ball is not None:
        distance = norm(jnp.where(cone.ball, image - cone.lower, 0))
        room = jnp.where(cone.ball, 1 - distance / cone.radius, room)
        force = jnp.where(cone.ball, norm(point.y * cone.ball * scales.rows) / scales.slack, force)
    return force > room, jnp.all(jnp.maximum(force, room) > margin)


def least_squares(
    product: Callable[[jax.Array], jax.Array], right_side: jax.Array, tol: Data, most_steps: Data
) -> jax.Array:
    found = _minres(product, right_side, tol, most_steps)
    # On a singular system, MINRES strays from the shortest solution only along its residual.
    stray = ratio(inner(found.x, found.residual), inner(found.residual, found.residual))
    return found.x - jnp.where(found.singular, stray, 0) * found.residual


def _minres(
    product: Callable[[jax.Array], jax.Array], right_side: jax.Array, tol: Data, most_steps: Data
) -> LeastSquares:
    eps = float(jnp.finfo(right_side.dtype).eps)
    tolerance = jnp.maximum(jnp.minimum(tol / 10, 1e-6), 100 * eps)
    return minres(product, right_side, tolerance, jnp.maximum(tol, 3 * eps**0.5), most_steps)


class Hessian:
    """H on the solution's face, scaled so that its typical eigenvalue is about 1."""

    def __init__(self, problem: Problem, point: Point, tol: Data) -> None:
        self.problem, self.y, self.tol = problem, point.y, tol
        operator = problem.dual_operator(point.y)
        self.slack = lambda block: operator(block) / -problem.scales.slack
        self.face = face = Face(problem, point.factor, self.slack, _MARGIN * tol)
        self.active, self.rows_are_clear = active_rows(problem, point, _MARGIN * tol)

        self.factor_scale = (2 * problem.scales.slack) ** -0.5
        by_row = self.active / problem.scales.rows
        random = noise(13, (problem.n, point.factor.shape[1]), problem.dtype)
        frobenius = norm(by_row * self._jacobian(self.factor_scale * random))
        freedom = problem.n * jnp.sum(jnp.any(face.factor != 0, axis=0), dtype=problem.dtype)
        rank = jnp.minimum(jnp.sum(self.active, dtype=problem.dtype), freedom)
        self.y_scale = by_row * jnp.where(frobenius > 0, ratio(rank**0.5, frobenius), 1)

    def solve(self, right_side: Point, most_steps: Data) -> Point:
        """H⁻¹·right_side, with NaN in each of the two parts that is not determined."""
        scaled = self._pack(self.face.restrict(right_side.factor), right_side.y)
        found = self._minres(scaled, most_steps)
        # The solution's own error leaves a consistent right side slightly inconsistent.
        consistent = norm(found.residual) <= self.tol**0.5 * norm(scaled)
        sound = (found.solved | found.singular) & consistent & self._is_strict(most_steps)
        has_factor, has_y = self._determined(most_steps)
        factor, y = self._unpack(found.x)
        return Point(
            jnp.where(sound & has_factor, factor, jnp.nan), jnp.where(sound & has_y, y, jnp.nan)
        )

    def least_squares(self, right_side: Point, most_steps: Data) -> Point:
        """The shortest change that comes nearest to the right side, which is always finite."""
        scaled = self._pack(self.face.restrict(right_side.factor), right_side.y)
        return Point(*self._unpack(least_squares(self._product, scaled, self.tol, most_steps)))

    def has_derivative(self, most_steps: Data) -> jax.Array:
        """Whether X is unique and moves smoothly."""
        return self._is_strict(most_steps) & self._determined(most_steps)[0]

    def _is_strict(self, most_steps: Data) -> jax.Array:
        """Strict complementarity: Z is definite outside the range of X."""
        problem, outside = self.problem, self.face.outside

        def negated(block: jax.Array) -> jax.Array:
            rest = outside(block)
            return rest - block - outside(self.slack(rest))

        margin = self.tol + 2 * self.face.residual
        proof: Proof | DenseProof = DenseProof.start(problem.n, problem.dtype)
        if problem.n > DENSE_PROOF_SIZE:
            proof = Proof.start(jax.random.key(0), problem.n, -margin, margin)
        definite = proof.run(negated, most_steps).upper_bound <= -margin
        return definite & self.rows_are_clear & self.face.is_smooth

    def _determined(self, most_steps: Data) -> tuple[jax.Array, jax.Array]:
        """Whether the linear system fixes the change of X, and whether it fixes that of y."""
        problem, small = self.problem, self.tol**0.5
        gradient = self.face.random_gradient()
        probes = [self._pack(gradient, jnp.zeros_like(self.y))]
        # Constraints on separate rows of R are independent, so they always fix y.
        if not problem.fixes_diagonal:
            random = noise(14, (problem.m, 1), problem.dtype)[:, 0] * self.active
            probes.append(jnp.concatenate([jnp.zeros(gradient.size, problem.dtype), random]))

        found = jax.lax.map(lambda probe: self._minres(probe, most_steps), jnp.stack(probes))
        sizes = jnp.stack([norm(probe) for probe in probes])
        unique = found.solved & (jnp.linalg.norm(found.x, axis=1) * self.tol <= sizes)
        if len(probes) == 1:
            return unique[0], unique[0]

        # A y that is not unique does no harm if its freedom is not felt along any change of R that
        # the constraints leave free. So it is with redundant constraints, and in exact completion.
        free, null = found.x[0, : gradient.size], self._unpack(found.residual[1])[1]
        pinned = norm(free) <= small * sizes[0]
        free = free.reshape(gradient.shape)
        felt = jnp.abs(inner(free, problem.constraints.adjoint(null) @ free))
        typical = norm(null * problem.scales.rows) * inner(free, free) / problem.n
        harmless = found.singular[1] & (felt <= small * typical)
        return unique[0] & (unique[1] | pinned | harmless), unique.all()

    def _minres(self, right_side: jax.Array, most_steps: Data) -> LeastSquares:
        return _minres(self._product, right_side, self.tol, most_steps)

    def _product(self, vector: jax.Array) -> jax.Array:
        problem, face = self.problem, self.face
        change, dy = self._unpack(vector)
        # Z vanishes on the face only roughly. Projecting makes turns of R exact null vectors.
        bent = problem.scales.slack * face.outside(self.slack(face.outside(change)))
        pushed = problem.constraints.adjoint(dy) @ face.factor
        return self._pack(2 * (bent - pushed), -self._jacobian(change) - self._curvature(dy))

    def _jacobian(self, change: jax.Array) -> jax.Array:
        return 2 * apply_pair(self.problem.constraints, self.face.factor, change)

    def _curvature(self, dy: jax.Array) -> Data:
        cone = self.problem.cone
        if isinstance(cone, Equalities) or cone.ball is None:
            return 0
        length = norm(self.y * cone.ball)
        normal = ratio(self.y * cone.ball, length)
        return ratio(cone.radius, length) * (dy * cone.ball - normal * inner(normal, dy))

    def _pack(self, factor: jax.Array, y: jax.Array) -> jax.Array:
        y = jnp.where(self.active, self.y_scale * y, 0)
        return jnp.concatenate([self.factor_scale * factor.ravel(), y])

    def _unpack(self, vector: jax.Array) -> tuple[jax.Array, jax.Array]:
        factor, y = jnp.split(vector, [self.face.factor.size])
        return self.factor_scale * factor.reshape(self.face.factor.shape), self.y_scale * y
