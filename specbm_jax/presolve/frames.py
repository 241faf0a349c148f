"""Recognise constraints that fix diagonal blocks, and order the rows for a factorisation."""

import numpy as np
import scipy.sparse

from specbm_jax.linalg.band import Band
from specbm_jax.linalg.csr import Csr
from specbm_jax.linalg.matrices import Diagonal
from specbm_jax.problem.cones import Equalities
from specbm_jax.problem.extract import constraint_terms, cost_terms
from specbm_jax.problem.frames import Frames
from specbm_jax.problem.problem import Problem
from specbm_jax.pytree import floats, is_traced

_LARGEST_FRAME = 8
# A band of n rows and width w takes 4·n·w numbers, and 4·n·w² multiplications to factor.
MOST_BAND_ENTRIES = 2**25
MOST_BAND_WORK = 1e10


def with_frames(problem: Problem) -> Problem:
    """The problem with its frames and, if that is affordable, its band; or else as it is."""
    size, remainder = divmod(2 * problem.m - problem.n, problem.n)
    if problem.fixes_blocks or remainder or problem.n % max(size, 1):
        return problem
    if not 1 < size <= _LARGEST_FRAME or not isinstance(problem.cone, Equalities):
        return problem
    terms = constraint_terms(problem)
    if terms is None or terms.pieces or is_traced(problem.cone):
        return problem
    order = np.argsort(terms.index)
    index, rows, columns, values = (part[order] for part in terms[:4])
    if not np.array_equal(index, np.arange(problem.m)) or np.any(rows // size != columns // size):
        return problem
    owners = np.full((problem.n, size), -1, np.int32)
    owners[rows, columns % size] = owners[columns, rows % size] = index
    if owners.min() < 0 or np.any(problem.cone.b != values * (rows == columns)):
        return problem
    places = (rows * size + columns % size).astype(np.int32)
    frames = Frames(owners.reshape(-1, size, size), places, floats(values))
    # A spare column or more lets local steps leave the optima of the frames' own dimension.
    rank = min(size + 2 + -(size + 2) % 4, problem.n)
    return problem.replace(frames=frames, band=_band(problem, size), rank_guess=rank)


def _band(problem: Problem, size: int) -> Band | None:
    from scipy.sparse.csgraph import reverse_cuthill_mckee

    terms, parts = cost_terms(problem), getattr(problem.cost, "terms", [None])
    if terms is None or not all(isinstance(part, Diagonal | Csr) for part in parts):
        return None
    n, count = problem.n, problem.n // size
    ends = terms.rows // size, terms.columns // size
    graph = scipy.sparse.csr_array((np.ones(len(terms.rows)), ends), (count, count))
    order = reverse_cuthill_mckee(graph + graph.T, symmetric_mode=True)
    position = np.argsort(order)
    width = size * int(np.abs(position[ends[0]] - position[ends[1]]).max(initial=1))
    # Narrow levels would leave the time to the loop over them.
    width = max(width, size * min(32 // size, count))
    if n * width > MOST_BAND_ENTRIES or n * width**2 > MOST_BAND_WORK:
        return None
    rows = (size * order[:, None] + np.arange(size)).ravel()
    padded = np.pad(rows, (0, -n % width), constant_values=n).astype(np.int32)
    return Band(padded.reshape(-1, width), np.argsort(rows).astype(np.int32))
