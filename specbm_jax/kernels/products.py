"""A sparse matrix times a block of columns, and sampled entries of a product of two blocks.

Each is linear in its real arguments, and the transpose of the one is the other.
"""

import functools
import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.interpreters import ad, batching

from specbm_jax.kernels.dispatch import Kernel, differentiate_bilinear, is_native, on_host
from specbm_jax.pytree import Array

# The twins take a few columns at a time, and so hold no (entries, width) array.
_COLUMNS_A_PASS = 8
_FEW_PRODUCTS = 1024


def sparse_product(values: Array, columns: Array, pointers: Array, block: Array) -> Array:
    """(slots,), (slots,), (rows + 1,), (n, k) -> (rows, k). Slots of no row are unused."""
    if is_native() or not on_host(values, columns, pointers, block):
        return PRODUCT(values, columns, pointers, block)[0]
    from scipy.sparse import csr_array

    used = slice(pointers[0], pointers[-1])
    arrays = values[used], columns[used], pointers - pointers[0]
    return csr_array(arrays, (len(pointers) - 1, len(block))) @ block


def sampled_products(left: Array, right: Array, rows: Array, columns: Array) -> Array:
    """(n, k), (n', k), (m,), (m,) -> (m,): the entries (rows, columns) of left·rightᵀ."""
    if is_native() or not on_host(left, right, rows, columns):
        return SAMPLED(left, right, rows, columns)[0]
    terms = (one[rows] * other[columns] for one, other in zip(left.T, right.T, strict=True))
    return sum(terms, np.zeros(len(rows), left.dtype))


def take(array: jax.Array, indices: Array) -> jax.Array:
    return array.at[indices].get(mode="promise_in_bounds", wrap_negative_indices=False)


def rows_of_slots(pointers: Array, count: int) -> jax.Array:
    """Unused slots at the end get the row after the last."""
    # Without the barrier, XLA spends seconds on folding the sum over a constant pattern.
    pointers = jax.lax.optimization_barrier(pointers)
    return jnp.cumsum(jnp.zeros(count, jnp.int32).at[pointers[1:]].add(1, mode="drop"))


def _in_passes(block: jax.Array) -> jax.Array:
    """(n, k) -> (passes, n, a few)."""
    width = max(min(block.shape[1], _COLUMNS_A_PASS), 1)
    padded = jnp.pad(block, ((0, 0), (0, -block.shape[1] % width)))
    return padded.reshape(len(block), padded.shape[1] // width, width).swapaxes(0, 1)


def _product_twin(
    values: jax.Array, columns: jax.Array, pointers: jax.Array, block: jax.Array
) -> tuple[jax.Array]:
    height, rows = len(pointers) - 1, rows_of_slots(pointers, len(columns))

    def multiply(few: jax.Array) -> jax.Array:
        terms = values[:, None] * take(few, columns)
        return jax.ops.segment_sum(terms, rows, height, indices_are_sorted=True)

    passes = jax.lax.map(multiply, _in_passes(block))
    return (jax.lax.collapse(passes.swapaxes(0, 1), 1)[:, : block.shape[1]],)


def _product_by_jaxlib(
    values: jax.Array, columns: jax.Array, pointers: jax.Array, block: jax.Array
) -> tuple[jax.Array]:
    from jax.experimental.sparse import BCSR

    # jaxlib's kernel is several times slower on columns that do not fill a 32-byte vector.
    padded = jnp.pad(block, ((0, 0), (0, -block.shape[1] % (32 // block.dtype.itemsize))))
    matrix = BCSR((values, columns, pointers), shape=(len(pointers) - 1, len(block)))
    return ((matrix @ padded)[:, : block.shape[1]],)


def _sampled_twin(
    left: jax.Array, right: jax.Array, rows: jax.Array, columns: jax.Array
) -> tuple[jax.Array]:
    def add_columns(total: jax.Array, few: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, None]:
        # Written column by column, XLA fuses the gathers.
        one, other = take(few[0], rows), take(few[1], columns)
        return sum((one[:, j] * other[:, j] for j in range(one.shape[1])), total), None

    zeros = jnp.zeros(len(rows), left.dtype)
    return (jax.lax.scan(add_columns, zeros, (_in_passes(left), _in_passes(right)))[0],)


PRODUCT = Kernel(
    "sparse_product",
    _product_twin,
    lambda _, __, pointers, block: [((pointers.shape[0] - 1, block.shape[1]), block.dtype)],
    _product_by_jaxlib,
)
SAMPLED = Kernel(
    "sampled_products", _sampled_twin, lambda left, _, rows, __: [(rows.shape, left.dtype)]
)


def _batched_product(arguments: Sequence[jax.Array], axes: Sequence[Any]) -> tuple[Any, list[int]]:
    """Blocks that share their matrix are one wider block."""
    if any(axis is not None for axis in axes[:3]):
        return PRODUCT.lane_by_lane(arguments, axes)
    block = jnp.moveaxis(arguments[3], axes[3], 1)
    (wide,) = PRODUCT.primitive.bind(*arguments[:3], jax.lax.collapse(block, 1))
    return [wide.reshape(len(wide), *block.shape[1:])], [1]


def _batched_samples(arguments: Sequence[jax.Array], axes: Sequence[Any]) -> tuple[Any, list[int]]:
    """A call for each lane would cost more than a few entries do."""
    in_a_lane = functools.partial(jax.vmap, in_axes=tuple(axes))
    work = jax.eval_shape(in_a_lane(lambda left, _, rows, __: left[rows]), *arguments)
    if math.prod(work.shape[1:]) > _FEW_PRODUCTS:
        return SAMPLED.lane_by_lane(arguments, axes)
    return list(in_a_lane(_sampled_twin)(*arguments)), [0]


def _scattered(weights: Any, block: Any, sources: Array, targets: Array, count: int) -> jax.Array:
    """Row t is the sum of weight·block[source] over the entries with that target."""

    def scatter(few: jax.Array) -> jax.Array:
        terms = weights[:, None] * few.at[sources].get(mode="fill", fill_value=0)
        return jax.ops.segment_sum(terms, targets, count)

    passes = jax.lax.map(scatter, _in_passes(jnp.asarray(block)))
    return jax.lax.collapse(passes.swapaxes(0, 1), 1)[:, : block.shape[1]]


def _transposed_product(
    cotangents: Sequence[Any], values: Any, columns: Array, pointers: Array, block: Any
) -> tuple[jax.Array | None, ...]:
    cotangent, rows = ad.instantiate_zeros(cotangents[0]), rows_of_slots(pointers, len(columns))
    if ad.is_undefined_primal(values):
        padded = jnp.pad(cotangent, ((0, 1), (0, 0)))
        return SAMPLED.primitive.bind(padded, block, rows, columns)[0], None, None, None
    return None, None, None, _scattered(values, cotangent, rows, columns, block.aval.shape[0])


def _transposed_samples(
    cotangents: Sequence[Any], left: Any, right: Any, rows: Array, columns: Array
) -> tuple[jax.Array | None, ...]:
    weights = ad.instantiate_zeros(cotangents[0])
    if ad.is_undefined_primal(left):
        return _scattered(weights, right, columns, rows, left.aval.shape[0]), None, None, None
    return None, _scattered(weights, left, rows, columns, right.aval.shape[0]), None, None


batching.primitive_batchers[PRODUCT.primitive] = _batched_product
batching.primitive_batchers[SAMPLED.primitive] = _batched_samples
differentiate_bilinear(PRODUCT, 0, 3)
differentiate_bilinear(SAMPLED, 0, 1)
ad.primitive_transposes[PRODUCT.primitive] = _transposed_product
ad.primitive_transposes[SAMPLED.primitive] = _transposed_samples
