"""Graphs as other programs save them, each against the graph that was saved."""

import networkx as nx
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from readings import archive, edges

from specbm_jax.errors import InputError
from specbm_jax.formats import read_graph

RING = {(1, 2): 1, (2, 3): 1, (3, 4): 1, (4, 5): 1, (1, 5): 1}
GML = "graph [ node [ id 1 ] node [ id 2 ] edge [ source 1 target 2 %s ] ]"


def truth(graph):
    return {tuple(sorted((i, j))): w for i, j, w in graph.edges(data="weight", default=1)}


def metis(graph):
    rows = ([f"{j} {graph[i][j]['weight']}" for j in graph[i]] for i in sorted(graph))
    body = "".join(f"% vertex\n7 {' '.join(row)}\n" for row in rows)
    return f"{len(graph)} {graph.size()} 011\n{body}"


def lgl(graph):
    rows = ((i, [f"{j} {graph[i][j]['weight']}\n" for j in graph[i] if j > i]) for i in graph)
    return "".join(f"# {i}\n{''.join(row)}" for i, row in rows)


def frame(graph):
    return nx.to_pandas_edgelist(graph).sample(frac=1, random_state=0)


def by(write):
    return lambda graph: archive(lambda file: write(graph, file))


WRITERS = {
    "gml": by(nx.write_gml),
    "graphml": by(nx.write_graphml),
    "pajek": by(nx.write_pajek),
    "multiline": by(nx.write_multiline_adjlist),
    "lgl": lgl,
    "matrix": lambda graph: nx.to_pandas_adjacency(graph).to_csv(),
    "matrix, names above": lambda graph: nx.to_pandas_adjacency(graph).to_csv(index=False),
    "matrix, as R": lambda g: nx.to_pandas_adjacency(g).to_csv(
        sep=" ", index_label=False, quoting=2
    ),
    "matrix, Parquet": lambda graph: nx.to_pandas_adjacency(graph).rename(columns=str).to_parquet(),
    "shuffled index": lambda graph: frame(graph).set_axis(range(3), axis=1).to_csv(),
    "Parquet": lambda graph: frame(graph).to_parquet(),
}


@st.composite
def graphs(draw):
    """Connected, with weights that are not whole, and numbered from 1 or named."""
    seed = draw(st.integers(0, 999))
    graph = nx.connected_watts_strogatz_graph(draw(st.integers(6, 12)), 4, 0.5, seed=seed)
    for k, (i, j) in enumerate(graph.edges):
        graph[i][j]["weight"] = (k + seed) % 7 - 2.5
    return nx.relabel_nodes(graph, draw(st.sampled_from([lambda k: k + 1, "v{}é".format])))


@pytest.mark.parametrize("name", WRITERS)
@settings(max_examples=8)
@given(graphs())
def test_written_graphs_read_back(saved, name, graph):
    assert edges(read_graph(saved(WRITERS[name](graph)))) == truth(graph)


@settings(max_examples=40)
@given(st.integers(3, 9), st.integers(0, 999), st.sampled_from([0, 2, 3]))
def test_lists_of_neighbours_keep_isolated_vertices(saved, half, seed, degree):
    size = 2 * half
    graph = nx.gnm_random_graph(size, half, seed)
    graph = nx.random_regular_graph(degree, size, seed) if degree else graph
    graph = nx.relabel_nodes(graph, lambda k: k + 1)
    body = "".join(" ".join(map(str, graph[i])) + "\n" for i in sorted(graph))
    texts = [f"{size} {graph.size()}{flags}\n{body}" for flags in ("", " 0")]
    for text in (*texts, by(nx.write_adjlist)(graph), WRITERS["multiline"](graph)):
        found = read_graph(saved(text))
        assert edges(found) == truth(graph) and found.vertices.tolist() == sorted(graph)
    nx.set_edge_attributes(graph, {edge: sum(edge) for edge in graph.edges}, "weight")
    assert edges(read_graph(saved(metis(graph)))) == truth(graph)


@pytest.mark.parametrize(
    "text, expected",
    [
        ('Creator "x"\nVersion 1\n' + GML % "value 1e-05 low -Inf", {(1, 2): 1e-5}),
        (GML % "] edge [ source 2 target 1", {(1, 2): 1}),
        (by(nx.write_gml)(nx.MultiGraph([(1, 2), (1, 2)])), {(1, 2): 2}),
        (
            '<graphml><key id="w" for="edge" attr.name="weight" attr.type="double"><default>3'
            '</default></key><graph><edge source="a" target="b"/></graph></graphml>',
            {("a", "b"): 3},
        ),
        ("*Vertices 5\n*Arcs\n1 2 c Red\n*Edges\n2 3\n*Edgeslist\n4 3 5\n1 5\n", RING),
        ('% x\n*Network n\n*vertices 2\n1 "a"\n2 "a"\n*Matrix\n0 2\n2 0\n', {(1, 2): 2}),
        ("*Vertices 3 1\n*Matrix\n4 5\n", {(1, 2): 4, (1, 3): 5}),
        ("# 1\n2\n5\n# 2\n3\n# 4\n3\n5\n", RING),
        ('"V1" "V2"\n"5" 1 2\n"2" 2 3\n"9" 3 4\n"1" 4 5\n"3" 5 1\n', RING),
        ("from to\n1 2 3\n2 1 2\n3 3 4\n4 4 5\n5 5 1\n", RING),
        ('"","a","b"\n"5",1,2\n"2",2,3\n"9",3,4\n"1",4,5\n"3",5,1\n', RING),
        ("edge_id,from,to\n0,1,2\n1,2,3\n2,3,4\n3,4,5\n4,5,1\n", RING),
        ("0,1\nann,bob\nbob,cy\n", {("ann", "bob"): 1, ("bob", "cy"): 1}),
        ("% bip posweighted\n% 2 1 3\n1 1 2\n1 3 4\n", {("L1", "R1"): 2, ("L1", "R3"): 4}),
        ("% bip unweighted\n1 1\n2 1\n", {("L1", "R1"): 1, ("L2", "R1"): 1}),
        ("% sym unweighted\n% 5 5 5\n5 1\n1 2\n2 3\n3 4\n4 5\n", RING),
        ("1 2 {'weight': np.float64(2.0), 'cost': 7}\n2 3 {}\n", {(1, 2): 2, (2, 3): 1}),
        ("1 2 {'color': 'red', 'year': 1999}\n", {(1, 2): 1}),
        ("b,c,a,,note,\n2,0,0,a,x,\n0,0,2,b,y,\n0,0,0,c,z,\n", {("a", "b"): 2}),
        ("u,v,w,x,i\n" + "0,0,0,0,0\n" * 3 + "0,0,0,0,2\n0,0,0,2,0\n", {("i", "x"): 2}),
        (",0,1,\n3,1,2,\n0,2,3,\n4,3,4,\n1,4,5,\n2,5,1,\n", RING),
        (",0,1\n3,ann,bob\n0,bob,cy\n", {("ann", "bob"): 1, ("bob", "cy"): 1}),
        (",A,B\na,0,2\nb,2,0\n", {("a", "b"): 2}),
        ("Friends,,\nname,b,a\na,True,False\nb,False,True\n", {("a", "b"): 1}),
    ],
)
def test_dialects(saved, text, expected):
    assert edges(read_graph(saved(text))) == expected


def test_a_matrix_without_labels_counts_from_one(saved):
    matrix = nx.to_numpy_array(nx.cycle_graph(5))
    assert edges(read_graph(saved(archive(np.savetxt, matrix)))) == RING


@pytest.mark.parametrize(
    "text, cause",
    [
        ("% bip unweighted\n% 4 2 3\n1 1\n1 2\n", "line 2: .*declares 4 edges.*truncated"),
        ("% bip unweighted\n% 2 2 3\n1 1\n3 2\n", "line 4: vertex 3 is out of the range"),
        ("6 9 0\n2 3 4\n1 3 5\n1 2 6\n1 5 6\n2 4 6\n", "line 4: .*METIS.*truncated"),
        ("2 1 1\n2 5\n1 6\n", "line 2: .*another weight"),
        ("a 1\nb {}\nc {}\nb 0\n", "line 1: .*--format multiline"),
        ("a 3\nb {}\nc {}\n", "line 1: .*truncated"),
        ("1 2 {'weight': 2}\n2 3 {'weight': 2", "line 2: .*not closed"),
        ("1 2 {'weight': 2}\n2 3 {'weight': 'x'}\n", "line 2: .*not a finite number"),
        ("c x\np qubo 0 2 2 1\n0 0 1\n1 1 2\n0 1 -1\n", "line 2: this is a QUBO"),
        ((GML % "")[:-2], "GML file is truncated"),
        ("<graphml><graph/><graph></graph><graph></graph></graphml>", "several graphs"),
        ('<!DOCTYPE x [<!ENTITY a "b">]><graphml></graphml>', "entities"),
        ("*Vertices 2\n1 a\n", "truncated"),
        ("*Vertices 2\n*Edges\n1 3\n", "line 3: vertex 3 is out of the range"),
        ("*Vertices 4000000000000\n*Edges\n", "over the limit"),
        (",a,b\na,0,1\nb,2,0\n", "--repeats"),
        (",a,b,c\na,0,1,1\nb,1,0,1\n", "2 rows and 3 columns"),
        (",a,b,c\na,0,1,1\nb,1,0,x\nc,1,1,0\n", "line 3: the value 'x'"),
        (",a,b,Total\na,0,1,1\nb,1,0,1\nTotal,1,1,2\n", "may sum up the others"),
        (frame(nx.path_graph(3)).to_parquet()[:-20], "Parquet file is truncated"),
    ],
    ids=lambda value: value if isinstance(value, str) and "\n" not in value else "",
)
def test_faults(saved, text, cause):
    with pytest.raises(InputError, match=cause):
        read_graph(saved(text))
