"""One large term, which divide and conquer solves before the general solver certifies it."""

import networkx as nx
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import tvmodel as tv
from tests.posing import regression
from tvmodel._runtime import threads as _threads
from tvmodel.compiler.networks import graph_network
from tvmodel.dsl.graphs import Graph
from tvmodel.solvers.cut_pursuit.divide_and_conquer import DivideAndConquer
from tvmodel.solvers.options import Monitor, Options

SHAPES = [
    lambda n, seed: nx.path_graph(n),
    lambda n, seed: nx.cycle_graph(n + 1),
    lambda n, seed: nx.random_labeled_tree(n, seed=seed),
    lambda n, seed: nx.grid_2d_graph(n // 20 + 2, 20),
    lambda n, seed: nx.gnm_random_graph(n, n, seed=seed),
    lambda n, seed: nx.barabasi_albert_graph(n + 3, 3, seed=seed),
]


@settings(max_examples=60)
@given(st.sampled_from(SHAPES), st.integers(2, 700), st.integers(0, 99), st.floats(-2, 2))
def test_the_values_and_the_flow_meet_the_optimality_conditions(shape, size, seed, power):
    """The flow is within its capacities, full where the ends differ, and balances each node."""
    rng, drawn = np.random.default_rng(seed), nx.convert_node_labels_to_integers(shape(size, seed))
    pairs = np.sort(rng.permutation(len(drawn))[np.array(drawn.edges)], axis=1)
    graph = Graph("a", "edges", tuple(drawn), (pairs, rng.uniform(0.2, 3, len(pairs))))
    node_weights = rng.lognormal(size=graph.size) * (rng.random(graph.size) < 0.8)
    linear, lam = node_weights * rng.integers(-3, 4, graph.size), 10**power
    x, flow, _ = DivideAndConquer(graph_network(graph, 1.0, 0.0), node_weights, linear).solve(
        lam, Monitor(Options())
    )
    downhill = -graph.incidence
    steps = downhill @ x
    assert (np.abs(flow) <= graph.weights + 1e-12).all()
    assert flow * steps == pytest.approx(graph.weights * np.abs(steps), abs=1e-9)
    assert lam * downhill.T @ flow == pytest.approx(linear - node_weights * x, abs=1e-7)


@pytest.fixture(scope="module")
def holed_grid():
    rng, (a, b) = np.random.default_rng(0), np.indices((40, 40)).reshape(2, -1)
    frame = pd.DataFrame({"a": a, "b": b, "w": rng.lognormal(size=1600)})
    return frame.assign(y=1e3 + (a + b > 30) + rng.normal(size=1600)).sample(1300, random_state=0)


@pytest.mark.parametrize("intercept", [True, False])
def test_a_large_grid_needs_one_round_and_agrees_with_clarabel(holed_grid, intercept):
    problem = regression(
        tv.ordinal("a") @ tv.ordinal("b"), tv.TV(0), holed_grid, intercept=intercept
    )
    for own in problem.path([1e3, 1.0]):
        assert own.converged
        assert own.history["stage"].tolist() == ["split"]
    reference = problem.solve(1.0, "clarabel")
    assert own.objective == pytest.approx(reference.objective, rel=1e-8)
    assert own.predict(holed_grid) == pytest.approx(reference.predict(holed_grid), abs=1e-3)


def test_a_large_grid_is_constant_at_lambda_max_and_not_below_it(holed_grid):
    problem = regression(tv.ordinal("a") @ tv.ordinal("b"), tv.TV(0), holed_grid)
    constant, below = problem.path([problem.lambda_max * factor for factor in (1 + 1e-6, 1 - 1e-6)])
    assert np.ptp(constant.predict(holed_grid)) == 0 < np.ptp(below.predict(holed_grid))
    assert problem.certify(below.coef, below.lam).optimal
    assert not problem.certify(below.coef, below.lam / 2).optimal


def test_the_answer_is_the_same_on_any_number_of_threads(monkeypatch):
    rng, found = np.random.default_rng(0), []
    frame = pd.DataFrame({"a": range(20_000), "y": rng.normal(size=20_000), "w": 1.0})
    problem = regression(tv.cyclic("a"), tv.TV(0), frame)
    monkeypatch.setattr(_threads, "_WORTH_A_THREAD", 0)
    for threads in "13":
        monkeypatch.setenv("TVMODEL_THREADS", threads)
        found.append(problem.solve(2.0).coef["a"].tolist())
    assert found[0] == found[1]
