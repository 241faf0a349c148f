"""The progress bar of `solve`, for a terminal or a notebook."""

import contextlib
import math
from collections.abc import Callable, Iterator
from typing import Any

Callback = Callable[[Any], Any] | None


@contextlib.contextmanager
def with_progress_bar(callback: Callback, tol: float, shown: bool) -> Iterator[Callback]:
    """The callback, which now also fills a bar with the digits that the tolerance asks for."""
    if not shown:
        yield callback
        return
    from tqdm.auto import tqdm

    style = "{percentage:3.0f}%|{bar}| {elapsed} {desc}"
    with tqdm(total=-math.log10(tol), desc="compiling", bar_format=style) as bar:

        def show(progress: Any) -> None:
            error = max(progress.gap, progress.infeasibility, tol)
            bar.n = max(bar.n, -math.log10(error) if error < 1 else 0)
            bar.set_description_str(
                f"step {progress.iteration}, objective {progress.objective:.7g}, "
                f"gap {progress.gap:.1e}, infeasibility {progress.infeasibility:.1e}"
            )
            if callback is not None:
                callback(progress)

        yield show
