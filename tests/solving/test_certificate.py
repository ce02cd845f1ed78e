"""Gaps are true bounds, and neither they nor the answers depend on what no penalty sees."""

import warnings

import numpy as np
import pytest

import tvmodel as tv
from benchmarks import certificates
from benchmarks.random_problems import Hinge
from tests.posing import UNREAD_TV, denoising, regression
from tvmodel.program.bound import Bound

X = np.arange(60)
Y = np.random.default_rng(1).normal(size=60) + 2 * (X // 20 % 2)
HALVES = tv.graph("a", [(i, i + 1) for i in range(59) if i != 29])
SECOND_DIFFERENCES = tv.Generalized(np.diff(np.eye(60), 2, axis=0))
UNPENALISED = {
    "line": (tv.TrendFilter(1), None, X),
    "parabola": (tv.TrendFilter(2), None, X**2 / 60),
    "a user's operator": (SECOND_DIFFERENCES, None, X),
    "component": (tv.TV(0), HALVES, 60.0 * (X < 30)),
    "constant": (tv.TV(0) + tv.Increasing(), None, 60 + 0 * X),
    "squared": (tv.Laplacian(), HALVES, 60.0 * (X < 30)),
}


@pytest.mark.parametrize("size", [1e3, 1e7])
@pytest.mark.parametrize("name", UNPENALISED)
def test_an_unpenalised_direction_changes_no_answer_and_no_verdict(name, size):
    penalty, covariate, direction = UNPENALISED[name]
    plain, steep = (denoising(Y + k * direction, penalty, covariate) for k in (0, size))
    expected, own = plain.solve(2), steep.solve(2)
    u = expected.coef["a"].to_numpy()
    assert own.objective == pytest.approx(expected.objective, rel=1e-6)
    assert own.coef["a"].to_numpy() - size * direction == pytest.approx(u, abs=1e-4)
    assert steep.certify(u + size * direction, 2).optimal
    assert not steep.certify(0.9 * u + size * direction, 2).optimal
    assert steep.verify(2, references=["clarabel"]).ok
    assert not steep.verify(2, lambda arrays, lam: size * direction, references=["admm"]).ok


def test_a_steep_line_that_a_constraint_allows_changes_nothing():
    free = denoising(Y, tv.TrendFilter(1))
    rising = denoising(Y + 1e6 * X, tv.TrendFilter(1) + tv.Increasing())
    assert rising.solve(2).objective == pytest.approx(free.solve(2).objective, rel=1e-6)
    assert rising.lambda_max == pytest.approx(free.lambda_max, rel=1e-5)
    assert not rising.certify(1e6 * X, 2).optimal


def test_a_wrong_null_space_is_not_believed():
    class Mistaken(tv.TrendFilter):
        def null_space(self, graph):
            return np.vander(X, 3)

    expected = denoising(Y + X**2 / 60, tv.TrendFilter(1)).solve(2).objective
    assert denoising(Y + X**2 / 60, Mistaken()).solve(2).objective == pytest.approx(expected)


def test_a_term_of_weight_zero_may_explain_any_amount():
    terms, weights = tv.ordinal("a") + tv.nominal("b"), {"a": 1, "b": 0}
    frames = ({"a": X // 3, "b": X % 3, "y": Y + k * (X % 3), "w": 1 + 0 * X} for k in (0, 1e8))
    plain, steep = (regression(terms, frame=frame, weights=weights) for frame in frames)
    assert steep.solve(1).objective == pytest.approx(plain.solve(1).objective, rel=1e-6)
    assert not steep.certify(steep.solve(1.5).coef, 1).optimal


@pytest.mark.parametrize("scale", [1e-9, 1e9])
@pytest.mark.parametrize("penalty", [tv.TV(), tv.TrendFilter(1), tv.TV(0) + Hinge()], ids=repr)
def test_the_datas_scale_changes_no_answer_and_no_verdict(penalty, scale):
    expected, scaled = denoising(Y, penalty).solve(2), denoising(scale * Y, penalty)
    u = scale * expected.coef["a"].to_numpy()
    assert scaled.solve(2 * scale).objective / scale**2 == pytest.approx(
        expected.objective, rel=1e-9
    )
    assert scaled.certify(u, 2 * scale).optimal
    assert not scaled.certify(0.99 * u, 2 * scale).optimal


@pytest.mark.parametrize("y", [0 * Y, 0 * Y + 1e-9, 0 * Y + 7])
def test_a_perfect_fit_is_certified_and_a_near_one_is_not(y):
    problem, unit = denoising(y, tv.TV(0) + Hinge()), y[0] or 1
    assert problem.certify(y, unit).optimal
    assert problem.solve(unit).converged
    assert not problem.certify(y + 1e-2 * unit, unit).optimal


def test_huge_coefficients_do_not_widen_what_counts_as_feasible():
    problem = denoising([1.0, 0.0], tv.Increasing(), intercept=True)
    assert problem.certify(1e9 + np.array([1.0, 0.0]), 1).gap == np.inf


@pytest.mark.parametrize("iterations", [1, 5, 20])
def test_the_bound_of_an_early_stop_holds_far_beyond_the_datas_range(iterations):
    """The least penalty has its free last coefficient 1,000 times as large as the data."""
    model = tv.Model(
        tv.ordinal("a", range(2)),
        penalty=tv.Generalized([[1, -1e-3]]),
        intercept=False,
        weights="equal",
    )
    problem = model.compile(tv.observations({"a": [0], "y": [1.0]}, value="y"))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", tv.TVModelWarning)
        early = problem.solve(0.5, max_iterations=iterations)
    assert early.gap_kind == "duality"
    assert early.objective * (1 - early.gap) <= 1e-12


@pytest.mark.parametrize("iterations", [3, 30])
@pytest.mark.parametrize(
    "extra", [tv.GroupLasso(), tv.Increasing(), tv.Bounds(-0.2, 0.1)], ids=repr
)
def test_an_early_stop_has_a_true_lower_bound(extra, iterations):
    problem = regression(tv.ordinal("a") * tv.ordinal("b"), tv.TrendFilter(1) + extra)
    with pytest.warns(tv.TVModelWarning, match="reached max_iterations"):
        early = problem.solve(0.5, max_iterations=iterations, accelerate=False)
    assert early.objective * (1 - early.gap) <= problem.solve(0.5, "clarabel").objective


def test_an_unread_formula_is_solved_once_and_its_gap_is_the_references(monkeypatch):
    from tvmodel.solving import reference

    runs, run = [], reference.run
    monkeypatch.setattr(reference, "run", lambda *given: runs.append(given[1]) or run(*given))
    solution = denoising(Y, UNREAD_TV).solve(2)
    assert (runs, solution.gap_kind, solution.converged) == (["clarabel"], "reference", True)
    assert solution.objective == pytest.approx(denoising(Y, tv.TV(0)).solve(2).objective)


def test_random_problems_give_no_false_claim_and_no_crash():
    found = [certificates.outcome(seed) for seed in range(40)]
    short = [outcome for outcome in found if not outcome.startswith(certificates.CONVERGED)]
    assert short in ([], [certificates.UNCONVERGED])


def test_cut_pursuit_does_not_follow_rounding_errors_along_a_null_direction():
    # Two terms of this problem can each stand in for the intercept, so its Gram matrix is singular.
    assert certificates.outcome(3251).startswith(certificates.CONVERGED)


def test_a_bound_that_the_objective_beats_proves_nothing():
    problem = denoising(Y, tv.TV(0))
    best = problem.solve(2)
    u, judge = best.coef["a"].to_numpy(), problem._certifier.judge
    assert judge(u, 2, Bound(best.objective * (1 + 1e-9), "reference")).converged
    assert not judge(u, 2, Bound(best.objective * (1 + 1e-3), "reference")).converged


def test_under_graph_tv_the_coefficients_own_residual_must_bear_them_out():
    """The optimum is (1, 9). These leave residuals of ±1.01, which scale back by 1 / 1.01."""
    certificate = denoising([0.0, 10.0], tv.TV(0)).certify([1.01, 8.99], 1.0)
    assert certificate.gap == pytest.approx(0.01**2 / certificate.objective)
    noisy = denoising(np.repeat([0.0, 10.0], 50) + np.resize([1.0, -1.0], 100), tv.TV(0))
    assert not noisy.certify(np.repeat([0.401, 9.599], 50), 20.0).optimal
    assert noisy.certify(np.repeat([0.4, 9.6], 50), 20.0).optimal


@pytest.mark.parametrize("seed", [pytest.param(20852, marks=pytest.mark.slow), 21087])
def test_clarabel_is_not_believed_where_its_own_variables_dwarf_the_objective(seed):
    """On these two problems it reports a gap of 1e-11, and is 4e-5 and 1e-4 above the minimum."""
    assert certificates.outcome(seed) in ("converged, duality gap", certificates.UNCONVERGED)
