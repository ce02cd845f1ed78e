"""The dual norm of a graph TV against a search of all sets."""

import numpy as np
import pandas as pd
import pytest

import tvmodel as tv
from tests.posing import regression
from tests.solvers.small_graphs import GRAPHS, all_sets
from tvmodel.compiler.networks import graph_network
from tvmodel.statistics.dual_norms.dinkelbach import dual_norm_by_cuts


@pytest.mark.parametrize("graph", GRAPHS)
@pytest.mark.parametrize("alpha", [0.05, 0.5])
def test_the_dual_norm_is_the_best_ratio_of_all_sets(graph, alpha):
    sets, cuts = (values[1:] for values in all_sets(graph))
    draws = np.random.default_rng(0).normal(size=(7, graph.size))
    expected = (np.abs(draws @ sets.T) / (alpha * sets.sum(axis=1) + (1 - alpha) * cuts)).max(
        axis=1
    )
    assert dual_norm_by_cuts(graph_network(graph, 1 - alpha, alpha), draws) == pytest.approx(
        expected, rel=1e-12
    )


@pytest.mark.parametrize("alpha", [0, 0.05])
def test_a_start_from_fused_groups_changes_no_norm_at_the_minimiser_or_away_from_it(alpha):
    a, b = np.indices((34, 34)).reshape(2, -1)
    y = (a > 9) * 1.0 - (b > 20) + np.random.default_rng(0).normal(size=len(a))
    frame = pd.DataFrame({"a": a, "b": b, "y": y - y.mean(), "w": 1.0})
    problem = regression(tv.ordinal("a") @ tv.ordinal("b"), tv.TV(alpha), frame, intercept=False)
    net, u = problem.program.network, problem.solve(1.0).coef["a:b"].to_numpy()
    residual = frame["y"].to_numpy() - u
    assert dual_norm_by_cuts(net, residual[None], 1.0, u) == pytest.approx(1.0, rel=1e-9)
    residual += 0.2 * (-1.0) ** (a // 17)
    cold = dual_norm_by_cuts(net, residual[None])
    assert cold > 1.01
    assert dual_norm_by_cuts(net, residual[None], 1.0, u) == pytest.approx(cold, rel=1e-9)
