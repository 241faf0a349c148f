"""The first state, from nothing or from an earlier point."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np

from specbm_jax.cpu.lanes import lane_by_lane_on_cpu
from specbm_jax.linalg.eigen import orthonormal_basis
from specbm_jax.linalg.noise import noise
from specbm_jax.linalg.sketch import sketch_matrix
from specbm_jax.pytree import Array, Pytree, Scalar, floats, namespace, ratio, select
from specbm_jax.solvers.bundle.params import Params
from specbm_jax.solvers.bundle.pieces.protocols import Search
from specbm_jax.solvers.bundle.state import (
    Aggregate,
    Controls,
    Memory,
    Report,
    State,
    penalised_dual,
)
from specbm_jax.solvers.protocol import Start
from specbm_jax.status import Status

# The decrease that the first search must resolve, over α times a typical eigenvalue.
_FIRST_RESOLUTION = 3e-6
# The factor by which ρ falls in a cold solve at the default tolerance, roughly.
_USUAL_FALL = 0.005


class Origin(Pytree):
    """A `Start` in the bundle's shapes. Cold and warm ones are alike, and so share a program."""

    y: Array  # (m,)
    factor: Array  # (n, past_width) with orthogonal columns, the longest first; zero when cold
    controls: Controls
    iteration: Scalar

    @classmethod
    def cold(cls, params: Params) -> "Origin":
        problem = params.problem
        tolerance = floats(params.enrichment.first_tolerance(params))
        return cls(
            np.zeros(problem.m, problem.dtype),
            np.zeros((problem.n, params.past_width), problem.dtype),
            Controls(params.rho, params.alpha, tolerance, np.int32(0)),
            np.int32(0),
        )

    @classmethod
    def of(cls, start: Start, params: Params) -> "Origin":
        xp, width = namespace(start, params), params.past_width
        origin = cls.cold(params).replace(iteration=xp.asarray(start.iteration, np.int32))
        if start.point is None:
            return origin
        factor = start.point.factor[:, :width]
        factor = xp.pad(factor, ((0, 0), (0, width - factor.shape[1])))
        controls = origin.controls
        if start.controls is not None:
            last = start.controls.replace(deficient_steps=np.int32(0))
            onward = last if params.adaptive else controls
            last = select(origin.iteration > 0, onward, _loosened(last, controls, params))
            controls = select(start.controls.rho > 0, last, controls)
        return origin.replace(y=floats(start.point.y), factor=floats(factor), controls=controls)


def _loosened(last: Controls, first: Controls, params: Params) -> Controls:
    """The rules only tighten, so a chain of warm starts must give some of that back."""
    xp = namespace(last, first)
    # Unless they keep the factor feasible, local steps need little accuracy at first.
    loosened = (2 if params.keeps_feasible else 100) * xp.asarray(last.local_tolerance)
    controls = first.replace(local_tolerance=floats(xp.minimum(loosened, first.local_tolerance)))
    if not params.adaptive:
        return controls
    rho = last.rho
    if params.local_steps:
        # A ρ far below the usual end of a solve suits only its last step. Further out, it makes
        # local steps several times dearer.
        rho = xp.maximum(rho, xp.sqrt(_USUAL_FALL * xp.asarray(first.rho)) * xp.sqrt(rho))
    return controls.replace(rho=floats(rho), alpha=floats(last.alpha))


@jax.jit
@lane_by_lane_on_cpu
def init(params: Params) -> State:
    """The state at y = 0 with X̄ = 0."""
    problem = params.problem
    blank = jnp.zeros((problem.n, params.past_width), problem.dtype)
    cold = Origin.cold(params).replace(y=jnp.zeros(problem.m, problem.dtype), factor=blank)
    return init_from(cold, params)


def init_from(start: Origin, params: Params) -> State:
    problem = params.problem
    size, dtype = problem.n, problem.dtype
    y = problem.cone.admissible(jnp.asarray(start.y))
    zero = jnp.zeros((), dtype)

    memory = Memory(**{role: piece.init(params) for role, piece in params.pieces.items()})
    random = noise(params.seed + 1, (size, params.eigen_width), dtype)
    values = _FIRST_RESOLUTION * problem.scales.slack, zero
    wanted = max(params.current_width, 1)
    search = Search(
        problem, y, random, random, params.r_current, values, 1, params.seed, -1, wanted
    )
    top, searched = params.eigensolver.first(memory.eigensolver, search)
    eigenvalue, eigenvectors = top.values[0], top.vectors[:, : params.eigen_width]

    factor = jnp.asarray(start.factor)
    if params.keeps_feasible and getattr(problem.frames, "guess", None) is not None:
        guess = jnp.pad(problem.frames.guess, ((0, 0), (0, params.past_width)))
        factor = jnp.where(jnp.any(factor != 0), factor, guess[:, : params.past_width])
    kept = jnp.sum(factor**2, axis=0)
    past = jnp.where(kept > 0, factor, noise(params.seed, factor.shape, dtype))
    block = jnp.hstack([past, eigenvectors[:, : params.current_width]])
    V = orthonormal_basis(block, params.active_columns)
    if params.local_steps:
        kept = jnp.where(jnp.any(kept > 0), kept, ratio(problem.scales.trace, params.r_past))

    test_matrix = jnp.zeros((size, 0), dtype)
    if params.sketch_size:
        test_matrix = sketch_matrix(params.seed, size, params.sketch_size)
    full = jnp.zeros((size, size), dtype) if params.keep_full else None
    return State(
        y=y,
        z=y,
        V=V,
        aggregate=Aggregate(jnp.zeros_like(y), zero, zero, jnp.zeros_like(test_matrix), full),
        value=penalised_dual(problem, y, eigenvalue, start.controls.alpha),
        eigenvalue=eigenvalue,
        kept=kept * params.active_columns[: params.past_width],
        eigenvectors=eigenvectors,
        test_matrix=test_matrix,
        controls=jax.tree.map(jnp.asarray, start.controls),
        report=_blank_report(zero),
        memory=jax.tree.map(_strongly_typed, memory.replace(eigensolver=searched)),
        iteration=jnp.asarray(start.iteration),
        code=jnp.int32(Status.RUNNING.code),
    )


def _strongly_typed(leaf: Scalar) -> jax.Array:
    return jnp.asarray(leaf, jnp.result_type(leaf))


def _blank_report(zero: jax.Array) -> Report:
    count, no = jnp.int32(0), jnp.array(False)
    return Report(**{field.name: zero for field in dataclasses.fields(Report)}).replace(  # type: ignore[arg-type]
        descent=no,
        infeasibility=zero + 1,
        violation=zero + 1,
        local_iterations=count,
        subproblem_iterations=count,
        eigen_products=count,
        spent=no,
    )
