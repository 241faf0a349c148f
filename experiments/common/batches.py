"""Batches of small problems that share their constraints: minimise ⟨C, X⟩ with 𝒜X = b."""

import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

import specbm_jax as sj


class Batch(NamedTuple):
    costs: np.ndarray  # (members, n, n)
    A: np.ndarray  # (m, n, n)
    b: np.ndarray

    def problem(self, cost: Any) -> sj.Problem:
        return sj.sdp(cost, self.A, self.b)


def rotation_constraints() -> tuple[np.ndarray, np.ndarray]:
    """For X = xxᵀ with x = (vec R, 1): RᵀR = RRᵀ = I, the rows' cross products, and the last 1."""
    entry, unit = np.eye(10)[:9].reshape(3, 3, 10), np.eye(10)[9]
    forms, b = [np.outer(unit, unit)], [1.0]
    for rows in (entry, entry.swapaxes(0, 1)):
        for i, j in itertools.combinations_with_replacement(range(3), 2):
            forms.append(rows[i].T @ rows[j])
            b.append(float(i == j))
    cyclic = (0, 1, 2), (1, 2, 0), (2, 0, 1)
    for (i, j, k), (p, q, r) in itertools.product(cyclic, cyclic):
        cross = np.outer(entry[i, p], entry[j, q]) - np.outer(entry[i, q], entry[j, p])
        forms.append(cross - np.outer(entry[k, r], unit))
        b.append(0.0)
    return _symmetric(np.array(forms)), np.array(b)


def nearest_rotations(members: int, seed: int = 0) -> Batch:
    """The nearest rotation to each of some random matrices. The constraints are redundant."""
    costs = np.zeros((members, 10, 10))
    costs[:, :9, 9] = -np.random.RandomState(seed).randn(members, 9)
    return Batch(_symmetric(costs), *rotation_constraints())


def dense(members: int, seed: int = 0, n: int = 10, m: int = 10) -> Batch:
    """Random constraints that a definite X meets, and definite costs."""
    random = np.random.RandomState(seed)
    A, roots = _symmetric(random.randn(m, n, n)), random.randn(members + 1, n, n)
    squares = roots @ roots.swapaxes(1, 2) / n + 0.1 * np.eye(n)
    return Batch(squares[1:], A, np.tensordot(A, squares[0], 2))


def max_cuts(members: int, n: int, seed: int = 0) -> Batch:
    """Complete graphs with random weights."""
    weights = _symmetric(np.random.RandomState(seed).rand(members, n, n)) * (1 - np.eye(n))
    laplacians = weights.sum(axis=2)[:, None] * np.eye(n) - weights
    return Batch(-laplacians / 4, np.eye(n)[:, None] * np.eye(n), np.ones(n))


def _symmetric(stack: np.ndarray) -> np.ndarray:
    return (stack + stack.swapaxes(1, 2)) / 2


BATCHES: dict[str, Callable[[int], Batch]] = {
    "rotation": nearest_rotations,
    "dense": dense,
    "maxcut-20": lambda members: max_cuts(members, 20),
    "maxcut-100": lambda members: max_cuts(members, 100),
}
