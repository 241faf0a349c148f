"""Local steps: improve the factor R on the subproblem's own objective, over X = R·Rᵀ."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from specbm_jax.bundle.conjugate import minimise_lagrangian
from specbm_jax.bundle.params import Params
from specbm_jax.bundle.spheres import minimise_on_spheres
from specbm_jax.bundle.state import State
from specbm_jax.linalg.dense import norm
from specbm_jax.linalg.noise import noise
from specbm_jax.pytree import ratio

# One step stays short enough to stop on time, by a count that no clock enters.
_WORK_A_STEP = 6e9
_MOST_ITERATIONS = 3000
_DUST = 0.1


class LocalResult(NamedTuple):
    gradient: jax.Array  # ‖(C − 𝒜*z)R‖/‖R‖ over the scale of C
    iterations: jax.Array


class _Minimiser(NamedTuple):
    minimise: Callable[..., tuple[jax.Array, jax.Array, jax.Array]]
    products: int  # the cost of an iteration
    fewest_iterations: int


def _minimiser(params: Params) -> _Minimiser:
    if params.problem.fixes_diagonal:
        # Momentum starts anew in each step, and needs this long to move the slow modes.
        return _Minimiser(minimise_on_spheres, products=1, fewest_iterations=256)
    return _Minimiser(minimise_lagrangian, products=4, fewest_iterations=64)


def local_budget(params: Params) -> jax.Array:
    problem, (_, products, fewest) = params.problem, _minimiser(params)
    work = (problem.scales.work + 8 * problem.n) * params.past_width * products
    return jnp.clip(_WORK_A_STEP / work, fewest, _MOST_ITERATIONS).astype(jnp.int32)


def improve_factor(state: State, params: Params) -> tuple[jax.Array, LocalResult]:
    problem, controls = params.problem, state.controls
    factor, gradient, iterations = _minimiser(params).minimise(
        problem,
        _nudged_factor(state, params),
        state.y,
        state.row_rho,
        controls.alpha,
        controls.local_tolerance,
        local_budget(params),
    )
    return factor, LocalResult(gradient, iterations)


def _nudged_factor(state: State, params: Params) -> jax.Array:
    """The kept factor, with its faintest columns pushed along the top eigenvectors.

    A zero column or row is a saddle point, which no gradient step would leave.
    """
    factor = state.kept_factor
    size, width = factor.shape
    count = min(width, params.current_width)
    # Column r_past − 1 gets the top eigenvector, the one before it the second, and so on.
    placement = jnp.arange(width) == (params.r_past - 1 - jnp.arange(count))[:, None]
    vectors = state.eigenvectors[:, :count]
    push = ratio(vectors, jnp.sqrt(jnp.sum(vectors**2, axis=0))) @ placement.astype(factor.dtype)
    dust = noise(params.seed + state.iteration, (size, width), factor.dtype) / size**0.5
    length = (
        state.controls.local_tolerance * norm(factor) / jnp.sqrt(params.r_past.astype(dust.dtype))
    )
    return (factor + length * (push + _DUST * dust)) * (jnp.arange(width) < params.r_past)
