"""A grid of settings on one problem, run by one compiled program."""

import functools
import inspect
import itertools
import time
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, PartitionSpec

from specbm_jax.checks import check_integer
from specbm_jax.cpu.threads import in_threads
from specbm_jax.errors import InputError
from specbm_jax.kernels.library import thread_count
from specbm_jax.problem.problem import Problem
from specbm_jax.pytree import Array, Scalar, is_traced
from specbm_jax.runtime.devices import Devices, choose_mesh
from specbm_jax.runtime.memory import require_room, room_on
from specbm_jax.runtime.programs import Programs
from specbm_jax.solution import History
from specbm_jax.solvers.bundle.memory import bytes_needed
from specbm_jax.solvers.bundle.params import Params
from specbm_jax.solvers.bundle.pieces.choice import ROLES
from specbm_jax.solvers.bundle.pieces.protocols import Piece
from specbm_jax.solvers.bundle.subproblem.spectral_set import dimension_of
from specbm_jax.solving.options import checked_tolerance
from specbm_jax.solving.solve import solve
from specbm_jax.sweeps.results import MEASURES, Axes, Sweep

_RANKS = ("r_past", "r_current")
# The other settings of Params shape the compiled program.
_NUMBERS = ("rho", "beta", "alpha", "seed", *_RANKS, "subproblem_gap", "fista_iterations")
_SHARE_OF_MEMORY = 0.5


def sweep(
    problem: Problem,
    *,
    tol: Scalar | None = None,
    max_iterations: int = 200,
    batch_size: int | None = None,
    devices: int | Sequence[Any] | None = None,
    **settings: Any,
) -> Sweep:
    """Solve a problem with every combination of the settings, which are those of `Params`.

    A list of values is an axis of the grid, and a single value holds for all members.
    `ranks`, a list of pairs (r_past, r_current), is one axis for both. So is a list of pieces
    that differ only in their numbers.
    At most `batch_size` members share a `vmap`, and fewer if they would not fit in memory. By
    default an accelerator takes all that fit, and a CPU gives each core one member at a time.
    `devices`, a count or a list of JAX devices, spreads the members over them.
    """
    began = time.perf_counter()
    if is_traced(problem, settings, tol):
        raise InputError("sweep does not work inside a JAX transformation. Use jax.vmap on solve.")
    check_integer("max_iterations", max_iterations, least=1, most=2**31 - 1)
    check_integer("batch_size", batch_size, least=1)
    axes, fixed = _split_settings(settings)
    grid = [
        {**fixed, **{name: value for choice in choices for name, value in choice.items()}}
        for choices in itertools.product(*axes)
    ]
    members = _padded_members(problem, grid)
    tol = checked_tolerance(tol, problem)
    require_room(problem, bytes_needed(members[0]), processes=1)

    mesh = choose_mesh(devices)
    lanes, threads = _plan(members, batch_size, mesh)
    count = lanes * (1 if mesh is None else mesh.size)
    programs = Programs(Devices(mesh, (count,)), among_others=threads > 1)
    shared = jax.device_put(problem) if mesh is None else Devices(mesh).put(jax.device_get(problem))
    program = _program(int(max_iterations), mesh)

    def batch(first: int) -> Params:
        # The last member fills up the last batch, so that it has the shape of the others.
        chosen = (members[min(first + i, len(members) - 1)] for i in range(count))
        bare = [member.replace(problem=None, tol=tol) for member in chosen]
        return programs.devices.put(jax.tree.map(lambda *leaves: np.stack(leaves), *bare))

    compiled = programs.compiled(program, shared, batch(0))
    parts = in_threads(
        lambda first: programs.devices.gather(compiled(shared, batch(first))),
        range(0, len(members), count),
        threads,
    )
    measures, history = jax.tree.map(lambda *x: np.concatenate(x)[: len(members)], *parts)
    compiling = programs.compile_seconds
    seconds = {"compile": compiling, "solve": time.perf_counter() - began - compiling}
    return Sweep(axes, grid, measures, history, seconds, lanes)


def _split_settings(settings: dict[str, Any]) -> tuple[Axes, dict[str, Any]]:
    """The axes, each a list of what it sets, and the settings that all members share."""
    known = {"ranks", *inspect.signature(Params).parameters} - {"problem", "max_ranks"}
    axes, fixed = [], {}
    for name, values in settings.items():
        if name not in known:
            raise InputError(f"{name} is not a setting. Choose from {', '.join(sorted(known))}.")
        values = values.tolist() if hasattr(values, "tolist") else values
        if name != "ranks" and (isinstance(values, str) or not isinstance(values, Sequence)):
            fixed[name] = values
        elif name == "ranks":
            if not settings.keys().isdisjoint(_RANKS):
                raise InputError("give either ranks, or r_past and r_current")
            if np.array(values, object).shape[1:] != (2,):
                raise InputError("ranks must be a list of pairs (r_past, r_current)")
            axes.append([dict(zip(_RANKS, pair, strict=True)) for pair in values])
        elif name in ROLES and values and all(isinstance(value, Piece) for value in values):
            if len(set(map(jax.tree.structure, values))) > 1:
                raise InputError(f"the pieces under {name} may differ only in their numbers")
            axes.append([{name: value} for value in values])
        elif name not in _NUMBERS:
            raise InputError(f"{name} changes the compiled program, so a sweep takes one value")
        elif len(values) == 0 or any(value is None for value in values):
            raise InputError(f"{name} must list one or more numbers")
        else:
            axes.append([{name: value} for value in values])
    if not axes:
        raise InputError("nothing to sweep over. Give a list of values, such as rho=[0.1, 1].")
    return axes, fixed


def _padded_members(problem: Problem, grid: list[dict[str, Any]]) -> list[Params]:
    """The members' Params, all of one structure."""
    members = [Params(problem, **settings) for settings in grid]
    ranks = [(int(member.r_past), int(member.r_current)) for member in members]
    if len(set(ranks)) == 1:
        return members
    most = max(past for past, _ in ranks), max(current for _, current in ranks)
    return [
        Params(problem, **{**settings, **dict(zip(_RANKS, pair, strict=True))}, max_ranks=most)
        for settings, pair in zip(grid, ranks, strict=True)
    ]


def _plan(members: list[Params], batch_size: int | None, mesh: Mesh | None) -> tuple[int, int]:
    """How many members share a `vmap` on each device, and how many calls run at once."""
    devices = jax.local_devices()[:1] if mesh is None else mesh.local_devices
    on_cpu = devices[0].platform == "cpu"
    room = room_on(Devices(mesh)) / (1 if mesh is None else mesh.size)
    share = -(-len(members) // (1 if mesh is None else mesh.size))
    fitting = int(np.clip(_SHARE_OF_MEMORY * room / bytes_a_member(members[0]), 1, share))
    # The processes' machines may differ, and the smallest decides.
    fitting = int(-Devices(mesh).largest(-fitting))
    # A CPU runs a `vmap` as a loop, so it gains from threads and not from batches.
    lanes = min(batch_size or (1 if on_cpu else fitting), fitting)
    if on_cpu and mesh is None and batch_size is None:
        return 1, min(fitting, thread_count())
    batches = -(-share // lanes)
    return -(-share // batches), 1


def bytes_a_member(params: Params) -> int:
    """A solve's arrays, and those of a subproblem that forms its map and its Hessian."""
    width = params.past_width + params.current_width
    dimension = dimension_of(width) if getattr(params.subproblem, "forms_hessian", False) else 0
    numbers = dimension * (3 * params.problem.m + 8 * dimension)
    return bytes_needed(params) + numbers * params.problem.dtype.itemsize


@functools.cache
def _program(max_iterations: int, mesh: Mesh | None) -> Callable[[Problem, Params], Any]:
    def run_member(problem: Problem, member: Params) -> tuple[dict[str, Array], History]:
        params = member.replace(problem=problem)
        solution = solve(params, tol=member.tol, max_iterations=max_iterations)
        return {name: getattr(solution, name) for name in MEASURES}, solution.history

    def run_batch(problem: Problem, members: Params) -> Any:
        run = functools.partial(run_member, problem)
        return jax.lax.map(run, members) if np.size(members.rho) == 1 else jax.vmap(run)(members)

    if mesh is None:
        return run_batch
    # Each device runs its own loops, and hears nothing from the others.
    split = PartitionSpec(mesh.axis_names)
    return jax.shard_map(
        run_batch, mesh=mesh, in_specs=(PartitionSpec(), split), out_specs=split, check_vma=False
    )
