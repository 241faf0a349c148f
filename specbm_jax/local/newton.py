"""Local steps on orthonormal frames: Newton's method with Levenberg and Marquardt's damping.

At R, let Λ be the blocks of multipliers and S = C − Λ. The gradient is S·R, and the Hessian is S on
the tangent space. Conjugate gradients solve the damped system. Where the problem has a band, the
Cholesky factor of the damped S preconditions them, which is what makes long chains quick.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from specbm_jax.linalg.dense import inner, norm
from specbm_jax.problem.problem import Problem
from specbm_jax.pytree import Carry, Data, ratio, select


class Iterate(NamedTuple):
    factor: jax.Array
    multipliers: jax.Array  # (count, d, d)
    slope: jax.Array  # S·R
    gradient: jax.Array  # relative

    @classmethod
    def at(cls, problem: Problem, factor: jax.Array) -> "Iterate":
        frames = problem.frames
        factor = frames.retract(factor)
        image = problem.cost @ factor
        multipliers = frames.products(image, factor)
        slope = image - frames.times(multipliers, factor)
        return cls(
            factor, multipliers, slope, norm(slope) / (problem.scales.slack * problem.n**0.5)
        )


def minimise_on_frames(
    problem: Problem,
    factor: jax.Array,
    damping: jax.Array,
    tolerance: Data,
    budget: Data,
    settings: Any,
) -> tuple[Iterate, jax.Array, jax.Array]:
    """The last iterate, its damping relative to C, and the products with the Hessian."""
    frames, band, slack = problem.frames, problem.band, problem.scales.slack
    eps = jnp.finfo(factor.dtype).eps

    def advance(carry: Carry) -> Carry:
        now, damping, spent = carry
        shift = damping * slack

        def slack_product(block: jax.Array) -> jax.Array:
            return problem.cost @ block - frames.times(now.multipliers, block)

        precondition, usable = (lambda block: block), jnp.array(True)
        if band is not None:
            adjoint = problem.constraints.adjoint(-frames.dual(now.multipliers))
            cholesky = band.factor(band.dense(problem.cost, adjoint), shift, slack)
            usable = cholesky.definite

            def precondition(block: jax.Array) -> jax.Array:
                return frames.tangent(now.factor, band.solve(cholesky, block))

        change, predicted, products = _conjugate_gradients(
            lambda block: frames.tangent(now.factor, slack_product(block)) + shift * block,
            precondition,
            -now.slope,
            shift,
            settings.forcing,
            usable * settings.most_products,
        )
        new = Iterate.at(problem, now.factor + change)
        # Written as a difference, the gain keeps its digits when it is far below the objective.
        moved = new.factor - now.factor
        gain = -inner(moved, 2 * now.slope + slack_product(moved))
        accepted = usable & (gain > 0.1 * predicted)
        faithful = accepted & (gain > 0.5 * predicted)
        damping *= jnp.where(faithful, settings.relief, jnp.where(accepted, 1, settings.caution))
        spent += products + settings.products_a_factorisation
        return select(accepted, new, now), jnp.clip(damping, 1000 * eps, 1e3), spent

    return jax.lax.while_loop(
        lambda carry: (carry[2] == 0) | (carry[0].gradient > tolerance) & (carry[2] < budget),
        advance,
        (Iterate.at(problem, factor), damping, jnp.int32(0)),
    )


def _conjugate_gradients(
    product: Callable[[jax.Array], jax.Array],
    precondition: Callable[[jax.Array], jax.Array],
    right_side: jax.Array,
    shift: Data,
    forcing: Data,
    most: Data,
) -> tuple[jax.Array, jax.Array, jax.Array]:
    """An approximate solution, the fall of the quadratic model there, and the products.

    A direction without enough curvature gets that of the damping alone, and is the last.
    """

    def advance(carry: Carry) -> Carry:
        x, residual, direction, last_energy, fall, count, _ = carry
        descent = precondition(residual)
        energy = inner(descent, residual)
        direction = descent + ratio(energy, last_energy) * direction
        image = product(direction)
        bend, least = inner(direction, image), 0.5 * shift * inner(direction, direction)
        length = ratio(energy, jnp.maximum(bend, least))
        gain = length * energy
        # Nash's test: the last iteration did much less than the average one.
        done = (bend < least) | ((count + 1) * gain <= forcing * (fall + gain))
        residual -= length * image
        return x + length * direction, residual, direction, energy, fall + gain, count + 1, done

    zero, blank = jnp.zeros((), right_side.dtype), jnp.zeros_like(right_side)
    first = blank, right_side, blank, zero, zero, jnp.int32(0), jnp.array(False)
    x, *_, fall, count, _ = jax.lax.while_loop(lambda c: ~c[-1] & (c[-2] < most), advance, first)
    return x, fall, count
