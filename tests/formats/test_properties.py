"""Random tables read back exactly, and damaged files end in a result or an InputError."""

import io

import numpy as np
import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pyarrow import parquet
from scipy import sparse

from specbm_jax.errors import InputError
from specbm_jax.formats import as_entries, read_entries, read_graph, read_pairs, read_sdp
from specbm_jax.formats.pose_graphs import read_pose_graph

IDS = st.sampled_from(
    [
        st.integers(-9, 9),
        st.integers(0, 2**63 - 1),
        st.from_regex(r"x[a-zé_.]{1,4}", fullmatch=True),
    ]
)
FLOATS = st.floats(allow_nan=False, allow_infinity=False)
PIECES = [b"", b"\n", b"\r", b" ", b",", b'"', b"-", b"0", b"9" * 20, b"e", b"#", b"\xff", b"\0"]


def written(save, content):
    file = io.BytesIO()
    save(file, content)
    return file.getvalue()


MATRIX = sparse.csc_array([[0, 1.0], [1, 0]])
SEEDS = [
    b"4 3\n1 2 1.5\n2 3 -2\n3 4 1\n",
    b"c x\np edge 3 2\ne 1 2\ne 2 3\n",
    b'Title\nuser;item;rating\nann;"x y";1,5\nbob;z;2\n',
    b"# Nodes: 3 Edges: 2\n1\t2\n2\t3\n",
    b"%%MatrixMarket matrix coordinate real symmetric\n3 3 2\n2 1 1\n3 3 2\n",
    b"%%MatrixMarket matrix array real skew-symmetric\n2 2\n1\n",
    b'"x\n2 = m\n2\n(2, -1)\n{1, 2}\n0 1 1 2 1\n1 2 1 1 1D0\n2 1 2 2 1\n',
    written(sparse.save_npz, MATRIX),
    written(np.save, MATRIX.toarray()),
    b"1\n2\n2 -1\n1\n{{0,1},{1,0}} {2}\n{{1,0},{0,1}} {1}\n",
    b"VER\n3\nOBJSENSE\nMAX\nPSDVAR\n1\n2\nVAR\n3 2\nF 1\nQR 2\nPSDCON\n1\n2\nCON\n1 1\nL- 1\n"
    b"OBJBCOORD\n2\nFCOORD\n1\n0 0 1 0 1\nACOORD\n1\n0 2 1\nHCOORD\n1\n0 0 1 1 2\n",
    b"% x\n4 2 11\n1 2 5\n1 1 5 3 2\n1 2 2\n1\n",
    b"% bip unweighted\n% 2 1 2\n1 1\n1 2\n",
    b'*Vertices 3\n1 "a"\n*Arcs\n1 2 2\n*Edgeslist\n3 1 2\n*Matrix\n0 2 0\n0 0 0\n0 0 0\n',
    b'graph [ node [ id 1 label "a" ] node [ id 2 ] edge [ source 1 target 2 value 2 ] ]',
    b"# a\nb 2\nc\n# b\nc\n",
    b"a 2\nb {}\nc {'weight': 2}\nb 0\n",
    b"#\n# GMT Thu Jan  1 00:00:00 2026\n# \na b c\nb c\nc\n",
    b"1 2 {'weight': 2}\n2 3 {}\n",
    b",a,b,c\na,0,1,2\nb,1,0,\nc,2,,0\n",
    b"0,1,2\n1,2,3\n2,3,1\n3,1,4\n",
    b"VERTEX_SE2 0 0 0 0\nFIX 0\nEDGE_SE2 0 1 1 0 0.5 1 0 0 1 0 9\n",
    written(lambda file, table: parquet.write_table(table, file), pa.table({"u": [1], "v": [2]})),
]
KNOWN = as_entries((["ann", "bob"], [1, 2], [1, 2]))


def read_in_every_way(path):
    for reader in (
        read_graph,
        read_entries,
        read_sdp,
        read_pose_graph,
        lambda path: read_pairs(path, KNOWN),
    ):
        try:
            result = reader(path)
        except InputError as error:
            assert str(error).startswith(str(path)) and "\n" not in str(error)
            continue
        assert "\n" not in result.summary
        if reader is read_graph:
            assert np.isfinite(result.adjacency.data).all()
            assert (result.adjacency != result.adjacency.T).nnz == 0
        elif reader is read_entries:
            assert np.isfinite(result.values).all() and result.rows.max() < result.shape[0]
        elif reader is read_sdp:
            assert np.isfinite(result.value).all() and (result.row <= result.column).all()
            assert (result.column < np.abs(result.blocks).sum()).all()


@settings(max_examples=150)
@given(
    IDS.flatmap(lambda ids: st.dictionaries(st.tuples(ids, ids), FLOATS, min_size=1, max_size=8)),
    st.sampled_from([",", "\t", " ", "::", "|", ", "]),
    st.sampled_from(["\n", "\r\n", "\n\n"]),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]),
    st.booleans(),
)
def test_tables_read_back_exactly(saved, table, delimiter, ending, encoding, header):
    rows = [("user", "item", "rating")] * header + [(*ids, repr(x)) for ids, x in table.items()]
    path = saved(ending.join(delimiter.join(map(str, row)) for row in rows).encode(encoding))
    try:
        entries = read_entries(path)
    except InputError as error:  # a few numbers can pass for a header, or for a full matrix
        assert not header and ("--header" in str(error) or "--columns" in str(error))
        entries = read_entries(path, header=False, columns=(1, 2, 3))
    ids = entries.row_ids[entries.rows].tolist(), entries.column_ids[entries.columns].tolist()
    assert list(zip(*ids, strict=True)) == list(table)
    assert entries.values.tobytes() == np.array(list(table.values())).tobytes()


@settings(max_examples=60)
@given(st.sets(st.tuples(st.integers(1, 6), st.integers(1, 6)), min_size=1), st.integers(6, 9))
def test_counts_are_never_taken_for_an_edge(saved, pairs, size):
    edges = {(min(pair), max(pair)) for pair in pairs}
    with pytest.raises(InputError, match="--format gset"):
        read_graph(saved(f"{size} {len(edges)}\n" + "".join(f"{i} {j}\n" for i, j in edges)))


@settings(max_examples=400)
@given(
    st.sampled_from(SEEDS),
    st.lists(st.tuples(st.floats(0, 1), st.integers(0, 2), st.sampled_from(PIECES)), max_size=3),
)
def test_damage_never_crashes_a_reader(saved, content, edits):
    for share, removed, piece in edits:
        at = int(share * len(content))
        content = content[:at] + piece + content[at + removed :]
    read_in_every_way(saved(content))
