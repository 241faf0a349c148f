"""The loop and the certificate around any solver, and the plan that chooses one."""

from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from planted import low_rank_entries, planted_sdp, random_graph, symmetric

import specbm_jax as sj
from specbm_jax.solvers import Claim, PrimalDual, Solver

C = symmetric(np.random.default_rng(0), 6)
LEAST = np.linalg.eigvalsh(C)[0]


def least_eigenvalue(C):
    return sj.sdp(C, [np.eye(6)], [1.0])


class PowerMethod(Solver):
    shift: float = 10.0

    def init(self, problem, start):
        return jnp.ones((problem.n, 1)) / problem.n**0.5

    def step(self, problem, x):
        for _ in range(20):
            x = self.shift * x - problem.cost @ x
        return x / jnp.linalg.norm(x)

    def terminate(self, problem, x, tol):
        value = jnp.vdot(x, problem.cost @ x)
        is_done = jnp.linalg.norm(problem.cost @ x - value * x) < tol
        return Claim(jnp.where(is_done, sj.Status.OPTIMAL.code, sj.Status.RUNNING.code), -value)

    def postprocess(self, problem, x):
        return PrimalDual(x, jnp.vdot(x, problem.cost @ x)[None])


class Boaster(Solver):
    """Claims anything, on the host, of the eigenvector that is second best."""

    compiles: ClassVar[bool] = False
    code: int = 0

    def is_traceable(self, problem):
        return False

    def init(self, problem, start):
        return np.linalg.eigh(problem.cost @ np.eye(problem.n))

    def step(self, problem, state):
        return state

    def terminate(self, problem, state, tol):
        return Claim(self.code)

    def postprocess(self, problem, state):
        return PrimalDual(state[1][:, 1:2], state[0][1:2])


def test_a_solver_of_ones_own_is_driven_certified_and_differentiated(tmp_path):
    def solve(C, **options):
        return sj.solve(least_eigenvalue(C), solver=PowerMethod(), **options)

    assert solve(C, max_iterations=1, checkpoint=tmp_path / "run").status == "iteration_limit"
    eager, resumed = solve(C), solve(C, checkpoint=tmp_path / "run")
    assert (eager.status, eager.method, resumed.resumed_from) == ("optimal", "PowerMethod", 1)
    np.testing.assert_array_equal(resumed.factor, eager.factor)
    assert eager.bound <= LEAST == pytest.approx(eager.objective, rel=1e-8)
    vector = np.linalg.eigh(C)[1][:, 0]
    gradient = jax.jit(jax.grad(lambda C: solve(C).objective))(C)
    np.testing.assert_allclose(gradient, np.outer(vector, vector), atol=1e-6)


@pytest.mark.parametrize("wrap", [lambda solve: solve, jax.jit], ids=["eager", "jit"])
@pytest.mark.parametrize("claim", ["optimal", "infeasible", "unbounded"])
def test_a_false_claim_never_stands(wrap, claim):
    solver = Boaster(sj.Status(claim).code)
    solution = wrap(lambda problem: sj.solve(problem, solver=solver))(least_eigenvalue(C))
    assert solution.status == "stalled" and solution.bound <= LEAST < solution.objective


@pytest.mark.parametrize(
    ("make", "name"),
    [
        (lambda: planted_sdp(0, 8, 10, 2).problem(), "interior point"),
        (lambda: sj.maxcut(random_graph(0, 100, 300)), "Burer–Monteiro"),
        (lambda: sj.completion(low_rank_entries(0, (60, 60), 2, 1500)[1]), "Burer–Monteiro"),
        (lambda: sj.lovasz_theta(random_graph(0, 300, 20_000)), "ADMM"),
        (lambda: sj.communities(random_graph(0, 500, 2500)), "spectral bundle"),
        (lambda: sj.lovasz_theta(random_graph(0, 4000, 20_000)), "spectral bundle"),
    ],
)
def test_the_plan_is_the_same_under_jit(make, name):
    problem, seen = make(), []
    plan = sj.plan(problem)
    assert plan.solver.describe().startswith(name) and plan.reason in str(plan)
    assert plan.as_dict()["memory"] == plan.memory > 0
    jax.eval_shape(lambda problem: seen.append(sj.plan(problem).reasons), problem)
    assert seen == [plan.reasons]


def test_the_solution_names_what_the_plan_did():
    problem = sj.sdp(np.diag([1e8, 1, 1]), [np.diag([1e8, 1, 2])], [1.0])
    plan, solution = sj.plan(problem), sj.solve(problem)
    assert "equilibrated" in plan.stages[0]
    assert all(part in solution.method for part in (plan.solver.describe(), plan.stages[0]))


def test_what_cannot_be_used_is_refused():
    problem = planted_sdp(0, 8, 10, 2).problem()
    for options, words in [
        ({"solver": "simplex"}, "must be one of"),
        ({"solver": PowerMethod}, "instance"),
        ({"solver": "burer_monteiro"}, "fix the diagonal"),
    ]:
        with pytest.raises(sj.InputError, match=words):
            sj.solve(problem, **options)
    with pytest.raises(sj.InputError, match="no solver"):
        sj.solve(sj.Params(problem), solver="admm")


def test_a_solver_that_ignores_max_rank_is_held_to_it():
    problem = planted_sdp(0, 8, 30, 3).problem()
    solution = sj.solve(problem, solver="interior_point", max_rank=2)
    assert solution.status == "rank_limit" and solution.factor.shape[1] == 2
