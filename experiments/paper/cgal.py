"""SketchyCGAL for matrix completion, as a baseline.

It follows Yurtsever, Tropp, Fercoq, Udell and Cevher, "Scalable semidefinite programming"
(arXiv 1912.02949): a conditional gradient step on the augmented Lagrangian, then a dual step.
It is in NumPy, because SciPy's sparse product is the faster one for a single column.
"""

import itertools
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import scipy.linalg
from scipy import sparse

from specbm_jax.experiments.common.instances import Planted
from specbm_jax.experiments.common.lanczos import Product, lanczos, least_ritz_pair


class Iterate(NamedTuple):
    infeasibility: float  # ‖𝒜X − b‖/‖b‖
    sketch: np.ndarray  # XΨ
    test_matrix: np.ndarray  # Ψ, orthonormal

    def factor(self) -> np.ndarray:
        """Of the Nyström approximation to X."""
        return self.sketch @ _inverse_root(self.test_matrix.T @ self.sketch)


def sketchy_cgal(planted: Planted, alpha: float, sketch_size: int, seed: int) -> Iterator[Iterate]:
    """The iterates for: minimise tr X over X ⪰ 0 with tr X ≤ α and the observed entries."""
    side, random = len(planted.W), np.random.RandomState(seed)
    n, rows, columns = 2 * side, planted.rows, planted.columns
    # The published scaling is ‖C‖_F = ‖𝒜‖ = α = 1, with β₀ = 1. So (𝒜X)ₖ is √2 times an entry.
    cost, b = n**-0.5, 2**0.5 * planted.values / alpha
    block = sparse.csr_array((b, columns, np.searchsorted(rows, np.arange(side + 1))), (side, side))
    test_matrix = np.linalg.qr(random.normal(size=(n, min(sketch_size, n))))[0]
    sketch, image, y = 0 * test_matrix, 0 * b, 0 * b

    for t in itertools.count(1):
        beta, eta = math.sqrt(t + 1), 2 / (t + 1)
        block.data = (y + beta * (image - b)) / 2**0.5
        steps = min(math.ceil(t**0.25 * math.log(n)), n)
        value, v = _least_eigenpair(_bipartite(block), random.normal(size=(n, 1)), steps)
        weight = eta if cost + value < 0 else 0  # otherwise the best vertex is X = 0
        image = (1 - eta) * image + weight * 2**0.5 * v[:side][rows] * v[side:][columns]
        sketch = (1 - eta) * sketch + np.outer(weight * v, v @ test_matrix)
        residual, room = image - b, 4 / (t + 1) ** 1.5
        y = y + room / max(residual @ residual, room) * residual
        infeasibility = float(np.linalg.norm(residual) / np.linalg.norm(b))
        yield Iterate(infeasibility, alpha * sketch, test_matrix)


def _bipartite(block: sparse.csr_array) -> Product:
    side, mirror = block.shape[0], block.T
    return lambda x: np.concatenate([block @ x[side:], mirror @ x[:side]])


def _least_eigenpair(product: Product, start: np.ndarray, steps: int) -> tuple[float, np.ndarray]:
    basis = list(itertools.islice(lanczos(product, start), steps))
    value, weights = least_ritz_pair([step[1:] for step in basis])
    vector = weights @ np.array([step[0][:, 0] for step in basis])
    return value, vector / np.linalg.norm(vector)


def _inverse_root(core: np.ndarray) -> np.ndarray:
    values, vectors = scipy.linalg.eigh(core)
    kept = values > 1e-12 * values[-1]
    return vectors[:, kept] / np.sqrt(values[kept])
