import networkx as nx
import numpy as np
import pandas as pd
import pytest
from scipy import sparse

import tvmodel as tv

MATRIX = np.array([[0, 2, 0], [2, 0, 0.5], [0, 0.5, 0]])
ROWS = [("x", "y", 2), ("y", "z", 0.5)]


def compiled(terms, **columns):
    frame = pd.DataFrame(columns)
    data = tv.observations(frame.assign(y=np.arange(len(frame))), value="y")
    return tv.Model(terms, weights="equal").compile(data)


def edges(terms, values):
    graph = compiled(terms, g=values).graphs["g"]
    pairs = zip(graph.edges, graph.weights, strict=True)
    return {frozenset(graph.levels[end] for end in edge): weight for edge, weight in pairs}


@pytest.mark.parametrize(
    "terms",
    [
        tv.graph("g", ROWS),
        tv.graph("g", pd.DataFrame(ROWS, columns=["from", "to", "strength"])),
        tv.graph("g", pd.DataFrame(ROWS, columns=["a", "b", "weight"])[["weight", "a", "b"]]),
        tv.graph("g", MATRIX, levels=list("xyz")),
        tv.graph("g", np.triu(MATRIX), levels=list("xyz")),
        tv.graph("g", sparse.csr_array(MATRIX), levels=list("xyz")),
        tv.graph("g", pd.DataFrame(MATRIX, index=list("xyz"), columns=list("xyz"))),
        tv.graph("g", nx.Graph([(a, b, {"weight": w}) for a, b, w in ROWS])),
    ],
)
def test_every_form_of_a_graph_gives_the_same_edges(terms):
    assert edges(terms, list("xyz")) == {frozenset("xy"): 2, frozenset("yz"): 0.5}


def test_loops_repeats_and_unknown_levels_are_noted():
    problem = compiled(tv.graph("g", [("x", "y"), ("x", "y"), ("y", "y")]), g=["x", "y", "w"])
    assert problem.graphs["g"].levels == ("x", "y", "w")
    assert problem.graphs["g"].edges.tolist() == [[0, 1]]
    assert [word in " ".join(problem.notes) for word in ("1 self-loop", "1 repeated", "'w'")] == [
        True
    ] * 3


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ([("x", "y", -1)], r"\('x', 'y'\).*weight -1"),
        ([("x", "y", 1), ("y", "x", 2)], "two weights, 1 and 2"),
        ([("x",)], r"not \(a, b\)"),
        ([("x", "y", "heavy")], "needs a number"),
        ([], "is empty"),
        ({("x", "y"): 2.0}, "are a mapping"),
        (np.ones((2, 5)), "2 × 5"),
    ],
)
def test_a_bad_graph_names_its_cause(given, message):
    with pytest.raises(tv.TVModelError, match=message):
        tv.graph("g", given)


def test_a_graph_that_shares_no_level_with_the_data_is_refused():
    with pytest.raises(tv.TVModelError, match="holds 'p' and 'q'"):
        compiled(tv.graph("g", ROWS), g=["p", "q"])


def test_builders_give_their_graphs():
    def pairs(text):
        return {frozenset(pair) for pair in text.split()}

    assert edges(tv.grid("g", [list("abc"), list("def")]), list("abcdef")).keys() == pairs(
        "ab bc de ef ad be cf"
    )
    assert len(edges(tv.grid("g", (3, 4)), range(12))) == 17
    assert edges(tv.star("g", "b"), list("abc")).keys() == pairs("ab bc")
    points = {"a": (0, 0), "b": (1, 0), "c": (5, 0), "d": (7, 0)}
    assert edges(tv.nearest("g", points, k=1), list("abcd")).keys() == pairs("ab cd")


def test_a_hierarchy_is_a_tree_whose_junctions_may_share_names_with_levels():
    paths = [("NY", "NY", "US"), ("Albany", "NY", "US"), ("Lyon", "Rhône", "FR")]
    tree = nx.Graph(list(map(tuple, edges(tv.hierarchy("g", paths), ["NY", "Lyon"]))))
    assert nx.is_tree(tree)
    assert [nx.shortest_path_length(tree, "NY", city) for city in ("Albany", "Lyon")] == [2, 6]


def test_a_hierarchy_may_map_each_level_to_its_ancestors():
    rows = [("Albany", "NY", "US"), ("Austin", "TX", "US"), ("Monaco", "MC")]
    mapping = {"Albany": ("NY", "US"), "Austin": ["TX", "US"], "Monaco": "MC"}
    assert tv.hierarchy("g", mapping) == tv.hierarchy("g", rows)


@pytest.mark.parametrize(
    ("declare", "message"),
    [
        (lambda: tv.grid("g", [["a", "b"], ["c"]]), "a shape or a full grid"),
        (lambda: tv.grid("g", ["a", "b"]), "a shape or a full grid"),
        (lambda: tv.grid("g", (3, 0)), "layout=0"),
        (lambda: tv.hierarchy("g", [1, 2]), "a level and its ancestors"),
        (lambda: tv.hierarchy("g", None), "a row for each level"),
        (lambda: tv.ordinal("g", bins=[0, 18, "2024"]), "all numbers or all dates"),
    ],
)
def test_a_bad_declaration_names_its_cause(declare, message):
    with pytest.raises(tv.TVModelError, match=message):
        declare()


def test_a_product_is_the_cartesian_product():
    terms = tv.ordinal("a", range(3)) @ tv.cyclic("b", range(4)) @ tv.nominal("c", range(3))
    graph = compiled(terms, a=[0, 1], b=[0, 1], c=[0, 1]).graphs["a:b:c"]
    expected = nx.cartesian_product(
        nx.cartesian_product(nx.path_graph(3), nx.cycle_graph(4)), nx.complete_graph(3)
    )
    order = [((a, b), c) for a, b, c in graph.levels]
    assert (graph.laplacian != nx.laplacian_matrix(expected, order)).nnz == 0
    assert graph.edge_count == expected.number_of_edges() == graph.incidence.shape[0]
    assert [factor.name for factor in graph.factors] == ["a", "b", "c"]
