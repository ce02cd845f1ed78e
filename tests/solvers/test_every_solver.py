"""One suite, run on every solver."""

import numpy as np
import pandas as pd
import pytest

import tvmodel as tv
from tests.posing import SOLVERS, denoising, noisy_frame, regression

pytestmark = pytest.mark.parametrize("solver", SOLVERS)


def test_the_lasso_soft_thresholds(solver):
    solution = denoising([3, -0.5, -2, 1], tv.Lasso()).solve(1, solver)
    assert solution.coef["a"].to_numpy() == pytest.approx([2, 0, -1, 0], abs=1e-5)
    assert solution.objective == pytest.approx(0.5 * (1 + 0.25 + 1 + 1) + 3)
    assert (solution.solver, solution.converged, solution.lam) == (solver, True, 1)


def test_two_plateaus_move_together_by_lambda_over_their_lengths(solver):
    solution = denoising([0, 0, 4, 4, 4, 4], tv.TV(alpha=0)).solve(1, solver)
    assert solution.coef["a"].to_numpy() == pytest.approx([0.5] * 2 + [3.75] * 4, abs=1e-6)


def test_lambda_zero_is_weighted_least_squares(solver):
    frame = noisy_frame()
    design = pd.get_dummies(frame[["a", "b"]].astype(str)).to_numpy(float)
    root = np.sqrt(frame["w"].to_numpy())
    expected = design @ np.linalg.lstsq(design * root[:, None], frame["y"] * root)[0]
    solution = regression(tv.ordinal("a") + tv.nominal("b")).solve(0, solver)
    assert solution.predict(frame) == pytest.approx(expected, abs=1e-6)
    assert solution.objective == pytest.approx(frame["w"] @ (frame["y"] - expected) ** 2 / 2)


def test_lambda_max_is_where_the_first_term_enters(solver):
    problem, frame = regression(tv.ordinal("a") * tv.nominal("b")), noisy_frame()
    above, below = problem.path([1.001 * problem.lambda_max, 0.98 * problem.lambda_max], solver)
    mean = np.average(frame["y"], weights=frame["w"])
    assert above.predict(frame) == pytest.approx(np.full(len(frame), mean), abs=1e-5)
    assert np.ptp(below.predict(frame)) > 1e-3


def test_the_objective_is_the_documented_sum(solver):
    frame = noisy_frame()
    weights = {"a": 2.0, "b": 0.5}
    solution = regression(tv.ordinal("a") + tv.nominal("b"), tv.TV(0.3), weights=weights).solve(
        1.5, solver
    )
    a, b = (solution.coef[name].to_numpy() for name in "ab")
    penalty = 2.0 * (0.7 * np.abs(np.diff(a)).sum() + 0.3 * np.abs(a).sum())
    penalty += 0.5 * (0.7 * np.abs(b - b[:, None]).sum() / 2 + 0.3 * np.abs(b).sum())
    loss = frame["w"] @ (frame["y"] - solution.predict(frame)) ** 2 / 2
    assert solution.objective == pytest.approx(loss + 1.5 * penalty, rel=1e-12)


def test_example_1_has_one_optimum(solver, example_problem, example):
    solution, reference = example_problem.solve(1.5, solver), example_problem.solve(1.5, "clarabel")
    assert solution.objective == pytest.approx(reference.objective, rel=1e-7)
    assert solution.predict(example) == pytest.approx(reference.predict(example), abs=1e-6)
    assert solution.gap <= 1e-6


@pytest.mark.parametrize("scale", [1e-6, 1e6])
def test_the_solution_scales_with_the_data(solver, scale):
    frame, terms = noisy_frame(), tv.cyclic("a") * tv.nominal("b")
    scaled = regression(terms, frame=frame.assign(y=frame["y"] * scale)).solve(2 * scale, solver)
    expected = regression(terms).solve(2, "clarabel").predict(frame)
    assert scaled.predict(frame) / scale == pytest.approx(expected, abs=1e-5)


@pytest.mark.parametrize("lam", [0.1, 1, 10])
def test_lake_huron_matches_glmgen(solver, lam, outside):
    frame = pd.read_csv(outside / "lake_huron" / "LakeHuron.csv")
    model = tv.Model(tv.ordinal("time"), penalty=tv.TV(alpha=0), weights="equal")
    solution = model.compile(tv.observations(frame, value="LakeHuron")).solve(lam, solver)
    expected = np.loadtxt(outside / "lake_huron" / f"LakeHuron_lambda_{lam}.csv")
    assert np.abs(solution.predict(frame) - expected).max() < (1e-6 if solver == "admm" else 1e-4)
