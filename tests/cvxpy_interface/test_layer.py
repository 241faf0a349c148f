"""Layers whose outputs have closed forms, and so do their derivatives."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from planted import symmetric

import specbm_jax as sj
from specbm_jax.cvxpy import layer


def assert_same_with_gradients(function, closed_form, batch):
    def measured(function):
        def loss(values):
            found = function(values)
            return jnp.sum(jnp.sin(1 + found)), found

        return jax.grad(loss, has_aux=True)(batch)

    for ours, truth in zip(measured(function), measured(jax.vmap(closed_form)), strict=True):
        np.testing.assert_allclose(ours, truth, atol=1e-3 * np.abs(truth).max())


def test_a_matrix_variable_gives_the_lowest_eigenvector():
    X, C = cp.Variable((4, 4), PSD=True), cp.Parameter((4, 4))
    solve = layer(cp.Problem(cp.Minimize(cp.trace(C @ X)), [cp.trace(X) == 1]), [C], [X])

    def projector(C):
        vector = jnp.linalg.eigh(C)[1][:, 0]
        return jnp.outer(vector, vector)

    batch = symmetric(np.random.default_rng(0), 5, 4)
    assert_same_with_gradients(lambda C: solve(C)[0], projector, batch)


def test_a_safety_filter_projects_on_a_half_space():
    u, normal, wanted = cp.Variable(3), cp.Parameter(3), np.array([1.0, 2, 0.5])
    model = cp.Problem(cp.Minimize(cp.sum_squares(u - wanted)), [normal @ u <= 1])
    solve = layer(model, [normal], [u])

    def projection(normal):
        return wanted - jnp.maximum(normal @ wanted - 1, 0) / (normal @ normal) * normal

    batch = np.array([[1.0, 1, 1], [-1, 0.2, 0.1], [0.3, 2, -1]])
    assert_same_with_gradients(lambda normal: solve(normal)[0], projection, batch)


def test_an_infeasible_member_is_nan_and_the_others_are_not():
    t, A, most = cp.Variable(), cp.Parameter((3, 3), symmetric=True), cp.Parameter()
    solve = layer(cp.Problem(cp.Minimize(t), [t * np.eye(3) >> A, t <= most]), [A, most], [t])
    matrix, limits = symmetric(np.random.default_rng(0), 3), np.array([10.0, -10])
    (found,), info = solve(matrix, limits, info=True)
    assert found[0] == pytest.approx(np.linalg.eigvalsh(matrix)[-1], rel=1e-5)
    assert np.isnan(found[1])
    assert info.has_derivative.tolist() == [True, False]
    again = solve(matrix + np.eye(3), limits, warm_start=info.solution)[0]
    assert again[0] == pytest.approx(float(found[0]) + 1, rel=1e-5)


def test_bad_calls_are_refused():
    x, p = cp.Variable(2), cp.Parameter(2)
    model = cp.Problem(cp.Minimize(p @ x), [cp.norm(x) <= 1])
    with pytest.raises(sj.InputError, match="each Parameter"):
        layer(model, [], [x])
    with pytest.raises(sj.InputError, match="DPP"):
        layer(cp.Problem(cp.Minimize(p[0] * p[1] * x[0]), model.constraints), [p], [x])
    with pytest.raises(sj.InputError, match="shape"):
        layer(model, [p], [x])(np.ones(3))
