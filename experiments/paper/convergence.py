"""The study behind the paper's Table 1 and its figures: the error of each run, step by step."""

import contextlib
import functools
import threading
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from specbm_jax.cpu.threads import in_threads, one_lapack_thread
from specbm_jax.experiments.common.records import Row, note, recorded, source_digest
from specbm_jax.experiments.paper import own_code
from specbm_jax.experiments.paper.config import TABLE, Table
from specbm_jax.experiments.paper.convergence_config import PARAMETERS, SETTINGS, Run, plan
from specbm_jax.experiments.paper.convergence_figures import draw_figures
from specbm_jax.experiments.paper.convergence_report import Outcome, write_tables
from specbm_jax.experiments.paper.machine import machine
from specbm_jax.experiments.paper.rates import fit_rates
from specbm_jax.experiments.paper.solvers import solver_for
from specbm_jax.experiments.paper.trajectory import Goal, trace_run, trace_solve
from specbm_jax.files import StrPath, memory_limit, require_memory
from specbm_jax.kernels.library import thread_count
from specbm_jax.problem.problem import Problem
from specbm_jax.pytree import floats
from specbm_jax.solvers.bundle.params import Params
from specbm_jax.sweeps.grid import bytes_a_member

_COPIES_OF_X = 6
_LEAST_FLOOR = 1e-11


class _Study(NamedTuple):
    """What all runs share."""

    out: Path
    inspect_every: int
    profile: bool
    varied: list[str]
    threads: int  # the runs at a time
    ended: threading.Event


def run_study(table: Table, data: StrPath | None, out: Path) -> tuple[list[Row], str]:
    """The rows of results.csv, and the name of the table that is most worth showing."""
    runs, every, profile = plan(table, data), table["inspect_every"], table.get("profile", False)
    # A fault in the last run's file or settings should not wait for all the others.
    params = [params_of(run, every) for run in runs]
    sources = dict.fromkeys(run.source for run in runs)
    references = {source: source.reference(out) for source in sources}
    races = profile or any(run.settings.keys() & {"tol", "time_limit"} for run in runs)
    threads, order = (1, list(range(len(runs)))) if races else _schedule(runs, params)
    study = _Study(out, every, profile, _varied(runs), threads, threading.Event())
    done, writing = dict[int, Outcome](), threading.Lock()

    def finish(index: int) -> None:
        run = runs[index]
        outcome = _outcome(study, index + 1, run, params[index], references[run.source])
        with writing:
            done[index] = outcome
            write_tables([done[index] for index in sorted(done)], outcome, out)

    in_threads(finish, order, threads, study.ended)
    draw_figures(outcomes := [done[index] for index in sorted(done)], out)
    shown = "summary.md" if races or any(run.instance for run in runs) else "results.md"
    return [outcome.row for outcome in outcomes], shown


def _schedule(runs: list[Run], params: list[Params | None]) -> tuple[int, list[int]]:
    """How many runs go at once, and their order."""
    order, members = list(range(len(runs))), [member for member in params if member is not None]
    # A user's code may not expect threads.
    is_own = any(own_code.modules_named(run.settings) for run in runs)
    if is_own or len(members) < len(runs) or jax.default_backend() != "cpu":
        return 1, order
    largest = max(bytes_a_member(x) + x.keep_full * _bytes_to_inspect(x.problem) for x in members)
    threads = int(np.clip(memory_limit() / 2 / largest, 1, min(thread_count(), len(runs))))
    if threads == 1:
        return 1, order
    sizes = (member.problem.n * member.eigen_width for member in members)
    lengths = [size * run.settings["iterations"] for size, run in zip(sizes, runs, strict=True)]
    # The longest first, so that all end together. But none should wait while another compiles.
    order.sort(key=lambda index: -lengths[index])
    compilers = {jax.tree.structure(members[index]): index for index in reversed(order)}.values()
    return threads, sorted(order, key=lambda index: index not in compilers)


def _bytes_to_inspect(problem: Problem) -> int:
    return _COPIES_OF_X * 8 * problem.n**2


def _outcome(
    study: _Study, number: int, run: Run, params: Params | None, reference: Row
) -> Outcome:
    row: Row = {"problem": run.source.name, "r_past": None, "r_current": None}
    if params is not None:
        row |= {"r_past": int(params.r_past), "r_current": int(params.r_current)}
    name = f"{run.source.name}-solve" if params is None else "-".join(map(str, row.values()))
    goal = _goal(run, reference)
    traced = _recorded_trace(study, name, run, params, goal)
    history = _with_errors(traced["history"], goal, run.source.problem.unit)
    row |= _measured(traced, history, goal, reference, run.source.problem.unit)
    settings = {key: _flat(run.settings[key]) for key in study.varied if key in run.settings}
    row |= run.instance | settings | run.remarks
    curve = repr({key: value for key, value in run.settings.items() if key != "seed"})
    names = f"{number:02}-{name}", run.title, curve, *_labels(run, row, settings)
    return Outcome(*names, row, _timing(traced, history, goal), history)


def params_of(run: Run, inspect_every: int) -> Params | None:
    """None for a run of `solve`, whose solver is only checked here."""
    problem = run.source.problem
    if run.is_solve:
        solver_for(run.settings["solver"])
        return None
    if inspect_every:
        require_memory(_bytes_to_inspect(problem), f"inspect_every on {run.source.name}")
    keywords = {k: v for k, v in run.settings.items() if k in (*PARAMETERS, "max_ranks")}
    params = Params(problem, keep_full=inspect_every > 0, **keywords)
    # Local steps and the rules aim at it, as they do in `solve`.
    return params.replace(tol=floats(run.settings["tol"])) if "tol" in run.settings else params


def _goal(run: Run, reference: Row) -> Goal:
    problem, optimum = run.source.problem, reference["optimum"]
    scale = abs(optimum) or abs(problem.unit) * float(problem.objective_scale(jnp.zeros(())))
    limits = (run.settings.get(name) for name in ("iterations", "tol", "time_limit"))
    return Goal(optimum, scale, *limits)


def _recorded_trace(study: _Study, name: str, run: Run, params: Params | None, goal: Goal) -> Row:
    every, profile, ended = study.inspect_every, study.profile, study.ended
    inputs = {
        "problem": run.source.identity,
        "settings": run.settings,
        "inspect_every": every,
        "profile": profile,
        "optimum": goal.optimum if goal.tol else None,
        "source": source_digest(),
        "computed_by": [machine()[key] for key in ("device", "kernels")],
    }
    if params is None:
        solver, seed = solver_for(run.settings["solver"]), run.settings["seed"]
        trace = functools.partial(trace_solve, run.source.problem, solver, goal, seed)
    else:
        shared = ended if study.threads > 1 else None
        trace = functools.partial(trace_run, params, goal, every, profile, shared)

    def traced() -> Row:
        with one_lapack_thread() if params else contextlib.nullcontext():
            return trace() | {"machine": machine() | {"runs_at_once": study.threads}}

    if own_code.modules_named(run.settings):
        inputs["program"] = params and own_code.program_digest(params)
        if inputs["program"] is None:
            note(f"{name}: running, since nothing tells whether its code has changed")
            return traced()
    return recorded(study.out, name, inputs, traced)


def _flat(setting: Any) -> Any:
    """A piece's table as text for one cell."""
    return " ".join(f"{k}={v}" for k, v in setting.items()) if TABLE.holds(setting) else setting


def _varied(runs: list[Run]) -> list[str]:
    """The settings, apart from the ranks, in which two runs of one problem differ."""

    def differs(name: str) -> bool:
        takers = [run for run in runs if not run.is_solve or name not in PARAMETERS]
        values = {(run.source, str(run.settings.get(name))) for run in takers}
        return len(values) > len({run.source for run in takers})

    return [name for name in SETTINGS if name not in ("r_past", "r_current") and differs(name)]


def _labels(run: Run, row: Row, varied: Table) -> tuple[str, str]:
    """The ranks or the solver, and the other settings that tell the run from its neighbours."""
    method = f"({row['r_past']}, {row['r_current']})"
    if run.is_solve:
        method = f"solver={_flat(run.settings['solver'])}"
    return method, " ".join(f"{k}={v}" for k, v in varied.items() if k not in ("seed", "solver"))


def _dual_error(value: float, goal: Goal, unit: float) -> float:
    return float(np.sign(unit) * (value - goal.optimum) / goal.scale)


def _with_errors(history: list[Row], goal: Goal, unit: float) -> list[Row]:
    return [
        entry
        | {
            "dual_opt": _dual_error(entry["dual_value"], goal, unit),
            "primal_opt": goal.objective_error(entry),
            "primal_error": goal.error(entry),
        }
        for entry in history
    ]


def _measured(traced: Row, history: list[Row], goal: Goal, reference: Row, unit: float) -> Row:
    """The paper's three measures at the end, and all else that does not depend on a clock."""
    last = history[-1] if history else {}
    floor = max(10 * reference["error"], _LEAST_FLOOR)
    return {
        "dual_opt": _dual_error(traced["dual_value"], goal, unit),
        "primal_opt": last.get("primal_opt", np.nan),
        "primal_feas": last.get("primal_feas", np.nan),
        "steps": last.get("iteration", 0),
        "descent_steps": sum(entry["descent"] for entry in history),
        **{key: last[key] for key in ("rank", "sketch_error") if key in last},
        **fit_rates(np.array([entry["dual_opt"] for entry in history]), floor),
        "optimum": goal.optimum,
        "optimum_error": reference["error"],
        "optimum_rank": reference["rank"],
        "status": traced["status"],
        **_costs("products", history, goal),
    }


def _timing(traced: Row, history: list[Row], goal: Goal) -> Row:
    pieces = {f"{role}_seconds": value for role, value in traced.get("pieces", {}).items()}
    return _costs("seconds", history, goal) | pieces | traced["machine"]


def _costs(name: str, history: list[Row], goal: Goal) -> Row:
    """In all, and up to the first point within `tol`, which is infinite if there is none."""
    costs = {name: history[-1][name] if history else np.nan}
    if goal.tol is not None:
        costs[f"{name}_to_tol"] = next((x[name] for x in history if goal.is_met(x)), np.inf)
    return costs
