"""The built-in eigensolvers."""

from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np

from specbm_jax.linalg.eigen import Eigenpairs, eigenpair_tangents, refine_eigenpairs
from specbm_jax.linalg.lanczos import COLUMNS
from specbm_jax.linalg.minres import only_once
from specbm_jax.pytree import Array, Scalar, static
from specbm_jax.solvers.bundle.pieces.protocols import Eigensolver, Search

_ROUNDS_TO_ROUNDING = 2000


class Lobpcg(Eigensolver):
    """A Chebyshev filter on the last step's block, and then JAX's `lobpcg_standard`."""

    degree: Scalar = 24  # the most for a round of the filter, which takes what it expects to need
    least_degree: Scalar = 4
    rounds: Scalar = 20  # at most
    accuracy: Scalar = 0.1  # the error of F(z), as a share of the predicted decrease
    leniency: Scalar = 0.1  # a vector well below the top gets no weight, so it may be rough
    iterations: int = static(default=1)  # of LOBPCG, to which the filter leaves little
    spares: int = static(default=4)  # further columns, which speed up a cluster
    dense_size: int = static(default=128)  # up to this n a full decomposition is as quick
    to_rounding: bool = static(default=False)  # and not only as far as the descent test needs

    def exact(self) -> Self:
        """The same solver, set to go on to rounding, as a derivative needs."""
        return self.replace(
            to_rounding=True, leniency=0.0, accuracy=0.0, rounds=_ROUNDS_TO_ROUNDING
        )

    def width(self, wanted: int) -> int:
        width = wanted + self.spares
        return width + -width % COLUMNS

    def step(self, memory: Any, search: Search) -> tuple[Eigenpairs, Any]:
        return _top_eigenpairs(self, search), memory

    def first(self, memory: Any, search: Search) -> tuple[Eigenpairs, Any]:
        """The filter alone, since a second copy of LOBPCG would double the time to compile it."""
        thorough = self.replace(leniency=0, accuracy=0, iterations=0)
        return thorough.step(memory, search.replace(seed=search.seed + 2))

    def _refined(self, start: Array, search: Search) -> Eigenpairs:
        predicted = jnp.maximum(search.values[0] - search.values[1], 0)
        return refine_eigenpairs(
            search.product,
            start,
            wanted=search.wanted,
            tolerance=0.0 if self.to_rounding else search.tolerance,
            most_rounds=self.rounds,
            seed=search.seed + 7919 * (search.iteration + 1),
            counted=search.counted,
            leniency=self.leniency,
            degree=self.degree,
            lobpcg_iterations=self.iterations,
            dense_size=self.dense_size,
            value_tolerance=self.accuracy * predicted / search.alpha,
            least_degree=self.least_degree,
        )


@jax.custom_jvp
def _top_eigenpairs(solver: Lobpcg, search: Search) -> Eigenpairs:
    return solver._refined(search.start, search)


@_top_eigenpairs.defjvp
def _top_eigenpairs_jvp(
    primals: tuple[Lobpcg, Search], tangents: tuple[Lobpcg, Search]
) -> tuple[Eigenpairs, Eigenpairs]:
    """The spare columns only start the next search, and so count as constants."""
    solver, search = only_once(primals)
    pairs = solver.exact()._refined(search.start, search)
    counted = jnp.arange(len(pairs.values)) < search.counted
    vectors = pairs.vectors * counted
    _, image_change = jax.jvp(lambda search: search.product(vectors), (search,), (tangents[1],))
    changes = eigenpair_tangents(search.product, pairs.values, vectors, image_change)
    return pairs, Eigenpairs(*changes, np.zeros((), jax.dtypes.float0))  # type: ignore[arg-type]


class LobpcgOnBasis(Lobpcg):
    """The same from the model's V. After local steps that holds the top cluster already."""

    degree: Scalar = 16
    rounds: Scalar = 1

    def width(self, wanted: int) -> int:
        return wanted

    def step(self, memory: Any, search: Search) -> tuple[Eigenpairs, Any]:
        # Local steps that end soon show a wide eigengap, and the filter should not outlast them.
        short = jnp.minimum(
            jnp.maximum(jnp.floor_divide(search.local_iterations, 2), self.least_degree),
            self.degree,
        )
        degree = jnp.where(search.local_iterations > 0, short, self.degree)
        pairs = self.replace(degree=degree, least_degree=degree)._refined(search.basis, search)
        return pairs._replace(vectors=pairs.vectors[:, : search.start.shape[1]]), memory

    def first(self, memory: Any, search: Search) -> tuple[Eigenpairs, Any]:
        """No search: λ⁺ = 0 is a lower estimate, which each step raises."""
        return _unsearched(search.start), memory


class NoEigenvectors(Eigensolver):
    """For ablations: the model learns nothing, which leaves local steps on their own."""

    def step(self, memory: Any, search: Search) -> tuple[Eigenpairs, Any]:
        return _unsearched(jnp.zeros_like(search.start)), memory


def _unsearched(vectors: Array) -> Eigenpairs:
    return Eigenpairs(jnp.zeros(1, vectors.dtype), vectors, jnp.int32(0))
