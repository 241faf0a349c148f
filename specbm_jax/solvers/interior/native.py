"""`newton_step` as one native kernel, for traced data with dense constraints and small real cones.

On such a problem the step is a hundred tiny operations, each of which XLA would compile and call.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from specbm_jax.kernels.dispatch import Kernel, like
from specbm_jax.linalg.stacks import STEP_LENGTHS
from specbm_jax.pytree import Scalar, is_traced
from specbm_jax.solvers.interior.cones import Free, Nonnegative, Product, SecondOrder, Semidefinite
from specbm_jax.solvers.interior.dense import DenseConstraints
from specbm_jax.solvers.interior.factorisations import SHIFTS
from specbm_jax.solvers.interior.newton import Point, Settings, Variables, newton_step
from specbm_jax.solvers.interior.program import FlatProgram

# Beyond this size LAPACK has a block's eigenvectors sooner than Jacobi's rotations do.
_LARGEST_BLOCK = 64
_KINDS = {Free: 0, Nonnegative: 1, SecondOrder: 2, Semidefinite: 3}  # as in `scalings.h`


def quickest_newton_step(
    program: FlatProgram, point: Point, settings: Settings
) -> tuple[Variables, Scalar]:
    """The same step. The factor in which it holds a block may differ by a turn."""
    cones, A = program.cones, program.A
    is_small = cones.largest <= _LARGEST_BLOCK and not cones.sizes.is_complex
    if not (is_small and isinstance(A, DenseConstraints) and is_traced(point)):
        return newton_step(program, point, settings)
    dtype, (share, refinements, aim, typical, is_embedded, centring) = program.b.dtype, settings
    tables = np.finfo(dtype).eps * np.array(SHIFTS), STEP_LENGTHS
    numbers = *tables, program.b, *point, share, aim, typical, centring
    *moved, length = NEWTON_STEP(
        jnp.asarray(A.matrix),
        _table(cones),
        *(jnp.asarray(x, dtype) for x in numbers),
        *map(jnp.int32, (refinements, is_embedded)),
        cones=cones,
    )
    return Variables(*moved), length


def _table(cones: Product) -> np.ndarray:
    """The kind and the size of each cone. All free or nonnegative variables count as one."""
    rows = []
    for part in cones.parts:
        size = getattr(part, "size", None) or getattr(part, "dimension", None)
        kind = _KINDS[type(part)]
        rows += [(kind, part.count)] if size is None else [(kind, size)] * part.count
    return np.array(rows, np.int32)


def _twin(matrix: jax.Array, *arguments: Any, cones: Product) -> tuple[Any, ...]:
    _, _, _, b, *point, share, aim, typical, centring, refinements, is_embedded = arguments
    program = FlatProgram(None, DenseConstraints(matrix), b, cones)  # type: ignore[arg-type]
    settings = Settings(share, refinements, aim, typical, is_embedded > 0, centring)
    moved, length = newton_step(program, Point(*point), settings)
    return *moved, length


NEWTON_STEP = Kernel(
    "newton_step", _twin, lambda *arguments: like(*arguments[5:9], arguments[8]), is_dense=True
)
