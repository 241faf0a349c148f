"""Find out whether the constraints bound the trace: a w with 𝒜*w ⪰ I."""

import numpy as np
import scipy.sparse

from specbm_jax.problem.cones import Cone, Equalities
from specbm_jax.problem.terms import Terms
from specbm_jax.pytree import is_traced

_LEAST_SQUARES_ITERATIONS = 200


def find_trace_weights(terms: Terms, cone: Cone, size: int) -> tuple[np.ndarray | None, bool]:
    """The weights, or None, and whether they fix the trace instead of only bounding it."""
    if is_traced(terms.values) or (is_traced(cone) and not isinstance(cone, Equalities)):
        return None, False
    sparse = np.ones(cone.size, bool)
    sparse[[index for index, _ in terms.pieces]] = False
    equal = above = below = sparse
    if not isinstance(cone, Equalities):
        sparse &= True if cone.ball is None else ~cone.ball
        equal = sparse & (cone.lower == cone.upper)
        above, below = sparse & np.isfinite(cone.upper), sparse & np.isfinite(cone.lower)

    fixing, exact = _diagonal_cover(terms, equal, equal, size)
    if exact:
        return fixing, True
    if (identity := _identity_combination(terms, equal, size)) is not None:
        return identity, True
    return (_diagonal_cover(terms, above, below, size)[0] if fixing is None else fixing), False


def least_trace(terms: Terms, cone: Cone, size: int) -> float:
    """What the constraints that are diagonal and positive ask of the trace."""
    if is_traced(terms.values, cone) or getattr(cone, "ball", None) is not None:
        return 0
    lower = np.asarray(cone.b if isinstance(cone, Equalities) else cone.lower, float)
    others = (terms.rows != terms.columns) | (terms.values <= 0)
    counts = (lower > 0) & (np.bincount(terms.index, others, cone.size) == 0)
    counts[[index for index, _ in terms.pieces]] = False
    index, rows, _, values, _ = terms.at(counts[terms.index])
    heaviest = np.zeros(cone.size)
    np.maximum.at(heaviest, index, values * np.bincount(rows, minlength=size)[rows])
    return float(np.sum(lower[heaviest > 0] / heaviest[heaviest > 0]))


def _diagonal_cover(
    terms: Terms, above: np.ndarray, below: np.ndarray, size: int
) -> tuple[np.ndarray | None, bool]:
    """Add up the bounded constraints that are diagonal and of one sign, if they reach every row."""
    count = len(above)
    values = terms.values.astype(float)

    def none_with(flags: np.ndarray) -> np.ndarray:
        return np.bincount(terms.index, flags, count) == 0

    diagonal = none_with((terms.rows != terms.columns) & (values != 0))
    signs = 1.0 * (diagonal & above & none_with(values < 0))
    signs -= diagonal & below & none_with(values > 0)
    chosen = (signs[terms.index] != 0) & (values != 0)
    index, rows, magnitudes = terms.index[chosen], terms.rows[chosen], np.abs(values[chosen])
    shares = np.bincount(rows, minlength=size)
    if not shares.all():
        return None, False
    weights = np.zeros(count)
    np.maximum.at(weights, index, 1 / (magnitudes * shares[rows]))
    covered = np.bincount(rows, weights[index] * magnitudes, size)
    return weights * signs, bool(covered.max() < 1 + 1e-9)


def _identity_combination(terms: Terms, equal: np.ndarray, size: int) -> np.ndarray | None:
    """Solve 𝒜*w = I over the equalities by least squares."""
    from scipy.sparse.linalg import lsqr

    chosen = equal[terms.index]
    positions = terms.rows[chosen].astype(np.int64) * size + terms.columns[chosen]
    sampled, entry = np.unique(positions, return_inverse=True)
    identity = 1.0 * (sampled // size == sampled % size)
    if identity.sum() < size:
        return None
    index, values = terms.index[chosen], terms.values[chosen].astype(float)
    norms = np.sqrt(np.bincount(index, values**2, len(equal)))
    norms[norms == 0] = 1
    shape = (len(sampled), len(equal))
    adjoint = scipy.sparse.csr_array((values / norms[index], (entry, index)), shape=shape)
    weights = lsqr(adjoint, identity, atol=1e-14, btol=1e-14, iter_lim=_LEAST_SQUARES_ITERATIONS)[0]
    # The Frobenius norm of the misfit bounds its eigenvalues.
    misfit = np.linalg.norm(adjoint @ weights - identity)
    return weights / norms / (1 - misfit) if misfit < 1e-6 else None
