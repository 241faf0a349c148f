"""A least-squares solution of a dense saddle-point system, by one damped factorisation.

    curvature∘D − Aᵀ·dy = g,   −A·D − B·dy = h,

where the curvature and B are semidefinite. Call that matrix H. K = H + Diag(δ, −δ) has a Cholesky
factor whatever the degeneracy, and K⁻¹H has the eigenvalues t = σ/(σ + δ). The solution is
K⁻¹·p(HK⁻¹)·(g, h), where t·p(t) is flat at both 0 and 1. So it inverts what is well above δ, and
drops what is well below.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
from jax.scipy.linalg import cho_solve

from specbm_jax.kernels.dispatch import Kernel, like
from specbm_jax.pytree import Array, Carry

# p(t) = t³·Σ C(j + 3, 3)·(1 − t)ʲ over j < 6, which is t⁻¹ to sixth order at 1. The factor t³
# comes first, as rounding grows with what H cannot reach. Horner's scheme then gives the sum, and
# the last row the image. A row maps (v, t·v, u) to the next v and the next u.
_FILTER = [
    *[(0, 1, 0, 0, 0, 0)] * 2,
    (0, math.comb(8, 3), 0, 0, 1, 0),
    *((1, -1, math.comb(j + 3, 3), 0, 0, 1) for j in range(4, -1, -1)),
    (0, 1, 0, 0, 0, 0),
]


def damped_least_squares(
    A: Array, curvature: Array, B: Array, damping: Array, wanted: Array
) -> Any:
    """(D, dy) for `wanted` = (g, h), its residual, and δ·K⁻¹ times that: each (d + m,).

    A is (m, d). B is (m, m), or (0, m) for zero.
    """
    arguments = A, curvature, B, damping, _FILTER, wanted
    return KERNEL(*(jnp.asarray(argument, wanted.dtype) for argument in arguments))


def _twin(
    A: jax.Array, curvature: jax.Array, B: jax.Array, damping: Any, rows: Any, wanted: jax.Array
) -> tuple[jax.Array, ...]:
    give, rounding = 1 / (curvature + damping), 2 * len(A) ** 0.5 * jnp.finfo(A.dtype).eps
    schur = (A * give) @ A.T
    schur += jnp.diag(damping + rounding * jnp.diag(schur)) + (B if len(B) else 0)
    factor = jax.lax.linalg.cholesky(schur, symmetrize_input=False), True

    def damped(vector: jax.Array) -> tuple[jax.Array, jax.Array]:
        """K⁻¹·vector, and H times that. With H's own product, rounding in K causes no bias."""
        g, h = jnp.split(vector, [len(curvature)])
        dy = -cho_solve(factor, h + A @ (give * g))
        force = dy @ A
        D = give * (g + force)
        image = curvature * D - force, -A @ D - (B @ dy if len(B) else 0)
        return jnp.append(D, dy), jnp.concatenate(image)

    def advance(carry: Carry, row: jax.Array) -> Carry:
        (v, u), _ = carry
        solution, image = damped(v)
        return (row[:, :1] * v + row[:, 1:2] * image + row[:, 2:] * u, solution), None

    first = jnp.stack([wanted, wanted]), wanted
    ((reached, _), solution), _ = jax.lax.scan(advance, first, rows.reshape(-1, 2, 3))
    return solution, wanted - reached, damping * damped(wanted - reached)[0]


KERNEL = Kernel("damped_least_squares", _twin, lambda *given: like(given[5]) * 3, is_dense=True)
