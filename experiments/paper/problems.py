"""The problems that a config can name."""

from functools import cached_property
from pathlib import Path

import numpy as np

from specbm_jax import formats
from specbm_jax.applications.matrix_completion import Completion, completion
from specbm_jax.applications.max_cut import maxcut
from specbm_jax.applications.sdp_file import sdp_from_data
from specbm_jax.errors import InputError
from specbm_jax.experiments.common.instances import Planted, random_graph
from specbm_jax.experiments.common.records import Row, file_digest, note, recorded
from specbm_jax.experiments.paper import config
from specbm_jax.experiments.paper.config import NUMBER, POSITIVE, REQUIRED, SHARE, TEXT, Key, Table
from specbm_jax.experiments.paper.data import find_file
from specbm_jax.files import StrPath
from specbm_jax.problem.problem import Problem
from specbm_jax.pytree import floats
from specbm_jax.solving.solve import solve

_PROBABILITY = Key(lambda x: POSITIVE.holds(x) and x <= 1, "above 0 and at most 1", REQUIRED)
_REFERENCE = {"optimum": NUMBER, "reference_tol": SHARE.otherwise(1e-8)}
_FILE = {"file": TEXT.otherwise(REQUIRED), **_REFERENCE}
_TABLE_OPTIONS = ("columns", "header", "delimiter", "decimal", "ids")
_READING = {
    "maxcut": ("encoding", "repeats", "format", "weight", "loops", *_TABLE_OPTIONS),
    "completion": ("encoding", "repeats", "format", *_TABLE_OPTIONS),
    "sdp": ("encoding", "repeats", "format", "relax"),
}
KINDS: dict[str, dict[str, Key]] = {
    **{
        kind: _FILE | {name: config.FLAG if name == "relax" else TEXT for name in options}
        for kind, options in _READING.items()
    },
    "random_maxcut": {
        "n": config.integer(2).otherwise(REQUIRED),
        "probability": _PROBABILITY,
        **_REFERENCE,
    },
    "planted_completion": {
        "n": config.EVEN_ORDER,
        "rank": config.integer(1).otherwise(3),
        "probability": _PROBABILITY,
    },
}


def planted_problem(planted: Planted) -> Completion:
    """With the trace of the solution known, the default α is the paper's 4‖W·Wᵀ‖*."""
    problem = completion(planted[1:], shape=(len(planted.W),) * 2)
    return problem.replace(trace_bound=floats(2 * planted.nuclear_norm))


class Source:
    """One [problems.NAME] table."""

    def __init__(self, name: str, table: Table, seed: int, data: StrPath | None) -> None:
        self.name, self.kind, self.seed = name, table["kind"], seed
        self.table = {key: table[key] for key in KINDS[self.kind] if key in table}
        self.identity = self.table | {"kind": self.kind, "seed": seed}
        if self.kind in _READING:
            self.path = find_file(table["file"], data)
            self.identity["file"] = file_digest(self.path)

    @cached_property
    def problem(self) -> Problem:
        table = self.table
        if self.kind == "planted_completion":
            return planted_problem(self._planted)
        if self.kind == "random_maxcut":
            return maxcut(random_graph(table["n"], table["probability"], self.seed))
        options = {name: table[name] for name in _READING[self.kind] if name in table}
        if self.kind == "maxcut":
            return maxcut(formats.read_graph(self.path, **options))
        if self.kind == "completion":
            return completion(formats.read_entries(self.path, **options))
        return sdp_from_data(formats.read_sdp(self.path, **options))

    def reference(self, out: Path) -> Row:
        """The optimum that errors are measured from, its own relative error, and the rank."""
        if self.kind == "planted_completion":
            return {"optimum": self._planted.nuclear_norm, "error": 0, "rank": self.table["rank"]}
        if "optimum" in self.table:
            return {"optimum": self.table["optimum"], "error": 0, "rank": None}
        return recorded(out, f"{self.name}-optimum", self.identity, self._solved)

    @cached_property
    def _planted(self) -> Planted:
        return Planted.draw(**self.table, seed=self.seed)

    def _solved(self) -> Row:
        solution = solve(self.problem, tol=self.table["reference_tol"], seed=self.seed)
        error = float(np.maximum(solution.gap, solution.infeasibility))
        if not error < 1e-2:
            raise InputError(
                f"the optimum of {self.name} is unknown: solving it ended {solution.status}. "
                f"If it has one, give it as `optimum` in [problems.{self.name}]."
            )
        if solution.status != "optimal":
            note(f"warning: the optimum of {self.name} is known only to {error:.1e}")
        return {"optimum": float(solution.objective), "error": error, "rank": int(solution.rank)}
