"""Random problems. They use RandomState, whose stream is the same in every NumPy release."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from specbm_jax.files import require_memory
from specbm_jax.formats import SdpData

_BYTES_AN_ENTRY = 64


class Planted(NamedTuple):
    """Entries of the paper's matrix W·Wᵀ, where W holds random signs. X has order 2·len(W)."""

    W: np.ndarray  # (n/2, rank)
    rows: np.ndarray
    columns: np.ndarray
    values: np.ndarray

    @classmethod
    def draw(cls, n: int, rank: int, probability: float, seed: int) -> "Planted":
        random, side = np.random.RandomState(seed), n // 2
        W = 2.0 * random.randint(2, size=(side, rank)) - 1
        rows, columns = np.divmod(_sample(side * side, probability, random), side)
        values = sum(sign[rows] * sign[columns] for sign in W.T)
        return cls(W, rows.astype(np.int32), columns.astype(np.int32), np.asarray(values))

    @classmethod
    def of_table2(cls, n: int, seed: int = 0) -> "Planted":
        return cls.draw(n, 3, min(100 / n, 1), seed)

    @property
    def nuclear_norm(self) -> float:
        return float(self.W.size)

    def errors(self, factor: np.ndarray) -> dict[str, float]:
        """How far two blocks of X = factor·factorᵀ are from W·Wᵀ, relative in Frobenius norm.

        The completed matrix is the off-diagonal block. The paper measures the top-left one.
        """
        top, bottom = np.split(factor, 2)
        # Through QR, so that nothing cancels.
        left = np.linalg.qr(np.hstack([top, self.W]), mode="r")
        rights = (np.linalg.qr(np.hstack([half, -self.W]), mode="r") for half in (bottom, top))
        return self._relative(left @ np.transpose(right) for right in rights)

    def dense_errors(self, X: np.ndarray) -> dict[str, float]:
        """The same from X itself, some rows at a time."""
        side, differences = len(self.W), []
        bands = np.array_split(np.arange(side), side // 256 + 1)
        for block in (X[:side, side:], X[:side, :side]):
            differences.append([np.linalg.norm(block[i] - self.W[i] @ self.W.T) for i in bands])
        return self._relative(differences)

    def _relative(self, differences: Iterable[Any]) -> dict[str, float]:
        errors = (np.linalg.norm(part) / np.linalg.norm(self.W.T @ self.W) for part in differences)
        return dict(zip(("recovery_error", "top_left_error"), map(float, errors), strict=True))

    def as_sdp(self) -> SdpData:
        """Maximise −tr X/2, with the entries fixed in the off-diagonal block."""
        side, count = len(self.W), len(self.values)
        diagonal = np.arange(2 * side, dtype=np.int32)
        return SdpData(
            b=self.values,
            blocks=(2 * side,),
            matrix=np.concatenate([0 * diagonal, np.arange(1, count + 1, dtype=np.int32)]),
            row=np.concatenate([diagonal, self.rows]),
            column=np.concatenate([diagonal, self.columns + side]),
            value=np.repeat([-0.5, 0.5], [2 * side, count]),
        )


def random_graph(n: int, probability: float, seed: int) -> sparse.csr_array:
    """The adjacency matrix of a graph that has each edge with this probability."""
    rows, columns = np.divmod(_sample(n * n, probability, np.random.RandomState(seed)), n)
    upper = rows < columns
    edges = sparse.csr_array((np.ones(upper.sum()), (rows[upper], columns[upper])), shape=(n, n))
    return edges + edges.T


def paired_diagonal(n: int) -> tuple[np.ndarray, ...]:
    """The terms of n constraints that each weigh two neighbouring entries of the diagonal."""
    each = np.arange(n)
    diagonal = np.concatenate([each, (each + 1) % n])
    return np.tile(each, 2), diagonal, diagonal, np.repeat([1, 0.25], n)


def maxcut_sdp(adjacency: sparse.csr_array) -> SdpData:
    """Maximise ⟨L, X⟩/4 with a unit diagonal."""
    n = adjacency.shape[0]
    cost = sparse.triu(sparse.diags_array(adjacency.sum(axis=1)) - adjacency, format="coo") / 4
    diagonal = np.arange(n)
    return SdpData(
        b=np.ones(n),
        blocks=(n,),
        matrix=np.concatenate([np.zeros(cost.nnz, int), diagonal + 1]),
        row=np.concatenate([cost.row, diagonal]),
        column=np.concatenate([cost.col, diagonal]),
        value=np.concatenate([cost.data, np.ones(n)]),
    )


def _sample(size: int, probability: float, random: np.random.RandomState) -> np.ndarray:
    """Each number below `size` with this probability, in order, through the gaps between them."""
    expected = size * probability
    require_memory(_BYTES_AN_ENTRY * expected, f"a problem with {expected:,.0f} random entries")
    draws = int(expected + 12 * expected**0.5) + 50
    positions = np.cumsum(random.geometric(probability, draws), dtype=np.int64) - 1
    return positions[: np.searchsorted(positions, size)]
