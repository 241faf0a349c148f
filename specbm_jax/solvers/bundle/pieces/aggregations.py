"""The built-in ways to make the next bundle."""

from typing import Any, ClassVar

import jax
import jax.numpy as jnp

from specbm_jax.kernels.blocks import gram
from specbm_jax.linalg.dense import inner, norm
from specbm_jax.linalg.eigen import Eigenpairs, eigh_with_clusters, orthonormal_basis
from specbm_jax.pytree import Array, ratio
from specbm_jax.solvers.bundle.pieces.protocols import (
    Aggregation,
    Basis,
    Bundle,
    Candidate,
    Settings,
)
from specbm_jax.solvers.bundle.state import Aggregate, State


class Split(Aggregation):
    """The paper's: V keeps S's top r_past directions, and X̄ takes the rest of X_t."""

    def step(
        self,
        memory: Any,
        basis: Basis,
        candidate: Candidate,
        pairs: Eigenpairs,
        state: State,
        params: Settings,
    ) -> tuple[Bundle, Any]:
        active, width, old = params.active_columns, params.past_width, state.aggregate
        S = candidate.S * (active & active[:, None])
        held = S + candidate.eta * (old.trace > 0) * basis.aggregate_in_basis
        values, Q = self._principal_axes(held, basis, candidate, params)
        keep = jnp.arange(len(S)) < params.r_past

        V, eta = basis.V, ratio(candidate.alpha * candidate.eta, old.trace)
        # X̄ is used with trace 1, so it must not be made of rounding errors.
        eta = jnp.where(candidate.eta > _rounding(held, candidate), eta, 0)
        others = Q * ~keep * (values > 0)
        rest = candidate.alpha * others @ (others.T @ held @ others) @ others.T
        part, image = self._taken(candidate.replace(S=S), V, rest, eta * old.image, params)
        aggregate = Aggregate(
            image=image,
            cost=eta * old.cost + inner(candidate.projected_cost, part),
            trace=eta * old.trace + jnp.trace(part),
            sketch=eta * old.sketch + V @ (part @ gram(V, state.test_matrix)),
            full=None if old.full is None else eta * old.full + (V @ part) @ V.T,
        )
        block = jnp.hstack([V @ Q[:, :width], pairs.vectors[:, : params.current_width]])
        kept = (candidate.alpha * values * keep)[:width]
        return Bundle(orthonormal_basis(block, active), kept, aggregate), memory

    def _principal_axes(
        self, held: Array, basis: Basis, candidate: Candidate, params: Settings
    ) -> tuple[Array, Array]:
        """The weights Λ, the largest first, and their directions Q. Padding comes last."""
        active, rounding = params.active_columns, _rounding(held, candidate)
        below = jnp.trace(held) + candidate.eta + jnp.finfo(held.dtype).eps
        padded = held - 4 * below * jnp.diag(~active)
        values, Q = eigh_with_clusters(padded)
        if params.past_width and not params.local_steps:
            # Of the directions without weight, those with the least dual slack gain some first.
            unused = Q * (jnp.abs(values) <= rounding)
            adjoint = params.problem.constraints.adjoint(candidate.z)
            slack = candidate.projected_cost - gram(basis.V, adjoint @ basis.V)
            order = ratio(slack, jax.lax.stop_gradient(norm(slack))) + 2 * jnp.eye(len(Q))
            among_unused = unused @ (unused.T @ order @ unused) @ unused.T
            values, Q = eigh_with_clusters(padded - below * among_unused)
        return jnp.where(values > rounding, values, 0), Q

    def _taken(
        self, candidate: Candidate, V: Array, rest: Array, old: Array, params: Settings
    ) -> tuple[Array, Array]:
        """The (r, r) part that joins X̄, and the image of the new X̄. `rest` is Q₂Λ₂Q₂ᵀ."""
        return rest, old + params.problem.constraints.apply(V @ rest, V)


def _rounding(S: Array, candidate: Candidate) -> Array:
    """A weight that cannot be told from zero."""
    return 20 * jnp.finfo(S.dtype).eps * (jnp.trace(S) + candidate.eta)


class AggregateAll(Split):
    """The paper's alternative X̄ ← X_t, which lets an enrichment replace the past vectors."""

    leaves_out_kept: ClassVar[bool] = False

    def _taken(
        self, candidate: Candidate, V: Array, rest: Array, old: Array, params: Settings
    ) -> tuple[Array, Array]:
        return candidate.alpha * candidate.S, candidate.image
