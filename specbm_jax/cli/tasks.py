"""What differs between the solving commands: the problem, and the results beyond the usual.

A task keeps no more of the reader's arrays than its results need.
"""

import argparse
from collections.abc import Callable
from typing import Any

import numpy as np

from specbm_jax.applications.matrix_completion import CompletionSolution, completion
from specbm_jax.applications.max_cut import maxcut
from specbm_jax.applications.noisy_completion import looks_full_rank, noisy_completion
from specbm_jax.applications.sdp_file import sdp_from_data
from specbm_jax.cli.report import note
from specbm_jax.files import remove_drafts
from specbm_jax.formats import Entries, Graph, Pairs, SdpData, write_csv
from specbm_jax.solving.host import Progress
from specbm_jax.solving.solve import solve
from specbm_jax.storage.saving import save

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

    def write(self, solution: Any) -> None:
        if self.args.out is not None:
            remove_drafts(self.args.out)
            save(self.args.out, solution, self.problem, **self.arrays(solution))


class MaxCutTask(Task):
    def __init__(self, args: argparse.Namespace, graph: Graph) -> None:
        super().__init__(args)
        self.problem, self.vertices = maxcut(graph.adjacency), graph.vertices

    def measures(self, solution: Any) -> dict[str, float]:
        return {"cut": solution.cut}

    def arrays(self, solution: Any) -> dict[str, Any]:
        return {"vertices": self.vertices}


class CompletionTask(Task):
    def __init__(
        self, args: argparse.Namespace, entries: Entries, pairs: Pairs | None = None
    ) -> None:
        super().__init__(args)
        self.ids = {"rows": entries.row_ids, "columns": entries.column_ids}
        self.pairs = pairs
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
        if (pairs := self.pairs) is not None:
            values = self.predict(solution, pairs.rows, pairs.columns)
            table = {"row": pairs.given_rows, "column": pairs.given_columns, "prediction": values}
            write_csv(self.args.predictions, table)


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
        self.problem, self.free = sdp_from_data(data), data.free

    def arrays(self, solution: Any) -> dict[str, Any]:
        arrays = {f"block_{i}": block for i, block in enumerate(solution.blocks, start=1)}
        if self.free:
            parts = np.sum(solution.factor[: 2 * self.free] ** 2, axis=1)
            arrays["free"] = parts[::2] - parts[1::2]
        return arrays


def make_task(args: argparse.Namespace, *inputs: Any) -> Task:
    if args.command == "complete":
        return (NoisyCompletionTask if args.noise else CompletionTask)(args, *inputs)
    return (SdpTask if args.command == "solve" else MaxCutTask)(args, *inputs)
