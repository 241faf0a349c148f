"""Find the blocks of X, and what it costs to hold them whole.

A block is a set of rows that the data connect, whatever was declared. Costs count multiplications
in a matrix product, and the other operations by how much slower they are than that.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse

from specbm_jax.errors import InputError
from specbm_jax.files import memory_limit
from specbm_jax.presolve.groups import GroupPlan, block_work, plan_group
from specbm_jax.problem.extract import constraint_pattern, constraint_terms, cost_terms
from specbm_jax.problem.layout import Layout
from specbm_jax.problem.problem import Problem
from specbm_jax.problem.terms import Terms
from specbm_jax.pytree import floats

# A Newton step of about ten seconds on two cores, and the share of the memory that it may take.
MOST_WORK = 5e11
_SHARE_OF_MEMORY = 0.5
_COPIES_OF_SCHUR = 5
_COPIES_OF_FACTOR = 12
# Each size of block costs a second of compiling, so blocks are padded to the next if that is cheap.
_WORK_OF_PADDING = 4e6
_ALIKE = 0.75
_MOST_PROBED_ENTRIES = 2**25


class Plan(NamedTuple):
    problem: Problem
    groups: list[GroupPlan]
    probes: bool  # the terms cannot be listed, so the matrices come from products with the map
    work: float  # of a Newton step
    width: int

    def build(self) -> Problem:
        """The problem with its layout."""
        problem, n = self.problem, self.problem.n
        groups = [group.build(n, problem.m) for group in self.groups]
        rows = np.concatenate([group.rows.ravel() for group in groups])
        within = np.concatenate([np.indices(group.rows.shape)[1].ravel() for group in groups])
        places = np.argsort(rows, kind="stable")[:n].astype(np.int32)
        offsets = within[places].astype(np.int32)
        layout = Layout(tuple(groups), places, offsets, floats(self.work), problem.m)
        if self.probes:
            layout = _probed(layout, jax.lax.stop_gradient(problem.constraints))
        return problem.replace(layout=layout)


def with_layout(problem: Problem) -> Problem:
    if problem.layout is not None:
        return problem
    if getattr(problem.cone, "ball", None) is not None:
        raise InputError("subproblem='whole_blocks' takes equalities and bounds, but no ball")
    if (plan := plan_blocks(problem)) is None:
        raise InputError("the problem is too large for subproblem='whole_blocks'")
    return plan.build()


def plan_blocks(problem: Problem) -> Plan | None:
    """How to hold the blocks whole, or None if that cannot be afforded."""
    n, m = problem.n, problem.m
    # The Cholesky factorisation, and the passes over its matrix.
    work, numbers = m**3 / 3 + 400.0 * m**2, _COPIES_OF_SCHUR * float(m) ** 2
    if getattr(problem.cone, "ball", None) is not None or work > MOST_WORK:
        return None
    terms = constraint_terms(problem)
    if terms is None and m * n**2 > _MOST_PROBED_ENTRIES:
        return None
    pattern = constraint_pattern(problem) if terms is None else terms
    cost = cost_terms(problem)
    labels = np.zeros(n, int) if pattern is None or cost is None else _components(n, pattern, cost)
    sizes = np.bincount(labels)
    if block_work(sizes.max()) > MOST_WORK:
        return None
    groups = [
        group
        for members in _alike(sizes)
        for group in plan_group(terms, labels, members, m, problem.dtype)
    ]
    work += sum(group.work for group in groups) + 200.0 * n * sizes.max()
    numbers += sum(group.numbers for group in groups) + _COPIES_OF_FACTOR * float(n) * sizes.max()
    if work > MOST_WORK or numbers * problem.dtype.itemsize > _SHARE_OF_MEMORY * memory_limit():
        return None
    return Plan(problem, groups, terms is None, work, int(sizes.max()))


def _components(size: int, terms: Terms, cost: Terms) -> np.ndarray:
    """The block of each row."""
    from scipy.sparse.csgraph import connected_components

    ends = [(part.rows, part.columns) for part in (terms, cost)]
    for _, piece in (*terms.pieces, *cost.pieces):
        support = np.flatnonzero(piece.vectors)
        ends.append((support[:-1], support[1:]))
    rows, columns = map(np.concatenate, zip(*ends, strict=True))
    graph = scipy.sparse.csr_array((np.ones(len(rows), bool), (rows, columns)), (size, size))
    return connected_components(graph, directed=False)[1]


def _alike(sizes: np.ndarray) -> Iterator[np.ndarray]:
    """The blocks of each group, the largest first."""
    classes, counts = (part[::-1] for part in np.unique(sizes, return_counts=True))
    top = least = classes[0]
    for size, count in zip(classes, counts, strict=True):
        added = count * (block_work(top) - block_work(size))
        if size < _ALIKE * top and added > _WORK_OF_PADDING:
            yield np.flatnonzero((sizes >= least) & (sizes <= top))
            top = size
        least = size
    yield np.flatnonzero(sizes <= top)


@jax.jit
def _probed(layout: Layout, constraints: Any) -> Layout:
    zero = jnp.zeros_like(layout.work)

    def matrices(index: jax.Array) -> list[jax.Array]:
        unit = (jnp.arange(layout.m) == index).astype(zero.dtype)
        return layout.blocks(constraints.adjoint(unit).__matmul__, zero)

    stacks = jax.lax.map(matrices, jnp.arange(layout.m))
    pairs = zip(layout.groups, stacks, strict=True)
    return layout.replace(groups=tuple(g.replace(matrices=A.swapaxes(0, 1)) for g, A in pairs))
