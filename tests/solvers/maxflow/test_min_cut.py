"""Minimum cuts against a search of all sets."""

import numpy as np
import pytest

from tests.solvers.small_graphs import GRAPHS, all_sets
from tvmodel.compiler.networks import graph_network
from tvmodel.solvers.maxflow.min_cut import max_gain_set


@pytest.mark.parametrize("graph", GRAPHS)
def test_the_minimum_cut_is_the_best_of_all_sets(graph):
    sets, cuts = all_sets(graph)
    net, rng = graph_network(graph, 1.0, 0.0), np.random.default_rng(0)
    flow, zeros = np.zeros(len(net.heads)), np.zeros(graph.size)
    for _ in range(25):
        gain = rng.normal(size=graph.size) * rng.uniform(1, 12)
        chosen, final_excess = max_gain_set(net, gain, zeros.astype(np.int64), flow, zeros + 1e-12)
        worth = sets @ gain - cuts
        assert chosen.tolist() == sets[worth.argmax()].astype(bool).tolist()
        assert final_excess.sum() == pytest.approx(worth.max(), abs=1e-9)
