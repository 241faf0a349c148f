"""From a program with cones on both its variables and its constraints to equations alone.

The solver keeps only X as a factor, and pays for each equation and each free variable. A modelling
tool writes a matrix variable as free scalars in a matrix inequality, so those are substituted
away. A true matrix inequality would need an equation for each entry, so its dual is taken.
"""

from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from specbm_jax.formats.data import Readout, SdpData
from specbm_jax.formats.origin import Origin
from specbm_jax.formats.sdps.cones import KINDS, Cones, Terms, as_matrices, conic_sdp

_DUAL_KINDS = {"f": "0", "0": "f"}  # the others are their own duals


class Space:
    """Cones end to end, each a kind and a size. "-" is nonpositive and "0" is zero.

    A PSD matrix takes n² places, of which those of its lower triangle are used.
    """

    def __init__(self, cones: list[tuple[str, int]]) -> None:
        self.cones = cones
        self.scalars = sum(size for kind, size in cones if kind != "s")

    @cached_property
    def kinds(self) -> np.ndarray:
        return np.array([kind for kind, _ in self.cones], "U1")

    @cached_property
    def sizes(self) -> np.ndarray:
        return np.array([size for _, size in self.cones], np.int64)

    @cached_property
    def lengths(self) -> np.ndarray:
        return np.where(self.kinds == "s", self.sizes**2, self.sizes)

    @cached_property
    def starts(self) -> np.ndarray:
        return np.cumsum(self.lengths) - self.lengths

    def cone_of(self, places: np.ndarray) -> np.ndarray:
        return np.searchsorted(self.starts, places, side="right") - 1

    def count(self, kinds: str) -> int:
        """The independent numbers in the cones of these kinds."""
        return sum(n * (n + 1) // 2 if k == "s" else n for k, n in self.cones if k in kinds)

    def places(self, kinds: str) -> np.ndarray:
        parts = [np.empty(0, np.int64)]
        for (kind, size), start in zip(self.cones, self.starts, strict=True):
            if kind in kinds:
                i, j = np.tril_indices(size) if kind == "s" else (0, np.arange(size))
                parts.append(start + i * size + j)
        return np.concatenate(parts)

    def multiplicity(self, places: np.ndarray) -> np.ndarray:
        """2 off the diagonal of a matrix, and 1 elsewhere, as at −1."""
        result = np.ones(len(places))
        (inside,) = np.nonzero(places >= 0)
        cone = self.cone_of(places[inside])
        i, j = np.divmod(places[inside] - self.starts[cone], self.sizes[cone])
        result[inside[(self.kinds[cone] == "s") & (i != j)]] = 2
        return result

    def dual(self) -> "Space":
        return Space([(_DUAL_KINDS.get(kind, kind), size) for kind, size in self.cones])


class Program(NamedTuple):
    """Minimise row −1 over the variables, with the other rows in their cones.

    A row is the sum of its terms, value · variable[column]. Column −1 is the constant 1.
    """

    variables: Space
    rows: Space
    row: np.ndarray
    column: np.ndarray
    value: np.ndarray


def program_sdp(origin: Origin, kind: str, program: Program, sign: int) -> SdpData:
    """The file's objective is −sign times the program's."""
    variables, rows = program.variables, program.rows
    pivots = _pivots(program)
    burden = rows.count("0l-qrs") + variables.count("f") - 2 * len(pivots)
    dual_burden = variables.count("fl-qr") + rows.count("0")
    # The dual has no place for a matrix variable, nor gives anything where there is no inequality.
    if "s" in rows.kinds and "s" not in variables.kinds and 0 < dual_burden < burden:
        origin.notes.append("took the dual, which is smaller")
        data, _ = _equations(origin, kind, _dual(program), np.empty(0, int), -sign)
        places = variables.places("fl-qr")
        terms = (np.full(len(places), float(sign)), (places, np.arange(len(places))))
        of_dual = sparse.coo_array(terms, shape=(variables.scalars, len(data.b)))
        nothing = (np.empty(0, int),) * 4
        readout = Readout(np.zeros(variables.scalars), nothing, of_dual)
        return replace(data, dualised=True, variables=readout)
    origin.note("substituted", len(pivots), "free variable")
    data, readout = _equations(origin, kind, program, pivots, sign)
    return replace(data, variables=readout if variables.scalars else None)


def _dual(program: Program) -> Program:
    """min cᵀx + c₀ with Ax + b ∈ K and x ∈ L is −min bᵀy − c₀ with c − Aᵀy ∈ L* and y ∈ K*."""
    variables, rows, row, column, value = program
    value = np.where((row < 0) == (column < 0), -value, value) * rows.multiplicity(row)
    return Program(rows.dual(), variables.dual(), column, row, value)


def _pivots(program: Program) -> np.ndarray:
    """For each free variable that is alone in a row with a slack, one such term."""
    variables, rows, row, column, _ = program
    (terms,) = np.nonzero((row >= 0) & (column >= 0))
    _, first, counts = np.unique(row[terms], return_index=True, return_counts=True)
    terms = terms[first[counts == 1]][::-1]  # matrices come last, and gain the most
    has_slack = ~np.isin(rows.kinds[rows.cone_of(row[terms])], ["f", "0"])
    terms = terms[has_slack & (variables.kinds[variables.cone_of(column[terms])] == "f")]
    return terms[np.unique(column[terms], return_index=True)[1]]


class _Layout:
    """Where the variables that remain, and then the rows' slacks, lie in SeDuMi's x."""

    def __init__(self, program: Program, gone: np.ndarray, has_unit: bool) -> None:
        slacks = [("0" if kind == "f" else kind, size) for kind, size in program.rows.cones]
        self.space = space = Space([*program.variables.cones, *slacks, ("0l"[has_unit], 1)])
        self.gone = np.sort(gone)
        kinds = np.where(space.kinds == "-", "l", space.kinds)
        order = np.concatenate([np.flatnonzero(kinds == kind) for kind in KINDS])
        self.starts = np.zeros(len(kinds), np.int64)
        self.starts[order] = np.cumsum(space.lengths[order]) - space.lengths[order]
        self.cones: Cones = {kind: space.sizes[kinds == kind].tolist() for kind in KINDS}
        self.cones["f"] = [sum(self.cones["f"]) - len(gone)]

    def locate(self, places: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each place's entry of x, and its sign there: 0 if it is fixed at zero."""
        cone = self.space.cone_of(places)
        kinds = self.space.kinds[cone]
        before = np.where(kinds == "f", np.searchsorted(self.gone, places), len(self.gone))
        entries = self.starts[cone] + places - self.space.starts[cone] - before
        return entries, np.select([kinds == "0", kinds == "-"], [0.0, -1.0], 1.0)


def _equations(
    origin: Origin, kind: str, program: Program, pivots: np.ndarray, sign: int
) -> tuple[SdpData, Readout]:
    variables, rows, row, column, value = program
    origin.check_size(1 + rows.count("0l-qrs") - len(pivots), "constraints")
    kept = np.setdiff1d(rows.places("0l-qrs"), row[pivots], assume_unique=True)
    constants = (column < 0) & (row >= 0)
    pivot_constants = _look_up(row[constants], value[constants], row[pivots])

    # Each scalar variable is scale · (its place, or its row's slack) + shift.
    scalars = np.arange(variables.scalars)
    target, scale, shift = scalars.copy(), np.ones(len(scalars)), np.zeros(len(scalars))
    first_slack = int(variables.lengths.sum())
    target[column[pivots]] = first_slack + row[pivots]
    function = _look_up(kept, np.arange(len(kept)) + 1, row)
    live = (row < 0) | (function > 0)
    function, column, value = function[live], column[live].copy(), value[live].copy()
    fixed = np.where(column < 0, value, 0)
    (scalar,) = np.nonzero((column >= 0) & (column < len(scalars)))
    with np.errstate(over="ignore", invalid="ignore"):
        gone = program.column[pivots]
        scale[gone] = 1 / program.value[pivots]
        shift[gone] = -pivot_constants * scale[gone]
        fixed[scalar] = value[scalar] * shift[column[scalar]]
        value[scalar] *= scale[column[scalar]]
    column[scalar] = target[column[scalar]]
    offset, *right = -np.bincount(function, fixed, minlength=len(kept) + 1)

    # The objective's constant needs a variable that is fixed at 1, and so does an empty 𝒜.
    has_unit = bool(offset) or not len(kept)
    layout = _Layout(program, gone, has_unit)
    unit, linear = np.full(2 * has_unit, layout.space.starts[-1]), column >= 0
    terms = (
        np.concatenate(
            [function[linear], np.arange(len(kept)) + 1, [0, len(kept) + 1][: len(unit)]]
        ).astype(np.int64),
        np.concatenate([column[linear], first_slack + kept, unit]),
        np.concatenate([value[linear], -np.ones(len(kept)), [-offset, 1][: len(unit)]]),
    )
    b = np.array([*right, *[1.0] * has_unit]) + 0.0
    data = conic_sdp(origin, kind, layout.cones, _placed(terms, layout), b, sign)
    of_matrix = as_matrices(_placed((scalars, target, scale), layout), layout.cones, origin)
    return data, Readout(shift, of_matrix, sparse.coo_array((len(scalars), len(b))))


def _placed(terms: Terms, layout: _Layout) -> Terms:
    function, places, value = terms
    entries, signs = layout.locate(places)
    used = (signs != 0) & (value != 0)
    return function[used], entries[used], (signs * value)[used]


def _look_up(keys: np.ndarray, values: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """The value of each wanted key, or 0."""
    order = np.argsort(keys)
    keys, values = np.append(keys[order], -2), np.append(values[order], 0)
    found = np.searchsorted(keys[:-1], wanted)
    return np.where(keys[found] == wanted, values[found], 0)
