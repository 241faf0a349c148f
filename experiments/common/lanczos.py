"""Plain Lanczos in NumPy. It checks the solver's eigenvalues, so it shares no code with them."""

import itertools
from collections.abc import Callable, Iterator

import numpy as np
import scipy.linalg

_DENSE_SIZE = 2000
_MOST_STEPS = 2**14

Product = Callable[[np.ndarray], np.ndarray]  # (n, k) -> (n, k)


def lanczos(product: Product, start: np.ndarray) -> Iterator[tuple[np.ndarray, float, float]]:
    """Each basis vector (n, 1), with its entries on and below the tridiagonal's diagonal."""
    previous, vector, below = 0 * start, start / np.linalg.norm(start), 0.0
    while True:
        image = product(vector) - below * previous
        diagonal = float(np.vdot(vector, image))
        image -= diagonal * vector
        size, below = abs(diagonal) + below, float(np.linalg.norm(image))
        yield vector, diagonal, below
        if below <= 1e-12 * size:
            return
        previous, vector = vector, image / below


def least_ritz_pair(entries: list[tuple[float, float]]) -> tuple[float, np.ndarray]:
    diagonal, below = np.transpose(entries)
    values, vectors = scipy.linalg.eigh_tridiagonal(
        diagonal, below[:-1], select="i", select_range=(0, 0)
    )
    return float(values[0]), vectors[:, 0]


def least_eigenvalue(product: Product, size: int, resolution: float) -> float:
    """By Lanczos. For a small matrix, Cholesky confirms that, or else all eigenvalues decide."""
    if size > _DENSE_SIZE:
        return _by_lanczos(product, size, resolution, _MOST_STEPS)
    value = _by_lanczos(product, size, resolution, size // 2)
    shifted = np.array(product(np.eye(size)))
    shifted[np.diag_indices(size)] -= value - resolution
    try:
        np.linalg.cholesky(shifted)
    except np.linalg.LinAlgError:
        return float(value - resolution + np.linalg.eigvalsh(shifted)[0])
    return value


def _by_lanczos(product: Product, size: int, resolution: float, most_steps: int) -> float:
    """The steps double until the value moves no more."""
    steps = lanczos(product, np.random.RandomState(0).normal(size=(size, 1)))
    entries: list[tuple[float, float]] = []
    last = np.inf
    while True:
        entries += [step[1:] for step in itertools.islice(steps, max(len(entries), 64))]
        value = least_ritz_pair(entries)[0]
        if last - value <= resolution or len(entries) >= most_steps:
            return value
        last = value
