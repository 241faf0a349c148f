"""Inner products, Gram matrices of tall blocks and of wide ones, and an orthonormal basis.

XLA compiles three kernels for a sum, and is several times slower on the long axis of a thin block.
"""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax.interpreters import ad, batching

from specbm_jax.kernels.dispatch import Kernel, differentiate_bilinear, like
from specbm_jax.pytree import Array, Carry, ratio

_MOST_PASSES = 8


def inner_product(left: Array, right: Array) -> Any:
    """Of two real arrays in JAX, of one shape and type."""
    return INNER_PRODUCT(jnp.ravel(left), jnp.ravel(right))[0]


def gram(left: Array, right: Array) -> Any:
    """(n, j), (n, k) -> (j, k): leftᵀ·right, of real blocks in JAX."""
    dtype = jnp.result_type(left, right)
    return GRAM(jnp.asarray(left, dtype), jnp.asarray(right, dtype))[0]


def row_gram(left: Array, right: Array) -> Any:
    """(d, m) twice -> (d, d): left·rightᵀ, which must be symmetric."""
    return ROW_GRAM(left, right)[0]


def cholesky_qr(block: jax.Array) -> Any:
    """The Q of shifted Cholesky QR (Fukaya and others, 2020), repeated until it is orthonormal.

    A column of zeros stays one.
    """
    return CHOLESKY_QR(block)[0]


def _cholesky_qr_twin(block: jax.Array) -> tuple[jax.Array]:
    width, eps = block.shape[1], jnp.finfo(block.dtype).eps
    identity = jnp.eye(width, dtype=block.dtype)

    def one_pass(carry: Carry) -> Carry:
        block, _, passes = carry
        products = block.T @ block
        scale = ratio(1, jnp.sqrt(jnp.diag(products)))
        products = jnp.where(identity == 1, 1, products * scale * scale[:, None])
        distance = jnp.linalg.norm(products - identity)
        shift = jnp.where(distance < 0.5, 0, 10 * eps * (width + distance**2))
        lower = jax.lax.linalg.cholesky(products + shift * identity, symmetrize_input=False)
        inverse = jax.lax.linalg.triangular_solve(lower, identity, lower=True)
        return block @ (scale[:, None] * inverse.T), distance, passes + 1

    def unfinished(carry: Carry) -> jax.Array:
        return (carry[1] >= 0.5) & (carry[2] < _MOST_PASSES)

    start = block, jnp.ones((), block.dtype), jnp.int32(0)
    return (jax.lax.while_loop(unfinished, one_pass, start)[0],)


INNER_PRODUCT = Kernel(
    "inner_product",
    lambda left, right: (jnp.sum(left * right),),
    lambda left, _: [((), left.dtype)],
    is_dense=True,
)
GRAM = Kernel(
    "gram",
    lambda left, right: (left.T @ right,),
    lambda left, right: [((left.shape[1], right.shape[1]), left.dtype)],
    is_dense=True,
)
ROW_GRAM = Kernel(
    "row_gram",
    lambda left, right: (left @ right.T,),
    lambda left, _: [((left.shape[0],) * 2, left.dtype)],
    is_dense=True,
)
CHOLESKY_QR = Kernel("cholesky_qr", _cholesky_qr_twin, like, is_dense=True)


def _transposed_gram(cotangents: Sequence[Any], left: Any, right: Any) -> tuple[Any, Any]:
    weights = ad.instantiate_zeros(cotangents[0])
    return (right @ weights.T, None) if ad.is_undefined_primal(left) else (None, left @ weights)


def _transposed_inner_product(cotangents: Sequence[Any], left: Any, right: Any) -> tuple[Any, Any]:
    weight = ad.instantiate_zeros(cotangents[0])
    return (weight * right, None) if ad.is_undefined_primal(left) else (None, weight * left)


batching.primitive_batchers[INNER_PRODUCT.primitive] = INNER_PRODUCT.batched_twin
differentiate_bilinear(INNER_PRODUCT, 0, 1)
ad.primitive_transposes[INNER_PRODUCT.primitive] = _transposed_inner_product
differentiate_bilinear(GRAM, 0, 1)
ad.primitive_transposes[GRAM.primitive] = _transposed_gram
