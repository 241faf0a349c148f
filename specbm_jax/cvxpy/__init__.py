"""The solver behind CVXPY's interface: `model.solve(solver=SpecBM())`."""

import importlib.util

if importlib.util.find_spec("cvxpy") is None:
    raise ModuleNotFoundError(
        "specbm_jax.cvxpy needs CVXPY: python -m pip install 'cvxpy>=1.9'", name="cvxpy"
    )

from specbm_jax.cvxpy.layers import layer
from specbm_jax.cvxpy.solver import SpecBM

__all__ = ["SpecBM", "layer"]
