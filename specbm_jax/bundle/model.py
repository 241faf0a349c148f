"""The pieces of a step: the spectral model, the eigenvectors, and the update of X̄."""

import jax
import jax.numpy as jnp

from specbm_jax.bundle.local import LocalResult, improve_factor
from specbm_jax.bundle.params import Params
from specbm_jax.bundle.state import Aggregate, State
from specbm_jax.linalg.dense import eigh_descending, inner, orthonormalize
from specbm_jax.linalg.eigen import Eigenpairs, refine_eigenpairs
from specbm_jax.problem.problem import Problem
from specbm_jax.pytree import Data, ratio
from specbm_jax.subproblem.proximal_step import Model, ProximalStep
from specbm_jax.subproblem.spectral_set import pack, unpack

MOST_FILTER_ROUNDS = 50
# A vector well below the top gets no weight in the subproblem, so it may be rough.
_LENIENCY = 0.1


def penalised_dual(problem: Problem, y: jax.Array, eigenvalue: jax.Array, alpha: Data) -> jax.Array:
    """F(y), given λmax(𝒜*y − C)."""
    return alpha * jnp.maximum(eigenvalue, 0) - problem.cone.support(y)


def active_columns(params: Params) -> jax.Array:
    """Which columns of V are in use. The others are padding, and stay zero."""
    past = jnp.arange(params.past_width) < params.r_past
    current = jnp.arange(params.current_width) < params.r_current
    active = jnp.concatenate([past, current])
    return active & (jnp.cumsum(active) <= params.problem.n)


def spectral_model(state: State, params: Params) -> tuple[Model, jax.Array, LocalResult]:
    """The model that this step minimises, and the subproblem's warm start.

    Local steps replace the past vectors by the range of a better factor. The model stays valid:
    the last eigenvectors are still in V, and the last X_t is X̄ itself.
    """
    aggregate, alpha = state.aggregate, state.controls.alpha
    if params.local_steps:
        factor, local = improve_factor(state, params)
        block = jnp.hstack([factor, state.eigenvectors[:, : params.current_width]])
        V = orthonormalize(block, active_columns(params))
        coordinates = V.T @ factor
        eta, S = jnp.zeros_like(alpha), coordinates @ coordinates.T
    else:
        V, local = state.V, LocalResult(jnp.zeros_like(alpha), jnp.int32(0))
        weights = state.kept * (not params.aggregate_all)
        eta, S = aggregate.trace, jnp.diag(jnp.pad(weights, (0, params.current_width)))
    start = pack(eta, S) / jnp.maximum(alpha, eta + jnp.trace(S))
    to_unit_trace = ratio(1, aggregate.trace)
    model = Model(V, aggregate.image * to_unit_trace, aggregate.cost * to_unit_trace, alpha)
    return model, start, local


def eigenpairs_at(
    z: jax.Array, predicted: jax.Array, V: jax.Array, state: State, params: Params
) -> Eigenpairs:
    """The top eigenpairs of 𝒜*z − C, as accurately as the descent test needs them."""
    resolution = jnp.maximum(predicted, 0) / state.controls.alpha
    tolerance = jnp.minimum(
        resolution / 3, jnp.sqrt(resolution * params.problem.scales.slack) / 100
    )
    return refine_eigenpairs(
        params.problem.dual_operator(z),
        start=V if params.local_steps else state.eigenvectors,
        wanted=max(params.current_width, 1),
        tolerance=tolerance,
        most_rounds=1 if params.local_steps else MOST_FILTER_ROUNDS,
        seed=params.seed + 7919 * (state.iteration + 1),
        counted=params.r_current,
        leniency=_LENIENCY,
        # Where there are several rounds, short ones overshoot the tolerance less.
        degree=16 if params.local_steps else 8,
    )


def split(
    found: ProximalStep, model: Model, start: jax.Array, params: Params
) -> tuple[jax.Array, jax.Array, jax.Array]:
    """Λ₁, V·Q₁, and the (r, r) factor Q₂Λ₂^½ of what X̄ takes."""
    active = active_columns(params)
    S = found.S * (active & active[:, None])
    if params.local_steps:
        # X̄ is the last X_t, which the new factor improves on, so that factor inherits its weight.
        local = unpack(start)[1]
        S = S + ratio(found.eta * jnp.any(model.image != 0), jnp.trace(local)) * local
    # Padding sorts last, even against zero eigenvalues.
    values, Q = eigh_descending(S - jnp.diag(~active) * (jnp.trace(S) + jnp.finfo(S.dtype).eps))
    values = model.alpha * jnp.maximum(values, 0)
    keep = jnp.arange(len(S)) < params.r_past
    width = params.past_width
    return (values * keep)[:width], model.V @ Q[:, :width], Q * jnp.sqrt(values * ~keep)


def next_aggregate(
    state: State, found: ProximalStep, model: Model, rest: jax.Array, params: Params
) -> Aggregate:
    """η·X̄ + V·Q₂Λ₂Q₂ᵀ·Vᵀ, or all of X_t under the paper's other aggregation."""
    old, V = state.aggregate, model.V
    eta = ratio(model.alpha * found.eta, old.trace)
    if params.aggregate_all:
        active = active_columns(params)
        part, image = model.alpha * found.S * (active & active[:, None]), found.image
    else:
        part, image = rest @ rest.T, eta * old.image + params.problem.constraints.apply(V @ rest)
    return Aggregate(
        image=image,
        cost=eta * old.cost + inner(found.projected_cost, part),
        trace=eta * old.trace + jnp.trace(part),
        sketch=eta * old.sketch + V @ (part @ (V.T @ state.test_matrix)),
        full=None if old.full is None else eta * old.full + (V @ part) @ V.T,
    )
