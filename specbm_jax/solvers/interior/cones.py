"""The cones, each batched by size, and their product on one flat real vector."""

import dataclasses
import functools
from typing import Any, Protocol

import numpy as np

from specbm_jax.linalg import stacks
from specbm_jax.linalg.dense import inner
from specbm_jax.problem.conic import ConeSizes
from specbm_jax.problem.entries import Entries
from specbm_jax.pytree import Array, Scalar, namespace, take
from specbm_jax.solvers.interior import scalings
from specbm_jax.solvers.interior.scalings import dots, flattened, joined, reflected


class Cone(Protocol):
    """`count` like cones. A primal point is `held` in a form that cannot leave the cone."""

    count: int

    @property
    def width(self) -> int:
        """The real numbers of each."""

    def identity(self) -> np.ndarray:
        """e, whose squared length is the degree of the barrier."""

    def multiple(self, size: Scalar) -> Scalar:
        """What e is multiplied by to hold size·e."""

    def primal(self, held: Array) -> Array: ...

    def scaling(self, held: Array, z: Array, mu: Scalar, typical: Scalar) -> scalings.Scaling:
        """`typical` is the mean size of x's eigenvalues, and `mu` that of x∘z."""

    def spectral_bound(self, vector: Array) -> Scalar:
        """At least the largest magnitude of an eigenvalue."""


@dataclasses.dataclass(frozen=True)
class Nonnegative:
    count: int

    @property
    def width(self) -> int:
        return 1

    def identity(self) -> np.ndarray:
        return np.ones(self.count)

    def multiple(self, size: Scalar) -> Scalar:
        return size

    def primal(self, held: Array) -> Array:
        return held

    def scaling(self, held: Array, z: Array, mu: Scalar, typical: Scalar) -> scalings.Scaling:
        return scalings.NonnegativeScaling((held * z) ** 0.5, (held / z) ** 0.5)

    def spectral_bound(self, vector: Array) -> Scalar:
        return _magnitudes(vector).max()


class Free(Nonnegative):
    """Regularised as by Anjos and Burer: it gives way more easily than any variable of its size."""

    LOOSENESS = 10.0

    def identity(self) -> np.ndarray:
        return np.zeros(self.count)

    def scaling(self, held: Array, z: Array, mu: Scalar, typical: Scalar) -> scalings.Scaling:
        return scalings.FreeScaling(held, self.LOOSENESS * (_magnitudes(held) + typical) / mu**0.5)


@dataclasses.dataclass(frozen=True)
class SecondOrder(Nonnegative):
    dimension: int

    @property
    def width(self) -> int:
        return self.dimension

    def identity(self) -> np.ndarray:
        return np.tile(np.eye(1, self.dimension)[0], self.count)

    def scaling(self, held: Array, z: Array, mu: Scalar, typical: Scalar) -> scalings.Scaling:
        (x, of_x), (z, of_z) = self._normalised(held), self._normalised(z)
        gamma = ((1 + dots(x, z)) / 2) ** 0.5
        of_head = gamma + x[:, :1], gamma + z[:, :1]
        tail = (of_head[1] * x + of_head[0] * z) / (of_head[0] + of_head[1])
        unit = namespace(tail).where(np.arange(self.dimension) == 0, gamma, tail)
        boost = (x + reflected(z)) / (2 * gamma)
        return scalings.SecondOrderScaling(unit, (of_x * of_z) ** 0.5, boost, (of_x / of_z) ** 0.5)

    def spectral_bound(self, vector: Array) -> Scalar:
        rows = vector.reshape(self.count, -1)
        return (_magnitudes(rows[:, :1]) + dots(rows[:, 1:], rows[:, 1:]) ** 0.5).max()

    def _normalised(self, vector: Array) -> tuple[Array, Array]:
        rows = vector.reshape(self.count, -1)
        length = dots(rows[:, 1:], rows[:, 1:]) ** 0.5
        radius = ((rows[:, :1] - length) * (rows[:, :1] + length)) ** 0.5
        return rows / radius, radius


@dataclasses.dataclass(frozen=True)
class Semidefinite:
    count: int
    size: int
    is_complex: bool

    @property
    def width(self) -> int:
        return self.size**2 * (1 + self.is_complex)

    def matrices(self, flat: Array) -> Array:
        return scalings.as_matrices(flat, self.count, self.size, self.is_complex)

    def identity(self) -> np.ndarray:
        one = np.eye(self.size, dtype=complex if self.is_complex else float)
        return np.tile(flattened(one[None]), self.count)

    def multiple(self, size: Scalar) -> Scalar:
        return size**0.5

    def primal(self, held: Array) -> Array:
        factors = self.matrices(held)
        return flattened(stacks.product(factors, stacks.transposed(factors)))

    def scaling(self, held: Array, z: Array, mu: Scalar, typical: Scalar) -> scalings.Scaling:
        factors = self.matrices(held)
        squares, vectors = stacks.eigh(stacks.congruent(factors, self.matrices(z)))
        roots = squares**0.5
        basis = stacks.product(factors, vectors / roots[:, None, :] ** 0.5)
        return scalings.SemidefiniteScaling(basis, roots)

    def spectral_bound(self, vector: Array) -> Scalar:
        return _magnitudes(self.matrices(vector)).sum(axis=-1).max()


@dataclasses.dataclass(frozen=True)
class Product:
    sizes: ConeSizes

    @functools.cached_property
    def parts(self) -> list[Any]:
        sizes = self.sizes
        parts: list[Cone] = [Free(sizes.free), Nonnegative(sizes.nonnegative)]  # type: ignore[list-item]
        parts += [SecondOrder(count, size) for size, count in sizes.second_order]  # type: ignore[misc]
        parts += [Semidefinite(count, size, sizes.is_complex) for size, count in sizes.semidefinite]  # type: ignore[misc]
        return [part for part in parts if part.count]

    @functools.cached_property
    def slices(self) -> list[slice]:
        ends = np.cumsum([0] + [part.count * part.width for part in self.parts]).tolist()
        return list(map(slice, ends, ends[1:]))

    @functools.cached_property
    def identity(self) -> np.ndarray:
        return np.concatenate([part.identity() for part in self.parts]).astype(bool)

    @functools.cached_property
    def degree(self) -> int:
        return int(self.identity.sum())

    @property
    def width(self) -> int:
        return self.slices[-1].stop

    @property
    def largest(self) -> int:
        return max(self.sizes.semidefinite, default=(1, 0))[0]

    def split(self, *vectors: Array) -> list[Any]:
        """Each cone, with its part of each vector."""
        pairs = zip(self.parts, self.slices, strict=True)
        return [(part, *(vector[own] for vector in vectors)) for part, own in pairs]

    def centre(self, size: Scalar) -> Array:
        """size·e, as it is held."""
        return joined([part.multiple(size) * e for part, e in self.split(self.identity)])

    def primal(self, held: Array) -> Array:
        return joined([part.primal(own) for part, own in self.split(held)])

    def scaling(
        self, held: Array, z: Array, mu: Scalar, typical: Scalar
    ) -> scalings.ProductScaling:
        parts = [part.scaling(*own, mu, typical) for part, *own in self.split(held, z)]
        return scalings.ProductScaling(parts, self.slices)

    def spectral_bound(self, vector: Array) -> Scalar:
        bounds = [part.spectral_bound(own) for part, own in self.split(vector)]
        return functools.reduce(namespace(vector).maximum, bounds)

    def trace(self, x: Array) -> Scalar:
        return inner(x, self.identity.astype(x.dtype)) + _magnitudes(x[: self.sizes.free]).sum()

    def without_free(self, vector: Array) -> Array:
        if not self.sizes.free:
            return vector
        return vector * (np.arange(self.width) >= self.sizes.free)

    def flat_entries(self, entries: Entries) -> tuple[Array, Array, Array]:
        """The index, the place in the flat vector, and the real value of each term."""
        sizes, step = self.sizes, 1 + self.sizes.is_complex
        lengths = np.array([size for size, count in sizes.semidefinite for _ in range(count)], int)
        within = np.arange(lengths.sum()) - np.repeat(np.cumsum(lengths) - lengths, lengths)
        within = np.append(np.zeros(sizes.scalars, int), step * within)
        widths = np.append(np.ones(sizes.scalars, int), step * np.repeat(lengths, lengths))
        starts, half = np.cumsum(widths) - widths, entries.values / 2
        upper = take(starts, entries.rows) + take(within, entries.columns)
        lower = take(starts, entries.columns) + take(within, entries.rows)
        places, values = [upper, lower], [half.real, half.real]
        if sizes.is_complex:
            is_off = entries.rows != entries.columns
            places += [upper + is_off, lower + is_off]
            values += [half.imag * is_off, -half.imag * is_off]
        return joined([entries.index] * len(places)), joined(places), joined(values)


def _magnitudes(array: Array) -> Any:
    return abs(array)
