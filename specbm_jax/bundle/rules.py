"""The rules that adapt ρ, α and the effort of local steps, and that ask for a higher rank."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from specbm_jax.bundle.local import LocalResult, local_budget
from specbm_jax.bundle.params import Params
from specbm_jax.bundle.state import Controls, Report, State
from specbm_jax.pytree import Data, ratio

# Local steps aim at a model error of this share of `tol`, or of the predicted decrease.
_AIM = 0.6
_SHARE_OF_DECREASE = 0.02
_MOST_TIGHTENING = 0.03
_SHARE_OF_VIOLATION = 0.03
# An eigenvalue this many times the local gradient is no trace of unfinished local steps.
_UNEXPLAINED = 10.0
_FEW_LOCAL_ITERATIONS = 100
_FAST_CUT = 0.2
_SLOW_CUT = 0.5
_DOMINANT_SHARE = 0.3
_ROW_CUT = 0.03
_NEARLY_DONE = 0.3


class _Errors(NamedTuple):
    """Relative to the objective."""

    model: jax.Array  # F(z) minus the model at z
    predicted: jax.Array
    drift: jax.Array


def adapt(
    state: State, report: Report, eigenvalue: jax.Array, kept: jax.Array, params: Params
) -> Controls:
    """The controls for the next step. `eigenvalue` is λmax at the candidate z."""
    scale = params.problem.objective_scale(report.objective, report.model_value)
    model_error = jnp.maximum(report.candidate_value - report.model_value, 0)
    errors = _Errors(model_error / scale, report.predicted / scale, jnp.abs(report.drift) / scale)
    controls = state.controls
    if params.local_steps:
        hungry = _rank_looks_low(controls, report, errors, eigenvalue, kept, params)
        tolerance = _local_tolerance(controls, report, errors, params)
        tolerance = jnp.where(hungry, controls.local_tolerance / 2, tolerance)
        controls = controls.replace(
            local_tolerance=jnp.maximum(tolerance, 10 * jnp.finfo(scale.dtype).eps),
            starved=jnp.where(hungry, controls.starved + 1, 0),
        )
    if not params.adaptive:
        return controls
    alpha = _alpha(controls.alpha, report, params)
    if params.on_spheres:
        return controls.replace(alpha=alpha)
    rho = _rho(controls, state.report, report, errors, params)
    # While a nearly feasible X grows with α, the subproblem keeps its condition only if ρ does too.
    followed = controls.rho * alpha / controls.alpha
    followed *= jnp.where(report.local_iterations < _FEW_LOCAL_ITERATIONS / 2, _SLOW_CUT, 1)
    growing = report.trace_binds(controls) & (alpha > controls.alpha) & (report.violation < 1)
    rho = jnp.where(growing, followed, rho)
    most = 100 * params.rho * jnp.maximum(alpha / params.alpha, 1)
    least = params.rho * jnp.finfo(scale.dtype).eps
    return controls.replace(rho=jnp.clip(rho, least, most), alpha=alpha)


def adapt_rows(
    state: State, report: Report, z: jax.Array, image: jax.Array, params: Params
) -> jax.Array:
    """Lower the ρ of a constraint whose multiplier alone keeps running away.

    That happens where no feasible X is definite, as with ⟨J, X⟩ = 0 in graph bisection.
    """
    problem, metric = params.problem, state.row_metric
    if not params.adaptive or params.on_spheres or metric.ndim == 0:
        return metric
    residual = image - problem.cone.project(image)
    worth = jnp.abs(z * residual)
    running = (
        report.descent
        & (worth > _DOMINANT_SHARE * jnp.sum(worth))
        & (worth > 0.1 * params.tol * problem.objective_scale(report.objective))
        & (z * residual < 0)
        & (report.violation > 0.02 * state.report.violation)
    )
    if (ball := getattr(problem.cone, "ball", None)) is not None:
        running &= ~ball
    least = params.row_metric * jnp.finfo(metric.dtype).eps ** 0.5
    return jnp.where(running, jnp.maximum(_ROW_CUT * metric, least), metric)


def model_blur(controls: Controls, local: LocalResult, params: Params) -> Data:
    """The part of the subproblem's gap that unfinished local steps explain.

    Closing it would fit z to the errors in V, and make z worse outside V's range.
    """
    if not params.local_steps:
        return 0
    # Off the spheres ρ is large enough to damp most of that.
    share = _UNEXPLAINED if params.on_spheres else 0.1
    return share * controls.alpha * params.problem.scales.slack * local.gradient


def rounding_allowance(value: jax.Array, params: Params) -> Data:
    """How far rounding may blur F in the descent test.

    The predicted decrease is quadratic in X's error. It sinks into rounding while that error still
    matters, and an exact test would then make null steps for ever.
    """
    if not params.adaptive:
        return 0
    share = jnp.minimum(0.2 * params.tol, jnp.finfo(value.dtype).eps ** 0.6)
    return share * params.problem.objective_scale(value)


def _local_tolerance(old: Controls, report: Report, errors: _Errors, params: Params) -> jax.Array:
    """The model's error is about proportional to the gradient that local steps leave."""
    wanted, most = _AIM * params.tol, old.local_tolerance
    if not params.on_spheres:
        wanted = jnp.maximum(wanted / 3, _SHARE_OF_DECREASE * jnp.minimum(errors.predicted, 1))
        most = jnp.minimum(most, _SHARE_OF_VIOLATION * jnp.maximum(report.violation, params.tol))
        # Along a ray, X must meet b ever more precisely for its size.
        along_ray = jnp.minimum(most, 0.1 * params.alpha / old.alpha)
        most = jnp.where(report.trace_binds(old), along_ray, most)
    shrink = ratio(wanted, errors.model + jnp.finfo(errors.model.dtype).eps)
    reached = jnp.maximum(report.local_gradient, old.local_tolerance)
    return jnp.minimum(reached * jnp.clip(shrink, _MOST_TIGHTENING, 1), most)


def _rank_looks_low(
    old: Controls,
    report: Report,
    errors: _Errors,
    eigenvalue: jax.Array,
    kept: jax.Array,
    params: Params,
) -> jax.Array:
    """Every column is in use, and yet the dual operator has a direction of ascent."""
    unexplained = eigenvalue > _UNEXPLAINED * report.local_gradient * params.problem.scales.slack
    full = kept[params.r_past - 1] * params.r_past > 1e-3 * jnp.sum(kept)
    return unexplained & full & (errors.model > 0.5 * params.tol) & (report.trace < 0.9 * old.alpha)


def _rho(old: Controls, last: Report, report: Report, errors: _Errors, params: Params) -> jax.Array:
    """Lower ρ while the outer error leads. Raise it only if local steps could not finish."""
    exhausted = params.local_steps & (report.local_iterations >= local_budget(params))
    outer = jnp.maximum(report.violation, errors.drift)
    easy = report.local_iterations < _FEW_LOCAL_ITERATIONS
    slow = report.violation > 0.1 * last.violation
    lagging = report.violation > jnp.maximum(errors.model, 0.3 * params.tol)
    factor = jnp.where(easy, _FAST_CUT, jnp.where(slow, _SLOW_CUT, 1))
    # At the present rate the next step may end the solve, and a lower ρ would only make it dearer.
    nearly_done = outer * report.violation < _NEARLY_DONE * params.tol * last.violation
    worthwhile = (outer > 0.1 * params.tol) & ~exhausted & ~nearly_done
    factor = jnp.where(report.descent & worthwhile, factor, 1)
    factor = jnp.where(lagging & ~report.descent, _SLOW_CUT, factor)
    factor = jnp.where(exhausted & (report.violation < 0.1 * errors.model), 2, factor)
    return old.rho * jnp.where(old.starved > 0, 1, factor)


def _alpha(alpha: Data, report: Report, params: Params) -> jax.Array:
    """Keep α a little above the trace: too low distorts, too high magnifies the model's error."""
    problem = params.problem
    binds = report.trace > 0.7 * alpha
    loose = (report.trace < alpha / 8) & (report.violation < 0.1)
    raised = jnp.maximum(alpha, jnp.minimum(4 * alpha, 2 * problem.trace_ceiling))
    lowered = jnp.minimum(alpha, jnp.maximum(alpha / 2, problem.scales.trace))
    return jnp.where(binds, raised, jnp.where(loose, lowered, alpha))
