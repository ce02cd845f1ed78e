"""The subgradient and the reduced problem against dense formulas."""

import numpy as np
import pytest

from tests.solvers.small_graphs import GRAPHS
from tvmodel.compiler.networks import graph_network
from tvmodel.linalg import csr as rows
from tvmodel.program.network import subgradient
from tvmodel.solvers.cut_pursuit.contraction import Contraction, GraphTVProblem


@pytest.mark.parametrize("graph", GRAPHS)
def test_subgradient_and_contraction_keep_the_objective(graph):
    rng = np.random.default_rng(0)
    x, linear = rng.integers(-1, 3, graph.size).astype(float), rng.normal(size=graph.size)
    root, net = rng.normal(size=(graph.size, graph.size)), graph_network(graph, 0.7, 0.3)
    expected = 0.7 * graph.incidence.T @ (
        graph.weights * np.sign(graph.incidence @ x)
    ) + 0.3 * np.sign(x)
    assert subgradient(net, x) == pytest.approx(expected)
    point = Contraction.of(
        GraphTVProblem(rows.from_scipy(root @ root.T), linear, net).uncontracted(), x
    )
    assert point.node_values().tolist() == x.tolist()
    assert point.objective(2.0) == pytest.approx(
        x @ root @ root.T @ x / 2 - linear @ x + 2 * expected @ x
    )
