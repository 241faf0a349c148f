"""Files that can be read in two ways: the reader asks, warns, or has no doubt."""

import networkx as nx
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from readings import cells, content, edges

from specbm_jax.errors import InputError
from specbm_jax.formats import as_entries, read_entries, read_graph, read_pairs, read_sdp

KARATE = nx.to_pandas_edgelist(nx.karate_club_graph())
RING = pd.DataFrame([(k, k % 5 + 1) for k in range(1, 6)])
RATINGS = pd.DataFrame([(u, i, (u * i) % 5 + 1) for u in range(1, 5) for i in (10, 20, 30)])
WIDE = pd.DataFrame(np.outer([1, 2, 3, 4], [1, 2, 3]), columns=["film_a", "film_b", "film_c"])
SURVEY = pd.DataFrame([[5, 3, 1], [2, 3, 4], [5, 1, 1], [4, 4, 2]], columns=["Alien", "Up", "Jaws"])
NAMES = KARATE.iloc[:, :2].map("v{}".format)


def listed(table, graph=True):
    rows = table.itertuples(index=False)
    return {tuple(sorted(row[:2]) if graph else row[:2]): (*row, 1)[2] for row in rows}


def matrix_cells(table):
    return table.set_axis(range(1, len(table) + 1)).stack().dropna().to_dict()


def assert_asks(read, path, flag):
    """The message names the flag. Give the result that it then brings."""
    with pytest.raises(InputError, match=rf"line \d+: .*{flag}\b"):
        read(path)
    name, value = flag[2:].split()
    return read(path, **{name: value})


@pytest.mark.parametrize(
    "table, saving, flag",
    [
        (KARATE.iloc[:, :2], {"header": False}, "--columns 2,3"),
        (KARATE.iloc[:, :2].sample(50, random_state=0), {"header": False}, "--columns 2,3"),
        (KARATE.iloc[:, :2].set_axis(range(1, 79)), {"header": False, "sep": " "}, "--columns 2,3"),
        (KARATE[:4], {"header": False}, "--columns 2,3,4"),
        (RING, {"header": False}, "--columns 2,3"),
        (NAMES, {"header": False}, "--columns 2,3"),
        (KARATE.iloc[:, :2], {"index_label": "n"}, "--columns 2,3"),
        (RING, {"index": False}, "--header yes"),
        (RING + 10, {"index": False}, "--header yes"),
        (RING.assign(w=1).set_axis(range(3), axis=1), {"index": False}, "--header yes"),
        (KARATE.set_axis(range(3), axis=1), {"index": False}, "--header yes"),
    ],
)
def test_a_data_frames_labels_are_not_taken_for_edges(saved, table, saving, flag):
    assert edges(assert_asks(read_graph, saved(table.to_csv(**saving)), flag)) == listed(table)


@pytest.mark.parametrize(
    "text, flag, expected",
    [
        ("1 2 {'cost': 4}\n", "--weight cost", {(1, 2): 4}),
        ("1 2 {'cost': 4}\n", "--weight none", {(1, 2): 1}),
        ("2 3\n1 1 4\n1 2 -1\n2 2 3\n", "--loops drop", {(1, 2): -1}),
        ("0 0 -1\n0 1 2\n1 2 2\n", "--loops drop", {(0, 1): 2, (1, 2): 2}),
        ("user,item\n1,1\n2,1\n", "--format bipartite", {("L1", "R1"): 1, ("L2", "R1"): 1}),
        ("# 1\n2 7\n3 8\n# 2\n3 9\n", "--format lgl", {(1, 2): 7, (1, 3): 8, (2, 3): 9}),
        ("# 1\n2 7\n3 8\n# 2\n3 9\n", "--format edges", {(2, 7): 1, (3, 8): 1, (3, 9): 1}),
        ("0 1 2\n1 0 3\n2 3 0\n", "--format matrix", {(1, 2): 1, (1, 3): 2, (2, 3): 3}),
        ("1 2 3\n2 3\n3\n", "--format adjlist", {(1, 2): 1, (1, 3): 1, (2, 3): 1}),
    ],
)
def test_graphs_with_two_readings(saved, text, flag, expected):
    assert edges(assert_asks(read_graph, saved(text), flag)) == expected


@pytest.mark.parametrize(
    "text, flag",
    [("0,1\n1,2\n2,0\n", "--header yes"), ("1 2 3\n2 3 1.5\n3 1 2\n3 3 7\n", "--loops drop")],
)
def test_a_reading_that_is_only_possible_is_a_warning(saved, text, flag):
    graph = read_graph(saved(text))
    assert len(edges(graph)) == 3 and flag in graph.summary.partition("warning: ")[2]


@settings(max_examples=120)
@given(
    st.sampled_from(
        [nx.path_graph, nx.cycle_graph, nx.star_graph, nx.complete_graph, nx.wheel_graph]
    ),
    st.integers(5, 30),
    st.integers(0, 1),
    st.sampled_from([(), (1,), (-1, 1), (3, 4, 5, 6, 7), (0.5, 2.5)]),
    st.sampled_from(" ,\t"),
)
def test_plain_lists_of_edges_need_no_flag(saved, family, size, base, weights, delimiter):
    table = pd.DataFrame(family(size).edges) + base
    if weights:
        table["weight"] = np.random.default_rng(size).choice(weights, len(table))
    path = saved(table.to_csv(sep=delimiter, header=False, index=False))
    assert edges(read_graph(path)) == listed(table)


@pytest.mark.parametrize(
    "text, flag, expected",
    [
        (RATINGS.to_csv(index=False), "--header yes", listed(RATINGS, False)),
        (RATINGS[:5].to_csv(header=False), "--columns 2,3,4", listed(RATINGS[:5], False)),
        ("0,1,2,3\n5,7,4.5,99\n5,8,3.5,98\n", "--header yes", {(5, 7): 4.5, (5, 8): 3.5}),
        (WIDE.to_csv(index=False), "--format matrix", matrix_cells(WIDE)),
        (SURVEY.to_csv(index=False), "--format matrix", matrix_cells(SURVEY)),
        (WIDE.to_csv(), "--format matrix", WIDE.stack().to_dict()),
        ("1,2,3\n2,4,6\n3,6,9\n4,8,12\n", "--columns 1,2,3", listed(WIDE, False)),
        ("user,item,timestamp\n1,2,3\n", "--columns 1,2,3", {(1, 2): 3}),
        (
            "1,2,964982703\n1,3,964981247\n",
            "--columns 1,2,3",
            {(1, 2): 964982703, (1, 3): 964981247},
        ),
    ],
)
def test_entries_with_two_readings(saved, text, flag, expected):
    assert cells(assert_asks(read_entries, saved(text), flag)) == expected


def test_entries_that_have_one_reading(saved):
    wide = RATINGS.drop([0, 4]).pivot(index=0, columns=1, values=2).rename_axis("userId")
    for text in (wide.to_csv(), wide.to_csv(sep=";", na_rep="NA"), wide.to_parquet()):
        assert cells(read_entries(saved(text))) == listed(RATINGS.drop([0, 4]), False)
    named = RATINGS.set_axis(["user", "item", "rating"], axis=1)
    for text in (
        named.astype({"user": "category", "rating": "float32"})
        .assign(tags=[[1]] * 12)
        .to_parquet(),
        named.set_index(["user", "item"]).to_parquet(),
        named.set_axis(["pupil", "course", "points"], axis=1).to_csv(index=False),
        named.set_axis(["user", "item", "label"], axis=1).to_csv(index=False),
        RATINGS[::-1].to_csv(),
    ):
        assert cells(read_entries(saved(text))) == listed(RATINGS, False)
    with pytest.raises(InputError, match="row 5: field 3 is empty"):
        read_entries(saved(named.assign(rating=named.rating.drop(4)).to_parquet()))
    with pytest.raises(InputError, match="may list entries or be the matrix"):
        as_entries(WIDE)


def test_a_data_frames_labels_are_not_taken_for_pairs(saved):
    entries, pairs = as_entries(RATINGS), RATINGS.iloc[:, :2]

    def read(path, **options):
        return read_pairs(path, entries, **options)

    for saving, flag in (({"index": False}, "--header yes"), ({"header": False}, "--columns 2,3")):
        found = assert_asks(read, saved(pairs.to_csv(**saving)), flag)
        assert found.given_rows.tolist() == pairs[0].tolist()
    assert read(saved(pairs.to_parquet())).given_columns.tolist() == pairs[1].tolist()


@pytest.mark.parametrize(
    "read, start, megabytes",
    [(read_graph, "", 17), (read_entries, "", 2), (read_sdp, "1\n1\n1\n1\n", 17)],
)
def test_a_line_over_the_limit(saved, read, start, megabytes):
    with pytest.raises(InputError, match=r"line \d: .*over the limit of \d+ MB"):
        read(saved(start + "1 " * (500_000 * megabytes)))


def test_the_shared_misreadings(shared_data):
    folder = shared_data / "misread"
    ring, options = nx.cycle_graph(5), {"default-header.csv": {"header": "yes"}}
    options |= {"row-numbers.csv": {"columns": "2,3"}, "cost.edgelist": {"weight": "cost"}}
    graphs = dict.fromkeys([path.name for path in folder.glob("ring.*")], ring)
    graphs |= dict.fromkeys(["default-header.csv", "shuffled-index.csv", "adjacency.csv"], ring)
    graphs |= dict.fromkeys(["row-numbers.csv", "write-table.txt"], nx.complete_graph(5))
    graphs |= {"cubic.metis": nx.complete_graph(4), "bipartite.konect": nx.path_graph(5)}
    for name, graph in (graphs | {"cost.edgelist": ring}).items():
        found = read_graph(folder / name, **options.get(name, {})).adjacency
        assert nx.is_isomorphic(nx.from_scipy_sparse_array(found), graph), name
    for name in ("integers.dat-s", "rank-one.dat-s", "dense.dat", "two-by-two.cbf"):
        data = read_sdp(folder / name, relax=name.endswith("-s"))
        assert content(data) == ([1, 1], (2,), {(0, 0, 1): 1.5, (1, 0, 0): 1, (2, 1, 1): 1})
    for read, names in (
        (read_sdp, ["integers.dat-s", "rank-one.dat-s"]),
        (read_graph, [*options, "linear-terms.qubo"]),
        (read_entries, ["wide.csv", "no-rating.csv"]),
    ):
        for name in names:
            with pytest.raises(InputError, match="pass --"):
                read(folder / name)
