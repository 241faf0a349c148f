"""The Burer–Monteiro solver through its protocol, with dense algebra as the certificate."""

import jax
import numpy as np
import pytest
import scipy.sparse
from compiling import compilations
from planted import low_rank_entries, random_graph, symmetric

import specbm_jax as sj
from specbm_jax.certify.bounds import Primal, dual_bound
from specbm_jax.presolve.frames import with_frames
from specbm_jax.problem.problem import PrimalDual
from specbm_jax.pytree import while_loop
from specbm_jax.solvers.burer_monteiro import BurerMonteiro, widths
from specbm_jax.solvers.protocol import Refutation, Start

SOLVER = BurerMonteiro()


def examine(problem, point, tol):
    """The point's true error, and what refutes it."""
    values, vectors = np.linalg.eigh(problem.dual_operator(point.y) @ np.eye(problem.n))
    primal = Primal.measure(problem, point.factor, point.y)
    bound = dual_bound(problem, point.y, values[-1], primal.trace)[1]
    return primal.error(problem, bound, tol), Refutation(values[-1], vectors[:, ::-1][:, :4])


def run(problem, tol=1e-6, point=None, **options):
    """The status, the point, and the numbers of steps and of refutations."""
    state, refutations = SOLVER.init(problem, Start(point, tol, 0, **options)), 0
    for steps in range(1, 300):
        state = SOLVER.step(problem, state)
        status = SOLVER.terminate(problem, state, tol).status
        if status == "running":
            continue
        point = SOLVER.postprocess(problem, state)
        error, found = examine(problem, point, tol)
        if status != "optimal" or error <= tol:
            return status, point, steps, refutations
        state, refutations = SOLVER.refuted(problem, state, found), refutations + 1
    raise AssertionError("no end")


def weighted_graph(weights, n=120):
    edges = scipy.sparse.triu(random_graph(0, n, 3 * n), format="coo")
    return sj.maxcut(
        (edges.row, edges.col, weights(np.random.default_rng(1), edges.nnz)), size=n + 3
    )


def grouped(rng, n=40):
    """Each constraint fixes the trace of a few scattered rows, at its own size."""
    groups, every = rng.permutation(np.arange(n) % 17), np.arange(n)
    weights = rng.uniform(0.5, 2, 17)
    return sj.sdp(symmetric(rng, n), (groups, every, every, weights[groups]), rng.uniform(1, 9, 17))


def framed(rng, size, count=20):
    rows, columns = ((size * np.arange(count)[:, None] + x).ravel() for x in np.triu_indices(size))
    cost = symmetric(rng, size * count) * (symmetric(rng, size * count) > 0.8)
    constraints = np.arange(len(rows)), rows, columns, np.ones(len(rows))
    return with_frames(sj.sdp(cost, constraints, 1.0 * (rows == columns)))


def phases(rng, n=30):
    real, imaginary = rng.normal(size=(2, n, n))
    return sj.synchronization(real + real.T + 1j * (imaginary - imaginary.T))


def completion(rank, condition=1, count=2200):
    matrix, entries = low_rank_entries(0, (60, 50), rank, count, condition)
    return sj.completion(entries, shape=matrix.shape)


PROBLEMS = {
    "unit weights": lambda rng: weighted_graph(lambda rng, m: np.ones(m)),
    "zero optimum": lambda rng: weighted_graph(lambda rng, m: -rng.random(m)),
    "many decades": lambda rng: weighted_graph(lambda rng, m: 10 ** rng.uniform(-6, 6, m)),
    "beyond float32": lambda rng: weighted_graph(lambda rng, m: 1e-60 * rng.normal(size=m)),
    "hub": lambda rng: sj.maxcut((np.r_[:99, [99] * 99], np.r_[1:100, :99], np.ones(198))),
    "no edge": lambda rng: sj.maxcut(np.zeros((3, 3))),
    "one vertex": lambda rng: sj.maxcut(np.zeros((1, 1))),
    "dense": lambda rng: sj.maxcut(symmetric(rng, 50)),
    "groups": grouped,
    "complex": phases,
    "frames of 2": lambda rng: framed(rng, 2),
    "frames of 3": lambda rng: framed(rng, 3),
    "completion": lambda rng: completion(2),
    "ill-conditioned completion": lambda rng: completion(5, 100),
    "completion of zeros": lambda rng: sj.completion(([0, 1], [0, 1], [0.0, 0.0])),
    "completion with too few entries": lambda rng: completion(3, count=500),
}


@pytest.mark.parametrize("name", PROBLEMS)
def test_it_reaches_the_tolerance_and_compiles_nothing(name):
    problem = PROBLEMS[name](np.random.default_rng(0))
    assert BurerMonteiro.suits(problem)
    with compilations() as events:
        assert run(problem)[0] == "optimal"
    assert not events


@pytest.mark.parametrize("name", ["unit weights", "complex", "frames of 3", "completion"])
def test_it_reaches_nine_digits_and_starts_warm(name):
    problem = PROBLEMS[name](np.random.default_rng(0))
    status, point, cold_steps, _ = run(problem, 1e-9)
    assert status == "optimal"
    status, _, steps, _ = run(problem, 1e-7, point)
    assert (status, steps) == ("optimal", 1) and cold_steps > 1


def test_it_widens_a_factor_that_is_too_narrow(monkeypatch):
    monkeypatch.setattr(widths, "first_width", lambda *_: 2)
    problem = sj.maxcut(random_graph(0, 200, 1500))
    status, point, _, refutations = run(problem)
    assert status == "optimal" and refutations > 0 and point.factor.shape[1] > 4


def test_it_leaves_a_saddle_point():
    problem = sj.maxcut(random_graph(0, 60, 200))
    one_side = PrimalDual(np.ones((60, 1)), np.zeros(60))
    assert run(problem, point=one_side)[0] == "optimal"


@pytest.mark.parametrize("name", ["dense", "completion"])
def test_it_says_when_the_rank_is_too_low(name):
    rank = {"dense": 2, "completion": 1}[name]
    status, point, _, _ = run(PROBLEMS[name](np.random.default_rng(0)), max_rank=rank)
    assert status == "rank_limit" and point.factor.shape[1] <= rank


@pytest.mark.parametrize("name", ["unit weights", "completion"])
def test_it_takes_float32(name):
    with jax.enable_x64(False):
        problem = PROBLEMS[name](np.random.default_rng(0))
        status, point, _, _ = run(problem, 1e-3)
        assert status == "optimal" and point.factor.dtype == point.y.dtype == np.float32


@pytest.mark.parametrize("name", ["unit weights", "frames of 2", "completion"])
def test_its_leaves_resume_it_bit_for_bit(name):
    problem, start = PROBLEMS[name](np.random.default_rng(0)), Start(None, 1e-12, 3)
    state = SOLVER.step(problem, SOLVER.init(problem, start))
    leaves = [np.array(leaf) for leaf in jax.tree.leaves(state)]
    resumed = jax.tree.unflatten(jax.tree.structure(SOLVER.init(problem, start)), leaves)
    ends = (jax.tree.leaves(SOLVER.step(problem, one)) for one in (state, resumed))
    for one, other in zip(*ends, strict=True):
        np.testing.assert_array_equal(one, other)


@pytest.mark.parametrize("name", ["unit weights", "groups", "frames of 2", "completion"])
def test_it_takes_a_traced_problem(name):
    problem = PROBLEMS[name](np.random.default_rng(0))

    @jax.jit
    def solve(problem):
        def goes_on(state):
            return SOLVER.terminate(problem, state, 1e-7).code == sj.Status.RUNNING.code

        blank = PrimalDual(np.zeros((problem.n, 3)), np.zeros(problem.m))
        state = SOLVER.init(problem, Start(blank, 1e-7, 0))
        state = SOLVER.refuted(problem, state, Refutation(0.0, np.zeros((problem.n, 4))))
        state = while_loop(goes_on, lambda state: SOLVER.step(problem, state), state)
        return SOLVER.postprocess(problem, state)

    assert examine(problem, jax.device_get(solve(problem)), 1e-6)[0] <= 1e-6


def test_it_refuses_other_problems():
    problem = sj.lovasz_theta(random_graph(0, 6, 5))
    with pytest.raises(sj.InputError, match="only fix the diagonal"):
        SOLVER.prepare(problem, Start(None, 1e-5, 0))


@pytest.mark.filterwarnings("ignore:.*encountered in:RuntimeWarning")
def test_weights_that_overflow_are_a_breakdown_at_once():
    ends = np.arange(200)
    solution = sj.solve(sj.maxcut((ends, (ends + 1) % 200, np.where(ends % 50, 1, 1e308))))
    assert (solution.status, solution.iterations) == ("breakdown", 0)
