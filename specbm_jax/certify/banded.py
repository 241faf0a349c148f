"""A short cut to the proof, where the diagonal is fixed and an ordering puts C in a narrow band.

Such graphs are long and thin, as grids are, and on them Lanczos needs thousands of steps. LAPACK
does this on the host, so that no program depends on the band's width.
"""

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from specbm_jax.linalg.band import MOST_BAND_ENTRIES
from specbm_jax.problem.extract import cost_terms
from specbm_jax.problem.problem import Problem
from specbm_jax.pytree import Data

# What 300 Lanczos steps cost for each nonzero, in the multiplications of a factorisation.
_WORK_OF_LANCZOS = 30_000


class BandedSlack(NamedTuple):
    constraints: Any  # a `DiagonalMap`
    places: np.ndarray  # (n,) of each row in the new order
    cost: scipy.sparse.coo_array  # (width + 1, n) C in LAPACK's storage of a lower band

    @classmethod
    def of(cls, problem: Problem) -> "BandedSlack | None":
        """None unless a factorisation is cheaper than a short Lanczos proof."""
        terms = cost_terms(problem) if problem.fixes_diagonal else None
        if terms is None or terms.pieces:
            return None
        from scipy.sparse.csgraph import reverse_cuthill_mckee

        n, ends = problem.n, (terms.rows, terms.columns)
        graph = scipy.sparse.csr_array((np.ones(len(terms.rows), bool), ends), (n, n))
        places = np.argsort(reverse_cuthill_mckee(graph))
        first, last = np.sort([places[end] for end in ends], axis=0)
        height = int(np.max(last - first, initial=0)) + 1
        work = _WORK_OF_LANCZOS * (float(problem.scales.work) + 8 * n)
        if n * height > MOST_BAND_ENTRIES or n * height**2 > work:
            return None
        values = terms.values.astype(float) / np.where(first == last, 1, 2)
        cost = scipy.sparse.coo_array((values, (last - first, first)), (height, n))
        return cls(problem.constraints, places, cost)

    def proves(self, y: Data, threshold: float) -> bool:
        """Whether threshold·I − 𝒜*y + C has a Cholesky factor, and so λmax is below it."""
        from scipy.linalg.lapack import dpbtrf

        by_group = np.asarray(self.constraints.coefficients, float) * np.asarray(y, float)
        groups, band = self.constraints.groups, self.cost.toarray(order="F")
        band[0, self.places] -= by_group if groups is None else by_group[np.asarray(groups)]
        # A factor is exact for a matrix that differs by about this much.
        size = np.abs(self.cost.data).max(initial=0) + np.abs(by_group).max() + abs(threshold)
        band[0] += threshold - 4 * len(band) * np.finfo(float).eps * size
        factor, failed_at = dpbtrf(band, lower=True, overwrite_ab=True)
        return failed_at == 0 and bool(np.isfinite(factor[0]).all())
