"""Each builder at a planted point, and its way back. docs/applications.md solves one of each."""

import dataclasses

import jax
import networkx as nx
import numpy as np
import pytest

import specbm_jax as sj
from specbm_jax.applications import noisy_completion as noisy
from specbm_jax.applications.general import as_real
from specbm_jax.experiments import gallery

SQUARE = np.array([[0, 0], [0, 1], [1, 0], [1, 1.0]])
PATH = [0, 1], [1, 2], [1.0, 1.0]


@pytest.fixture
def random():
    return np.random.default_rng(0)


@jax.jit
def value_and_infeasibility(problem, factor):
    image = problem.constraints.apply(factor)
    return -problem.unit * problem.cost_of(factor), problem.infeasibility(image)


def presented(problem, factor):
    blank = dict.fromkeys(field.name for field in dataclasses.fields(sj.Solution))
    return problem.present(sj.Solution(**blank | {"factor": factor, "rank": factor.shape[1]}), None)


def complex_normal(random, *shape):
    return random.normal(size=shape) + 1j * random.normal(size=shape)


def simplex_rows(labels, groups):
    return (np.eye(groups)[labels] - 1 / groups) / np.sqrt(1 - 1 / groups)


@pytest.mark.parametrize("groups", [2, 3, 5])
def test_a_partition_is_feasible_and_worth_its_modularity(groups, random):
    graph = nx.karate_club_graph()
    labels = random.integers(groups, size=len(graph))
    problem = sj.communities(graph, groups)
    value, infeasibility = value_and_infeasibility(problem, simplex_rows(labels, groups))
    parts = [np.flatnonzero(labels == group).tolist() for group in range(groups)]
    assert value == pytest.approx(nx.community.modularity(graph, parts))
    assert infeasibility < 1e-14


def test_communities_are_read_from_a_noisy_factor_also_under_jit(random):
    graph, truth = nx.ring_of_cliques(4, 6), np.repeat(np.arange(4), 6)
    graph.add_nodes_from(range(24, 60))
    factor = np.vstack([simplex_rows(truth, 4), np.full((36, 4), 0.5)])
    factor += 0.2 * random.normal(size=factor.shape)
    problem = sj.communities(graph, 4)
    parts = [*np.arange(24).reshape(4, 6).tolist(), range(24, 60)]
    for solution in (presented(problem, factor), jax.jit(presented)(problem, factor)):
        np.testing.assert_array_equal(solution.labels[:24], truth)
        assert solution.modularity == pytest.approx(nx.community.modularity(graph, parts))


def test_only_a_heuristic_that_is_used_calls_the_host():
    problem = sj.communities(nx.karate_club_graph())

    def program(field):
        return jax.jit(lambda p: getattr(sj.solve(p), field)).lower(problem).as_text()

    assert "callback" in program("labels")
    assert "callback" not in program("objective")


def test_political_blogs_agree_with_their_published_leaning(shared_data):
    graph = sj.formats.read_graph(shared_data / "files" / "polblogs.edges")
    leaning = dict(np.loadtxt(shared_data / "files" / "polblogs.clusters", dtype=int))
    solution = sj.solve(sj.communities(graph))
    assert solution.status == "optimal"
    assert solution.modularity <= solution.bound
    published = np.array([leaning[blog] for blog in graph.vertices])
    assert gallery.agreement(solution.labels, published) >= 0.93


@pytest.mark.parametrize("as_list", [False, True])
@pytest.mark.parametrize("is_complex", [False, True])
def test_synchronization_at_the_truth(is_complex, as_list, random):
    truth = np.sign(complex_normal(random, 7) if is_complex else random.normal(size=7))
    matrix, pairs = np.outer(truth, truth.conj()), np.triu_indices(7, 1)
    problem = sj.synchronization((*pairs, matrix[pairs]) if as_list else matrix)
    # In the real embedding, z and i·z are two columns for one X.
    factor = as_real(np.outer(truth, [0.6, 0.8j])) if is_complex else truth[:, None]
    assert value_and_infeasibility(problem, factor) == pytest.approx((7 * 6, 0), abs=1e-12)
    np.testing.assert_allclose(presented(problem, factor).estimate, truth / truth[0])


@pytest.mark.parametrize("shape", [(6,), (3, 4)])
def test_phase_retrieval_at_the_truth(shape, random):
    signal, masks = complex_normal(random, *shape), complex_normal(random, 3, *shape)
    signal /= np.sign(signal.sum())
    problem = sj.phase_retrieval(masks, [abs(np.fft.fftn(mask * signal)) ** 2 for mask in masks])
    factor = as_real(np.outer(signal, [0.6j, 0.8]))
    energy = np.linalg.norm(signal) ** 2
    assert value_and_infeasibility(problem, factor) == pytest.approx((energy, 0), abs=1e-12)
    np.testing.assert_allclose(presented(problem, factor).signal, signal)


@pytest.mark.parametrize(("dimension", "scale", "shift"), [(2, 1, 0), (3, 1e3, 1e6)])
def test_localization_at_and_near_the_truth(dimension, scale, shift, random):
    points = shift + scale * random.random((12, dimension))
    anchors, (j, i) = points[:4], np.triu_indices(12, 1)
    lengths = np.linalg.norm(points[i] - points[j], axis=1)
    problem = sj.localization((i, j, lengths), anchors, noise=1e-9 * scale)
    frame = np.sqrt(anchors.var(axis=0).sum()) * np.eye(dimension)
    factor = np.vstack([frame, points[4:] - anchors.mean(axis=0)])
    spread = points[4:].var(axis=0).sum()
    assert value_and_infeasibility(problem, factor) == pytest.approx((spread, 0), rel=1e-9)
    solution = presented(problem, factor + 0.02 * scale * random.normal(size=factor.shape))
    np.testing.assert_allclose(solution.positions - shift, points - shift, atol=1e-6 * scale)
    assert solution.misfit < 1e-6 * scale


def test_theta_of_the_pentagon_is_reached_by_the_umbrella():
    angles = 4 * np.pi / 5 * np.arange(5)
    ribs = np.column_stack([np.full(5, np.cos(np.pi / 5) ** 0.5), np.cos(angles), np.sin(angles)])
    problem, factor = sj.lovasz_theta(nx.cycle_graph(5)), ribs / np.linalg.norm(ribs)
    assert value_and_infeasibility(problem, factor) == pytest.approx((5**0.5, 0), abs=1e-12)
    chosen = presented(problem, factor).independent
    assert chosen.sum() == 2
    assert not np.any(chosen & np.roll(chosen, 1))


def test_theta_counts_an_edge_once_and_a_zero_weight_never():
    assert sj.lovasz_theta(([0, 1, 1, 2], [1, 0, 2, 2], [1, -3, 0, 1])).m == 2
    assert presented(sj.lovasz_theta(np.zeros((3, 3))), np.ones((3, 1))).independent.all()


@pytest.mark.parametrize(
    ("build", "values"),
    [
        (lambda v: sj.communities(([0, 1, 2], [1, 2, 3], v), 3), np.ones(3)),
        (lambda v: sj.synchronization(([0, 1], [1, 2], v)), np.array([1, 1j])),
        (lambda v: sj.phase_retrieval(np.ones((1, 3)), v[None]), np.ones(3)),
        (lambda v: sj.localization(([0, 1, 2], [4, 4, 4], v), SQUARE, 0.1), np.ones(3)),
    ],
)
def test_traced_values_give_the_same_problem(build, values, random):
    problem = build(values)
    factor = random.normal(size=(problem.n, 2))
    traced = jax.jit(lambda v: value_and_infeasibility(build(v), factor))(values)
    np.testing.assert_allclose(traced, value_and_infeasibility(problem, factor))


@pytest.fixture
def ratings(random):
    """The instance of the manual, whose compiled programs these tests share."""
    truth = 3 + random.normal(size=(60, 2)) @ random.normal(size=(2, 50))
    return np.where(random.random(truth.shape) < 0.6, truth, np.nan), truth


def test_without_noise_the_search_goes_on_to_an_exact_fit(ratings, tmp_path):
    entries, truth = ratings
    fit = sj.noisy_completion(entries, tol=1e-4)
    completed = fit.solution.left @ fit.solution.right.T
    assert np.linalg.norm(completed - truth) < 3e-3 * np.linalg.norm(truth)
    np.testing.assert_allclose(fit.predict([2, -1], [3, -1]), [completed[2, 3], 3], atol=0.05)
    sj.save(tmp_path / "fit.npz", fit.solution, sj.completion(entries))
    np.testing.assert_array_equal(sj.load(tmp_path / "fit.npz").left, fit.solution.left)


@pytest.mark.parametrize("noise", [0.5, 100])
def test_a_given_noise_is_the_misfit_unless_offsets_alone_do_better(ratings, noise):
    entries, _ = ratings
    fit = sj.noisy_completion(entries, noise, tol=1e-4)
    misfit = np.nanmean((fit.solution.left @ fit.solution.right.T - entries) ** 2) ** 0.5
    assert (fit.solution.status, fit.path, fit.heldout_error) == ("optimal", (), None)
    assert misfit == pytest.approx(min(noise, np.nanstd(entries)), rel=0.01)


def test_a_wide_bundle_on_few_entries_looks_full_rank(random):
    problem = sj.completion(np.where(random.random((200, 200)) < 0.2, 1.0, np.nan))
    assert [noisy.looks_full_rank(problem, width) for width in (4, 8, 32)] == [False, False, True]


@pytest.mark.parametrize(
    ("cause", "build"),
    [
        ("negative weight", lambda: sj.communities(([0], [1], [-1.0]))),
        ("at least one edge", lambda: sj.communities(np.eye(3))),
        ("groups must be from 2 to 3", lambda: sj.communities(PATH, 4)),
        ("groups must be an integer", lambda: sj.communities(PATH, 2.5)),
        ("not Hermitian", lambda: sj.synchronization(np.full((2, 2), 1j))),
        ("no pair", lambda: sj.synchronization(np.eye(2))),
        ("size is 3", lambda: sj.synchronization(np.ones((2, 2)), size=3)),
        ("must be a matrix", lambda: sj.synchronization(None)),
        ("same shape", lambda: sj.phase_retrieval(np.ones((2, 3)), np.ones((3, 2)))),
        ("must be real", lambda: sj.phase_retrieval([[1, 1]], [[1j, 1]])),
        (r"zero at \(1\)", lambda: sj.phase_retrieval([[1, 0]], [[1, 1]])),
        ("NaN", lambda: sj.phase_retrieval([[1, 1]], [[1, np.nan]])),
        ("mirror image", lambda: sj.localization(([0], [2], [1]), SQUARE[:2], 0.1)),
        ("ties point 4", lambda: sj.localization(([0], [5], [1]), SQUARE, 0.1)),
        ("involves a sensor", lambda: sj.localization(PATH, SQUARE, 0.1)),
        ("not negative", lambda: sj.localization(([0], [4], [-1]), SQUARE, 0.1)),
        ("noise", lambda: sj.localization(([0], [4], [1]), SQUARE, -1)),
        ("cannot be traced", lambda: jax.eval_shape(sj.lovasz_theta, np.eye(2))),
        ("holdout", lambda: sj.noisy_completion(PATH, holdout=1)),
        ("too few", lambda: sj.noisy_completion(([0], [0], [1.0]))),
    ],
)
def test_bad_input_is_named(cause, build):
    with pytest.raises(sj.InputError, match=cause):
        build()
