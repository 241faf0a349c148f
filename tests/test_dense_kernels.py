"""The kernels for dense algebra, against NumPy, planted answers and their twins."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from interior_problems import planted

import specbm_jax as sj
from specbm_jax import kernels
from specbm_jax.derivatives import damped
from specbm_jax.kernels import blocks, library
from specbm_jax.kernels.dispatch import is_native
from specbm_jax.solvers.bundle.subproblem import interior_point, spectral_set
from specbm_jax.solvers.interior import DenseSchur, PrimalDualInteriorPoint, native
from specbm_jax.solvers.interior.newton import Settings, newton_step
from specbm_jax.solvers.protocol import Start

native_only = pytest.mark.skipif(not is_native(), reason=kernels.backend())
both_types = pytest.mark.parametrize("dtype", [np.float32, np.float64])
both_ways = pytest.mark.parametrize("way", ["numpy", "twin"])


def call(way, kernel, *arguments):
    return list(map(np.asarray, (kernel if way == "numpy" else jax.jit(kernel.twin))(*arguments)))


@native_only
@both_types
def test_products_and_bases_of_any_width(dtype):
    rng, eps = np.random.default_rng(0), np.finfo(dtype).eps
    for size, width in [(1, 1), (5, 0), (7, 3), (130, 8), (300, 19), (257, 33), (700, 67)]:
        left, right = (rng.normal(size=(size, k)).astype(dtype) for k in (width, width + 5))
        wide, exact = left.T.copy(), left.astype(float)
        for found, expected in [
            (blocks.GRAM(left, right), exact.T @ right),
            (blocks.GRAM(left, left), exact.T @ exact),
            (blocks.ROW_GRAM(wide, 2 * wide), 2 * exact.T @ exact),
            (blocks.INNER_PRODUCT(left.ravel(), left.ravel()), np.sum(exact**2)),
        ]:
            np.testing.assert_allclose(found[0], expected, rtol=20 * eps, atol=20 * size * eps)
        Q, R = np.linalg.qr(exact)
        found = blocks.CHOLESKY_QR(left)[0]
        np.testing.assert_allclose(found, Q * np.sign(np.diag(R)), atol=100 * eps)


@both_ways
@both_types
def test_a_basis_survives_a_condition_near_rounding_and_keeps_zero_columns(way, dtype):
    rng, eps = np.random.default_rng(1), np.finfo(dtype).eps
    left, right = (np.linalg.qr(rng.normal(size=(size, 9)))[0] for size in (200, 9))
    block = (left * np.geomspace(1, 10 * eps, 9) @ right).astype(dtype)
    block[:, 4] = 0
    (Q,) = call(way, blocks.CHOLESKY_QR, block)
    np.testing.assert_allclose(Q.T @ Q, np.diag(np.arange(9) != 4), atol=50 * eps)
    np.testing.assert_allclose(Q @ np.triu(Q.T @ block), block, atol=50 * eps)
    block[3, 2] = np.nan
    assert np.isnan(call(way, blocks.CHOLESKY_QR, block)[0]).any()


@native_only
def test_threads_change_no_bit_of_a_gram_matrix():
    block, own, results = np.random.default_rng(2).normal(size=(40_000, 20)), library.load(), []
    wide = block.reshape(400, -1)
    try:
        for threads in (1, 3):
            own.functions.specbm_use_threads(threads)
            results.append([*blocks.GRAM(block, block), *blocks.ROW_GRAM(wide, wide)])
            results[-1] += blocks.CHOLESKY_QR(block)
    finally:
        own.functions.specbm_use_threads(own.threads)
    jax.tree.map(np.testing.assert_array_equal, *results)
    np.testing.assert_allclose(results[0][0], block.T @ block, atol=1e-9)
    np.testing.assert_allclose(results[0][1], wide @ wide.T, atol=1e-9)
    np.testing.assert_allclose(results[0][2].T @ results[0][2], np.eye(20), atol=1e-13)


def test_products_have_second_derivatives_under_vmap():
    def by_kernels(A, B):
        return jnp.sin(blocks.gram(A, B * A)).sum() * blocks.inner_product(A, A * B)

    def by_jax(A, B):
        return jnp.sin(A.T @ (B * A)).sum() * jnp.sum(A * A * B)

    A, B = np.random.default_rng(3).normal(size=(2, 4, 6, 3))
    found, expected = (
        jax.jit(jax.vmap(jax.hessian(f, (0, 1)), (0, None)))(A, B[0]) for f in (by_kernels, by_jax)
    )
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, atol=1e-9), found, expected)


def planted_subproblem(rng, width, dtype):
    """A quadratic whose minimiser has trace 1 and half the rank, with the kernel's arguments."""
    basis, used = np.linalg.qr(rng.normal(size=(width, width)))[0], np.arange(width) <= width // 2
    rows, columns, scale = spectral_set.coordinates(spectral_set.dimension_of(width))

    def point(eta, values):
        matrix = np.pad(basis * values @ basis.T, (1, 0))
        matrix[0, 0] = eta
        return matrix[rows, columns] * scale

    best, gradient = point(0, used / used.sum()), point(0.5, 2.0 * ~used - 1)
    root, start = rng.normal(size=(len(best), 3 * len(best))), 0 * best
    hessian, share = root @ root.T / len(best), np.finfo(dtype).eps ** 0.5
    slope = gradient - hessian @ best
    decrease = 1 - (slope + gradient) @ best / 2
    numbers = hessian, start, slope, decrease, share, 1e-14, start, decrease, np.inf
    return best, [*(np.asarray(x, dtype) for x in numbers), np.int32(0), np.int32(7)]


@both_types
def test_the_subproblems_interior_point_at_any_width(dtype):
    rng, share = np.random.default_rng(4), np.finfo(dtype).eps ** 0.5
    for width in (1, 2, 5, 12):
        best, arguments = planted_subproblem(rng, width, dtype)
        point, value, gap, converged, count = call("numpy", interior_point.KERNEL, *arguments)
        assert converged and gap <= share * value and 7 < count < 27
        # The least value is 1, and the Hessian's eigenvalues exceed a half.
        assert abs(value - 1) <= 2 * share and np.linalg.norm(point - best) <= 2 * share**0.5
    assert abs(call("twin", interior_point.KERNEL, *arguments)[4] - count) <= 1
    arguments[2][0] = np.nan
    assert not call("numpy", interior_point.KERNEL, *arguments)[3]


@both_ways
@pytest.mark.parametrize("has_ball", [False, True])
def test_the_damped_solve_is_the_pseudoinverse_at_any_width(way, has_ball):
    rng = np.random.default_rng(5)
    A, root = rng.normal(size=(6, 21)), rng.normal(size=(6, 2)) * has_ball
    A[5], root[5], curvature = A[0], root[0], (1 + rng.random(21)) * (np.arange(21) > 7)
    B, wanted = root @ root.T, rng.normal(size=27)
    H = np.block([[np.diag(curvature), -A.T], [-A, -B]])
    arguments = A, curvature, B[: 6 * has_ball], np.float64(1e-5), np.array(damped._FILTER, float)
    solution, residual, _ = call(way, damped.KERNEL, *arguments, wanted)
    expected = np.linalg.pinv(H, 1e-9, hermitian=True) @ wanted
    assert np.linalg.norm(H @ expected - wanted) > 0.1
    # Rounding in the part that is out of reach is divided by δ twice.
    np.testing.assert_allclose(solution, expected, atol=1e-4)
    np.testing.assert_allclose(residual, wanted - H @ expected, atol=1e-4)


@native_only
@pytest.mark.parametrize(
    "cones",
    [
        {"m": 12, "blocks": [9]},
        {"m": 20, "blocks": [3, -4, 3, 17], "second_order": [3, 11, 3], "free": 2},
        {"m": 3, "blocks": [-6]},
    ],
)
def test_the_newton_kernel_takes_the_same_steps_as_its_twin(cones):
    problem, solver = sj.sdp(**planted(0, **cones)[0]), PrimalDualInteriorPoint(DenseSchur())
    state = solver.init(problem, Start(None, 1e-8, 0))
    program = state.setup.program
    kernel = jax.jit(lambda *arguments: native.quickest_newton_step(program, *arguments))
    plain = jax.jit(lambda *arguments: newton_step(program, *arguments))
    for step in range(5):
        settings = Settings(0.9, 20, 1e-8, 1.0, step % 2 == 0, 0.1 * (step == 3))
        found, length = jax.device_get(kernel(state.last, settings))
        with np.errstate(divide="ignore"):
            _, exact_length = newton_step(program, state.last, settings)
        twin, _ = plain(state.last, settings)
        # NumPy takes exact lengths. The others take them from a table, in which they are 1% apart.
        assert length == pytest.approx(exact_length, rel=0.1)
        for own in (lambda v: program.cones.primal(np.asarray(v.held)), lambda v: v[1:]):
            jax.tree.map(
                lambda a, b: np.testing.assert_allclose(a, b, atol=1e-7 * np.max(abs(b))),
                *map(own, (found, twin)),
            )
        state = solver.step(problem, state)


@native_only
def test_bad_indices_and_shapes_of_the_dense_kernels_are_errors():
    rng, vector, one = np.random.default_rng(6), np.ones(5), np.float64(1)
    block, table = rng.normal(size=(5, 5)), np.int32([[1, 1], [3, 2]])
    tables, point = [vector, vector], [*[vector] * 3, one, *[vector] * 3]
    newton = [block, table, *tables, vector, *point, *[one] * 4, np.int32(1), np.int32(1)]
    for kernel, good in [
        (blocks.GRAM, [block, block]),
        (blocks.ROW_GRAM, [block, block]),
        (blocks.INNER_PRODUCT, [vector, vector]),
        (interior_point.KERNEL, planted_subproblem(rng, 3, float)[1]),
        (damped.KERNEL, [block, vector, block, one, np.ones((2, 6)), np.ones(10)]),
        (native.NEWTON_STEP, newton),
    ]:
        kernel(*good)
        for place, argument in enumerate(good):
            is_free = argument.shape == (2, 6) or (good is newton and place in (2, 3))
            shorter = [argument[:1]] if argument.ndim and not is_free else []
            for bad in (np.zeros_like(argument, np.int64), *shorter):
                with pytest.raises(sj.InputError, match=kernel.name):
                    kernel(*good[:place], bad, *good[place + 1 :])
    for bad in ([[4, 1], [3, 2]], [[1, -3], [3, 2]], [[3, 2], [0, 1]], [[1, 1], [3, 2**16]]):
        with pytest.raises(sj.InputError, match="cone"):
            native.NEWTON_STEP(block, np.int32(bad), *newton[2:])
