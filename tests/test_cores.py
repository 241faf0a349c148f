"""A large `vmap` on threads, and a traced solve that gets the eager one on the host."""

import threading
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from compiling import compilations
from planted import laplacian, low_rank_entries, random_graph
from threadpoolctl import threadpool_info, threadpool_limits

import specbm_jax as sj
from specbm_jax.cpu import lanes, threads
from specbm_jax.cpu.lanes import lane_by_lane_on_cpu

RANDOM = np.random.default_rng(0)
MATRICES, SHARED = RANDOM.normal(size=(37, 4, 4)), RANDOM.normal(size=(4, 4))


@pytest.fixture
def on_threads(monkeypatch):
    monkeypatch.setenv("SPECBM_THREADS", "3")
    monkeypatch.setattr(lanes, "_WORTH_THREADS", 0)


def spectrum(matrix, shift):
    values = jnp.linalg.eigvalsh(matrix @ matrix.T + SHARED @ SHARED.T) + shift
    return {"top": values[-1], "all": values, "is_large": values[-1] > 20, "shift": shift}


def calls_back(function, *arguments):
    return "callback" in jax.jit(function).lower(*arguments).as_text()


def assert_same(found, expected):
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, atol=1e-10), found, expected)


@pytest.mark.parametrize(
    "transformed",
    [
        lambda f: lambda M: jax.vmap(f, (0, None))(M, 1.0),
        lambda f: lambda M: jax.vmap(f, (2, None))(jnp.moveaxis(M, 0, 2), 1.0)["top"],
        lambda f: lambda M: jax.vmap(f, (0, None))(M, 1.0)["shift"],
        lambda f: lambda M: jax.vmap(jax.vmap(f, (0, None)), (None, 0))(M, jnp.arange(3.0)),
        lambda f: jax.grad(lambda M: jax.vmap(f, (0, None))(M, 1.0)["top"].sum()),
        lambda f: jax.vmap(jax.jacfwd(lambda matrix: f(matrix, 1.0)["all"])),
        lambda f: lambda M: jax.lax.map(lambda s: jax.vmap(f, (0, None))(M, s), np.arange(3.0)),
    ],
    ids=["plain", "one result", "no work", "nested", "reverse", "forward", "in a scan"],
)
def test_members_on_threads_are_those_of_a_plain_vmap(on_threads, transformed):
    threaded, expected = transformed(lane_by_lane_on_cpu(spectrum)), transformed(spectrum)(MATRICES)
    assert calls_back(threaded, MATRICES)
    assert_same(jax.jit(threaded)(MATRICES), expected)
    assert_same(threaded(jnp.asarray(MATRICES)), expected)


def test_a_batch_stays_in_its_program_where_threads_cannot_serve(on_threads, monkeypatch):
    def batch(function=spectrum):
        return lambda M: jax.vmap(lane_by_lane_on_cpu(function), (0, None))(M, 1.0)

    def calling(matrix, shift):
        return spectrum(jax.pure_callback(np.array, matrix, matrix), shift)

    expected = jax.vmap(spectrum, (0, None))(MATRICES, 1.0)
    assert_same(jax.export.export(jax.jit(batch()))(MATRICES).call(MATRICES), expected)
    assert "lapack" in jax.jit(batch(calling)).lower(MATRICES).as_text()
    assert_same(jax.jit(batch(calling))(MATRICES), expected)
    mesh, split = jax.sharding.Mesh(np.array(jax.devices()[:1]), ("batch",)), jax.P("batch")
    sharded = jax.shard_map(batch(), mesh=mesh, in_specs=split, out_specs=split, check_vma=False)
    assert not calls_back(sharded, MATRICES)
    monkeypatch.setenv("SPECBM_THREADS", "1")
    assert not calls_back(batch(), MATRICES)


def test_many_batches_at_once_end_and_keep_their_precision(on_threads):
    """Each waits for its members from a thread of XLA's, of which there may be fewer."""
    large = RANDOM.normal(size=(6, 150, 150))

    def run(is_double):
        with jax.enable_x64(is_double):
            member = lane_by_lane_on_cpu(lambda M: jnp.linalg.eigvalsh(M @ M.T)[-1])
            both = jax.jit(lambda M: jax.vmap(member)(M @ M) + jax.vmap(member)(M))
            return [np.asarray(both(large)) for _ in range(5)][-1]

    expected = sum(np.linalg.norm(M, 2, axis=(1, 2)) ** 2 for M in (large, large @ large))
    with ThreadPoolExecutor(4) as pool:
        found = list(pool.map(run, [True, False] * 2))
    assert [x.dtype.itemsize for x in found] == [8, 4] * 2
    np.testing.assert_allclose(found, [expected] * 4, rtol=1e-4)


def test_a_sweep_by_vmap_takes_the_threads_and_a_small_layer_none(monkeypatch):
    monkeypatch.setenv("SPECBM_THREADS", "2")
    problem, rhos = sj.maxcut(random_graph(0, 60, 300)), np.array([0.2, np.nan, 0.5, 1, 2])

    def solved(rho):
        solution = sj.solve(sj.Params(problem, rho=rho, r_current=8), max_iterations=200)
        return solution.bound, solution.code

    lowered = jax.jit(jax.vmap(solved)).lower(rhos)
    assert "callback" in lowered.as_text()
    bounds, codes = lowered.compile()(rhos)
    assert [list(sj.Status)[code] for code in codes] == ["optimal", "breakdown", *["optimal"] * 3]
    np.testing.assert_allclose(np.delete(bounds, 1), sj.solve(problem, tol=1e-8).bound, rtol=1e-5)
    layer = jax.vmap(lambda C: sj.solve(sj.sdp(C, [np.eye(4)], [1.0])).objective)
    assert not calls_back(layer, MATRICES)


def test_the_limit_on_blas_ends_with_its_last_holder():
    def counts():
        return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}

    threads.blas_pools()
    with threadpool_limits(2, "blas"):
        before, first, second = counts(), threads.one_lapack_thread(), threads.one_lapack_thread()
        first.__enter__(), second.__enter__(), first.__exit__(None, None, None)
        assert counts() <= {1}
        second.__exit__(None, None, None)
        assert counts() == before


def test_an_error_ends_the_other_threads():
    ended, began, waits = threading.Event(), threading.Event(), []

    def work(item):
        if item == 0:
            began.set()
            return waits.append(ended.wait(30))
        began.wait()
        raise ValueError("second")

    with pytest.raises(ValueError, match="second"):
        threads.in_threads(work, range(2), 2, ended)
    assert waits == [True]


def bisection(size):
    graph, ends = laplacian(random_graph(1, size, 4 * size)), np.arange(size)
    rows = [(ends[[i]], ends[[i]], np.ones(1)) for i in ends]
    A, b = [*rows, sj.LowRank(np.ones(size), 1.0)], np.append(np.ones(size), 0)
    return sj.sdp(scipy.sparse.csr_array(graph), A, b)


def test_a_traced_bundle_gets_the_eager_presolve():
    problem = bisection(80)
    eager = sj.solve(problem, solver="spectral_bundle")
    traced = jax.jit(lambda problem: sj.solve(problem, solver="spectral_bundle"))(problem)
    assert "face" in eager.method and traced.status == "optimal"
    assert (traced.iterations, traced.rank) == (eager.iterations, eager.rank)
    assert traced.objective == pytest.approx(sj.solve(problem, tol=1e-7).objective, rel=1e-5)
    assert np.linalg.norm(traced.factor.sum(axis=0)) < 1e-8


def test_a_traced_rank_grows_inside_its_cap_with_a_gradient_and_a_warm_start():
    shape, rank = (160, 150), 14
    matrix, (rows, columns, values) = low_rank_entries(0, shape, rank, 16_000)
    mask = np.arange(len(values) + 5) < len(values)
    rows, columns, values = (np.pad(x, (0, 5)) for x in (rows, columns, values))

    def solved(values, positions, warm_start=None, max_rank=None):
        problem = sj.completion((*positions, values), shape=shape, mask=mask, radius=1e-3)
        solution = sj.solve(problem, warm_start=warm_start, max_rank=max_rank)
        return solution.objective, solution

    program = jax.jit(jax.value_and_grad(solved, has_aux=True), static_argnames="max_rank")
    positions = rows, columns
    blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(solved, values, positions)[1])
    (norm, cold), slopes = jax.device_get(program(values, positions, blank))
    assert cold.status == "optimal" and cold.rank == rank < cold.width <= cold.factor.shape[1]
    assert norm == pytest.approx(np.linalg.norm(matrix, "nuc"), rel=1e-4)
    assert slopes @ values == pytest.approx(norm, rel=1e-3)  # by homogeneity
    with compilations() as compiled:
        warm = jax.device_get(program(1.001 * values, positions, cold)[0][1])
    assert warm.status == "optimal" and warm.iterations < cold.iterations and not compiled
    for bad in (np.nan, np.inf):
        assert (
            program(np.where(rows == 3, bad, values), positions, cold)[0][1].status == "breakdown"
        )
    narrow = program(values, positions, max_rank=8)[0][1]
    assert narrow.status == "rank_limit" and narrow.factor.shape[1] == 8


def test_a_small_block_beside_a_traced_bundle_may_have_full_rank():
    size, small = 2500, 60
    every, (rows, columns) = np.arange(size), np.triu_indices(small)
    positions = np.append(every, size + rows), np.append(every, size + columns)
    A = np.arange(len(positions[0])), *positions, np.ones(len(positions[0]))
    C = scipy.sparse.block_diag([random_graph(0, size, 2 * size), scipy.sparse.eye(small)])
    b = np.append(np.ones(size), rows == columns)
    solution = jax.jit(lambda b: sj.solve(sj.sdp(C, A, b, blocks=[size, small]), tol=1e-3))(b)
    assert solution.status == "optimal"
    np.testing.assert_allclose(solution.blocks[1] @ solution.blocks[1].T, np.eye(small), atol=1e-3)


def test_an_infinite_weight_on_the_host_is_a_breakdown_of_its_member_alone():
    size = 4200
    ends, weights = np.arange(size), np.ones((2, size))
    weights[1, 7] = np.inf
    cycle = jax.vmap(lambda weights: sj.solve(sj.maxcut((ends, (ends + 1) % size, weights))))
    found = jax.jit(cycle)(weights)
    assert found.status.tolist() == ["optimal", "breakdown"] and found.iterations[1] == 0
    assert float(found.objective[0]) == pytest.approx(size, rel=1e-5)


def test_a_guard_on_transfers_does_not_see_the_host(on_threads):
    batch = jax.jit(lambda M: jax.vmap(lane_by_lane_on_cpu(spectrum), (0, None))(M, 1.0)["top"])
    solve = jax.jit(lambda problem: sj.solve(problem, solver="spectral_bundle").code)
    matrices, problem = jax.device_put((MATRICES, bisection(80)))
    expected = batch(matrices), solve(problem)
    jax.config.update("jax_transfer_guard", "disallow")
    try:
        found = jax.block_until_ready((batch(matrices), solve(problem)))
    finally:
        jax.config.update("jax_transfer_guard", None)
    assert_same(found, expected)
