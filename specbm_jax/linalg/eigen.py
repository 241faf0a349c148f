"""Top eigenpairs: a Chebyshev filter on a warm block, then LOBPCG on the wanted vectors."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from specbm_jax.kernels.blocks import gram
from specbm_jax.linalg.dense import column_norms, eigh_descending, norm, orthonormalize
from specbm_jax.linalg.lanczos import COLUMNS, spectrum_ends
from specbm_jax.linalg.matrices import Product
from specbm_jax.linalg.minres import solve_symmetric
from specbm_jax.linalg.noise import noise
from specbm_jax.pytree import Array, Carry, Scalar, ratio, select

# A further round costs as much as a few products, so the filter aims this far past its target.
_OVERSHOOT = 1.5


class Eigenpairs(NamedTuple):
    values: Array  # (width,) descending
    vectors: Array  # (n, width)
    products: Array  # how many blocks were multiplied


def refine_eigenpairs(
    product: Product,
    start: Array,
    wanted: int,
    tolerance: Scalar,
    most_rounds: Scalar,
    seed: Scalar = 0,
    counted: Scalar | None = None,
    leniency: Scalar = 0,
    degree: Scalar = 16,
    lobpcg_iterations: int = 1,
    dense_size: int = 64,
    value_tolerance: Scalar = 0,
    least_degree: Scalar | None = None,
) -> Eigenpairs:
    """Improve the block `start` towards the top eigenvectors of a symmetric operator.

    It stops once the residuals of the first `counted` (by default `wanted`) vectors are below
    `tolerance` plus `leniency` times their distance from the top, or put their values within
    `value_tolerance`. The other columns are spares, which speed up a cluster. With `least_degree`,
    a round takes only the degree that it is expected to need. The values are Ritz values, so they
    never exceed the true ones.
    """
    size, width = start.shape
    if size <= max(dense_size, 5 * wanted, 2 * width):
        values, vectors = eigh_descending(product(jnp.eye(size, dtype=start.dtype)))
        return Eigenpairs(values[:width], vectors[:, :width], jnp.ones((), jnp.int32))

    limits = jnp.finfo(start.dtype)
    fresh = noise(seed, (size, COLUMNS), start.dtype)
    bottom, top = spectrum_ends(product, fresh)
    spread = jnp.maximum(top - bottom, limits.eps**0.5 * jnp.abs(top)) + limits.tiny**0.25
    tolerance = jnp.maximum(tolerance, 100 * limits.eps * (spread + jnp.abs(top))) / spread
    is_counted = jnp.arange(width) < (wanted if counted is None else counted)

    def unit_product(block: Array) -> Array:
        """The operator with its spectrum moved into [0, 1]."""
        return (product(block) - bottom * block) / spread

    def one_round(carry: Carry) -> Carry:
        values, block, excess, rounds, products = carry
        cut = _cut(values[0], values[edge], degree)
        steps = _safe_degree(cut, degree)
        if least_degree is not None:
            steps = jnp.minimum(
                steps, jnp.maximum(_needed_degree(values, excess, cut), least_degree)
            )
        # The first round only rotates the start, to learn where the filter should cut.
        pairs = jnp.where(rounds == 0, 0, (steps + 1) // 2).astype(jnp.int32)
        block = orthonormalize(jnp.asarray(_chebyshev(unit_product, block, cut, pairs)))
        image = unit_product(block)
        values, rotation = eigh_descending(gram(block, image))
        block = block @ rotation
        residuals = column_norms(image @ rotation - block * values)
        # A Ritz value is off by its residual squared over its gap (Kato and Temple).
        by_gap = jnp.sqrt(value_tolerance / spread * jnp.maximum(values - values[edge], 0))
        allowed = jnp.maximum(tolerance, by_gap) + leniency * (values[0] - values)
        return values, block, residuals / allowed * is_counted, rounds + 1, products + 2 * pairs + 1

    def unfinished(carry: Carry) -> Array:
        _, _, excess, rounds, _ = carry
        return (rounds < 2) | ((jnp.max(excess) > 1) & (rounds <= most_rounds))

    # A warm block can be orthogonal to a new top eigenvector, so one spare gets noise.
    # The noise follows the spare's sign, which is a matter of rounding.
    perturbation = fresh[:, 0] / jnp.copysign(size**0.5, fresh[:, 0] @ start[:, -1])
    start = jnp.asarray(start).at[:, -1].add(perturbation) if width > wanted else start
    # That spare's value says little about where the unwanted part of the spectrum begins.
    edge = width - 2 if width > wanted + 1 else width - 1
    ones, zero = jnp.ones(width, start.dtype), jnp.zeros((), jnp.int32)
    carry = ones, start, ones, zero, zero
    values, block, _, _, products = jax.lax.while_loop(unfinished, one_round, carry)

    if lobpcg_iterations:
        best, leading = _lobpcg(unit_product, values[:wanted], block[:, :wanted], lobpcg_iterations)
        values, block = values.at[:wanted].set(best), jnp.asarray(block).at[:, :wanted].set(leading)
    return Eigenpairs(bottom + spread * values, block, products)


def _lobpcg(product: Product, values: Array, start: Array, iterations: int) -> tuple[Array, Array]:
    """Better pairs of an operator with its spectrum in [0, 1], or these if LOBPCG breaks down."""
    from jax.experimental.sparse.linalg import lobpcg_standard  # slow to import

    # It needs a positive definite operator: it breaks down on 0 and on −I.
    shifted, vectors, _ = lobpcg_standard(lambda V: V + product(V), jnp.asarray(start), iterations)
    count, eps = len(values), jnp.finfo(start.dtype).eps
    sound = norm(gram(vectors, vectors) - jnp.eye(count)) < 1000 * eps * count
    return select(sound, (shifted - 1, vectors), (values, start))


def eigenpair_tangents(
    product: Product, values: Array, vectors: Array, image_change: Array
) -> tuple[Array, Array]:
    """How the top eigenpairs of M move, given dM·vectors. A zero column is left out.

    Outside their span the vectors obey a Sylvester equation, which needs a gap only below the
    last of them. The result is NaN without that gap, or if the vectors are no eigenvectors.
    """

    def outside(block: Array) -> Array:
        return (block - vectors @ (vectors.T @ block)) * in_use

    def shifted(block: Array) -> Array:
        rest = outside(block)
        return outside(rest * values - product(rest)) / scale + block - rest

    in_use, probe = jnp.any(vectors != 0, axis=0), noise(3, vectors.shape, vectors.dtype)
    scale = norm(probe * values - product(probe)) / norm(probe) + jnp.max(jnp.abs(values))
    scale = jnp.where(scale > 0, scale, 1)
    sound = norm(product(vectors) - vectors * values) <= jnp.finfo(scale.dtype).eps ** 0.4 * scale
    image_change = image_change * jnp.where(sound, 1, jnp.nan)
    within = vectors.T @ image_change
    away = solve_symmetric(shifted, outside(image_change) / scale)
    return jnp.diag(within), away + vectors @ _turn(values, within, scale)


@jax.custom_jvp
def eigh_with_clusters(matrix: Array) -> tuple[Array, Array]:
    """Descending eigenpairs. In the derivative, a cluster's vectors move only as a subspace."""
    return eigh_descending(jnp.asarray(matrix))


@eigh_with_clusters.defjvp
def _eigh_with_clusters_jvp(
    primals: tuple[Array], tangents: tuple[Array]
) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
    values, vectors = eigh_with_clusters(*primals)
    within = vectors.T @ tangents[0] @ vectors
    turn = _turn(values, within, jnp.max(jnp.abs(values)))
    return (values, vectors), (jnp.diag(within), vectors @ turn)


@jax.custom_jvp
def orthonormal_basis(block: Array, active: Array) -> Array:
    """`orthonormalize` with the derivative of a QR factorisation, in both modes.

    A dependent column became an arbitrary direction, which moves only to stay orthogonal.
    """
    return orthonormalize(jnp.asarray(block), active)


@orthonormal_basis.defjvp
def _orthonormal_basis_jvp(
    primals: tuple[Array, Array], tangents: tuple[Array, Array]
) -> tuple[Array, Array]:
    block, Q = primals[0], orthonormal_basis(*primals)
    R, identity = Q.T @ block, jnp.eye(block.shape[1], dtype=block.dtype)
    independent = jnp.abs(jnp.diag(R)) > jnp.finfo(R.dtype).eps ** 0.5 * jnp.linalg.norm(R, axis=0)
    inverse = jax.scipy.linalg.solve_triangular(jnp.where(independent, R, identity), identity)
    moved = (tangents[0] * independent) @ inverse
    within = Q.T @ moved
    below = jnp.tril(within, -1)
    return Q, moved + Q @ (below - below.T - within)


def _turn(values: Array, within: Array, scale: Array) -> Array:
    """The rotation that keeps Diag(values) + within diagonal, between values that differ."""
    apart = values - values[:, None]
    distinct = jnp.abs(apart) > jnp.finfo(values.dtype).eps ** 0.6 * scale
    return (within + within.T) / 2 * ratio(distinct, apart)


def _cut(top: Array, edge: Array, degree: Scalar) -> Array:
    """The filter damps [0, cut]. Inside a cluster the cut must still lie below the top."""
    return jnp.maximum(jnp.minimum(edge, top - 2 / jnp.square(degree).astype(top.dtype)), 0.05)


def _needed_degree(values: Array, excess: Array, cut: Array) -> Array:
    """The degree at which the filter has grown by `excess` at each of the values."""
    growth = jnp.arccosh(jnp.maximum(2 * values / cut - 1, 1.0001))
    return jnp.ceil(jnp.max(jnp.arccosh(jnp.maximum(_OVERSHOOT * excess, 1)) / growth))


def _safe_degree(cut: Array, most: Scalar) -> Array:
    """A degree at which the top of the spectrum does not drown the other columns in rounding."""
    growth = jnp.arccosh(jnp.maximum(2 / cut - 1, 1.001))
    return jnp.clip(-0.6 * jnp.log(jnp.finfo(cut.dtype).eps) / growth, 1, most).astype(jnp.int32)


def _chebyshev(product: Product, block: Array, cut: Array, pairs: Array) -> Array:
    """The filter of degree 2·pairs. In pairs, its blocks keep their places and need no copy."""

    def mapped(block: Array) -> Array:
        return (2 / cut) * product(block) - block

    def advance(index: Array, blocks: Carry) -> Carry:
        odd, even = blocks
        odd = jnp.where(index == 0, 1, 2) * mapped(even) - odd
        return odd, 2 * mapped(odd) - even

    return jax.lax.fori_loop(0, pairs, advance, (jnp.zeros_like(block), block))[1]
