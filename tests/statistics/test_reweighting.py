"""New weights on a compiled problem, and the non-convex penalties that are built on them."""

import pickle

import numpy as np
import pandas as pd
import pytest

import tvmodel as tv
from benchmarks.random_problems import Hinge
from tests.posing import WEB, denoising, regression

STEPS = np.repeat([0.0, 3.0, 1.0], 10) + np.random.default_rng(0).normal(size=30) / 10


@pytest.mark.parametrize(
    "penalty",
    [
        tv.TV(0),
        tv.TrendFilter(1),
        tv.GraphOscar() + tv.Laplacian(),
        tv.TV() + Hinge() + tv.Bounds(-1, 0.2),
    ],
    ids=repr,
)
def test_new_edge_weights_give_what_a_new_graph_gives(penalty):
    weights = [0.1, 3, 0, 1, 2, 0.5, 0]
    edges = [(a, b, weight) for (a, b, _), weight in zip(WEB, weights, strict=True)]
    problem, expected = (regression(tv.graph("a", own, range(9)), penalty) for own in (WEB, edges))
    before = problem.solve(1).objective
    changed = pickle.loads(pickle.dumps(problem.reweighted(edges={"a": weights})))
    assert changed.solve(1).objective == pytest.approx(expected.solve(1).objective, rel=1e-8)
    assert changed.verify(1, references=["clarabel"]).ok
    assert (changed.graphs["a"].weights.tolist(), problem.solve(1).objective) == (weights, before)


def test_node_weights_are_the_thresholds_of_a_lasso_and_are_aligned_by_level():
    problem, weights = denoising([3.0, -3.0, 1.0], tv.Lasso()), pd.Series({2: 5.0, 0: 0.0, 1: 2.0})
    changed = problem.reweighted(nodes={"a": weights})
    assert changed.solve(1).coef["a"].tolist() == pytest.approx([3, -1, 0])
    assert changed.lambda_max == pytest.approx(1.5)


def test_weights_replace_earlier_ones_and_leave_the_other_kind():
    problem = denoising([4.0, 0.0], tv.TV(0.5)).reweighted(edges={"a": [9]}, nodes={"a": [0, 0]})
    assert problem.reweighted(edges={"a": [2]}).solve(1).coef["a"].tolist() == pytest.approx([3, 1])


@pytest.mark.parametrize(
    ("penalty", "given", "message"),
    [
        (tv.TV(), {"edges": {"b": [1, 1]}}, "'b', which is not a term"),
        (tv.TV(), {"edges": [1, 1]}, "must map a term's name"),
        (tv.TV(), {"edges": {"a": [1]}}, "has 1 values; it needs 2"),
        (tv.TV(), {"nodes": {"a": [1, np.inf, 1]}}, "holds inf"),
        (tv.TV(0), {"nodes": {"a": [1, 2, 1]}}, "does not use node weights"),
        (tv.TrendFilter(1), {"edges": {"a": [1, 2]}}, "does not use edge weights"),
    ],
)
def test_weights_that_cannot_work_are_refused(penalty, given, message):
    with pytest.raises(tv.TVModelError, match=message):
        denoising([0, 1, 2], penalty).reweighted(**given)


def test_mcp_on_a_lasso_is_firm_thresholding():
    y = np.array([0.5, 1.5, -2.5, 4.0])
    solution = denoising(y, tv.Lasso()).solve_nonconvex(1, scale=3, gap_tolerance=1e-13)
    assert solution.coef["a"].tolist() == pytest.approx([0, 0.75, -2.25, 4], abs=1e-5)
    assert solution.gap_kind == "stationary"


def test_mcp_leaves_large_jumps_unshrunk():
    solution = denoising(STEPS, tv.TV(0)).solve_nonconvex(2, scale=1)
    means = STEPS.reshape(3, 10).mean(axis=1).repeat(10)
    assert solution.coef["a"].to_numpy() == pytest.approx(means)
    assert solution.objective == pytest.approx(((STEPS - means) ** 2).sum() / 2 + 2 * 2 * 0.5)
    assert solution.groups["a"].tolist() == np.arange(3).repeat(10).tolist()


def test_the_log_penalty_falls_to_a_point_that_no_small_move_improves():
    def objective(u):
        fusion = 0.5 * np.log1p(np.abs(np.diff(u)) / 0.5).sum()
        return ((STEPS - u) ** 2).sum() / 2 + fusion + 0.1 * np.linalg.norm(u)

    problem = denoising(STEPS, tv.TV(0) + 0.1 * tv.GroupLasso())
    solution = problem.solve_nonconvex(1, scale=0.5, shape="log")
    u, moves = solution.coef["a"].to_numpy(), 1e-2 * np.tri(30)
    assert solution.objective == pytest.approx(objective(u))
    assert solution.history["objective"].is_monotonic_decreasing
    assert min(map(objective, [*(u + moves), *(u - moves)])) > solution.objective


def test_the_local_optimum_depends_on_the_start():
    problem = denoising([0.0, 3.0], tv.TV(0))
    fused, apart = (problem.solve_nonconvex(2, scale=1, start=start) for start in (None, [0, 3]))
    assert (fused.objective, apart.objective) == pytest.approx((2.25, 1))


def test_a_problem_with_no_tv_is_refused():
    with pytest.raises(tv.TVModelError, match="none can be made non-convex"):
        denoising(STEPS, tv.Laplacian()).solve_nonconvex(1, scale=1)
