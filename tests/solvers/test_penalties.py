import math
from fractions import Fraction

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
from scipy.optimize import isotonic_regression

import tvmodel as tv
from tests.posing import TOPOLOGIES, UNREAD_TV, denoising, noisy_frame, regression

Y = np.array([0.5, 2.0, 1.0, -1.5, 3.0, 2.5])


class LargestJump(tv.Penalty):
    norm = math.inf

    def operator(self, graph):
        return graph.incidence


class Huber(tv.Penalty):
    def expression(self, u, graph):
        return cp.sum(cp.huber(u, 0.2))

    def prox(self, v, step, graph):
        return v - np.clip(2 * step * v / (1 + 2 * step), -0.4 * step, 0.4 * step)


PENALTIES = [
    *map(tv.TrendFilter, range(4)),
    tv.GroupLasso(),
    tv.Laplacian(),
    tv.GraphOscar(0),
    tv.GraphOscar(0.4),
    tv.Generalized(lambda graph: graph.laplacian[::2]),
    tv.TV() + 0.1 * tv.Laplacian() + 2 * tv.GroupLasso(),
    tv.TV(0) + tv.Increasing(),
    tv.Decreasing(),
    tv.Lasso() + tv.Bounds(-0.1, 0.2),
    LargestJump(),
    Huber() + tv.TV(),
]


@pytest.mark.parametrize("topology", TOPOLOGIES)
@pytest.mark.parametrize("penalty", PENALTIES, ids=repr)
def test_admm_agrees_with_cvxpy(topology, penalty):
    terms = TOPOLOGIES[topology].penalize(penalty) + tv.nominal("b")
    if topology == "complete" and "creasing" in repr(penalty):
        with pytest.raises(tv.TVModelError, match="'a' cannot be monotone"):
            regression(terms)
        return
    problem = regression(terms)
    own, reference = problem.solve(0.8), problem.solve(0.8, "clarabel")
    assert (own.solver, own.converged) == ("admm", True)
    assert own.objective == pytest.approx(reference.objective, rel=1e-7)
    assert own.predict(noisy_frame()) == pytest.approx(reference.predict(noisy_frame()), abs=1e-4)


CHAIN = np.diff(np.eye(6), axis=0)


@pytest.mark.parametrize("solver", ["admm", "clarabel"])
@pytest.mark.parametrize(
    ("penalty", "lam", "expected"),
    [
        (tv.GroupLasso(), 2, Y * (1 - 2 / np.linalg.norm(Y))),
        (tv.GroupLasso(), 9, 0 * Y),
        (3 * tv.Laplacian(), 0.5, np.linalg.solve(np.eye(6) + 3 * CHAIN.T @ CHAIN, Y)),
        (tv.Increasing(), 1, isotonic_regression(Y).x),
        (tv.Decreasing(), 0, isotonic_regression(Y, increasing=False).x),
        (tv.Bounds(0, 2), 1, Y.clip(0, 2)),
        (tv.Bounds(upper=1) + tv.Increasing(), 1, isotonic_regression(Y).x.clip(max=1)),
        (tv.TrendFilter(2), 1e3, np.polyval(np.polyfit(range(6), Y, 2), range(6))),
        (tv.Generalized(2 * np.eye(6)), 0.6, np.sign(Y) * (np.abs(Y) - 1.2).clip(0)),
        (tv.GraphOscar(1), 1.2, np.sign(Y) * (np.abs(Y) - 1.2).clip(0)),
        (tv.GraphOscar(0), 0.1, Y - 0.1 * np.sign(Y) * [0, 2, 0, 1, 2, 0]),
    ],
    ids=lambda value: repr(value) if isinstance(value, tv.Penalty) else "",
)
def test_closed_forms(penalty, lam, expected, solver):
    found = denoising(Y, penalty).solve(lam, solver).coef["a"].to_numpy()
    assert found == pytest.approx(expected, abs=1e-5)


def test_general_penalties_also_give_exact_ties_zeros_and_bounds():
    terms = tv.ordinal("a").penalize(tv.Increasing() + tv.Bounds(0, 0.3)) + tv.nominal(
        "b"
    ).penalize(tv.GroupLasso())
    coef = regression(terms).solve(50).coef
    assert not coef["b"].any()
    assert (coef["a"].min(), coef["a"].max()) == (0, 0.3)
    assert coef["a"].nunique() < 5


def test_a_trend_filter_on_a_cycle_wraps_its_differences():
    solution = denoising(Y, tv.TrendFilter(2), tv.cyclic("a")).solve(0.05)
    u = third = solution.coef["a"].to_numpy()
    for _ in range(3):
        third = np.roll(third, 1) - third
    assert solution.objective == pytest.approx(
        ((Y - u) ** 2).sum() / 2 + 0.05 * np.abs(third).sum()
    )


@pytest.mark.parametrize("lam", [1.0, 10.0, 100.0])
def test_lake_huron_trend_matches_glmgen(lam, outside):
    y = pd.read_csv(outside / "lake_huron" / "LakeHuron.csv")["LakeHuron"]
    expected = np.loadtxt(outside / "lake_huron" / f"LakeHuron_order_1_lambda_{lam}.csv")
    assert np.abs(denoising(y, tv.TrendFilter(1)).solve(lam).coef["a"] - expected).max() < 1e-5


def exact_trend(y, order, lam, guess):
    """The minimiser in rational arithmetic, from a guess at its knots, KKT-checked."""
    operator = np.diff(np.eye(len(y), dtype=int), order + 1, axis=0).astype(object)
    jumps = np.diff(guess, order + 1)
    signs = (np.sign(jumps) * (np.abs(jumps) > 1e-7)).astype(int).astype(object)
    base = np.array([Fraction(v) for v in y]) - lam * (signs @ operator)
    flat = operator[signs == 0]
    system, dual = flat @ flat.T * Fraction(1), flat @ base
    for i in range(len(dual)):
        for j in range(i + 1, min(i + order + 2, len(dual))):
            factor = system[j, i] / system[i, i]
            system[j, i : i + order + 2] -= factor * system[i, i : i + order + 2]
            dual[j] -= factor * dual[i]
    for i in reversed(range(len(dual))):
        dual[i] = (
            dual[i] - system[i, i + 1 : i + order + 2] @ dual[i + 1 : i + order + 2]
        ) / system[i, i]
    exact = base - dual @ flat
    assert max(map(abs, dual)) <= lam
    assert min(signs * (operator @ exact)) >= 0
    return exact.astype(float)


@pytest.mark.parametrize("lam", [1, 10, 100])
@pytest.mark.parametrize("order", [2, 3])
@pytest.mark.parametrize("series", ["walk", "lake"])
def test_badly_conditioned_trends_match_exact_arithmetic(series, order, lam, request):
    y = 580 + np.random.default_rng(0).normal(size=98).cumsum()
    if series == "lake":
        y = pd.read_csv(request.getfixturevalue("outside") / "lake_huron" / "LakeHuron.csv")[
            "LakeHuron"
        ]
    solution = denoising(y, tv.TrendFilter(order), intercept=True).solve(lam)
    found = solution.intercept + solution.coef["a"].to_numpy()
    assert np.abs(found - exact_trend(y, order, lam, found)).max() < 1e-5


def test_a_trend_too_stiff_for_cholesky_is_solved_with_pivoting():
    x = np.linspace(-1, 1, 600)
    y = x**3 + np.random.default_rng(0).normal(size=600)
    problem = denoising(y, tv.TrendFilter(3), intercept=True)
    solution = problem.solve(1.01 * problem.lambda_max)
    assert solution.intercept + solution.coef["a"].to_numpy() == pytest.approx(
        np.polyval(np.polyfit(x, y, 3), x), abs=1e-5
    )


def test_auto_goes_to_cvxpy_for_a_formula_that_is_not_recognised_and_says_so():
    problem = regression(tv.ordinal("a"), UNREAD_TV)
    solution = problem.solve(2)
    assert (solution.solver, solution.converged) == ("clarabel", True)
    assert solution.objective == pytest.approx(
        regression(tv.ordinal("a"), tv.TV(0)).solve(2).objective
    )
    with pytest.raises(tv.TVModelError, match=r"ADMM cannot carry Custom\(.*\) on term 'a'"):
        problem.solve(2, "admm")


@pytest.mark.parametrize("solver", ["auto", "admm", "clarabel"])
@pytest.mark.parametrize(
    ("penalty", "message"),
    [
        (tv.Custom(lambda u, graph: -cp.norm1(u)), "on term 'a' is not convex"),
        (tv.Custom(lambda u, graph: cp.abs(u)), "on term 'a' must be one scalar"),
        (tv.Bounds(0, 1) + tv.Bounds(2, 3), "constraints on term 'a' are infeasible"),
        (tv.Bounds(1, 0), "constraints on term 'a' are infeasible"),
        (tv.Generalized(np.eye(4)), "on term 'a' has 4 columns.* 9 levels"),
        (tv.Penalty(), "on term 'a' gives neither"),
    ],
)
def test_a_penalty_that_cannot_work_names_its_term(penalty, message, solver):
    with pytest.raises(tv.TVModelError, match=message):
        regression(tv.ordinal("a"), penalty).solve(1, solver)
