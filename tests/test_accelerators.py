"""What can be checked of a GPU without one: its programs' arrays, its product, its memory."""

import math
import re
from types import SimpleNamespace
from unittest import mock

import jax
import numpy as np
import pytest
import scipy.sparse
from planted import low_rank_entries, random_graph

import specbm_jax as sj
from specbm_jax.kernels.products import PRODUCT
from specbm_jax.linalg.csr import Csr
from specbm_jax.presolve.padding import padded
from specbm_jax.runtime.devices import Devices
from specbm_jax.runtime.memory import room_on
from specbm_jax.solvers.bundle.memory import bytes_needed

SIZE, NONZEROS, WIDTH = 1000, 60_000, 40


@pytest.mark.parametrize(
    "make",
    [
        lambda: sj.maxcut(random_graph(0, SIZE, NONZEROS // 2)),
        lambda: sj.completion(low_rank_entries(0, (SIZE // 2,) * 2, 2, NONZEROS // 2)[1]),
    ],
    ids=["max-cut", "completion"],
)
def test_a_gpu_program_holds_nothing_of_size_nonzeros_times_width(make):
    with mock.patch("jax.default_backend", return_value="gpu"):
        traced = jax.jit(lambda problem: sj.solve(problem, max_rank=WIDTH)).trace(make())
    jax.clear_caches()  # of what was traced for a GPU
    text = traced.lower(lowering_platforms=("cuda",)).as_text()
    assert "cpu_csr" not in text and "specbm_jax_kernel" not in text
    shapes = set(re.findall(r"tensor<((?:\d+x)+)", text))
    largest = max(math.prod(map(int, shape[:-1].split("x"))) for shape in shapes)
    assert NONZEROS < largest <= 8 * NONZEROS < SIZE**2


@pytest.mark.parametrize(("size", "width"), [(30, 1), (30, 19), (2048, 5)])
def test_both_products_match_scipy_and_skip_unused_slots(size, width):
    random = np.random.default_rng(width)
    matrix = scipy.sparse.random_array((size, size), density=2 / size, format="csr", rng=random)
    arrays = np.append(matrix.data, [7, 7]), np.pad(matrix.indices, (0, 2)), matrix.indptr
    block = jax.numpy.asarray(random.normal(size=(size, width)))
    for product in (PRODUCT.twin(*arrays, block)[0], Csr(*arrays) @ block):
        np.testing.assert_allclose(product, matrix @ block, atol=1e-13)


def test_the_memory_of_the_device_caps_the_rank():
    problem = sj.maxcut(random_graph(0, 320, 4000))
    room = bytes_needed(sj.Params(padded(problem).problem, local_steps=True, adaptive=True), 9)
    gpu = SimpleNamespace(platform="gpu", memory_stats=lambda: {"bytes_limit": room})
    with mock.patch("specbm_jax.runtime.memory.jax.local_devices", lambda: [gpu]):
        assert room_on(Devices()) == room
    with mock.patch("specbm_jax.solving.pipeline.room_on", lambda _: room):
        assert sj.solve(problem, solver="spectral_bundle", max_iterations=2).width == 9
