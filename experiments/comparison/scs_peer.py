"""SCS as a command that reads SDPA. Run this module with the arguments FILE OUT TOL."""

import json
import sys
import time

import numpy as np
from scipy import sparse

from specbm_jax.formats import SdpData, read_sdp


def solve_with_scs(data: SdpData, tol: float) -> tuple[str, np.ndarray, np.ndarray]:
    """The status, X's upper triangle and y. SCS minimises bᵀy subject to Σ yᵢFᵢ ⪰ F0."""
    import scs

    size = sum(map(abs, data.blocks))
    starts = np.cumsum(np.abs(data.blocks)) - np.abs(data.blocks)
    # SCS wants the scalars first, then each block's triangle with √2 off the diagonal.
    pieces = [
        start + (np.array(np.triu_indices(order)) if order > 0 else np.tile(range(-order), (2, 1)))
        for order, start in sorted(zip(data.blocks, starts, strict=True), key=lambda x: x[0] > 0)
    ]
    rows, columns = np.hstack(pieces)
    weights = np.where(rows == columns, 1, 2**0.5)
    slot = np.zeros((size, size), np.int32)
    slot[rows, columns] = np.arange(len(rows))
    slots = slot[data.row, data.column]
    both = sparse.csc_array(
        (-data.value * weights[slots], (slots, data.matrix)), shape=(len(rows), len(data.b) + 1)
    )
    result = scs.solve(
        {"A": both[:, 1:], "b": both[:, :1].toarray().ravel(), "c": data.b},
        {"l": sum(-n for n in data.blocks if n < 0), "s": [n for n in data.blocks if n > 0]},
        eps_abs=tol,
        eps_rel=tol,
        verbose=False,
    )
    upper = np.zeros((size, size))
    upper[rows, columns] = result["y"] / weights
    # SCS's primal problem is the dual of the file's.
    names = {"solved": "optimal", "infeasible": "unbounded", "unbounded": "infeasible"}
    return names.get(result["info"]["status"], "inaccurate"), upper, result["x"]


def _main(file: str, out: str, tol: str) -> None:
    began = time.perf_counter()
    data = read_sdp(file)
    read = time.perf_counter()
    status, upper, dual = solve_with_scs(data, float(tol))
    seconds = {"read": read - began, "solve": time.perf_counter() - read}
    np.savez(out, upper=upper, dual=dual)
    print(json.dumps({"status": status, "seconds": seconds}))


if __name__ == "__main__":
    _main(*sys.argv[1:])
