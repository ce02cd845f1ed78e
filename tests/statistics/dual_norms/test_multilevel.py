"""The dual norm by way of a coarse graph, against plain cuts and a search of all sets."""

import numpy as np
import pytest

from benchmarks import instances
from tests.solvers.small_graphs import GRAPHS, all_sets
from tvmodel.compiler.networks import graph_network
from tvmodel.compiler.null_space import null_basis
from tvmodel.dsl.graphs import Graph
from tvmodel.statistics import weights
from tvmodel.statistics.dual_norms.choice import dual_norm
from tvmodel.statistics.dual_norms.dinkelbach import dual_norm_by_cuts
from tvmodel.statistics.dual_norms.multilevel import MultilevelNorm

GRID = Graph.product([Graph(name, "chain", tuple(range(25))) for name in "ab"])


def noise(size):
    return weights._Noise(np.ones(size), np.ones((size, 1)), has_null_space=False)


@pytest.mark.parametrize("graph", [g for g in GRAPHS if not len(graph_network(g, 1, 0).strengths)])
def test_a_graph_that_contracts_to_a_node_has_the_best_ratio_of_all_sets(graph):
    sets, cuts = (values[1:] for values in all_sets(graph))
    draws = np.random.default_rng(0).normal(size=(3, graph.size))
    expected = (np.abs(draws @ sets.T) / (0.05 * sets.sum(axis=1) + cuts)).max(axis=1)
    assert MultilevelNorm(graph_network(graph, 1.0, 0.05)).exact(draws) == pytest.approx(expected)


@pytest.mark.parametrize("sparsity", [0.0, 0.01])
def test_the_bounds_rise_to_the_dual_norm(sparsity):
    net, draws = graph_network(GRID, 1.0, sparsity), noise(GRID.size)._scores(20)
    norm, expected = MultilevelNorm(net), dual_norm_by_cuts(net, draws)
    lower, estimate = norm.lower_bound(draws), norm.estimate(draws)
    assert norm.exact(draws) == pytest.approx(expected, rel=1e-9)
    assert (lower <= estimate).all()
    assert (estimate <= expected * (1 + 1e-9)).all()
    assert estimate.mean() == pytest.approx(expected.mean(), rel=0.005)
    assert not norm.exact(0 * draws[:1]).any()


def test_a_control_that_misses_a_constant_needs_only_the_first_draws_of_the_value():
    """Of two centred scores, each is N(0, ½)."""
    counts = []

    def value(draws):
        counts.append(len(draws))
        return np.abs(draws[:, 0]) + 1

    found = weights._ratio_estimate(noise(2), value, lambda b: np.abs(b[:, 0]), 8, additive=True)
    assert counts == [8]
    assert found == pytest.approx(1 + np.sqrt(1 / np.pi), rel=3 * 0.02)


def test_a_large_graph_tv_has_the_coarse_graph_as_its_control():
    model, data = instances.grid(75)
    (term,) = model.compile(data)._objective.components
    norm, draws = dual_norm(term, null_basis(term)), noise(term.graph.size)._scores(2)
    assert norm(draws) == pytest.approx(dual_norm_by_cuts(graph_network(term.graph, 1, 0), draws))
    assert (norm.control(draws) <= norm(draws)).all()
