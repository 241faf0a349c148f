"""Local steps where the constraints fix the lengths of the factor's rows, as in max-cut.

As ρ → 0 the subproblem keeps the rows on their spheres. There, a diagonal s ⪰ C bounds the
curvature by s − u for each row, where u are the multipliers. That sets each row's step size for
the heavy-ball method, whose momentum grows until a step goes uphill.
"""

from typing import Any

import jax
import jax.numpy as jnp

from specbm_jax.linalg.dense import inner, norm
from specbm_jax.linalg.lanczos import COLUMNS, spectrum_ends
from specbm_jax.linalg.noise import noise
from specbm_jax.problem.problem import Problem
from specbm_jax.pytree import Carry, Data, Pytree, ratio

STEPS_BETWEEN_TESTS = 16
_MOMENTUM_DELAY = 3.0
# The heavy ball is stable for steps below 2·(1 + momentum).
_LONGEST_STEP = 3.5


class Descent(Pytree):
    factor: jax.Array  # (n, k)
    previous: jax.Array
    shift: jax.Array  # (n, 1) s
    age: jax.Array  # steps since the last restart
    multipliers: jax.Array  # (m,)
    gradient: jax.Array  # relative
    iterations: jax.Array

    @classmethod
    def start(cls, problem: Problem, factor: jax.Array) -> "Descent":
        factor, zero = problem.feasible_factor(factor), jnp.zeros((), factor.dtype)
        shift = _convexifying_shift(problem)[:, None]
        return cls(factor, factor, shift, zero, zero, zero, jnp.int32(0))._tested(problem)

    def run(self, problem: Problem, tolerance: Data, until: Data) -> "Descent":
        """Continue until the gradient is within `tolerance`, or `until` steps are made."""

        def unfinished(now: Descent) -> jax.Array:
            return (now.iterations == 0) | (now.gradient > tolerance) & (now.iterations < until)

        return jax.lax.while_loop(
            unfinished, lambda now: now._advanced(problem)._tested(problem), self
        )

    def _tested(self, problem: Problem) -> "Descent":
        constraints: Any = problem.constraints
        factor, image = self.factor, problem.cost @ self.factor
        multipliers = ratio(constraints.group_sums(jnp.sum(image * factor, axis=1)), _b(problem))
        gradient = image - constraints.adjoint(multipliers) @ factor
        return self.replace(
            age=jnp.where(inner(gradient, factor - self.previous) > 0, 0, self.age),
            multipliers=multipliers,
            gradient=norm(gradient) / (norm(factor) * problem.scales.slack),
        )

    def _advanced(self, problem: Problem) -> "Descent":
        constraints: Any = problem.constraints
        pull = constraints.adjoint(self.multipliers).entries[:, None]
        bend = jnp.maximum(self.shift - pull, 0)

        def descend(factor: jax.Array, previous: jax.Array, age: jax.Array) -> jax.Array:
            momentum = age / (age + _MOMENTUM_DELAY)
            length = _LONGEST_STEP * (1 + momentum) / 2
            ahead = ((1 + momentum) * bend + length * pull) * factor - momentum * bend * previous
            moved = ahead - length * (problem.cost @ factor)
            scale = jnp.sqrt(ratio(_b(problem), constraints.apply(moved)))
            return moved * constraints.spread(scale)[:, None]

        def descend_twice(_: jax.Array, carry: Carry) -> Carry:
            # In pairs, the two blocks keep their places in the loop and need no copies.
            factor, previous, age = carry
            middle = descend(factor, previous, age)
            return descend(middle, factor, age + 1), middle, age + 2

        factor, previous, age = jax.lax.fori_loop(
            0, STEPS_BETWEEN_TESTS // 2, descend_twice, (self.factor, self.previous, self.age)
        )
        iterations = self.iterations + STEPS_BETWEEN_TESTS
        return self.replace(factor=factor, previous=previous, age=age, iterations=iterations)


def minimise_on_spheres(
    problem: Problem,
    factor: jax.Array,
    y: jax.Array,
    rho: Data,
    alpha: Data,
    tolerance: Data,
    budget: Data,
) -> tuple[jax.Array, jax.Array, jax.Array]:
    """The factor, its relative gradient, and the number of iterations."""
    constraints: Any = problem.constraints
    end = Descent.start(problem, factor).run(problem, tolerance, budget)
    # The subproblem's minimiser misses b by ρ(z − y), and that is how z learns the multipliers.
    stretch = jnp.clip(1 - ratio(rho * (end.multipliers - y), _b(problem)), 0.25, 4)
    return end.factor * constraints.spread(jnp.sqrt(stretch))[:, None], end.gradient, end.iterations


def _b(problem: Any) -> jax.Array:
    return jnp.asarray(problem.cone.b)


def _convexifying_shift(problem: Problem) -> jax.Array:
    """A small s with Diag(s) ⪰ C. Scaling by the row sums keeps it small beside hubs."""
    constraints: Any = problem.constraints
    scales = problem.scales
    diagonal = constraints.spread(jnp.asarray(scales.diagonal))
    coupling = constraints.spread(jnp.where(scales.coupling > 0, scales.coupling, scales.slack))
    weight = jax.lax.rsqrt(coupling)[:, None]

    def scaled_product(block: jax.Array) -> jax.Array:
        block = weight * block
        return weight * (problem.cost @ block - diagonal[:, None] * block)

    _, top = spectrum_ends(scaled_product, noise(3, (problem.n, COLUMNS), problem.dtype))
    return diagonal + jnp.clip(top, 0.01, 1) * coupling
