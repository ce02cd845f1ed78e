"""One term on a chain or a forest, against cut pursuit and the certifier's minimum cuts."""

import numpy as np
import pandas as pd
import pytest

import tvmodel as tv
from tests.posing import denoising, regression
from tvmodel.program.forest import rooted
from tvmodel.solvers.dynamic_programming.taut_string import taut_string

SIZE = 60
LATER = np.arange(1, SIZE)
PARENTS = {
    "chain": LATER - 1,
    "shuffled chain": LATER - 1,
    "star": 0 * LATER,
    "caterpillar": (LATER - 1) // 2 * 2,
    "random": (np.random.default_rng(0).random(SIZE - 1) * LATER).astype(int),
}


def forest_problem(shape, alpha, intercept, scale=1.0):
    """A few edges are dropped, weights are far apart, and a third of the nodes have no data."""
    rng = np.random.default_rng(0)
    names = np.arange(SIZE) if shape == "chain" else rng.permutation(SIZE)
    edges = pd.DataFrame({"a": names[LATER], "b": names[PARENTS[shape]]})
    edges = edges.assign(weight=rng.lognormal(size=SIZE - 1)).drop([7, 8, 30])
    frame = pd.DataFrame({"a": names, "w": rng.lognormal(0, 2, SIZE)})
    frame = frame.assign(y=scale * (np.arange(SIZE) // 20 + rng.normal(size=SIZE)))
    terms, rows = tv.graph("a", edges, range(SIZE)), frame.sample(40, random_state=0)
    return regression(terms, tv.TV(alpha), rows, intercept=intercept)


@pytest.mark.parametrize(("intercept", "scale"), [(True, 1e-8), (True, 1.0), (False, 1e8)])
@pytest.mark.parametrize("alpha", [0, 0.01, 0.4])
@pytest.mark.parametrize("shape", PARENTS)
def test_the_answer_is_that_of_cut_pursuit(shape, alpha, intercept, scale):
    problem = forest_problem(shape, alpha, intercept, scale)
    for lam in scale * np.array([0.03, 1.0, 1e12]):
        own, other = (problem.solve(lam, route) for route in ("dynamic programming", "cut pursuit"))
        assert own.gap < 1e-8
        assert own.objective == pytest.approx(other.objective, rel=1e-10)


@pytest.mark.parametrize("alpha", [0, 0.3])
@pytest.mark.parametrize("shape", PARENTS)
def test_the_flows_balance_the_residuals_within_their_capacities(shape, alpha):
    problem = forest_problem(shape, alpha, False)
    program, (x, (dual,)) = problem.program, problem.solve(0.5, "dynamic programming").point
    (block,), gradient = (
        program.blocks,
        program.design.T @ program.loss.gradient(program.design @ x),
    )
    assert block.operator.T @ dual == pytest.approx(-gradient, abs=1e-9)
    assert dual @ (block.operator @ x) == pytest.approx(0.5 * block.value(block.operator @ x))
    assert block.function.gauge(dual) <= 0.5 * (1 + 1e-12)


@pytest.mark.parametrize("shape", PARENTS)
def test_each_subtree_is_a_run_of_nodes_that_begins_with_any_heavy_child(shape):
    edges = np.random.default_rng(0).permutation(SIZE)[np.column_stack([LATER, PARENTS[shape]])]
    terms = tv.graph("a", list(map(tuple, edges.tolist())), range(SIZE))
    parents = rooted(regression(terms).program.blocks[0].network).forest.parents[:-1]
    sizes, first = np.ones(SIZE, int), np.arange(SIZE)
    for child, parent in enumerate(parents):
        sizes[parent] += sizes[child]
        first[parent] = min(first[parent], first[child])
    assert (first + sizes - 1 == np.arange(SIZE)).all()
    assert ((first[:-1] == first[parents]) | (2 * sizes[:-1] < sizes[parents])).all()


def test_a_cycle_beside_isolated_nodes_is_no_forest():
    terms = tv.graph("a", [(0, 1), (1, 2), (2, 0), (2, 3)], range(9))
    assert rooted(regression(terms).program.blocks[0].network) is None


def test_the_taut_string_gives_up_on_a_smooth_trend_and_the_messages_finish():
    y = np.linspace(0, 1, 5000) ** 2
    ones, capacity = np.ones(len(y)), np.append(np.ones(len(y) - 1), 0.0)
    assert taut_string(ones, y, capacity, (0.0, 50.0, np.inf, 0.0), np.empty(len(y))) == 0
    problem = denoising(y, tv.TV(0))
    own, other = (problem.solve(50.0, route) for route in ("dynamic programming", "cut pursuit"))
    assert own.objective == pytest.approx(other.objective, rel=1e-10)


@pytest.mark.parametrize("lam", [0.01, 0.5, 4.0, 1e3])
def test_the_taut_string_meets_the_optimality_conditions(lam):
    rng = np.random.default_rng(0)
    y, weights, x = rng.normal(size=200), rng.lognormal(size=200), np.empty(200)
    capacity = np.append(rng.uniform(0.5, 2, 199), 0.0)
    count = taut_string(weights, weights * y, capacity, (0.0, lam, np.inf, 1e-14), x)
    flows, jumps = np.cumsum(weights * (y - x)), np.append(-np.diff(x), 0.0)
    assert count == 1 + np.count_nonzero(jumps)
    assert (np.abs(flows) <= lam * capacity + 1e-10).all()
    assert flows @ jumps == pytest.approx(lam * capacity @ np.abs(jumps))


@pytest.mark.parametrize("length", [300, 30_000])
def test_a_staircase_keeps_its_ties_and_only_its_ends_move(length):
    y = np.arange(7.0).repeat(length) / 10
    solution = denoising(y, tv.TV(0), intercept=True).solve(3.0)
    assert (solution.route, solution.coef["a"].nunique()) == ("dynamic programming", 7)
    expected = y + 3.0 / length * ((y == y[0]) * 1.0 - (y == y[-1]))
    assert solution.intercept + solution.coef["a"].to_numpy() == pytest.approx(expected)


@pytest.fixture(scope="module")
def long_chain():
    rng, a = np.random.default_rng(0), np.append(np.arange(2100.0), np.nan)
    y = rng.normal(size=11).repeat(191) + rng.normal(size=len(a))
    frame = pd.DataFrame({"a": a, "y": y, "w": rng.lognormal(size=len(a))})
    return regression(tv.ordinal("a"), tv.TV(0.05), frame)


def test_a_path_with_the_missing_level_is_zero_at_lambda_max_and_ends_at_no_penalty(long_chain):
    top, middle, bottom = long_chain.path([long_chain.lambda_max, 5.0, 0.0])
    assert [s.route for s in (top, middle, bottom)] == ["dynamic programming"] * 2 + ["cut pursuit"]
    assert not top.coef["a"].any()
    assert 0 < (middle.coef["a"] == 0).sum() < 2000
    assert long_chain.certify(middle.coef, 5.0).gap < 1e-8
    assert bottom.objective == pytest.approx(0, abs=1e-9)


def test_a_search_that_is_stopped_has_a_true_gap(long_chain):
    with pytest.warns(tv.TVModelWarning, match="callback"):
        short = long_chain.solve(5.0, callback=lambda row: True)
    assert len(short.history) == 1
    assert short.objective * (1 - short.gap) <= long_chain.solve(5.0).objective < short.objective


@pytest.mark.parametrize("share", [0.002, 0.5])
def test_only_some_nodes_may_have_l1_weights(long_chain, share):
    rng = np.random.default_rng(0)
    problem = long_chain.reweighted(nodes={"a": 3.0 * (rng.random(2101) < share)})
    solution = problem.solve(5.0)
    assert (solution.route, solution.converged) == ("dynamic programming", True)
    assert solution.objective == pytest.approx(problem.solve(5.0, "clarabel").objective, rel=1e-7)
