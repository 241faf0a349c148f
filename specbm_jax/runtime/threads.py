"""Whether a solve's dense work is large enough for BLAS's own threads."""

import contextlib
from typing import Any

from specbm_jax.cpu.threads import one_blas_thread, one_lapack_thread
from specbm_jax.problem.problem import Problem

# From this many rows on, a factor's Gram matrix gains more from a second thread than waiting costs.
_TALL_FACTOR = 2**18
# And a Newton step does from this many multiplications on, or half as many in one large factor.
_HEAVY_NEWTON_STEP, _LARGE_SCHUR = 5e9, 2000


def lapack_threads(
    problem: Problem, compiles: bool, factors: bool
) -> contextlib.AbstractContextManager[Any]:
    """One thread for the time of a run whose dense work is small. The flags are the solver's."""
    if compiles:
        return one_lapack_thread()
    if factors:
        heavy = _HEAVY_NEWTON_STEP / (2 if problem.m >= _LARGE_SCHUR else 1)
        is_light = problem.structure is not None and problem.structure.work < heavy
        return one_lapack_thread() if is_light else contextlib.nullcontext()
    return contextlib.nullcontext() if problem.n >= _TALL_FACTOR else one_blas_thread()
