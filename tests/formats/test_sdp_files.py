import csv
import dataclasses
import re
import subprocess

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from readings import content, csdp_optimum, dense, needs_csdp
from scipy.linalg import block_diag

from specbm_jax.errors import InputError
from specbm_jax.formats import read_sdp, write_sdpa
from specbm_jax.formats.solutions import write_sol

HEADER = "2\n2\n-2 2\n1.5 -2\n"
BODY = "0 2 1 2 3\n1 1 2 2 0.25\n2 2 2 2 1\n"
EXPECTED = ([1.5, -2], (-2, 2), {(0, 2, 3): 3, (1, 1, 1): 0.25, (2, 3, 3): 1})


@pytest.mark.parametrize(
    "text",
    [
        HEADER + BODY,
        '"a comment"\n* another\n2 = mDIM\n2=nBLOCK\n(-2, 2) = bLOCKsTRUCT\n{+1.5,\n-2}\n' + BODY,
        "A title\n\n" + (HEADER + BODY).replace("\n", " \r\n").replace(" ", "\t "),
        HEADER.replace("1.5", "0.15D+01") + "2,2,2,2,1d0\n0 2 2 1 3 * lower\n{1,1,2,2,2.5D-1}",
        HEADER + BODY + "1 2 1 1 0\n1 2 1 1 -0.0\n* the end\n",
    ],
)
def test_sdpa_dialects(saved, text):
    assert content(read_sdp(saved(text))) == EXPECTED


@pytest.mark.parametrize("repeat", ["0 2 1 2 3\n", "0 2 2 1 3\n"])
def test_a_repeated_entry_is_never_merged_silently(saved, repeat):
    path = saved(HEADER + BODY + repeat)
    with pytest.raises(InputError, match=r"line 8: the entry \(1, 2\) in block 2.*5; .*--repeats"):
        read_sdp(path)
    assert content(read_sdp(path, repeats="last")) == EXPECTED
    assert content(read_sdp(path, repeats="sum"))[2][0, 2, 3] == 6


@pytest.mark.parametrize(
    "text, line, cause",
    [
        (HEADER, 4, "truncated"),
        (HEADER[:-4], 4, "ends after 1 of 2 costs"),
        (HEADER + BODY[:-10], 6, "stop at matrix 1 of 2"),
        (HEADER + BODY[:-3], 7, "has 4 fields, not 5"),
        (HEADER.replace(" -2\n", "\n") + BODY, 5, "expected 2 costs"),
        (HEADER.replace("1.5", "nan") + BODY, 4, "not a finite number"),
        (HEADER.replace("-2 2", "0 2") + BODY, 3, "not the size of a block"),
        (HEADER.replace("-2 2", "2 4000000000000") + BODY, 3, "over the limit"),
        ("4e12\n1\n1\n", 1, "over the limit"),
        ("7\n1\n2\n1 1\n0 1 1 2 3\n7 1 1 1 1\n", 5, "too few costs"),
        (HEADER + BODY + "3 1 1 1 1\n", 8, "matrix 3 is out of the range"),
        (HEADER + BODY + "1 3 1 1 1\n", 8, "block 3 is out of the range"),
        (HEADER.replace("-2 2", "-2 3") + BODY + "1 1 3 3 1\n", 8, "range of block 1"),
        (HEADER + BODY + "1 1 1 2 1\n", 8, "off the diagonal"),
        (HEADER + BODY + "1 1 1 1 inf\n", 8, "not a finite number"),
        (HEADER + BODY + "1 1 1 1 0,5\n", 8, "has 6 fields"),
        (HEADER + BODY + "*INTEGER\n*1\n", 8, "integer variables"),
        ("3 2\n1 2 1\n2 3 1\n", 1, "SDPA"),
    ],
)
def test_faults_carry_file_line_and_cause(saved, text, line, cause):
    path = saved(text)
    with pytest.raises(InputError, match=f"^{re.escape(str(path))}, line {line}: .*{cause}"):
        read_sdp(path)


def test_an_empty_last_constraint_survives_writing(saved, tmp_path):
    data = read_sdp(saved(HEADER + "1 1 1 1 0.1\n2 1 1 1 0\n"))
    write_sdpa(tmp_path / "copy", data)
    assert content(read_sdp(tmp_path / "copy")) == ([1.5, -2], (-2, 2), {(1, 0, 0): 0.1})


def test_sdplib_reads_and_survives_writing(shared_data, tmp_path):
    paths = list((shared_data / "sdplib").glob("*.dat-s"))
    assert paths
    for path in paths:
        data = read_sdp(path)
        write_sdpa(tmp_path / "copy", data)
        assert content(read_sdp(tmp_path / "copy")) == content(data)


@needs_csdp
@pytest.mark.parametrize("name", ["control1", "truss4", "qap5", "mcp100"])
def test_csdp_finds_sdplibs_optimum_in_what_is_written(shared_data, tmp_path, name):
    with open(shared_data / "sdplib" / "reference.csv") as file:
        optimum = next(float(row[-1]) for row in csv.reader(file) if row[0] == name)
    data = read_sdp(shared_data / "sdplib" / f"{name}.dat-s")
    assert csdp_optimum(data, tmp_path) == pytest.approx(optimum, rel=1e-6)


@pytest.mark.parametrize(
    "section",
    ["*INTEGERS*\n*1\n", "*INTEGER\n*2\n", "*RANK1\n*2\n", "* integers\n* 1\n", "*SOS1\n*1\n"],
)
def test_a_section_in_the_comments_is_refused_or_relaxed(saved, section):
    path = saved((HEADER + BODY + section).replace("\n", "\r\n"))
    with pytest.raises(InputError, match=r"line 8: the section .* not supported.*--relax"):
        read_sdp(path)
    relaxed = read_sdp(path, relax=True)
    assert content(relaxed) == EXPECTED and "relaxed" in relaxed.summary


def test_a_comment_is_no_section(saved):
    text = "* integer\n*INTEGER program, relaxed\n* YEAR\n* 1999\n" + HEADER + BODY + "*END\n"
    assert content(read_sdp(saved(text))) == EXPECTED


@settings(max_examples=40)
@given(st.lists(st.sampled_from([-5, -2, 1, 2, 5]), min_size=1, max_size=3), st.booleans())
def test_dense_sdpa_gives_the_matrices_that_were_written(saved, blocks, braces):
    random, text = np.random.default_rng(0), f"2\n{len(blocks)}\n{blocks}\n1 2\n"
    matrices = []
    for _ in range(3):
        parts = [random.integers(-2, 3, (abs(n), abs(n))) / 2 for n in blocks]
        parts = [x + x.T if n > 0 else x.diagonal() for x, n in zip(parts, blocks, strict=True)]
        text += "".join(f"{x.tolist()}\n".replace("],", "],\n") for x in parts)
        matrices.append(block_diag(*(x if x.ndim == 2 else np.diag(x) for x in parts)))
    marks = str.maketrans("[]", "{}") if braces else str.maketrans("[],", "   ")
    data = read_sdp(saved(text.translate(marks)))
    assert data.blocks == tuple(blocks) and np.array_equal(dense(data), matrices)


def test_dense_sdpa_that_is_faulty_or_ambiguous(saved):
    with pytest.raises(InputError, match="line 6: block 1 of matrix 1 is not symmetric"):
        read_sdp(saved("1\n1\n2\n1\n{{0,1},{1,0}}\n{{1,2},{3,1}}\n"))
    with pytest.raises(InputError, match="declares 8 numbers, but the file lists 6: is it trunc"):
        read_sdp(saved("1\n1\n2\n1\n{{0,1},{1,0}}\n{{1,2},"))
    path = saved("1\n1\n-5\n1\n0 1 2 2 3\n1 1 1 1 1\n")
    with pytest.raises(InputError, match="--format sparse or --format dense"):
        read_sdp(path)
    assert read_sdp(path, format="sparse").value.tolist() == [3, 1]
    assert dense(read_sdp(path, format="dense"))[0].diagonal().tolist() == [0, 1, 2, 2, 3]


@needs_csdp
@pytest.mark.parametrize("sign", [1, -1])
def test_a_sol_file_holds_what_csdps_own_does(saved, tmp_path, sign):
    body = "0 1 1 2 1,0 2 1 1 1,0 2 2 2 3,1 1 1 1 1,2 1 2 2 1,3 2 1 1 1,3 2 2 2 1,"
    path = saved("3\n2\n2 -2\n1 4 2\n" + body.replace(",", "\n"))
    data = dataclasses.replace(read_sdp(path), objective_sign=sign)
    factor = np.array([[1, 0], [2, 0], [0, 0], [0, 2**0.5]])
    write_sol(tmp_path / "ours", data, factor, sign * np.array([2, 0.5, 3]))
    subprocess.run(["csdp", path, "theirs"], cwd=tmp_path, capture_output=True, check=True)
    for rows in ({"max_rows": 1}, {"skiprows": 1}):
        ours, theirs = (np.loadtxt(tmp_path / name, **rows) for name in ("ours", "theirs"))
        np.testing.assert_allclose(ours, theirs, atol=1e-6)
