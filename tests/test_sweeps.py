"""Grids of settings. All sweeps here have one shape, and share a program."""

import json
import os
import subprocess
import sys
from pathlib import Path
from unittest import mock

import jax
import numpy as np
import pytest
from compiling import compilations
from planted import laplacian, random_graph

import specbm_jax as sj
from specbm_jax.cpu.lanes import lane_by_lane_on_cpu
from specbm_jax.sweeps.grid import bytes_a_member

N, TOL, STEPS = 40, 1e-5, 60
GRAPH = random_graph(0, N, 90)
PROBLEM = sj.maxcut(GRAPH)
GRID = {"rho": [0.3, 1.0], "ranks": [(0, 1), (0, 5), (3, 4)], "beta": [0.1, 0.25]}


def run(**options):
    return sj.sweep(PROBLEM, tol=TOL, max_iterations=STEPS, **options)


@pytest.fixture(scope="module")
def batched():
    with compilations() as compiled:
        result = run(**GRID, batch_size=5)
    assert sum("run_batch" in event["fun_name"] for event in compiled) <= 1
    return result


@pytest.fixture(scope="module")
def optimum():
    cvxpy = pytest.importorskip("cvxpy")
    X = cvxpy.Variable((N, N), PSD=True)
    objective = cvxpy.Maximize(cvxpy.trace(laplacian(GRAPH) @ X) / 4)
    return cvxpy.Problem(objective, [cvxpy.diag(X) == 1]).solve("CLARABEL")


def test_the_table_lists_the_grid_and_encloses_the_optimum(batched, optimum):
    table = batched.table
    assert table["rho"].tolist() == [0.3] * 6 + [1.0] * 6
    assert table["r_current"].tolist() == [1, 1, 5, 5, 4, 4] * 2
    assert table["beta"].tolist() == [0.1, 0.25] * 6
    optimal = table["status"] == "optimal"
    assert optimal[table["r_current"] == 5].all() and not optimal[table["r_current"] == 1].any()
    assert np.all(table["objective"] <= optimum * (1 + 1e-7))
    assert np.all(table["bound"] >= optimum * (1 - 1e-7))
    np.testing.assert_allclose(table["bound"][optimal], optimum, rtol=TOL)
    assert len(str(batched).splitlines()) == 13


def test_finished_members_stay_frozen(batched):
    steps = batched.table["iterations"]
    assert steps.min() < steps.max() == STEPS
    np.testing.assert_array_equal(
        np.isfinite(batched.history.gap), np.arange(STEPS) < steps[:, None]
    )
    chosen = np.all([batched.table[name] == value for name, value in batched.best.items()], axis=0)
    assert steps[chosen] == [steps.min()]


@pytest.mark.parametrize("ranks", [(0, 5), (1, 3)])
def test_each_member_follows_its_own_unpadded_run(ranks):
    """The subproblem is solved tightly, since padding changes the inner solver's path."""
    result = run(rho=[0.3, 1.0], ranks=[ranks, (3, 5)], subproblem_gap=1e-10, batch_size=4)

    @jax.jit
    def values(rho):
        past, current = ranks
        params = sj.Params(PROBLEM, rho=rho, r_past=past, r_current=current, subproblem_gap=1e-10)

        def advance(state, _):
            state = sj.step(state, params)
            return state, state.value / 4

        return jax.lax.scan(advance, sj.init(params), length=10)[1]

    for member in (0, 2):
        alone = values(result.table["rho"][member])
        np.testing.assert_allclose(result.history.dual_value[member, :10], alone, rtol=3e-5)


def test_a_grid_is_split_to_fit_in_memory_and_a_new_grid_compiles_nothing(batched):
    each = bytes_a_member(sj.Params(PROBLEM, max_ranks=(3, 5), r_past=3, r_current=5))
    grid = {"ranks": [(3, 4), (0, 5), (3, 4)], "alpha": [80, 60, 100], "seed": range(3), "rho": 1}
    with (
        mock.patch("specbm_jax.files._memory_limits", lambda: [9 * each]),
        compilations() as compiled,
    ):
        result = run(**grid, batch_size=1000)
    assert (result.batch_size, compiled, len(result.table["seed"])) == (4, [], 27)
    np.testing.assert_array_equal(result.history.gap[:9], result.history.gap[18:])
    np.testing.assert_allclose(result.table["bound"][0], batched.table["bound"][-1], rtol=1e-12)
    assert len(set(result.table["objective"][:9])) == 9


def test_members_are_spread_over_devices(batched):
    script = """
import json, jax
jax.config.update("jax_num_cpu_devices", 5)
jax.config.update("jax_enable_x64", True)
from specbm_jax.runtime import programs
from test_sweeps import GRID, run
result = run(**GRID, devices=5)
(compiled,) = (future.result() for future, _ in programs._compiled.values())
assert all(len(s.device_set) == 5 and not s.is_fully_replicated
           for s in jax.tree.leaves(compiled.output_shardings))
assert "all-reduce" not in compiled.as_text() and "all-gather" not in compiled.as_text()
print(json.dumps([result.table["status"].tolist(), result.history.dual_value[:, :5].tolist()]))
"""
    environment = {**os.environ, "PYTHONPATH": str(Path(__file__).parent)}
    done = subprocess.run(
        [sys.executable, "-c", script], env=environment, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    statuses, values = map(np.array, json.loads(done.stdout))
    # With past vectors, rounding picks among those of zero weight, and the paths part.
    same = batched.table["r_past"] == 0
    np.testing.assert_array_equal(statuses[same], batched.table["status"][same])
    np.testing.assert_allclose(values[same], batched.history.dual_value[same, :5], rtol=1e-7)


def test_a_vmap_makes_no_batched_lapack_call_which_could_deadlock():
    def first_step(rho, seed):
        params = sj.Params(PROBLEM, rho=rho, seed=seed, r_current=5)
        return sj.step(sj.init(params), params).V

    text = jax.jit(jax.vmap(first_step)).lower(np.ones(17), np.arange(17)).as_text()
    calls = [line for line in text.splitlines() if "@lapack" in line]
    assert calls and not any("tensor<17x" in call for call in calls)


def test_the_loop_over_members_takes_values_that_were_closed_over():
    def scaled(factor):
        return lane_by_lane_on_cpu(lambda x, shift: {"y": factor * x + shift})(2.0, shift=1.0)

    assert jax.vmap(scaled)(np.arange(3.0))["y"].tolist() == [1, 3, 5]


def test_the_figure(batched, tmp_path):
    curves, _, heat_map, _ = batched.plot(tmp_path / "grid.png").axes
    assert (tmp_path / "grid.png").read_bytes().startswith(b"\x89PNG")
    assert len(curves.lines) == 12 + 1
    cells = heat_map.images[-1].get_array()
    np.testing.assert_array_equal(cells.filled(STEPS).ravel(), batched.table["iterations"])
    with pytest.raises(sj.InputError, match=r"\.txt"):
        batched.plot(tmp_path / "grid.txt")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"rho": 1}, "nothing to sweep"),
        ({"rho": []}, "one or more"),
        ({"rho": [1, -1]}, "rho must be"),
        ({"rho": np.ones((2, 2))}, "rho must be a number"),
        ({"roh": [1]}, "roh is not a setting"),
        ({"ranks": [1, 2]}, "pairs"),
        ({"ranks": [(1, 2), (3,)]}, "pairs"),
        ({"ranks": [(1, 2)], "r_past": 1}, "either"),
        ({"r_current": [1.5]}, "integer"),
        ({"subproblem": ["fista", "auto"]}, "takes one value"),
        ({"rho": [1], "tol": 1e-15}, "out of reach"),
        ({"rho": [1], "batch_size": 0}, "batch_size"),
        ({"rho": [1], "devices": 999}, "999 devices"),
    ],
)
def test_bad_grids(options, message):
    with pytest.raises(sj.InputError, match=message):
        sj.sweep(PROBLEM, **options)
