"""An answer's true accuracy, from the problem's data. It shares no numerics with the solver."""

import numpy as np
from scipy import sparse

from specbm_jax.experiments.common.lanczos import least_eigenvalue
from specbm_jax.experiments.common.records import Row
from specbm_jax.formats import SdpData


def semidefinite_factor(upper: np.ndarray) -> np.ndarray:
    """A factor of the semidefinite matrix nearest to the one with this upper triangle."""
    values, vectors = np.linalg.eigh(upper, UPLO="U")
    return vectors[:, values > 0] * np.sqrt(values[values > 0])


def measure(data: SdpData, factor: np.ndarray, dual: np.ndarray, resolution: float) -> Row:
    """The objective and the infeasibility of X = factor·factorᵀ, and its gap to the dual vector.

    A dual vector that is not feasible pays its slack's least eigenvalue times tr X. That is found
    to about `resolution` of the objective.
    """
    size, on_diagonal = len(factor), data.row == data.column
    terms = np.zeros(len(data.value))
    for column in np.ascontiguousarray(factor.T):
        terms += column[data.row] * column[data.column]
    terms *= data.value * (2 - on_diagonal)
    image = np.bincount(data.matrix, terms, len(data.b) + 1)
    objective, trace = float(image[0]), float(np.vdot(factor, factor))

    terms = data.value * np.append(-1, dual)[data.matrix] / (1 + on_diagonal)
    half = sparse.csr_array((terms, (data.row, data.column)), shape=(size, size))
    least = least_eigenvalue(
        lambda block: half @ block + half.T @ block,
        size,
        resolution * abs(objective) / (trace or 1),
    )
    bound = float(data.b @ dual) + max(-least, 0) * trace
    return {
        "objective": objective,
        "infeasibility": float(np.linalg.norm(image[1:] - data.b) / (np.linalg.norm(data.b) or 1)),
        "gap": abs(bound - objective) / (max(abs(bound), abs(objective)) or 1),
    }
