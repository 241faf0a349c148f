"""Each file's solve with concrete data, and as an argument of `jit`.

    python -m specbm_jax.experiments.bench_jit FILE ... [--time-limit 10]

Both times are the least of a few, after a first run. A file that is not `optimal` eagerly within
the limit is not traced.
"""

import argparse
import functools
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax

import specbm_jax as sj
from specbm_jax.experiments.bench_pipelines import show, timed
from specbm_jax.formats import read_sdp

_SECONDS_OF_REPEATS, _MOST_REPEATS = 1.5, 5


def least_seconds(eager: Callable[[], Any], traced: Callable[[], Any]) -> list[float]:
    """In turn, so that both meet the same load on the machine."""
    pairs: list[list[float]] = []
    while len(pairs) < _MOST_REPEATS and sum(map(sum, pairs)) < _SECONDS_OF_REPEATS:
        pairs.append([timed(eager)[1], timed(traced)[1]])
    return list(map(min, zip(*pairs, strict=True)))


def row(problem: sj.Problem, time_limit: float) -> list[str]:
    eager = sj.solve(problem, time_limit=time_limit)
    if eager.status != "optimal":
        return [str(eager.status), *[""] * 6]
    jax.clear_caches()
    lowered, tracing = timed(jax.jit(sj.solve).lower, problem)
    program, compiling = timed(lowered.compile)
    status = program(problem).status
    plain, traced = least_seconds(*(functools.partial(f, problem) for f in (sj.solve, program)))
    where = "host" if "callback" in lowered.as_text() else "program"
    times = f"{plain:.3f}", f"{traced:.3f}", f"{traced / plain:.2f}", f"{tracing + compiling:.1f}"
    return [str(eager.status), str(status), where, *times]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("files", nargs="+", type=Path, metavar="FILE")
    parser.add_argument("--time-limit", type=float, default=10)
    args = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    names = "Eager", "Under `jit`", "Runs in", "Eager, s", "Under `jit`, s", "Ratio", "Compile, s"
    show("File", *names, heading=True)
    for path in args.files:
        show(path.name, *row(sj.sdp_from_data(read_sdp(path)), args.time_limit))


if __name__ == "__main__":
    main()
