"""Averaging the gradient over zeros uses a feasible flow."""

import numpy as np
import pytest

from tests.solvers.small_graphs import CLIQUE, GRAPHS, all_sets
from tvmodel.compiler.networks import graph_network
from tvmodel.solvers.cut_pursuit.zero_certificate import average_over_zeros


@pytest.mark.parametrize("graph", GRAPHS)
def test_averaging_moves_no_more_out_of_any_set_of_zeros_than_its_edges_can_carry(graph):
    sets, net, rng = all_sets(graph)[0], graph_network(graph, 1.0, 0.0), np.random.default_rng(0)
    flows, crossed = (
        (np.zeros(len(net.heads)), np.zeros(len(net.members))),
        sets @ graph.incidence.T,
    )
    for _ in range(20):
        zero, negative_gradient = (
            rng.random(graph.size) < 0.8,
            rng.normal(size=graph.size) * rng.uniform(1, 12),
        )
        left = average_over_zeros(net, -zero.astype(np.int64), negative_gradient, *flows)
        ties = graph.weights * zero[graph.edges].all(axis=1)
        assert (np.abs(sets @ (negative_gradient - left)) <= np.abs(crossed) @ ties + 1e-12).all()


def test_averaging_reaches_the_mean_in_a_clique_with_enough_capacity():
    net, negative_gradient = graph_network(CLIQUE, 1.0, 0.0), np.arange(12.0)
    left = average_over_zeros(net, np.full(12, -1), negative_gradient, np.zeros(0), np.zeros(12))
    assert left == pytest.approx(np.full(12, 5.5))
