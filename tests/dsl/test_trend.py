"""Trend filtering on levels that are not evenly spaced."""

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest

import tvmodel as tv

X = np.array([0, 0.5, 1, 4, 4.5, 9, 10, 17, 18.5, 30])


def posed(x, y, penalty, terms=None):
    model = tv.Model(terms or tv.ordinal("x"), penalty=penalty, weights="equal")
    return model.compile(tv.observations({"x": x, "y": y}, value="y"))


@pytest.mark.parametrize("order", [1, 2, 3])
def test_a_polynomial_costs_nothing_and_is_interpolated_and_extended(order):
    polynomial, new = np.polynomial.Polynomial([2, -3, 0.5, 0.01][: order + 1]), [-2, 0.7, 12, 33]
    solution = posed(X, polynomial(X), tv.TrendFilter(order, spacing="levels")).solve(100)
    assert solution.predict({"x": X}) == pytest.approx(polynomial(X))
    assert solution.predict({"x": new}) == pytest.approx(polynomial(np.array(new)))


@pytest.mark.parametrize("step", [1, -1])
def test_order_one_penalises_changes_of_slope_and_interpolates_linearly(step):
    y, u = np.abs(X - 9) + np.random.default_rng(0).normal(size=len(X)), cp.Variable(len(X))
    slopes = cp.multiply(1 / np.diff(X), cp.diff(u))
    expected = cp.Problem(cp.Minimize(cp.sum_squares(y - u) / 2 + 2 * cp.norm1(cp.diff(slopes))))
    problem = posed(X, y, tv.TrendFilter(1, spacing="levels"), tv.ordinal("x", X[::step]))
    solution, new = problem.solve(2), [0.2, 6, 29]
    assert solution.objective == pytest.approx(expected.solve("CLARABEL"))
    assert solution.predict({"x": new}) == pytest.approx(np.interp(new, X, u.value), abs=1e-4)
    assert problem.verify(2, references=["clarabel"]).ok


def test_levels_one_apart_give_the_even_filter():
    y, days = np.random.default_rng(0).normal(size=9), pd.date_range("2024-02-25", periods=9)
    even = posed(range(9), y, tv.TrendFilter(2)).arrays.operator
    dated = posed(days, y, tv.TrendFilter(2, spacing="levels")).arrays.operator
    assert dated.toarray() == pytest.approx(even.toarray())


@pytest.mark.parametrize(
    ("x", "penalty", "noted"),
    [
        (X, tv.TrendFilter(1) + tv.Lasso(), True),
        (pd.to_datetime(np.ceil(2 * X), unit="D"), tv.TrendFilter(2), True),
        (X, tv.TrendFilter(0), False),
        (X, tv.TrendFilter(1, spacing="levels"), False),
        (np.arange(10) / 10, tv.TrendFilter(1), False),
        (pd.date_range("2023-01-01", periods=10, freq="MS"), tv.TrendFilter(1), False),
    ],
)
def test_uneven_levels_that_are_taken_as_even_get_a_note(x, penalty, noted):
    assert any("evenly spaced" in note for note in posed(x, X, penalty).notes) == noted


def test_a_level_with_no_place_on_the_line_still_warns():
    solution = posed(X, 2 * X, tv.TrendFilter(1, spacing="levels")).solve(1)
    with pytest.warns(tv.TVModelWarning, match="x has unseen levels in 1 row"):
        assert solution.predict({"x": [3.0, None]}) == pytest.approx([6, solution.intercept])


@pytest.mark.parametrize(
    ("terms", "message"),
    [(tv.cyclic("x"), "single ordinal covariate"), (tv.ordinal("x", [2, 0, 1]), "in order")],
)
def test_levels_that_lie_on_no_line_are_refused(terms, message):
    with pytest.raises(tv.TVModelError, match=message):
        posed([0, 1, 2], [1, 5, 2], tv.TrendFilter(1, spacing="levels"), terms).solve(1)
