"""Running `specbm` in tests, and one small graph whose compiled programs they all share."""

import contextlib
import functools
import io
import json
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import NamedTuple
from unittest import mock

import numpy as np

from specbm_jax.cli import main

VERTICES = 250


class Ended(NamedTuple):
    code: int
    output: str
    errors: str

    @property
    def result(self):
        assert self.output, self.errors
        return json.loads(self.output)

    def assert_refused(self, *words):
        assert (self.code, self.output) == (2, "")
        *_, last = lines = self.errors.splitlines()
        assert [line for line in lines if "error" in line.lower()] == [last]
        assert all(word in last for word in words), last


def start(*arguments, before="", **options):
    """The command as a process of its own. `before` is Python that it runs first."""
    script = f"{before}\nfrom specbm_jax.cli import main\nmain()"
    pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
    command = [sys.executable, "-c", script, *map(str, arguments)]
    return subprocess.Popen(command, text=True, **pipes | options)


def wait_for(process, text=None):
    with process:
        try:
            output, errors = process.communicate(text, timeout=600)
        finally:
            process.kill()
    return Ended(process.returncode, output, errors)


def spawn(*arguments, **options):
    return wait_for(start(*arguments, **options))


def call(*arguments):
    """The command in this process, which saves importing JAX again."""
    output, errors = io.StringIO(), io.StringIO()
    with (
        mock.patch("specbm_jax.cli.runtime._choose_cache"),  # leave JAX's settings alone
        contextlib.redirect_stdout(output),
        contextlib.redirect_stderr(errors),
    ):
        code = main(list(map(str, arguments)))
    return Ended(code, output.getvalue(), errors.getvalue())


def signal_at_first_step(name):
    """For `before`: the process gets this signal when it first reports progress."""
    return f"""
import os, signal
from specbm_jax.cli import report
signal.signal(signal.SIGINT, signal.default_int_handler)
report._describe = lambda _: os.kill(os.getpid(), signal.{name})
"""


def adjacency(size=VERTICES, seed=0):
    """A ring with random chords. The files in stored/ belong to the default graph."""
    ring, matrix = np.arange(size), np.zeros((size, size))
    matrix[ring, ring - 1] = 1
    matrix[tuple(np.random.RandomState(seed).randint(size, size=(2, 2 * size)))] = 1
    return np.sign(matrix + matrix.T) * (1 - np.eye(size))


def write_graph(path, matrix):
    edges = np.argwhere(np.triu(matrix))
    lines = (f"{i + 1} {j + 1} {matrix[i, j]:g}\n" for i, j in edges)
    path.write_text(f"{len(matrix)} {len(edges)}\n{''.join(lines)}")
    return path


@functools.cache
def reference():
    """The result and the arrays of an undisturbed run. It also fills the store of programs."""
    with tempfile.TemporaryDirectory() as folder:
        graph, out = write_graph(Path(folder, "graph"), adjacency()), Path(folder, "out.npz")
        ended = spawn("maxcut", graph, "--json", "--out", out)
        assert ended.code == 0, ended.errors
        with np.load(out) as arrays:
            result, arrays = ended.result, dict(arrays)
        call("maxcut", graph)
        return result, arrays


def assert_certified(result, arrays, matrix, tol=1e-5):
    """Check by dense algebra that the objective and the bound are true, and within `tol`."""
    cost, factor, dual = (np.diag(matrix.sum(1)) - matrix) / 4, arrays["factor"], arrays["dual"]
    np.testing.assert_allclose(np.linalg.norm(factor, axis=1), 1, rtol=1e-12)
    np.testing.assert_allclose(np.sum(factor * (cost @ factor)), result["objective"], rtol=1e-12)
    np.testing.assert_allclose(dual.sum(), result["bound"], rtol=1e-12)
    assert np.linalg.eigvalsh(np.diag(dual) - cost)[0] >= -1e-12
    assert result["bound"] - result["objective"] <= tol * result["bound"]
    assert arrays["side"] @ cost @ arrays["side"] == result["cut"]
