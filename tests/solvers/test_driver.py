"""No route is believed; and routes by name, falling back, and the clock."""

import contextlib
import warnings

import numpy as np
import pytest

import tvmodel as tv
from benchmarks.random_problems import Hinge
from tests.posing import denoising, glm, on_levels, regression
from tvmodel.solvers import run
from tvmodel.solvers.cut_pursuit.solver import CutPursuit
from tvmodel.solvers.routes import ROUTES

A, B = tv.ordinal("a"), tv.nominal("b")
Y = (np.arange(60) > 25) + np.random.default_rng(0).normal(0, 0.3, 60)
PROBLEMS = {
    "proximal gradient": lambda: regression(A + B, tv.TV() + tv.Bounds(-0.3, 0.3)),
    "working set": lambda: glm(A + tv.numeric("x"), tv.Poisson(), tv.Lasso()),
    "proximal Newton": lambda: glm(A * B, tv.Poisson()),
    "dynamic programming": lambda: denoising(Y, tv.TV(0.1), intercept=True),
    "interior Newton": lambda: glm(A + B, tv.Quantile(0.3)),
    "backfitting": lambda: regression(A + B, tv.TV() + tv.GroupLasso()),
    "variable projection": lambda: on_levels(30, tv.nominal("level") + tv.ordinal("o")),
    "cut pursuit": lambda: regression(tv.nominal("a") * B),
    "plain ADMM on graph TV": lambda: regression(A + B),
    "banded interior point": lambda: denoising(Y, tv.TrendFilter(1)),
    "generalised cut pursuit": lambda: regression(A + B, tv.TV() + tv.Bounds(-0.1, 0.2)),
    "block coordinate descent": lambda: regression(A * B, tv.GroupLasso()),
    "primal-dual": lambda: regression(A @ tv.ordinal("b"), tv.IsotropicTV()),
    "interior point": lambda: glm(A + B, tv.Quantile(0.3)),
    "ADMM with a prox": lambda: regression(A + B, tv.TV() + Hinge()),
    "ADMM": lambda: regression(A + B, tv.TrendFilter(1) + tv.GroupLasso()),
}
NAMES = list(dict.fromkeys(route.name for route in ROUTES))


@contextlib.contextmanager
def corrupted(monkeypatch, change):
    """Every step is changed on its way to the driver, and claims to be perfect."""
    take = run.Run.take
    with monkeypatch.context() as patch, warnings.catch_warnings():
        patch.setattr(
            run.Run, "take", lambda own, step: take(own, change(own, step)._replace(gap=0.0))
        )
        patch.setattr(run.Run, "accepts", lambda *given: False)
        warnings.simplefilter("ignore", tv.TVModelWarning)
        yield


def halved(own, step):
    return step._replace(point=own.program.at(step.point.x / 2))


@pytest.mark.parametrize("name", NAMES)
def test_a_route_is_taken_by_its_name_and_agrees_with_clarabel(name):
    problem = PROBLEMS[name]()
    solution = problem.solve(1.0, name)
    assert (solution.route.split(",")[0], solution.solver, solution.converged) == (
        name,
        "admm",
        True,
    )
    assert solution.objective == pytest.approx(problem.solve(1.0, "clarabel").objective, rel=1e-6)
    assert problem.solve(1.0, solution.route).objective == solution.objective
    assert solution.history["seconds"].iloc[0] > 0
    assert solution.history["seconds"].is_monotonic_increasing


@pytest.mark.parametrize("name", [*NAMES, "clarabel"])
def test_corrupted_coefficients_are_not_called_optimal(name, monkeypatch):
    problem = PROBLEMS.get(name, PROBLEMS["ADMM with a prox"])()
    least = problem.solve(1.0, "clarabel").objective
    with corrupted(monkeypatch, halved):
        solution = problem.solve(1.0, name, **{"max_iterations": 300} if name in NAMES else {})
        again = PROBLEMS.get(name, PROBLEMS["ADMM with a prox"])().certify(solution.coef, 1.0)
    assert not solution.converged
    assert solution.gap >= 1 - least / solution.objective - 1e-9 > 1e-3
    assert not again.optimal


@pytest.mark.parametrize("name", NAMES)
def test_a_corrupted_dual_point_cannot_vouch_for_a_wrong_answer(name, monkeypatch):
    """The route solves at twice the λ, so its dual point fits its wrong answer exactly."""
    problem = PROBLEMS[name]()
    least, wrong = problem.solve(1.0, "clarabel").objective, problem.solve(2.0, name)._result
    for factor in (1.0, 0.5, -1.0, 1e9):
        duals = [factor * y for y in wrong.bound.duals]

        def swapped(own, step, duals=duals):
            if own.program.size != len(wrong.x):  # a smaller program within a step
                return step
            x = problem._certifier.detrended.reduced(wrong.x)
            return step._replace(point=own.program.at(x), propose=lambda: (duals, None))

        with corrupted(monkeypatch, swapped):
            solution = problem.solve(1.0, name, max_iterations=50)
        assert not solution.converged
        assert solution.gap >= 1 - least / solution.objective - 1e-9 > 1e-4


def test_a_route_that_fails_is_followed_by_the_next(monkeypatch):
    problem, steps = regression(A * B), CutPursuit.steps
    expected = problem.solve(0.5).objective
    monkeypatch.setattr(CutPursuit, "steps", lambda own, run: iter([next(steps(own, run))]))
    solution = problem.solve(0.5)
    assert (solution.route, solution.history["stage"].iloc[0]) == ("ADMM", "split")
    assert solution.objective == pytest.approx(expected)
    with pytest.warns(tv.TVModelWarning, match="did not converge"):
        assert problem.solve(0.5, "cut pursuit").route == "cut pursuit"


@pytest.mark.parametrize(
    ("name", "posed", "reason"),
    [
        ("cut pursuit", "banded interior point", "every penalty to be a graph TV"),
        ("Cut Pursuit", "interior point", "squared loss.$"),
        ("cut pursuit", "proximal Newton", "squared loss. .* 'proximal Newton, with cut pursuit'"),
        ("dynamic programming", "cut pursuit", "one term"),
        ("proximal Newton", "ADMM", "a loss with derivatives"),
        ("interior point", "ADMM with a prox", "ℓ₁, ℓ₂, max or squared norms"),
        ("block coordinate descent", "ADMM", "one ℓ₂ norm"),
        ("cut persuit", "ADMM", "Did you mean 'cut pursuit'"),
    ],
)
def test_a_route_that_does_not_apply_says_why(name, posed, reason):
    with pytest.raises(tv.TVModelError, match=reason):
        PROBLEMS[posed]().solve(1.0, name)


def test_admm_by_name_carries_a_smooth_loss_and_a_special_route_refuses_lambda_zero():
    assert PROBLEMS["proximal Newton"]().solve(1.0, "ADMM").route == "proximal Newton, with ADMM"
    with pytest.raises(tv.TVModelError, match="needs a positive λ"):
        PROBLEMS["dynamic programming"]().solve(0.0, "dynamic programming")


@pytest.mark.parametrize(("answer", "stops"), [(np.True_, True), (np.False_, False), (3, False)])
def test_only_a_true_boolean_from_the_callback_stops_a_solve(answer, stops):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", tv.TVModelWarning)
        solution = PROBLEMS["ADMM"]().solve(1.0, callback=lambda row: answer)
    assert (len(solution.history) == 1) == stops
