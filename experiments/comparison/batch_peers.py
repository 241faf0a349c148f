"""Other solvers on a batch, called directly, on all cores.

Each takes a batch, and gives a function from costs and `weights` to the matrices X and, if there
are weights, to the gradients of ⟨weights, X⟩ in the costs.
"""

import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from specbm_jax.experiments.common.batches import Batch

Solver = Callable[[np.ndarray, np.ndarray | None], tuple[np.ndarray, np.ndarray | None]]
_TOLERANCE = 1e-5


class _Conic(NamedTuple):
    """Minimise qᵀx with Ax + s = h and s in the cones. X is x itself, or in the dual form z."""

    batch: Batch
    is_dual: bool
    by_rows: bool  # the order of the upper triangle

    @property
    def triangle(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        size = self.batch.A.shape[1]
        rows, columns = np.triu_indices(size) if self.by_rows else np.tril_indices(size)
        return rows, columns, np.where(rows == columns, 1, 2**0.5)

    def packed(self, stack: np.ndarray) -> np.ndarray:
        rows, columns, scale = self.triangle
        return stack[..., rows, columns] * scale

    def unpacked(self, vectors: Any) -> np.ndarray:
        (rows, columns, scale), vectors = self.triangle, np.asarray(vectors)
        stack = np.zeros((len(vectors), *self.batch.A.shape[1:]))
        stack[:, rows, columns] = stack[:, columns, rows] = vectors / scale
        return stack

    @property
    def zeros(self) -> int:
        return 0 if self.is_dual else len(self.batch.b)

    @property
    def A(self) -> Any:
        rows = sparse.csc_matrix(self.packed(self.batch.A))
        return (
            rows.T if self.is_dual else sparse.vstack([rows, -sparse.eye(rows.shape[1])])
        ).tocsc()

    def q_and_h(self, costs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        c, b = self.packed(costs), np.tile(self.batch.b, (len(costs), 1))
        return (-b, c) if self.is_dual else (c, np.hstack([b, 0 * c]))

    def in_threads(self, solve: Callable[[np.ndarray, np.ndarray], Any]) -> Solver:
        def run(costs: np.ndarray, weights: np.ndarray | None) -> tuple[np.ndarray, None]:
            with ThreadPoolExecutor(os.cpu_count()) as pool:
                return self.unpacked(list(pool.map(solve, *self.q_and_h(costs)))), None

        return run


def clarabel(batch: Batch, is_dual: bool) -> Solver:
    import clarabel

    form = _Conic(batch, is_dual, by_rows=False)
    A, settings = form.A, clarabel.DefaultSettings()
    settings.verbose, P = False, sparse.csc_matrix((A.shape[1],) * 2)
    cones = [clarabel.ZeroConeT(form.zeros), clarabel.PSDTriangleConeT(batch.A.shape[1])]

    def solve(q: np.ndarray, h: np.ndarray) -> Any:
        found = clarabel.DefaultSolver(P, q, A, h, cones, settings).solve()
        return found.z if is_dual else found.x

    return form.in_threads(solve)


def scs(batch: Batch, is_dual: bool) -> Solver:
    import scs

    form = _Conic(batch, is_dual, by_rows=True)
    A, cones = form.A, {"z": form.zeros, "s": [batch.A.shape[1]]}
    settings = {"eps_abs": _TOLERANCE, "eps_rel": _TOLERANCE, "verbose": False}

    def solve(q: np.ndarray, h: np.ndarray) -> Any:
        return scs.SCS({"A": A, "b": h, "c": q}, cones, **settings).solve()["y" if is_dual else "x"]

    return form.in_threads(solve)


def moreau(batch: Batch, is_dual: bool) -> Solver:
    import moreau

    form = _Conic(batch, is_dual, by_rows=False)
    A, made = form.A.tocsr(), dict[tuple[int, bool], Any]()
    cones = moreau.Cones(num_zero_cones=form.zeros, psd_dims=[batch.A.shape[1]])
    no_quadratic = np.zeros(A.shape[1] + 1, int), np.zeros(0, int)

    def run(costs: np.ndarray, weights: np.ndarray | None) -> tuple[np.ndarray, np.ndarray | None]:
        if (key := (len(costs), weights is not None)) not in made:
            settings = moreau.Settings(device="cpu", batch_size=key[0], enable_grad=key[1])
            pattern = *A.shape[::-1], *no_quadratic, A.indptr, A.indices
            made[key] = moreau.CompiledSolver(*pattern, cones, settings=settings)
            made[key].setup(np.zeros(0), A.data)
        q, h = form.q_and_h(costs)
        found = made[key].solve(q, h)
        X = form.unpacked(found.z if is_dual else found.x)
        if weights is None:
            return X, None
        pull = np.tile(form.packed(weights), (len(costs), 1))
        slopes = made[key].backward(*((0 * q, pull) if is_dual else (pull, 0 * h)), 0 * h)
        return X, form.unpacked(slopes["db" if is_dual else "dq"])

    return run


def cvxpylayers(batch: Batch, is_dual: bool) -> Solver:
    """With its default solver. It takes the model as written, so there is no dual form."""
    import cvxpy as cp
    import jax
    from cvxpylayers.jax import CvxpyLayer

    X, C = cp.Variable(batch.A.shape[1:], PSD=True), cp.Parameter(batch.A.shape[1:])
    rows = sparse.csr_array(batch.A.reshape(len(batch.b), -1))
    constraints = [rows @ cp.vec(X, order="C") == batch.b]
    layer = CvxpyLayer(cp.Problem(cp.Minimize(cp.sum(cp.multiply(C, X))), constraints), [C], [X])

    def run(costs: np.ndarray, weights: np.ndarray | None) -> tuple[np.ndarray, np.ndarray | None]:
        if weights is None:
            return np.asarray(layer(jax.numpy.asarray(costs))[0]), None
        found, pull_back = jax.vjp(lambda costs: layer(costs)[0], jax.numpy.asarray(costs))
        return np.asarray(found), np.asarray(pull_back(0 * found + weights)[0])

    return run
