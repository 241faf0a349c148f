"""What a solve holds on each device, and which collectives its step makes.

    python -m specbm_jax.experiments.bench_devices [--size 1000] [--devices 1 4]

All is read from the compiled programs of a step. Nothing is timed.
"""

import argparse
import math
import re
from collections import Counter
from typing import Any, NamedTuple

import jax
import numpy as np
import scipy.sparse

import specbm_jax as sj
from specbm_jax.experiments.common.instances import paired_diagonal
from specbm_jax.presolve.padding import padded
from specbm_jax.runtime.devices import Devices, choose_mesh
from specbm_jax.runtime.programs import Programs
from specbm_jax.solvers.bundle.run import begin
from specbm_jax.solvers.bundle.start import Origin
from specbm_jax.solvers.bundle.step import advance

KINDS = ("maxcut", "completion", "sparse")
_COLLECTIVE = re.compile(
    r"= (.*?) (all-gather|all-reduce|all-to-all|collective-permute|reduce-scatter)(?:-start)?\("
)


class Footprint(NamedTuple):
    held: int  # bytes a device of the data and the state
    scratch: int  # bytes a device of the step's temporaries
    collectives: Counter[tuple[str, tuple[int, ...]]]  # places in the program, by result's shape


def make_problem(kind: str, size: int) -> sj.Problem:
    """A random graph of mean degree 10; rank 2 from 25 entries a row; or such a graph as the cost,
    with constraints that each weigh two entries of the diagonal."""
    random = np.random.default_rng(0)
    if kind == "completion":
        half = size // 2
        rows, columns = np.divmod(random.choice(half * half, 25 * half, replace=False), half)
        left, right = random.normal(size=(2, half, 2))
        values = np.sum(left[rows] * right[columns], axis=1)
        return sj.completion((rows, columns, values), shape=(half, half))
    ends = random.integers(size, size=(2, 5 * size))
    if kind == "maxcut":
        return sj.maxcut((*ends, np.ones(5 * size)), size=size)
    listed = scipy.sparse.csr_array((np.ones(5 * size), tuple(ends)), shape=(size, size))
    return sj.sdp(listed + listed.T, paired_diagonal(size), np.ones(size))


def first_state(problem: sj.Problem, width: int, devices: int) -> tuple[sj.Params, Programs, Any]:
    """The settings and the state of a solve, as they lie on the devices."""
    dealt = padded(problem, devices).problem
    placement = Devices(choose_mesh(devices), (dealt.n, dealt.m))
    params = placement.place(sj.Params(dealt, r_past=width, local_steps=True, adaptive=True))
    programs = Programs(placement)
    return params, programs, programs.call(begin, Origin.cold(params), params).state


def footprint(problem: sj.Problem, width: int, devices: int) -> Footprint:
    """After a solve that ended at this width, this compiles nothing anew."""
    params, programs, state = first_state(problem, width, devices)
    compiled = []

    def collect(*call: Any) -> Any:
        compiled.append(programs.compiled(*call))
        return programs.prepare(*call)

    advance(state, params, collect)
    memory = [program.memory_analysis() for program in compiled]
    collectives = Counter(
        (operation, tuple(map(int, filter(None, shape.split(",")))))
        for program in compiled
        for results, operation in _COLLECTIVE.findall(program.as_text())
        for shape in [max(re.findall(r"\[([\d,]*)\]", results), key=_count_entries)]
    )
    # The first program takes the data and the state, and nothing else.
    scratch = max(each.temp_size_in_bytes + each.output_size_in_bytes for each in memory)
    return Footprint(memory[0].argument_size_in_bytes, scratch, collectives)


def _count_entries(shape: str) -> int:
    return math.prod(map(int, filter(None, shape.split(","))))


def describe(collectives: Counter[tuple[str, tuple[int, ...]]], long: int) -> str:
    """Each collective on an array with a side of at least `long`, and a count of the others."""
    large = [
        f"{places} {operation} {'×'.join(map(str, shape))}"
        for (operation, shape), places in sorted(collectives.items())
        if max(shape, default=0) >= long
    ]
    small = [(key, n) for key, n in collectives.items() if max(key[1], default=0) < long]
    for operation in sorted({key[0] for key, _ in small}):
        group = [(math.prod(key[1]), places) for key, places in small if key[0] == operation]
        large.append(f"{sum(n for _, n in group)} {operation} of up to {max(group)[0]} numbers")
    return ", ".join(large) or "none"


def measure(kind: str, size: int, devices: int, tol: float) -> list[Any]:
    problem = make_problem(kind, size)
    solution = sj.solve(problem, solver="spectral_bundle", tol=tol, devices=devices)
    if solution.status == "interrupted":
        raise SystemExit("interrupted")
    used, history = footprint(problem, solution.width, devices), solution.history
    return [
        kind,
        devices,
        solution.status,
        f"{solution.objective:.8g}",
        f"{solution.gap:.0e}",
        solution.width,
        solution.iterations,
        *(int(series.sum()) for series in (history.local_iterations, history.eigen_products)),
        solution.proof_steps,
        f"{used.held / 1e6:.2f}",
        f"{used.scratch / 1e6:.2f}",
        describe(used.collectives, size // 2),
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--size", type=int, default=1000)
    parser.add_argument("--devices", type=int, nargs="+", default=[1, 4])
    parser.add_argument("--problems", nargs="+", choices=KINDS, default=KINDS)
    parser.add_argument("--tol", type=float, default=1e-5)
    parser.add_argument("--float32", action="store_true")
    args = parser.parse_args()
    jax.config.update("jax_enable_x64", not args.float32)
    jax.config.update("jax_num_cpu_devices", max(args.devices))
    print(
        "| Problem | Devices | Status | Objective | Gap | Width | Steps | Local iterations "
        "| Eigen products | Proof steps | Held, MB | Scratch, MB | Collectives |"
    )
    print("|---" * 13 + "|")
    for kind in args.problems:
        for devices in args.devices:
            print(
                "|",
                " | ".join(map(str, measure(kind, args.size, devices, args.tol))),
                "|",
                flush=True,
            )


if __name__ == "__main__":
    main()
