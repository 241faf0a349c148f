"""The cheapest storage for the constraints within blocks of one size."""

from typing import Any, NamedTuple

import numpy as np

from specbm_jax.linalg.csr import Csr
from specbm_jax.problem.layout import Group, Sampled
from specbm_jax.problem.terms import Terms, join

# In multiplications of a matrix product, as measured on a CPU.
_CALLS_A_BLOCK = 1e6
_CUBES_A_BLOCK = 70
_A_SCATTER = 300
_A_PAIR_OF_ENTRIES = 150
_A_SPARSE_TERM = 12
_A_PASS = 60
_COMPILING_SAMPLES = 2e7
_HUBS = 4  # blocks in this many times the usual number of constraints may get their own group


def block_work(size: Any) -> float:
    return _CUBES_A_BLOCK * float(size) ** 3 + _CALLS_A_BLOCK * (size > 1)


class GroupPlan(NamedTuple):
    rows: np.ndarray  # (count, size)
    terms: Terms  # with rows and columns within the blocks
    block: np.ndarray  # of each term
    piece_block: np.ndarray
    dense: (
        np.ndarray | None
    )  # the sorted block·m + constraint that are stored densely; None for all
    work: float
    numbers: float
    dtype: Any

    def build(self, n: int, m: int) -> Group:
        (count, size), terms = self.rows.shape, self.terms
        pairs = np.arange(count * m) if self.dense is None else self.dense
        slots = _rank_within(pairs // m)
        owners = _spread(pairs // m, pairs % m, count, np.int32)
        matrices = np.zeros((*owners.shape, size, size), self.dtype)

        keys = self.block * m + terms.index
        dense = np.isin(keys, pairs)
        where = self.block[dense], slots[np.searchsorted(pairs, keys[dense])]
        for rows, columns in ((terms.rows, terms.columns), (terms.columns, terms.rows)):
            np.add.at(matrices, (*where, rows[dense], columns[dense]), terms.values[dense] / 2)
        for block, (index, piece) in zip(self.piece_block, terms.pieces, strict=True):
            vector = np.append(piece.vectors, 0)[self.rows[block]]
            slot = slots[np.searchsorted(pairs, block * m + index)]
            matrices[block, slot] += piece.weights * np.outer(vector, vector)
        sampled = None if dense.all() else self._sampled(np.flatnonzero(~dense), m)
        return Group(self.rows, matrices, None if self.dense is None else owners, sampled)

    def _sampled(self, chosen: np.ndarray, m: int) -> Sampled:
        (count, size), terms = self.rows.shape, self.terms
        chosen = chosen[np.lexsort((terms.index[chosen], self.block[chosen]))]
        block, index = self.block[chosen], terms.index[chosen]
        places = (block * size + terms.rows[chosen]) * size + terms.columns[chosen]
        entries, entry = np.unique(places, return_inverse=True)
        home, rows, columns = np.unravel_index(entries, (count, size, size))
        counts = np.bincount(block * m + index, minlength=count * m).reshape(count, m)
        sums = Csr(
            _spread(block, terms.values[chosen], count, self.dtype),
            _spread(block, _rank_within(home)[entry], count, np.int32),
            np.pad(np.cumsum(counts, axis=1), ((0, 0), (1, 0))).astype(np.int32),
        )
        rows, columns = (_spread(home, part, count, np.int32) for part in (rows, columns))
        return Sampled(rows, columns, sums, _spread(block, index, count, np.int32))


def plan_group(
    terms: Terms | None, labels: np.ndarray, members: np.ndarray, m: int, dtype: Any
) -> list[GroupPlan]:
    """The blocks `members` as one group, or as two if a few of them are in most constraints.

    Without terms, every constraint is taken to be dense in every block.
    """
    if terms is None:
        return [_storages(join([]), labels, members, m, dtype)[0]]

    def cheapest(blocks: np.ndarray) -> GroupPlan:
        return min(_storages(terms, labels, blocks, m, dtype), key=lambda plan: plan.work)

    whole = cheapest(members)
    pairs = np.unique(whole.block * m + whole.terms.index)
    degrees = np.bincount(pairs // m, minlength=len(members))
    hubs = degrees > _HUBS * max(np.median(degrees), 1)
    if not hubs.any():
        return [whole]
    apart = [cheapest(members[part]) for part in (~hubs, hubs)]
    return (
        apart if sum(plan.work for plan in apart) + _COMPILING_SAMPLES < whole.work / 2 else [whole]
    )


def _storages(
    terms: Terms, labels: np.ndarray, members: np.ndarray, m: int, dtype: Any
) -> list[GroupPlan]:
    count, n = len(members), len(labels)
    number = np.full(labels.max() + 1, -1)
    number[members] = np.arange(count)
    home = number[labels]
    order = np.flatnonzero(home >= 0)
    order = order[np.argsort(home[order], kind="stable")]
    offsets = np.zeros(n, np.int64)
    offsets[order] = _rank_within(home[order])
    rows = _spread(home[order], order, count, np.int32, fill=n)
    size = rows.shape[1]

    inside = np.flatnonzero(home[terms.rows] >= 0)
    block = home[terms.rows[inside]]
    homes = np.array([home[np.argmax(piece.vectors != 0)] for _, piece in terms.pieces], int)
    pieces = tuple(piece for piece, at in zip(terms.pieces, homes, strict=True) if at >= 0)
    within = offsets[terms.rows[inside]], offsets[terms.columns[inside]]
    own = Terms(terms.index[inside], *within, terms.values[inside], pieces)
    homes = homes[homes >= 0]

    pairs, pair, lengths = np.unique(block * m + own.index, return_inverse=True, return_counts=True)
    of_pieces = homes * m + np.array([index for index, _ in pieces], int)
    # Each entry that is read, and the length of the shortest constraint that reads it.
    entries, entry = np.unique((block * size + own.rows) * size + own.columns, return_inverse=True)
    shortest = np.full(len(entries), np.iinfo(np.int64).max)
    np.minimum.at(shortest, entry, lengths[pair])

    def most(blocks: np.ndarray, weights: Any = None) -> float:
        return float(np.bincount(blocks, weights, 1).max())

    def plan(dense: np.ndarray | None, k: float, p: float = 0, t: float = 0) -> GroupPlan:
        """A block has k dense constraints, and t terms of others in p entries."""
        work = block_work(size) + k * size**2 * (4 * size + 2 * k + 4 * _A_PASS)
        work += 0 if dense is None else _A_SCATTER * k * (k + 2 * m * (p > 0))
        if p:
            work += _A_PAIR_OF_ENTRIES * p**2 + _A_SPARSE_TERM * t * (p + m + k)
            work += _A_PASS * m * (m + 2 * p) + 4 * k * size**3 + _COMPILING_SAMPLES / count
        numbers = count * ((5 * k + 20) * size**2 + (dense is not None) * 3 * k**2)
        numbers += 2 * p * (p + m)
        return GroupPlan(rows, own, block, homes, dense, count * work, numbers, dtype)

    plans = [plan(None, m)]
    for longest in (0, *4 ** np.arange(int(lengths.max(initial=1)).bit_length() // 2 + 2)):
        short = lengths <= longest
        dense = np.union1d(pairs[~short], of_pieces)
        entries_read = most(entries[shortest <= longest] // size**2)
        plans.append(plan(dense, most(dense // m), entries_read, most(pairs // m, lengths * short)))
    return plans


def _rank_within(groups: np.ndarray) -> np.ndarray:
    """The position of each item within its run of a sorted vector."""
    return np.arange(len(groups)) - np.searchsorted(groups, groups)


def _spread(
    groups: np.ndarray, values: np.ndarray, count: int, dtype: Any, fill: int = 0
) -> np.ndarray:
    """A row of values for each of the sorted groups, padded to one length."""
    ranks = _rank_within(groups)
    table = np.full((count, ranks.max(initial=-1) + 1), fill, dtype)
    table[groups, ranks] = values
    return table
