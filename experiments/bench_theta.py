"""Lovász's theta of a hypercube's graph, which is half its number of vertices.

python -m specbm_jax.experiments.bench_theta [--dimension 18]
"""

import argparse
import time

import jax
import numpy as np

import specbm_jax as sj
from specbm_jax.experiments.bench_pipelines import show
from specbm_jax.experiments.bench_reading import peak_megabytes


def hypercube(dimension: int) -> tuple[np.ndarray, ...]:
    vertices, bits = np.nonzero(np.arange(2**dimension)[:, None] >> np.arange(dimension) & 1)
    return vertices, vertices ^ 1 << bits, np.ones(len(bits))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--dimension", type=int, choices=range(1, 25), default=18, metavar="D")
    dimension = parser.parse_args().dimension
    jax.config.update("jax_enable_x64", True)
    graph, began = hypercube(dimension), time.perf_counter()
    solution = sj.solve(sj.lovasz_theta(graph))
    times = *solution.seconds.values(), time.perf_counter() - began
    error = abs(solution.objective / 2 ** (dimension - 1) - 1)
    names = "Status", "Error", "Compile, s", "Solve, s", "With building, s", "Peak MB"
    show(*names, heading=True)
    show(solution.status, f"{error:.0e}", *(f"{x:.1f}" for x in times), f"{peak_megabytes():,.0f}")


if __name__ == "__main__":
    main()
