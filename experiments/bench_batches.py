"""Problems a second in a batch of small SDPs, forward and with a gradient, beside the peers.

    python -m specbm_jax.experiments.bench_batches [BATCH ...] [--members 64] [--devices 2]

A peer that is not installed is left out. One that takes conic data gets the faster of the primal
and the dual form. The gradient is that of a random linear function of X, in C.
"""

import argparse
import importlib.util
import time
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, PartitionSpec

import specbm_jax as sj
from specbm_jax.experiments.bench_pipelines import show, timed
from specbm_jax.experiments.common.batches import BATCHES, Batch
from specbm_jax.experiments.common.records import shown
from specbm_jax.experiments.comparison import batch_peers

_PEERS = {"moreau": True, "clarabel": False, "scs": False, "cvxpylayers": True}  # has a gradient
# Above this n, a solver that factors the cone's Hessian needs many seconds for one member.
_LARGEST_FOR_INTERIOR_POINTS = 50
_FEW_MEMBERS = 4  # for the other peers there
_CHECKED_MEMBERS = 4
_STEP = 3e-3
_SECONDS_OF_REPEATS = 1


def ours(batch: Batch, weights: np.ndarray, devices: int) -> tuple[Any, float, float]:
    """The solver, and the seconds that it took to compile without and with the gradient."""

    def loss(cost: jax.Array) -> tuple[jax.Array, jax.Array]:
        solution = sj.solve(batch.problem(cost))
        X = jnp.where(solution.status == "optimal", solution.factor @ solution.factor.T, jnp.nan)
        return jnp.vdot(weights, X), X

    def compiled(function: Any) -> Any:
        jax.clear_caches()
        mapped = jax.vmap(function)
        if devices > 1:
            mesh, split = Mesh(np.array(jax.devices()), ("batch",)), PartitionSpec("batch")
            mapped = jax.shard_map(
                mapped, mesh=mesh, in_specs=split, out_specs=split, check_vma=False
            )
        return timed(lambda: jax.jit(mapped).lower(batch.costs).compile())

    backward, with_gradient = compiled(jax.grad(loss, has_aux=True))
    forward, without = compiled(loss)

    def run(costs: np.ndarray, weights: np.ndarray | None) -> tuple[np.ndarray, np.ndarray | None]:
        return (forward(costs)[1], None) if weights is None else backward(costs)[::-1]

    return run, without, with_gradient


def reference(batch: Batch, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Some members' optimal values, and their gradients by finite differences of tight solves.

    X is the gradient of the value, so the gradient of ⟨weights, X⟩ is X's slope along the weights.
    """

    def solved(cost: np.ndarray) -> np.ndarray:
        factor = sj.solve(batch.problem(cost), tol=1e-11).factor
        return factor @ factor.T

    def slope(cost: np.ndarray, step: float) -> np.ndarray:
        return (solved(cost + step * weights) - solved(cost - step * weights)) / (2 * step)

    costs = batch.costs[:_CHECKED_MEMBERS]
    slopes = [(4 * slope(C, _STEP) - slope(C, 2 * _STEP)) / 3 for C in costs]
    return np.array([np.vdot(C, solved(C)) for C in costs]), np.array(slopes)


def measure(
    solver: batch_peers.Solver, costs: np.ndarray, weights: np.ndarray | None, truth: Any
) -> tuple[float, float]:
    """Problems a second, and the largest relative error of the value or else of the gradient."""
    began, seconds = time.perf_counter(), list[float]()
    while len(seconds) < 2 or time.perf_counter() - began < _SECONDS_OF_REPEATS:
        (X, slopes), spent = timed(solver, costs, weights)
        seconds.append(spent)
    if weights is None:
        errors = np.abs(np.sum(costs * X, axis=(1, 2))[:_CHECKED_MEMBERS] / truth[0] - 1)
    else:
        checked = np.asarray(slopes[:_CHECKED_MEMBERS])
        missed = (checked + checked.swapaxes(1, 2)) / 2 - truth[1]
        errors = np.linalg.norm(missed, axis=(1, 2)) / np.linalg.norm(truth[1], axis=(1, 2))
    is_finite = np.isfinite(X).all() and (slopes is None or np.isfinite(slopes).all())
    return len(costs) / min(seconds), float(errors.max()) if is_finite else np.inf


def rows(batch: Batch) -> Iterator[list[str]]:
    size = batch.A.shape[1]
    weights = np.random.RandomState(1).randn(size, size) / size
    weights += weights.T
    truth = reference(batch, weights)

    def cells(solvers: list[batch_peers.Solver], costs: np.ndarray, gradient: bool) -> list[str]:
        found = []
        for pull in (None, weights)[: 1 + gradient]:
            rate, error = max(measure(solver, costs, pull, truth) for solver in solvers)
            found += [f"{rate:,.{int(rate < 10)}f}", shown(error, ".0e")]
        return found + [""] * (4 - len(found))

    for devices in sorted({1, jax.device_count()}):
        solver, *compiling = ours(batch, weights, devices)
        name = "specbm" if devices == 1 else f"specbm, {devices} devices"
        yield [name, *cells([solver], batch.costs, True), "{:.1f}, {:.1f}".format(*compiling)]
    is_large = size > _LARGEST_FOR_INTERIOR_POINTS
    for name, gradient in _PEERS.items():
        if importlib.util.find_spec(name) and not (is_large and name in ("moreau", "clarabel")):
            forms = (False,) if name == "cvxpylayers" else (False, True)
            solvers = [getattr(batch_peers, name)(batch, is_dual) for is_dual in forms]
            costs = batch.costs[:_FEW_MEMBERS] if is_large else batch.costs
            yield [name, *cells(solvers, costs, gradient), ""]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("batches", nargs="*", metavar="BATCH", help=", ".join(BATCHES))
    parser.add_argument("--members", type=int, default=64)
    parser.add_argument("--devices", type=int, default=1, help="also split over this many")
    args = parser.parse_args()
    if args.devices < 1 or args.members % args.devices:
        parser.error("--devices must divide --members")
    if not set(args.batches) <= set(BATCHES) or args.members < _CHECKED_MEMBERS:
        parser.error(
            f"give batches from {', '.join(BATCHES)}, of {_CHECKED_MEMBERS} or more members"
        )
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_num_cpu_devices", args.devices)
    names = "Forward, a second", "Value's error", "With the gradient", "Its error", "Compile, s"
    show("Batch", "Solver", *names, heading=True)
    for name in args.batches or BATCHES:
        for row in rows(BATCHES[name](args.members)):
            show(name, *row)


if __name__ == "__main__":
    main()
