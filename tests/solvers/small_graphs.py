"""Graphs so small that a kernel can be checked against every set of their nodes."""

import itertools

import numpy as np

from tvmodel.dsl.graphs import Graph

CLIQUE, PAIR = Graph("a", "complete", tuple(range(12))), Graph("b", "chain", (0, 1))


GRAPHS = [
    CLIQUE,
    Graph("a", "cycle", tuple(range(11))),
    Graph.product([Graph("a", "complete", tuple(range(8))), PAIR]),
    Graph(
        "a",
        "edges",
        tuple(range(6)),
        (np.array([[0, 1], [1, 2], [0, 2], [3, 4]]), np.array([1, 2, 0.5, 3])),
    ),
]


def all_sets(graph):
    sets = np.array(list(itertools.product([0.0, 1.0], repeat=graph.size)))
    return sets, np.abs(sets @ graph.incidence.T) @ graph.weights
