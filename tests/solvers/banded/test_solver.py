"""One term with a banded operator, against Clarabel and the optimality conditions."""

import numpy as np
import pandas as pd
import pytest
from scipy import sparse

import tvmodel as tv
from tests.posing import denoising, regression

SIZE = 2_000
ROUTE = "banded interior point"


@pytest.fixture(scope="module")
def frame():
    rng, a = np.random.default_rng(0), np.arange(SIZE)
    y = np.abs(a / 500 - 1) + rng.normal(size=SIZE)
    return pd.DataFrame({"a": a, "y": y, "w": rng.lognormal(0, 2, SIZE)})


def test_uneven_rows_in_any_order_agree_with_clarabel_and_give_their_multipliers(frame):
    rng, identity = np.random.default_rng(1), sparse.eye_array(SIZE, format="csr")
    slopes = sparse.csr_array((identity[1:] - identity[:-1]) * rng.uniform(0.2, 5, (SIZE - 1, 1)))
    operator = (slopes[1:] - slopes[:-1])[rng.permutation(SIZE - 2)]
    problem = regression(tv.ordinal("a"), tv.Generalized(operator), frame)
    solution = problem.solve(30.0)
    assert (solution.route, solution.converged) == (ROUTE, True)
    assert solution.objective == pytest.approx(problem.solve(30.0, "clarabel").objective, rel=1e-7)
    gradient = frame["w"] * (frame["y"] - solution.predict(frame))
    assert solution.dual["a"] @ operator == pytest.approx(gradient.to_numpy(), abs=1e-6)
    assert np.abs(solution.dual["a"]).max() <= 30.0


@pytest.mark.parametrize("scale", [1e-8, 1e8])
def test_a_trend_filter_is_a_line_above_lambda_max_and_not_below_it(frame, scale):
    y = scale * frame["y"].to_numpy()
    problem = denoising(y, tv.TrendFilter(1), intercept=True)
    *lines, bent = problem.path([problem.lambda_max * factor for factor in (1e9, 1.01, 0.9)])
    line = np.polyval(np.polyfit(frame["a"], y, 1), frame["a"])
    for solution in lines:
        assert solution.route == ROUTE
        assert solution.predict(frame) == pytest.approx(line, abs=1e-6 * scale)
    assert problem.certify(bent.coef, bent.lam).optimal
    assert not problem.certify(lines[0].coef, bent.lam).optimal


def test_rows_that_stand_for_zeros_are_exact(frame):
    """The first 50 levels have a lasso, and so are soft-thresholded."""
    identity, y = np.eye(SIZE), frame["y"].to_numpy()
    operator = np.vstack([identity[:50], np.diff(identity[50:], 2, axis=0)])
    solution = denoising(y, tv.Generalized(operator)).solve(1.0)
    expected = y[:50] - y[:50].clip(-1, 1)
    assert solution.route == ROUTE
    assert solution.coef["a"].to_numpy()[:50] == pytest.approx(expected, rel=1e-4, abs=0)


def test_a_solve_that_is_stopped_has_a_true_gap(frame):
    problem = regression(tv.ordinal("a"), tv.TrendFilter(1), frame)
    with pytest.warns(tv.TVModelWarning, match="max_iterations"):
        short = problem.solve(100.0, max_iterations=6)
    assert len(short.history) == 6
    assert short.objective * (1 - short.gap) <= problem.solve(100.0).objective < short.objective
