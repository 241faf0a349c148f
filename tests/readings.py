"""What the readers return, in forms that tests can compare with the truth."""

import io
import re
import shutil
import subprocess

import numpy as np
import pytest
from scipy import sparse

from specbm_jax.formats import write_sdpa

needs_csdp = pytest.mark.skipif(not shutil.which("csdp"), reason="CSDP is not installed")


def edges(graph):
    assert (graph.adjacency != graph.adjacency.T).nnz == 0
    assert graph.adjacency.dtype == np.float64 and not graph.adjacency.diagonal().any()
    upper, ids = sparse.triu(graph.adjacency).tocoo(), graph.vertices.tolist()
    return {(ids[i], ids[j]): w for i, j, w in zip(*upper.coords, upper.data, strict=True)}


def archive(save=np.savez, *arguments, **arrays):
    file = io.BytesIO()
    save(file, *arguments, **arrays)
    return file.getvalue()


def cells(entries):
    assert entries.rows.dtype == entries.columns.dtype == np.int32
    ids = entries.row_ids[entries.rows].tolist(), entries.column_ids[entries.columns].tolist()
    return dict(zip(zip(*ids, strict=True), entries.values.tolist(), strict=True))


def content(data):
    places = zip(data.matrix.tolist(), data.row.tolist(), data.column.tolist(), strict=True)
    entries = dict(zip(places, data.value.tolist(), strict=True))
    assert len(entries) == len(data.value)
    return data.b.tolist(), data.blocks, entries


def dense(data):
    """F0, F1, ... as one array."""
    matrices = np.zeros((len(data.b) + 1, *[np.abs(data.blocks).sum()] * 2))
    matrices[data.matrix, data.row, data.column] = data.value
    matrices[data.matrix, data.column, data.row] = data.value
    return matrices


def csdp_optimum(data, folder):
    write_sdpa(folder / "problem", data)
    output = subprocess.run(["csdp", "problem"], cwd=folder, capture_output=True, text=True).stdout
    return data.objective_sign * float(re.search(r"Primal objective value: (\S+)", output)[1])
