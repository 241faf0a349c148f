"""Pieces by name and from outside the package, and the size of the program that they make."""

from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.extend.core import subjaxprs
from planted import assert_certified_cut, low_rank_entries, planted_sdp, random_graph

import specbm_jax as sj
from specbm_jax import pieces

GRAPH = random_graph(0, 70, 200)


class Counting(pieces.Rule):
    cut: float = 0.9

    def init(self, params):
        return jnp.int32(0)

    def step(self, count, before, after, params):
        return after.controls.replace(rho=params.rho * self.cut ** (count + 1)), count + 1


class Blind(pieces.Eigensolver):
    """It claims that every z is dual feasible."""

    def step(self, memory, search):
        return pieces.Eigenpairs(-jnp.ones(1), search.start, 0), memory


class Growing(pieces.Rule):
    def init(self, params):
        return jnp.zeros(1)

    def step(self, memory, before, after, params):
        return after.controls, jnp.append(memory, 0)


def paper(**settings):
    return sj.Params(sj.maxcut(GRAPH), rho=2.0, r_past=0, r_current=6, **settings)


def test_a_carried_state_resumes_bit_for_bit(tmp_path):
    params, path = paper(rule=Counting()), tmp_path / "state"
    whole = sj.solve(params, max_iterations=9)
    np.testing.assert_allclose(whole.history.rho, 2 * 0.9 ** np.arange(9))
    sj.solve(params, max_iterations=4, checkpoint=path)
    resumed = sj.solve(params, max_iterations=9, checkpoint=path)
    assert resumed.resumed_from == 4
    np.testing.assert_array_equal(resumed.history.rho, whole.history.rho)
    np.testing.assert_array_equal(resumed.dual, whole.dual)


def test_the_numbers_of_a_piece_can_be_swept():
    rules = [Counting(cut=0.5), Counting(cut=1)]
    result = sj.sweep(sj.maxcut(GRAPH), rho=2, r_past=0, r_current=6, rule=rules, max_iterations=3)
    np.testing.assert_allclose(result.history.rho, [[2, 1, 0.5], [2, 2, 2]])
    assert "Counting(cut=0.5)" in repr(result)
    with pytest.raises(sj.InputError, match="only in their numbers"):
        sj.sweep(sj.maxcut(GRAPH), rule=[Counting(), pieces.FixedRho()])


def test_a_lying_eigensolver_cannot_make_a_wrong_answer_optimal():
    params = sj.Params(sj.maxcut(GRAPH), r_past=2, local_steps=True, eigensolver=Blind())
    solution, best = sj.solve(params, max_iterations=12), sj.solve(sj.maxcut(GRAPH))
    assert_certified_cut(GRAPH, best)
    assert solution.status != "optimal"
    assert solution.bound >= best.objective


def test_the_flags_select_the_pieces_that_names_do():
    problem = sj.maxcut(GRAPH)
    named = sj.Params(problem, enrichment="heavy_ball", rule="adaptive_alpha")
    flagged = sj.Params(problem, local_steps=True, adaptive=True)
    assert jax.tree.structure(named) == jax.tree.structure(flagged)
    jax.tree.map(np.testing.assert_array_equal, named, flagged)
    assert type(sj.Params(problem).eigensolver) is pieces.Lobpcg
    assert paper(eigensolver={"name": "lobpcg", "degree": 12}).eigensolver.degree == 12
    assert type(paper(rule="specbm_jax.pieces:AdaptiveRho").rule) is pieces.AdaptiveRho


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"rule": "fixd"}, "rule"),
        ({"rule": pieces.Lobpcg()}, "pieces.Rule"),
        ({"rule": "no_such_module:Rule"}, "cannot import"),
        ({"rule": "specbm_jax.pieces:Split"}, "not a subclass"),
        ({"rule": Counting(cut="half")}, "rule.cut must be a number"),
        ({"eigensolver": {"name": "lobpcg", "degre": 3}}, "a setting of lobpcg"),
        ({"enrichment": "block_newton"}, "fix diagonal blocks"),
        ({"subproblem": "whole_blocks"}, "no ranks"),
    ],
)
def test_a_bad_piece_is_refused(settings, words):
    with pytest.raises(sj.InputError, match=words):
        paper(**settings)


class Marked(pieces.HeavyBall):
    def minimise(self, memory, factor, state, params):
        return super().minimise(memory, factor, state, params)._replace(iterations=jnp.int32(77))


class OwnAggregation(pieces.AggregateAll):
    pass


def test_ones_own_pieces_run_on_a_small_problem_too():
    graph = random_graph(0, 12, 30)
    params = sj.Params(sj.maxcut(graph), enrichment=Marked(), adaptive=True)
    solution = sj.solve(params)
    assert_certified_cut(graph, solution)
    assert set(solution.history.local_iterations) == {77}
    flagged = sj.Params(sj.maxcut(graph), local_steps=True, aggregation=OwnAggregation())
    assert type(flagged.aggregation) is OwnAggregation


def test_a_growing_rank_keeps_the_other_settings():
    problem, tol = sj.maxcut(GRAPH), np.float64(1e-5)
    settings = {"r_current": 2, "sketch_size": 9, "keep_full": True, "beta": 0.4}
    params = sj.Params(problem, r_past=2, local_steps=True, adaptive=True, **settings)
    solver = sj.solvers.SpectralBundle(params).prepare(problem, sj.solvers.Start(None, tol, 0))
    run = solver.init(problem, sj.solvers.Start(None, tol, 0))
    claim = run.record.claim.replace(code=sj.Status.RANK_LIMIT.code)
    wider, _ = solver.grown(problem, run.replace(record=run.record.replace(claim=claim)))
    assert wider.params.r_past == 4
    assert {name: getattr(wider.params, name) for name in settings} == settings


def test_a_state_that_changes_its_shape_is_named():
    params = paper(rule=Growing())
    with pytest.raises(sj.InputError, match=r"memory\.rule"):
        jax.eval_shape(sj.step, jax.eval_shape(sj.init, params), params)


def equations(jaxpr):
    return len(jaxpr.eqns) + sum(map(equations, subjaxprs(jaxpr)))


@pytest.mark.parametrize(
    ("problem", "solver", "most"),
    [
        (lambda: sj.maxcut(random_graph(0, 400, 2000)), "spectral_bundle", 4500),
        (
            lambda: sj.completion(low_rank_entries(0, (200, 200), 2, 4000)[1]),
            "spectral_bundle",
            4400,
        ),
        (lambda: sj.maxcut(random_graph(0, 400, 2000)), "burer_monteiro", 2300),
        (lambda: planted_sdp(0, 10, 10, 2).problem(), "interior_point", 1900),
    ],
)
def test_the_traced_solve_stays_small(problem, solver, most):
    """Compile time follows this count."""
    made = problem()
    with mock.patch.object(sj.solvers.SpectralBundle, "prefers_host", return_value=False):
        program = jax.make_jaxpr(lambda: sj.solve(made, solver=solver))()
    assert most / 2 < equations(program.jaxpr) < most
