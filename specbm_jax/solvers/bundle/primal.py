"""The last primal matrix X_t, as far as a state holds it."""

from specbm_jax.kernels.blocks import gram
from specbm_jax.linalg.sketch import nystrom_factor
from specbm_jax.pytree import Array
from specbm_jax.solvers.bundle.params import Params
from specbm_jax.solvers.bundle.state import State


def primal_factor(state: State, params: Params) -> Array:
    """A factor that approximates X_t: from the sketch if there is one."""
    kept = state.kept_factor
    if params.local_steps or params.sketch_size == 0:
        return kept
    sketch = state.aggregate.sketch
    if params.aggregation.leaves_out_kept:
        sketch = sketch + kept @ gram(kept, state.test_matrix)
    return nystrom_factor(sketch, state.test_matrix)  # type: ignore[arg-type]


def primal_matrix(state: State, params: Params) -> Array:
    """X_t itself, from a state made with keep_full."""
    if state.aggregate.full is None:
        raise ValueError("the full matrix needs Params(..., keep_full=True)")
    kept = state.kept_factor
    return state.aggregate.full + (kept @ kept.T if params.aggregation.leaves_out_kept else 0)
