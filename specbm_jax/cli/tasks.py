"""What differs between the solving commands: the problem, and the results beyond the usual.

A task keeps no more of the reader's arrays than its results need.
"""

import argparse
import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from specbm_jax.applications.matrix_completion import CompletionSolution, completion
from specbm_jax.applications.max_cut import maxcut
from specbm_jax.applications.noisy_completion import looks_full_rank, noisy_completion
from specbm_jax.applications.sdp_file import sdp_from_data
from specbm_jax.cli.arguments import out_format
from specbm_jax.cli.report import note
from specbm_jax.errors import InputError
from specbm_jax.files import remove_drafts
from specbm_jax.formats import Entries, Graph, Pairs, SdpData, write_csv
from specbm_jax.formats.solutions import count_entries, write_blocks_csv, write_mat, write_sol
from specbm_jax.formats.writing import write_csv_pieces
from specbm_jax.solving.host import Progress
from specbm_jax.solving.solve import solve
from specbm_jax.status import Status
from specbm_jax.storage.saving import save

_MOST_ROWS = 100_000_000  # of a text output, which is then some gigabytes
_MAT_FIELDS = (
    *("objective", "bound", "gap", "infeasibility", "iterations", "rank"),
    *("factor", "dual", "cut", "side"),
)
# What the status of a dual says of the file's own problem.
_STATUS_OF_PRIMAL = {
    "infeasible": "dual_infeasible",
    "unbounded": "infeasible",
    "dual_infeasible": "infeasible",
}
_NOT_LOW_RANK = (
    "hint: these entries do not look like those of a low-rank matrix, so an exact fit will be "
    "slow and will predict badly. If they are noisy, as ratings are, add --noise auto."
)


class Task:
    problem: Any

    def __init__(self, args: argparse.Namespace) -> None:
        self.args = args

    def solve(self, callback: Callable[[Progress], None], **options: Any) -> Any:
        return solve(self.problem, callback=callback, **options)

    def measures(self, solution: Any) -> dict[str, float]:
        """More numbers for the summary."""
        return {}

    def arrays(self, solution: Any) -> dict[str, Any]:
        """More arrays for `--out`."""
        return {}

    def write_text(self, path: str, solution: Any) -> None:
        """`--out` as .csv or .sol."""
        raise NotImplementedError

    def check_rows(self, count: int, remedy: str) -> None:
        if out_format(self.args) in (".csv", ".sol") and count > _MOST_ROWS:
            cause = f"--out would have {count:,} lines, over the limit of {_MOST_ROWS:,}"
            raise InputError(f"{cause}; {remedy}")

    def write(self, solution: Any) -> None:
        if (path := self.args.out) is None:
            return
        remove_drafts(path)
        if (suffix := out_format(self.args)) == ".npz":
            save(path, solution, self.problem, **self.arrays(solution))
        elif suffix == ".mat":
            fields = {
                name: getattr(solution, name) for name in _MAT_FIELDS if hasattr(solution, name)
            }
            write_mat(path, {"status": str(solution.status), **fields, **self.arrays(solution)})
        else:
            self.write_text(path, solution)


class MaxCutTask(Task):
    def __init__(self, args: argparse.Namespace, graph: Graph) -> None:
        super().__init__(args)
        self.problem, self.vertices = maxcut(graph.adjacency), graph.vertices

    def measures(self, solution: Any) -> dict[str, float]:
        return {"cut": solution.cut}

    def arrays(self, solution: Any) -> dict[str, Any]:
        return {"vertices": self.vertices}

    def write_text(self, path: str, solution: Any) -> None:
        write_csv(path, {"vertex": self.vertices, "side": np.asarray(solution.side, int)})


class CompletionTask(Task):
    def __init__(
        self, args: argparse.Namespace, entries: Entries, pairs: Pairs | None = None
    ) -> None:
        super().__init__(args)
        self.ids = {"rows": entries.row_ids, "columns": entries.column_ids}
        self.pairs = pairs
        if pairs is None:
            self.check_rows(math.prod(entries.shape), "choose pairs with --predict, or save .npz")
        self.take(entries)

    def take(self, entries: Entries) -> None:
        self.problem = completion(entries)

    def solve(self, callback: Callable[[Progress], None], **options: Any) -> Any:
        width, hinted = 0, False

        def watch(progress: Progress) -> None:
            nonlocal width, hinted
            callback(progress)
            if progress.width != width and not hinted:
                width = progress.width
                if hinted := looks_full_rank(self.problem, width):
                    note(_NOT_LOW_RANK)

        return super().solve(watch, **options)

    def arrays(self, solution: Any) -> dict[str, Any]:
        return {"left": solution.left, "right": solution.right, **self.ids}

    def predict(self, solution: Any, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        known = (rows >= 0) & (columns >= 0)
        if not known.all():
            note(f"pairs with an unknown id have no prediction: {np.count_nonzero(~known):,}")
        return np.where(known, solution.predict(rows.clip(0), columns.clip(0)), np.nan)

    def write(self, solution: Any) -> None:
        super().write(solution)
        if self.args.predictions is not None:
            self.write_text(self.args.predictions, solution)

    def write_text(self, path: str, solution: Any) -> None:
        write_csv_pieces(path, ("row", "column", "prediction"), self.predictions(solution))

    def predictions(self, solution: Any) -> Iterator[tuple[np.ndarray, ...]]:
        """Of the pairs, or else of the whole matrix."""
        if (pairs := self.pairs) is not None:
            values = self.predict(solution, pairs.rows, pairs.columns)
            yield pairs.given_rows, pairs.given_columns, np.asarray(values)
            return
        rows, columns = self.ids.values()
        left, right = np.asarray(solution.left), np.asarray(solution.right)
        for name, row in zip(rows, left, strict=True):
            yield np.full(len(columns), name), columns, right @ row


class NoisyCompletionTask(CompletionTask):
    def take(self, entries: Entries) -> None:
        self.entries = entries

    def solve(self, callback: Callable[[Progress], None], **options: Any) -> Any:
        if self.args.noise != "auto":
            options["noise"] = self.args.noise
        if self.args.holdout is not None:
            options["holdout"] = self.args.holdout
        self.fit = fit = noisy_completion(self.entries, callback=callback, **options)
        self.problem = completion(self.entries, radius=fit.noise * len(self.entries.values) ** 0.5)
        # With any offsets among its columns, the saved factor predicts by itself.
        factor = np.vstack([fit.solution.left, fit.solution.right])
        return fit.solution.extended(CompletionSolution, factor=factor)

    def measures(self, solution: Any) -> dict[str, float]:
        names = ("noise", "heldout_error", "baseline_error")
        return {name: value for name in names if (value := getattr(self.fit, name)) is not None}

    def arrays(self, solution: Any) -> dict[str, Any]:
        return super().arrays(solution) | self.measures(solution)

    def predict(self, solution: Any, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        return self.fit.predict(rows, columns)


class SdpTask(Task):
    def __init__(self, args: argparse.Namespace, data: SdpData) -> None:
        super().__init__(args)
        self.check_rows(count_entries(data.blocks), "save the factor as .npz or .mat")
        self.problem, self.free, self.blocks = sdp_from_data(data), data.free, data.blocks
        self.variables, self.dualised = data.variables, data.dualised
        self.data = data if out_format(args) == ".sol" else None

    def solve(self, callback: Callable[[Progress], None], **options: Any) -> Any:
        solution = super().solve(callback, **options)
        if self.dualised and (status := _STATUS_OF_PRIMAL.get(str(solution.status))):
            return solution.replace(code=Status(status).code)
        return solution

    def write_text(self, path: str, solution: Any) -> None:
        if self.data is None:
            write_blocks_csv(path, self.blocks, solution.factor)
        else:
            write_sol(path, self.data, solution.factor, solution.dual)

    def arrays(self, solution: Any) -> dict[str, Any]:
        arrays = {f"block_{i}": block for i, block in enumerate(solution.blocks, start=1)}
        if self.free:
            parts = np.sum(solution.factor[: 2 * self.free] ** 2, axis=1)
            arrays["free"] = parts[::2] - parts[1::2]
        if self.variables is not None:
            arrays["x"] = self.variables(solution.factor, solution.dual)
        return arrays


def make_task(args: argparse.Namespace, *inputs: Any) -> Task:
    if args.command == "complete":
        return (NoisyCompletionTask if args.noise else CompletionTask)(args, *inputs)
    return (SdpTask if args.command == "solve" else MaxCutTask)(args, *inputs)
