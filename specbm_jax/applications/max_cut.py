"""The max-cut relaxation: maximise ⟨L, X⟩/4 over X ⪰ 0 with a unit diagonal."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse

from specbm_jax.checks import check_integer
from specbm_jax.errors import InputError
from specbm_jax.linalg.noise import noise
from specbm_jax.problem.assemble import build_cost, guess_rank
from specbm_jax.problem.cones import Equalities
from specbm_jax.problem.constraints import DiagonalMap
from specbm_jax.problem.problem import Problem, Rounding, Scales
from specbm_jax.problem.terms import Terms, is_sparse_tuple, sparse_tuple, sum_by, symmetric_matrix
from specbm_jax.pytree import Carry, Data, floats, is_traced, namespace
from specbm_jax.solution import Solution

_HYPERPLANES = 16
_MOST_SWEEPS = 500


class MaxCutSolution(Solution):
    """The factor has unit rows, and the dual u has Diag(u) ⪰ L/4 and sums to the bound."""

    side: Data = None  # (n,) ±1
    cut: Data = None  # the weight of the edges between the two sides


def round_to_cut(problem: Problem, factor: jax.Array, seed: Data) -> jax.Array:
    """Goemans and Williamson's random hyperplanes, each followed by a local search.

    Many vertices flip at once. Neighbours can undo each other's gain, so a sweep that loses is
    dropped, and the next one flips fewer.
    """
    dtype = factor.dtype
    normals = jax.random.normal(jax.random.key(seed), (factor.shape[1], _HYPERPLANES), dtype)
    least_gain = 100 * jnp.finfo(dtype).eps * problem.scales.coupling[:, None]

    def gains_and_weights(sides: jax.Array) -> tuple[jax.Array, jax.Array]:
        pull = sides * (problem.cost @ sides - problem.scales.diagonal[:, None] * sides)
        return pull, -jnp.sum(pull, axis=0)

    def sweep(carry: Carry) -> Carry:
        sides, gains, weights, chance, count = carry
        uniform = (noise(seed + count, sides.shape, dtype) / 3**0.5 + 1) / 2
        flipped = jnp.where((gains > least_gain) & (uniform < chance), -sides, sides)
        new_gains, new_weights = gains_and_weights(flipped)
        lost = new_weights < weights
        return (
            jnp.where(lost, sides, flipped),
            jnp.where(lost, gains, new_gains),
            jnp.maximum(weights, new_weights),
            jnp.where(lost, chance / 2, jnp.minimum(1.5 * chance, 0.8)),
            count + 1,
        )

    sides = jnp.where(factor @ normals < 0, -1, 1).astype(dtype)
    sides, _, weights, _, _ = jax.lax.while_loop(
        lambda carry: jnp.any(carry[1] > least_gain) & (carry[-1] < _MOST_SWEEPS),
        sweep,
        (sides, *gains_and_weights(sides), jnp.full(_HYPERPLANES, 0.5, dtype), jnp.int32(0)),
    )
    return sides[:, jnp.argmax(weights)].astype(jnp.int8)


class MaxCut(Problem):
    @property
    def rounding(self) -> Rounding:
        return round_to_cut

    def present(self, solution: Solution, rounded: Data) -> MaxCutSolution:
        if rounded is None:  # a stop left no time for more than one hyperplane
            rounded = np.sign(solution.factor[:, 0])
        side = namespace(rounded).where(rounded == 0, 1, rounded).astype(np.int8)
        signs = side.astype(self.dtype)
        cut: Data
        if is_traced(self, side):
            cut = -self.cost_of(signs[:, None]) / 4
        else:
            cut = -sum(signs @ _host_product(term, signs) for term in self.cost.terms) / 4  # type: ignore[attr-defined]
        return solution.extended(MaxCutSolution, side=side, cut=cut)


def _host_product(term: Any, vector: np.ndarray) -> np.ndarray:
    """A product that compiles nothing for the graph's own, unpadded size."""
    if hasattr(term, "pointers"):
        arrays = tuple(map(np.asarray, (term.values, term.columns, term.pointers)))
        return scipy.sparse.csr_array(arrays, shape=(len(vector),) * 2) @ vector
    return (
        np.asarray(term.entries) * vector if hasattr(term, "entries") else np.asarray(term) @ vector
    )


def graph_edges(graph: Any, size: int | None = None) -> tuple[np.ndarray, np.ndarray, Data, int]:
    """Each edge once, without loops: the two ends, the weight, and the number of vertices."""
    check_integer("size", size, least=1)
    if is_sparse_tuple(graph, 3):
        rows, columns, weights = sparse_tuple("the edge list", graph, (size, size))
        size = size or int(max(rows.max(initial=0), columns.max(initial=0))) + 1
    else:
        if hasattr(graph, "adjacency"):
            from specbm_jax.formats import as_graph

            graph = as_graph(graph).adjacency
        matrix = symmetric_matrix("the adjacency matrix", graph)
        if size not in (None, matrix.shape[0]):
            raise InputError(f"size is {size}, but the graph has {matrix.shape[0]} vertices")
        size = int(matrix.shape[0])
        if is_traced(matrix):
            rows, columns = (index.astype(np.int32) for index in np.triu_indices(size, 1))
            weights = (matrix + matrix.T)[rows, columns] / 2
        else:
            upper = scipy.sparse.triu(scipy.sparse.csr_array(matrix), 1, format="coo")
            rows, columns, weights = upper.row, upper.col, upper.data
    if np.iscomplexobj(weights):
        raise InputError("the weights of a graph must be real")
    edges = np.flatnonzero(rows != columns)
    return rows[edges], columns[edges], floats(weights[edges]), size


def maxcut(graph: Any, *, size: int | None = None) -> MaxCut:
    """The max-cut relaxation of a graph, in units of cut weight.

    `graph` is a symmetric adjacency matrix (SciPy sparse, NumPy or traced), a NetworkX graph, the
    result of `formats.read_graph`, or a tuple (ends, other ends, weights) that lists each edge
    once among `size` vertices. Weights may be negative or traced. Loops are ignored.
    """
    rows, columns, weights, size = graph_edges(graph, size)
    degrees = sum_by(rows, weights, size) + sum_by(columns, weights, size)
    every = np.arange(size, dtype=np.int32)
    # C = −L, so that ρ and y are in the paper's units.
    values = floats(namespace(weights).concatenate([2 * weights, -degrees]))
    rows, columns = np.concatenate([rows, every]), np.concatenate([columns, every])
    cost = build_cost(Terms(np.zeros_like(rows), rows, columns, values), size)
    ones = floats(np.ones(size))
    return MaxCut(
        cost=cost.matrix,
        constraints=DiagonalMap(ones),
        cone=Equalities(ones),
        scales=Scales.of(
            cost=cost.typical,
            slack=cost.slack,
            trace=size,
            rows=1,
            work=cost.work,
            diagonal=cost.diagonal,
            coupling=cost.coupling,
        ),
        trace_weights=ones,
        cost_floor=floats(0),
        trace_bound=floats(0),
        n=size,
        unit=0.25,
        rank_guess=guess_rank(size, size, size, fixes_diagonal=True),
    )
