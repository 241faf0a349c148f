"""Split long second-order cones, since a cone of dimension d is a block of d rows.

‖x‖ ≤ t holds if and only if ‖xᵢ‖ ≤ tᵢ for each piece xᵢ of x, and ‖(t₁, t₂, …)‖ ≤ t.
"""

import math

import numpy as np
import scipy.sparse
from scipy.sparse import csr_array

from specbm_jax.cvxpy.cones import second_order_block
from specbm_jax.cvxpy.conic import ConeProgram

_LONGEST_CONE = 48


def with_short_cones(program: ConeProgram) -> ConeProgram:
    cones = program.blocks[: program.second_order_count]
    if all(cone.dimension <= _LONGEST_CONE for cone in cones):
        return program
    height, start = len(program.b), program.zero + program.nonneg
    # Each new row is an old one, or is new variable k, which is written as height + k.
    sources, dimensions, added = [np.arange(start)], list[int](), 0
    for cone in cones:
        rows, start = start + np.arange(cone.dimension), start + cone.dimension
        parts = [rows]
        if cone.dimension > _LONGEST_CONE:
            pieces = np.array_split(rows[1:], math.isqrt(cone.dimension))
            norms, added = height + added + np.arange(len(pieces)), added + len(pieces)
            parts = [np.append(rows[0], norms), *map(np.append, norms, pieces)]
        sources += parts
        dimensions += map(len, parts)
    source = np.concatenate([*sources, np.arange(start, height)])
    picks = csr_array((np.ones(len(source)), (np.arange(len(source)), source)))
    unused = csr_array((program.to_model_x.shape[0], added))
    return program._replace(
        A=csr_array(picks @ scipy.sparse.block_diag([program.A, -scipy.sparse.eye_array(added)])),
        b=picks @ np.pad(program.b, (0, added)),
        c=np.pad(program.c, (0, added)),
        blocks=(*map(second_order_block, dimensions), *program.blocks[len(cones) :]),
        second_order_count=len(dimensions),
        to_model_x=csr_array(scipy.sparse.hstack([program.to_model_x, unused])),
        to_model_z=csr_array(program.to_model_z @ picks[:, :height].T),
    )
