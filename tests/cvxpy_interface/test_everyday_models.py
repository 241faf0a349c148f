import cvxpy as cp
import numpy as np
import pytest
from compiling import compilations
from cvxpy_interface.everyday_models import EVERYDAY

from specbm_jax.cvxpy import SpecBM

# Their multipliers are not unique, or Clarabel's two halves of a complex one differ.
LOOSE_DUALS = ("density_without_interior", "nuclear_norm", "state_discrimination")


@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
@pytest.mark.parametrize("name", EVERYDAY)
def test_status_value_and_duals_agree_with_clarabel(name):
    ours, theirs = (cp.Problem(*EVERYDAY[name](np.random.default_rng(0))) for _ in range(2))
    ours.solve(solver=SpecBM())
    theirs.solve(solver=cp.CLARABEL)
    assert ours.status == theirs.status.removesuffix("_inaccurate")
    assert ours.value == pytest.approx(theirs.value, rel=1e-4)
    if ours.status == cp.OPTIMAL and name not in LOOSE_DUALS:
        for own, other in zip(ours.constraints, theirs.constraints, strict=True):
            size = max(1, np.abs(other.dual_value).max())
            np.testing.assert_allclose(own.dual_value, other.dual_value, atol=3e-3 * size)


def test_a_new_value_of_a_parameter_compiles_nothing():
    random, P, A = np.random.default_rng(0), cp.Variable((4, 4), PSD=True), cp.Parameter((4, 4))
    model = cp.Problem(cp.Minimize(cp.trace(P)), [A.T @ P + P @ A << -np.eye(4)])
    A.value = random.normal(size=(4, 4)) - 3 * np.eye(4)
    model.solve(solver=SpecBM())
    A.value = random.normal(size=(4, 4)) - 3 * np.eye(4)
    with compilations() as compiled:
        value = model.solve(solver=SpecBM())
    assert compiled == []
    assert value == pytest.approx(model.solve(solver=cp.CLARABEL), rel=1e-5)
