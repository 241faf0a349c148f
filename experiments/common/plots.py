"""The frame of every figure. It uses no display, and leaves pyplot's state alone."""

import contextlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

from specbm_jax.files import atomic_write

# For a legend that must not hide a curve.
BELOW = {"loc": "upper center", "bbox_to_anchor": (0.5, -0.14), "fontsize": "small"}


@contextlib.contextmanager
def panels(path: Path, count: int) -> Iterator[list[Any]]:
    """Axes, two to a row, that are saved as a PNG file at the end."""
    columns, rows = min(count, 2), (count + 1) // 2
    figure = Figure(figsize=(5.6 * columns, 4.8 * rows), layout="constrained")
    all_axes = [figure.add_subplot(rows, columns, index + 1) for index in range(count)]
    for axes in all_axes:
        axes.grid(alpha=0.3)
        axes.set_axisbelow(True)
    yield all_axes
    with atomic_write(path) as file:
        figure.savefig(file, format="png", dpi=90)
