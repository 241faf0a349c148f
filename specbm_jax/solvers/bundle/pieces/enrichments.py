"""The built-in enrichments: none, or local steps on a factor of X."""

from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp

from specbm_jax.kernels.blocks import gram
from specbm_jax.linalg.dense import norm, orthonormalize
from specbm_jax.linalg.noise import noise
from specbm_jax.pytree import Array, Scalar, ratio
from specbm_jax.solvers.bundle.pieces.protocols import Basis, Enrichment, Settings
from specbm_jax.solvers.bundle.state import Controls, Report, State
from specbm_jax.solvers.burer_monteiro.lagrangian import minimise_lagrangian


class NoEnrichment(Enrichment):
    """The paper's: the model is the bundle that the last step left."""

    def step(self, memory: Any, state: State, params: Settings) -> tuple[Basis, Any]:
        weights = state.kept * params.aggregation.leaves_out_kept
        S, zero = jnp.diag(jnp.pad(weights, (0, params.current_width))), jnp.zeros_like(state.value)
        aggregate_in_basis = jnp.zeros_like(S)
        return Basis(
            state.V, state.aggregate.trace, S, aggregate_in_basis, zero, zero, jnp.int32(0)
        ), memory


class Improved(NamedTuple):
    factor: jax.Array  # (n, r_past)
    gradient: jax.Array  # ‖(C − 𝒜*z)R‖/‖R‖ over the scale of C
    iterations: jax.Array


class LocalSteps(Enrichment):
    """Replaces the past vectors by the range of a better factor. A subclass gives `minimise`.

    The model stays valid: the last eigenvectors are still in V, and the last X_t is X̄ itself.
    """

    takes_local_steps: ClassVar[bool] = True
    products: ClassVar[int] = 4  # the cost of an iteration

    work: Scalar = 6e9  # multiplications a step, so that it ends soon by a count and not by a clock
    fewest_iterations: Scalar = 64  # that a step may take, however large the problem
    most_iterations: Scalar = 3000
    perturbation: Scalar = 0.1  # noise beside the push along eigenvectors, for rows that are zero
    gap_floor: Scalar = 0.1  # the subproblem's gap that the gradient explains; a large ρ damps most
    aim: Scalar = 0.2  # at a model error of this share of `tol`
    share_of_decrease: Scalar = 0.02  # or of the predicted decrease, while that is larger
    share_of_violation: Scalar = 0.03  # the largest gradient, or y would move by noise
    share_along_ray: Scalar = 0.1  # of the first α over the present: X meets b ever more precisely
    most_tightening: Scalar = 0.03  # in one step, since the error's estimate is rough
    finest: Scalar = 10.0  # the least gradient to ask for, in units of rounding
    unexplained: Scalar = 10.0  # λmax this many times the gradient is no trace of unfinished work
    faint: Scalar = 1e-3  # a column below this share of the mean weight is free for a new direction

    def minimise(self, memory: Any, factor: jax.Array, state: State, params: Settings) -> Improved:
        """Improve the factor until its gradient is within `state.controls.local_tolerance`."""
        raise NotImplementedError

    def budget(self, params: Settings) -> jax.Array:
        count = self.work / self._work_an_iteration(params.problem.scales.work, params)
        return jnp.clip(count, self.fewest_iterations, self.most_iterations).astype(jnp.int32)

    def _work_an_iteration(self, of_a_column: Scalar, params: Settings) -> Scalar:
        return (of_a_column + 8 * params.problem.n) * params.past_width * self.products

    def ran_out(self, report: Report, params: Settings) -> Array:
        return report.local_iterations >= self.budget(params)

    def step(self, memory: Any, state: State, params: Settings) -> tuple[Basis, Any]:
        found = self.minimise(memory, self._nudged(state, params), state, params)
        return self._basis(found, state, params), memory

    def _basis(self, found: Improved, state: State, params: Settings) -> Basis:
        block = jnp.hstack([found.factor, state.eigenvectors[:, : params.current_width]])
        V = orthonormalize(block, params.active_columns)
        coordinates = gram(V, found.factor)
        S = coordinates @ coordinates.T
        # Closing this gap would fit z to the errors in V, and make z worse outside V's range.
        gap_floor = (
            self.gap_floor * state.controls.alpha * params.problem.scales.slack * found.gradient
        )
        # X̄ is the last X_t, which the new factor improves on, so that factor inherits its weight.
        aggregate_in_basis, eta = ratio(S, jnp.trace(S)), jnp.zeros_like(state.value)
        return Basis(V, eta, S, aggregate_in_basis, gap_floor, found.gradient, found.iterations)

    def review(self, before: State, after: State, params: Settings) -> Controls:
        """The model's error is about proportional to the gradient that local steps leave."""
        old, report = after.controls, after.report
        eps, error = jnp.finfo(after.value.dtype).eps, report.errors(params.problem).model
        wanted, most = self._targets(after, params)
        shrink = jnp.clip(wanted / (error + eps), self.most_tightening, 1)
        tolerance = jnp.maximum(report.local_gradient, old.local_tolerance) * shrink
        deficient = self._lacks_rank(after, params) & (error > 0.5 * params.tol)
        tolerance = jnp.where(deficient, old.local_tolerance / 2, jnp.minimum(tolerance, most))
        return old.replace(
            local_tolerance=jnp.maximum(tolerance, self.finest * eps),
            deficient_steps=jnp.where(deficient, old.deficient_steps + 1, 0),
        )

    def _targets(self, state: State, params: Settings) -> tuple[Scalar, Scalar]:
        """The model's error to aim at, and the largest gradient to allow."""
        controls, report = state.controls, state.report
        decrease = jnp.minimum(report.errors(params.problem).predicted, 1)
        most = self.share_of_violation * jnp.maximum(report.violation, params.tol)
        along_ray = jnp.minimum(most, self.share_along_ray * params.alpha / controls.alpha)
        most = jnp.where(report.trace_binds(controls), along_ray, most)
        wanted = jnp.maximum(self.aim * params.tol, self.share_of_decrease * decrease)
        return wanted, jnp.minimum(most, controls.local_tolerance)

    def _lacks_rank(self, state: State, params: Settings) -> Array:
        """Every column is in use, and yet the dual operator has a direction of ascent."""
        report, kept = state.report, jnp.asarray(state.kept)
        explained = self.unexplained * report.local_gradient * params.problem.scales.slack
        full = kept[params.r_past - 1] * params.r_past > self.faint * jnp.sum(kept)
        below_alpha = report.trace < 0.9 * state.controls.alpha
        return (report.candidate_eigenvalue > explained) & full & below_alpha

    def _nudged(self, state: State, params: Settings) -> jax.Array:
        """The kept factor, with its faintest columns pushed along the top eigenvectors.

        A zero column or row is a saddle point, which no gradient step would leave.
        """
        factor = state.kept_factor
        size, width = factor.shape
        count = min(width, params.current_width)
        # Column r_past − 1 gets the top eigenvector, the one before it the second, and so on.
        placement = jnp.arange(width) == (params.r_past - 1 - jnp.arange(count))[:, None]
        vectors = state.eigenvectors[:, :count]
        push = vectors @ ratio(placement, jnp.sqrt(jnp.sum(vectors**2, axis=0))[:, None])
        perturbation = noise(params.seed + state.iteration, (size, width), factor.dtype) / size**0.5
        length = state.controls.local_tolerance * norm(jnp.sqrt(state.kept / params.r_past))
        return (factor + length * (push + self.perturbation * perturbation)) * (
            jnp.arange(width) < params.r_past
        )


class ConjugateGradients(LocalSteps):
    """For any constraints: preconditioned conjugate gradients on the subproblem's own objective."""

    trace_penalty: Scalar = (
        100.0  # the steepness of a soft limit on the trace, in typical eigenvalues
    )
    longest: Scalar = 4.0  # the most iterations after steps that ran out, over the usual budget
    finest: Scalar = 200.0  # the multipliers carry the rounding of 𝒜X over ρ

    def minimise(self, memory: Any, factor: jax.Array, state: State, params: Settings) -> Improved:
        controls, usual = state.controls, self.budget(params)
        # Each step starts its directions anew, so a hard subproblem gains by longer ones.
        budget = jnp.clip(2 * state.report.local_iterations, usual, self.longest * usual)
        return Improved(
            *minimise_lagrangian(
                params.problem,
                factor,
                state.y,
                params.row_rho(state),
                controls.alpha,
                controls.local_tolerance,
                budget.astype(jnp.int32),
                self.trace_penalty,
            )
        )
