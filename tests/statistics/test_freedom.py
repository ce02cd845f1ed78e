"""Degrees of freedom against the divergence by finite differences, and the refit."""

import numpy as np
import pandas as pd
import pytest

import tvmodel as tv
from benchmarks.random_problems import Hinge, LargestJump
from tests.posing import denoising, glm, rows_for

A, B, SQUARED = tv.ordinal("a"), tv.nominal("b"), tv.Squared()
CASES = [
    (A * B, SQUARED, tv.TV()),
    (A + B, SQUARED, tv.GroupLasso()),
    (A + B, SQUARED, tv.TV(0) + tv.Laplacian()),
    (A, SQUARED, tv.TrendFilter(1)),
    (A + B, SQUARED, tv.TrendFilter(1)),
    (A @ tv.ordinal("b"), SQUARED, tv.IsotropicTV()),
    (A, SQUARED, LargestJump() + tv.Increasing()),
    (A, SQUARED, tv.TV() + Hinge()),
    (tv.numeric("x") @ A + tv.numeric("z"), SQUARED, tv.TV()),
    (A + B, tv.Poisson(), tv.TV() + tv.GroupLasso()),
    (A + B, tv.Logistic(), tv.TV()),
    (A + B, tv.Huber(0.5), tv.TV()),
    (A + B, tv.Quantile(0.4), tv.TV()),
]


@pytest.mark.parametrize(("terms", "loss", "penalty"), CASES, ids=repr)
@pytest.mark.slow
def test_df_is_the_divergence(terms, loss, penalty):
    """Lowering a row's offset is raising its value, on the scale of η."""
    frame, step = rows_for(loss, rows=20), 1e-4

    def fitted(offset):
        solution = glm(terms, loss, penalty, frame.assign(o=offset)).solve(0.4, gap_tolerance=1e-10)
        return solution.predict(frame.assign(o=0.0), linear=True)

    changes = [fitted(frame["o"] - step * row) @ row for row in np.eye(20)] - fitted(frame["o"])
    df = glm(terms, loss, penalty, frame).solve(0.4).df
    assert df > 1.5
    assert df == pytest.approx(changes.sum() / step, abs=0.02)


@pytest.mark.parametrize("solver", ["admm", "clarabel"])
def test_df_counts_groups_and_knots(solver):
    y = np.random.default_rng(0).normal(size=60).cumsum()
    fused = denoising(y, tv.TV(0)).solve(3.0, solver)
    assert fused.df == fused.groups["a"].nunique()
    trend = denoising(y, tv.TrendFilter(2)).solve(30.0, solver)
    assert trend.df == 3 + (np.abs(np.diff(trend.coef["a"], 3)) > 1e-6).sum()
    assert denoising(y, tv.TrendFilter(2)).solve(1e7, solver).df == 3


def test_df_of_a_large_smoother_is_estimated_closely():
    size, lam = 2_000, 5.0
    solution = denoising(np.sin(np.arange(size)), tv.Laplacian()).solve(lam)
    eigenvalues = 2 - 2 * np.cos(np.pi * np.arange(size) / size)
    exact = (1 / (1 + 2 * lam * eigenvalues)).sum()
    assert solution.df == pytest.approx(exact, abs=0.3 * np.sqrt(exact))


def test_df_of_wide_ridge_regression():
    rng = np.random.default_rng(0)
    matrix = rng.normal(size=(30, 1_600))
    frame = pd.DataFrame(np.c_[matrix, rng.normal(size=30)]).rename(columns={1_600: "y"})

    class Ridge(tv.Penalty):
        norm = "squared"

        def operator(self, graph):
            return tv.Bounds().operator(graph)

    model = tv.Model(
        tv.features("f", range(1_600)), penalty=Ridge(), weights="equal", intercept=False
    )
    squares = np.linalg.svd(matrix, compute_uv=False) ** 2
    solution = model.compile(tv.observations(frame, value="y")).solve(500.0)
    assert solution.df == pytest.approx((squares / (squares + 1_000)).sum())


@pytest.mark.parametrize("solver", ["admm", "clarabel"])
@pytest.mark.parametrize("loss", [SQUARED, tv.Poisson(), tv.Gamma()], ids=repr)
def test_a_refit_gives_each_fused_group_its_mean(loss, solver):
    frame = rows_for(loss)
    problem = glm(A, loss, tv.TV(0), frame, offset=None)
    solution = problem.solve(0.3 * problem.lambda_max, solver)
    refit, groups = solution.refit(), frame.groupby(frame["a"].map(solution.groups["a"]))
    means = groups["y"].transform(lambda y: np.average(y, weights=frame["w"][y.index]))
    assert refit.predict(frame) == pytest.approx(means.to_numpy())
    assert 1 < refit.df == solution.df == groups.ngroups < 9
    assert refit.groups["a"].equals(solution.groups["a"])


def test_a_refit_keeps_zeros_knots_and_constraints():
    y = np.array([0.1, -0.2, 3.0, 3.2, 0.0, 5.0])
    assert denoising(y, tv.Lasso()).solve(1.0).refit().coef["a"].tolist() == pytest.approx(
        [0, 0, 3, 3.2, 0, 5]
    )
    capped = denoising(y, tv.Lasso() + tv.Bounds(None, 4.5)).solve(1.0).refit()
    assert capped.coef["a"].to_numpy() == pytest.approx([0, 0, 3, 3.2, 0, 4.5], abs=1e-7)
    line = denoising(y, tv.TrendFilter(1)).solve(1e3).refit()
    assert line.coef["a"].to_numpy() == pytest.approx(
        np.polyval(np.polyfit(range(6), y, 1), range(6))
    )
