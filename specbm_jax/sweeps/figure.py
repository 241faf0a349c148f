"""The figure of a sweep. It needs no display, and leaves pyplot's state alone."""

import itertools
from pathlib import Path
from typing import Any

import matplotlib
import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from specbm_jax.errors import InputError
from specbm_jax.files import StrPath, atomic_write
from specbm_jax.solution import History
from specbm_jax.status import Status

_MOST_LABELS = 12


def draw(
    axes: list[list[dict[str, Any]]],
    table: dict[str, np.ndarray],
    history: History,
    errors: np.ndarray,
    best: int,
) -> Figure:
    """The first axis gives the curves their colours and the heat map its rows."""
    figure = Figure(figsize=(10, 7.5), layout="constrained")
    panels: Any = figure.subplot_mosaic([["gap", "infeasibility"], ["map", "map"]])
    for name in ("gap", "infeasibility"):
        _curves(panels[name], name, getattr(history, name), axes[0], best)
    panels["infeasibility"].legend(title=_names(axes[:1]), loc="upper left", bbox_to_anchor=(1, 1))
    _heat_map(panels["map"], axes, table, errors)
    return figure


def save(figure: Figure, path: StrPath) -> None:
    kind = Path(path).suffix[1:].lower() or "png"
    if kind not in figure.canvas.get_supported_filetypes():
        raise InputError(f"cannot draw a .{kind} file. Use .png, .svg or .pdf.")
    with atomic_write(path) as file:
        figure.savefig(file, format=kind, dpi=80)


def _curves(panel: Any, name: str, series: np.ndarray, rows: list[Any], best: int) -> None:
    steps = np.arange(1, series.shape[1] + 1)
    colours = matplotlib.colormaps["plasma"](np.linspace(0, 0.85, len(rows)))
    series = np.maximum(series, np.finfo(series.dtype).eps)
    for row, curves in enumerate(np.split(series, len(rows))):
        lines = panel.plot(steps, curves.T, color=colours[row], linewidth=1, alpha=0.7)
        if row in _labelled(len(rows)):
            lines[0].set_label(_values(rows[row : row + 1]))
    panel.plot(steps, series[best], "k.-", linewidth=2, label="best")
    panel.set(xlabel="step", ylabel=name, yscale="log")
    panel.xaxis.set_major_locator(MaxNLocator(integer=True))
    panel.grid(alpha=0.3)


def _heat_map(panel: Any, axes: list[Any], table: dict[str, np.ndarray], errors: Any) -> None:
    rows, columns = [[choice] for choice in axes[0]], list(itertools.product(*axes[1:]))
    shape = len(rows), len(columns)
    optimal = (table["status"] == Status.OPTIMAL).reshape(shape)
    steps, errors = table["iterations"].reshape(shape), errors.reshape(shape)
    # Members that did not finish are shaded too: the further from the optimum, the darker.
    distance = np.log10(np.clip(np.nan_to_num(errors, nan=1), 1e-16, 1))
    panel.imshow(distance, cmap="Greys", vmin=min(distance.min(), -1), vmax=4, aspect="auto")
    if optimal.any():
        image = panel.imshow(np.ma.array(steps, mask=~optimal), cmap="summer", aspect="auto")
        panel.figure.colorbar(image, label="steps", ticks=MaxNLocator(integer=True), pad=0.01)
    if max(shape) <= _MOST_LABELS:
        for place in np.ndindex(shape):
            text = str(steps[place]) if optimal[place] else f"{errors[place]:.0e}"
            panel.text(*place[::-1], text, ha="center", va="center")
    for axis, choices in ((panel.yaxis, rows), (panel.xaxis, columns)):
        shown = _labelled(len(choices))
        axis.set_ticks(shown, [_values(choices[index]) for index in shown])
    title = "steps to the tolerance; in grey, the error at the end"
    panel.set(ylabel=_names(axes[:1]), xlabel=_names(axes[1:]), title=title)


def _labelled(count: int) -> range:
    return range(0, count, -(-count // _MOST_LABELS))


def _names(axes: list[Any]) -> str:
    return ", ".join(name for axis in axes for name in axis[0])


def _values(choices: Any) -> str:
    values = (value for choice in choices for value in choice.values())
    return ", ".join(f"{value:.3g}" if isinstance(value, float) else str(value) for value in values)
