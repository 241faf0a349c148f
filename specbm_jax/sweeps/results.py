"""What a sweep returns."""

from typing import Any

import jax
import numpy as np

from specbm_jax.files import StrPath
from specbm_jax.solution import History
from specbm_jax.status import Status

# Each axis lists what it sets, such as [{"rho": 0.1}, {"rho": 1}].
Axes = list[list[dict[str, Any]]]
MEASURES = ("code", "iterations", "objective", "bound", "gap", "infeasibility", "rank")
_FORMATS = {"objective": ".8g", "bound": ".8g", "gap": ".1e", "infeasibility": ".1e"}


class Sweep:
    """The results of a grid, a row a member. The last axis varies fastest."""

    table: dict[str, np.ndarray]  # the swept settings, then the measures of each solution
    history: History  # (members, steps), NaN after a member's end
    best: dict[str, Any]  # the settings that were optimal in the fewest steps, or came nearest
    seconds: dict[str, float]  # "compile" and "solve"
    batch_size: int  # how many members shared a `vmap`

    def __init__(
        self,
        axes: Axes,
        grid: list[dict[str, Any]],
        measures: dict[str, np.ndarray],
        history: History,
        seconds: dict[str, float],
        batch_size: int,
    ) -> None:
        swept = [name for axis in axes for name in axis[0]]
        self.table = {name: np.array([settings[name] for settings in grid]) for name in swept}
        self.table["status"] = np.array(list(Status))[measures["code"]]
        self.table.update({name: measures[name] for name in MEASURES[1:]})
        steps, optimal = measures["iterations"], measures["code"] == Status.OPTIMAL.code
        self._errors = np.maximum(measures["gap"], measures["infeasibility"])
        self._winner = int(np.lexsort((self._errors, np.where(optimal, steps, np.inf)))[0])
        self._axes = axes
        self.history = jax.tree.map(lambda series: series[:, : steps.max()], history)
        self.best, self.seconds, self.batch_size = grid[self._winner], seconds, batch_size

    def plot(self, path: StrPath | None = None) -> Any:
        """Convergence curves and a heat map as a Matplotlib figure, saved to `path` if given."""
        from specbm_jax.sweeps.figure import draw, save

        figure = draw(self._axes, self.table, self.history, self._errors, self._winner)
        if path is not None:
            save(figure, path)
        return figure

    def __repr__(self) -> str:
        columns = [
            [name, *(format(value, _FORMATS.get(name, _plain(column))) for value in column)]
            for name, column in self.table.items()
        ]
        aligned = [[cell.rjust(max(map(len, cells))) for cell in cells] for cells in columns]
        return "\n".join("  ".join(row) for row in zip(*aligned, strict=True))


def _plain(column: np.ndarray) -> str:
    return "g" if column.dtype.kind == "f" else ""
