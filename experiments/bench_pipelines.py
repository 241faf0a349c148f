"""What sweeps, warm starts and gradients cost.

    python -m specbm_jax.experiments.bench_pipelines {grid,warm,gradient} [--size N]

Each prints a Markdown table. `grid` and `gradient` should have the machine to themselves.
"""

import argparse
import functools
import itertools
import time
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy import sparse

import specbm_jax as sj
from specbm_jax.experiments.bench_reading import peak_megabytes
from specbm_jax.experiments.common.instances import Planted, paired_diagonal, random_graph

GRIDS = {
    "16 values of ρ": (np.geomspace(0.25, 1, 16).tolist(), [(0, 13)]),
    "2 of ρ × 8 pairs of ranks": ([0.25, 0.5], list(itertools.product((0, 4), (4, 7, 10, 13)))),
}
GRID_STEPS, GRID_REPEATS = 30, 5
CHANGES = 10
NOISE = 0.3

Builder = Callable[[Any], sj.Problem]


def show(*cells: object, heading: bool = False) -> None:
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)
    if heading:
        print("|---" * len(cells) + "|")


def timed(function: Callable[..., Any], *arguments: Any) -> tuple[Any, float]:
    began = time.perf_counter()
    result = jax.block_until_ready(function(*arguments))
    return result, time.perf_counter() - began


def grid(size: int = 800) -> None:
    """Max-cut on a graph of G1's kind. A single run has the sweep's padded size."""
    problem = sj.maxcut(random_graph(size, min(48 / size, 0.5), seed=0))
    show("Members", "A single run, s", "`sweep`, in runs", "`vmap`, in runs", heading=True)
    for name, (rhos, ranks) in GRIDS.items():
        most = tuple(map(max, zip(*ranks, strict=True)))

        def single(rho: Any, pair: Any, most: Any = most) -> Any:
            params = sj.Params(problem, rho=rho, r_past=pair[0], r_current=pair[1], max_ranks=most)
            return sj.solve(params, max_iterations=GRID_STEPS).bound

        members = list(itertools.product(rhos, ranks))
        stacked = jax.tree.map(lambda *values: np.array(values), *members)
        alone = jax.jit(single).lower(*members[0]).compile()
        mapped, seconds = jax.jit(jax.vmap(single)).lower(*stacked).compile(), []
        for _ in range(GRID_REPEATS):
            run = np.mean([timed(alone, *member)[1] for member in members])
            result = sj.sweep(problem, rho=rhos, ranks=ranks, max_iterations=GRID_STEPS)
            seconds.append((run, result.seconds["solve"] / run, timed(mapped, *stacked)[1] / run))
        run, *runs = np.median(seconds, axis=0)
        show(name, f"{run:.2f}", *(f"{count:.1f}" for count in runs))


def two_groups(size: int) -> tuple[Builder, np.ndarray]:
    """Max-cut in the weights of a graph whose edges inside two groups are thinned to a third."""
    rows, columns = sparse.triu(random_graph(size, min(30 / size, 1), seed=0), format="coo").coords
    random = np.random.RandomState(1)
    kept = (rows % 2 != columns % 2) | (random.rand(len(rows)) < 1 / 3)
    rows, columns = rows[kept], columns[kept]
    return lambda w: sj.maxcut((rows, columns, w), size=size), random.uniform(0.5, 1.5, len(rows))


def noisy_entries(size: int) -> tuple[Builder, np.ndarray]:
    """Completion in the observed values of a matrix of rank 3, with noise."""
    _, rows, columns, values = Planted.of_table2(size)
    options: Any = {"shape": (size // 2,) * 2, "radius": 1.5 * NOISE * len(values) ** 0.5}
    noisy = values + NOISE * np.random.RandomState(1).randn(len(values))
    return lambda values: sj.completion((rows, columns, values), **options), noisy


def exact_entries(size: int) -> tuple[Builder, np.ndarray]:
    """Completion in the factor W of the matrix W·Wᵀ."""
    W, rows, columns, _ = Planted.of_table2(size)
    return lambda W: sj.completion((rows, columns, np.sum(W[rows] * W[columns], axis=1))), W


def general(size: int) -> tuple[Builder, np.ndarray]:
    """A general SDP in its sparse cost and in b, one after the other in one vector."""
    rows, columns = sparse.triu(random_graph(size, min(10 / size, 1), seed=0), format="coo").coords

    def build(data: np.ndarray) -> sj.Problem:
        return sj.sdp((rows, columns, data[size:]), paired_diagonal(size), data[:size])

    return build, np.ones(size + len(rows))


def warm(size: int = 2000) -> None:
    """The means over a chain of changes, each solve starting from the one before."""
    names = "Steps, cold", "warm", "Local iterations, cold", "warm", "Compile, s"
    show("Problem", *names, heading=True)
    kinds = {
        "max-cut": two_groups,
        "completion": exact_entries,
        "noisy completion": noisy_entries,
        "general sparse": general,
    }
    for name, kind in kinds.items():
        (build, data), random = kind(size), np.random.RandomState(2)
        last, counts, compiling = sj.solve(build(data)), [], 0
        for _ in range(CHANGES):
            data = data * (1 + 0.01 * random.randn(*data.shape))
            cold, last = sj.solve(build(data)), sj.solve(build(data), warm_start=last)
            if not cold.status == last.status == "optimal":
                raise SystemExit(f"{name} ended {cold.status} cold and {last.status} warm")
            work = [solution.history.local_iterations.sum() for solution in (cold, last)]
            counts.append([cold.iterations, last.iterations, *work])
            compiling += last.seconds["compile"]
        show(name, *(f"{mean:.1f}" for mean in np.mean(counts, axis=0)), f"{compiling:.1f}")


def gradient(size: int = 20_000) -> None:
    names = "Data", "Rank", "Solve, s", "With the gradient, s", "Buffers, MB", "Error"
    show("Problem", *names, heading=True)
    show("max-cut", *_gradient_row(*two_groups(size), size))
    show("noisy completion", *_gradient_row(*noisy_entries(size), size, max_rank=4))


def _gradient_row(build: Builder, data: np.ndarray, size: int, **options: Any) -> list[object]:
    """The loss is on entries of X's off-diagonal block, which in completion is the matrix."""
    random = np.random.RandomState(3)
    rows, columns = random.randint(size // 2, size=(2, size))

    def loss(data: jax.Array, tol: float | None = None) -> tuple[jax.Array, jax.Array]:
        solution = sj.solve(build(data), tol=tol, **options)
        entries = jnp.sum(solution.factor[rows] * solution.factor[columns + size // 2], axis=1)
        return jnp.mean(entries**2), solution.rank

    forward = jax.jit(loss).lower(data).compile()
    backward = jax.jit(jax.grad(loss, has_aux=True)).lower(data).compile()
    timed(forward, data)  # a bundle on the host compiles at its first call
    (slopes, rank), both = timed(backward, data)
    _, solving = timed(forward, data)
    direction, step = random.randn(len(data)), 1e-3
    tight = jax.jit(functools.partial(loss, tol=1e-9))
    ahead, behind = (tight(data + length * direction)[0] for length in (step, -step))
    error = abs(slopes @ direction / ((ahead - behind) / (2 * step)) - 1)
    use: Any = backward.memory_analysis()
    held = use.temp_size_in_bytes + use.argument_size_in_bytes + use.output_size_in_bytes
    seconds = f"{solving:.1f}", f"{both:.1f}"
    return [f"{len(data):,}", rank, *seconds, f"{held / 1e6:.0f}", f"{error:.0e}"]


def main() -> None:
    studies = {study.__name__: study for study in (grid, warm, gradient)}
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("study", choices=studies)
    parser.add_argument("--size", type=int, help="n, the order of X")
    args = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    studies[args.study](*([] if args.size is None else [args.size]))
    print(f"\nThe process's peak memory was {peak_megabytes():.0f} MB.")


if __name__ == "__main__":
    main()
