"""How much of a solve goes to sparse products, and how near they run to the memory's bandwidth."""

import functools
import tempfile
import time
from collections import defaultdict
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy import sparse

from specbm_jax.applications.matrix_completion import completion
from specbm_jax.applications.max_cut import maxcut
from specbm_jax.experiments.common.records import Row, markdown, note, shown
from specbm_jax.experiments.common.suites import Instance, Suite
from specbm_jax.formats import read_graph
from specbm_jax.linalg.csr import Csr
from specbm_jax.solving.solve import solve

_KERNEL = "bcsr_dot_general"
_STREAM_BYTES = 2**29  # far more than any cache
_REPEATS = 7
_COLUMNS = {
    "nonzeros": ("Nonzeros", ","),
    "width": ("Columns", "d"),
    "solve": ("Solve s", ".2f"),
    "products": ("Kernel calls", ","),
    "share": ("Their share", ".0%"),
    "product_ms": ("One product, ms", ".2f"),
    "speed": ("GB/s", ".1f"),
    "bandwidth": ("Memory GB/s", ".1f"),
    "of_bandwidth": ("Of that", ".0%"),
}


def measure_kernel(instances: Suite) -> list[Row]:
    rows = []
    with jax.enable_x64():
        bandwidth = memory_bandwidth()
        for name, make in instances.items():
            note(f"{name}: profiling")
            row = _profiled(instance := make())
            row |= _product_speed(instance, row["width"])
            relative = {"bandwidth": bandwidth, "of_bandwidth": row["speed"] / bandwidth}
            rows.append({"instance": name} | row | relative)
    return rows


def table(rows: list[Row]) -> str:
    lines = (
        [row["instance"], *(shown(row[key], style) for key, (_, style) in _COLUMNS.items())]
        for row in rows
    )
    return markdown(["Instance", *(title for title, _ in _COLUMNS.values())], lines) + (
        "\nThe share is the time that XLA's profiler saw in the CSR kernel during a compiled "
        "solve. It leaves out the gathers that sample entries of X. A product's bytes are its "
        "matrix, input and output, once each, so a problem that fits the cache can pass 100%. "
        "The memory's bandwidth is that of scaling a large array in place.\n"
    )


def memory_bandwidth() -> float:
    """GB/s, read and written."""
    scale = jax.jit(lambda array: 2 * array, donate_argnums=0)
    arrays = [jnp.ones(_STREAM_BYTES // 8)]

    def in_place() -> jax.Array:
        arrays[0] = scale(arrays[0])
        return arrays[0]

    return 2 * arrays[0].nbytes / _fastest(in_place) / 1e9


def _profiled(instance: Instance) -> Row:
    if instance.planted is not None:
        problem: Any = completion(instance.planted[1:])
    else:
        problem = maxcut(read_graph(instance.file))
    run = functools.partial(solve, problem, tol=instance.tol)
    run()  # compiles
    options = jax.profiler.ProfileOptions()
    options.python_tracer_level = 0
    with tempfile.TemporaryDirectory() as folder:
        with jax.profiler.trace(folder, profiler_options=options):
            solution = run()
        spans = _kernel_spans(next(Path(folder).rglob("*.xplane.pb")))
    # Products that overlap count once.
    busy = covered = 0.0
    for start, end in sorted(spans):
        busy, covered = busy + max(end - max(start, covered), 0), max(covered, end)
    seconds = solution.seconds["solve"]
    return {
        "status": str(solution.status),
        "width": int(solution.width),
        "solve": seconds,
        "products": len(spans),
        "share": busy / 1e9 / seconds if spans else np.nan,
    }


def _kernel_spans(path: Path) -> list[tuple[float, float]]:
    """A product may go on in other threads, so it lasts until the event "end: NAME"."""
    times = defaultdict(list)
    for plane in jax.profiler.ProfileData.from_file(str(path)).planes:
        for event in (event for line in plane.lines for event in line.events):
            if _KERNEL in event.name:
                times[event.name].append(event.start_ns)
    return [
        span
        for name, starts in times.items()
        if name.startswith(_KERNEL)
        for span in zip(sorted(starts), sorted(times.get(f"end: {name}", ())), strict=False)
    ]


def _product_speed(instance: Instance, width: int) -> Row:
    data, size = instance.data, instance.n
    off = data.row != data.column
    upper = sparse.csr_array((data.value[off], (data.row[off], data.column[off])), (size, size))
    both = upper + upper.T
    arrays = both.data, both.indices.astype(np.int32), both.indptr.astype(np.int32)
    matrix, block = jax.device_put((Csr(*arrays), np.ones((size, width))))
    product = jax.jit(Csr.__matmul__)
    seconds = _fastest(lambda: product(matrix, block))
    traffic = sum(array.nbytes for array in arrays) + 2 * block.nbytes
    return {"nonzeros": both.nnz, "product_ms": 1e3 * seconds, "speed": traffic / seconds / 1e9}


def _fastest(function: Callable[[], jax.Array]) -> float:
    def timed() -> float:
        began = time.perf_counter()
        function().block_until_ready()
        return time.perf_counter() - began

    return min(timed() for _ in range(_REPEATS))
