import math

import cvxpy as cp
import numpy as np
import pytest

import tvmodel as tv
from tests.posing import noisy_frame, regression
from tvmodel import testing

TERMS = tv.ordinal("a") * tv.nominal("b")


def by_cvxpy(arrays, lam):
    unit = np.abs(arrays.response).max()
    u = cp.Variable(len(arrays.linear))
    loss = cp.quad_form(u, cp.psd_wrap(arrays.gram)) / 2 - arrays.linear / unit @ u
    total = cp.Problem(cp.Minimize(loss + lam / unit * cp.norm1(arrays.operator @ u)))
    total.solve("CLARABEL", tol_gap_abs=1e-11, tol_gap_rel=1e-11)
    return unit * u.value


def half_lambda(arrays, lam):
    return by_cvxpy(arrays, lam / 2)


class Ridge(tv.Penalty):
    def expression(self, u, graph):
        return cp.sum_squares(u)

    def prox(self, v, step, graph):
        return v / (1 + 2 * step)


class WrongProx(Ridge):
    def prox(self, v, step, graph):
        return v / (1 + step)


class WrongExpression(tv.Penalty):
    def operator(self, graph):
        return graph.incidence

    def expression(self, u, graph):
        return 2 * cp.norm1(graph.incidence @ u)


def test_verify_tabulates_admm_and_each_reference():
    report = regression(TERMS).verify(1.5)
    table = report.to_frame().set_index("solver")
    assert report.ok
    assert list(table.index) == ["admm", "osqp", "ecos", "clarabel"]
    assert table.loc[["admm", "osqp", "clarabel"], "difference"].max() < 1e-5
    assert str(report).split()[:6] == [
        "solver",
        "status",
        "objective",
        "gap",
        "difference",
        "seconds",
    ]


def test_a_reference_that_fails_is_shown():
    report = regression(TERMS, tv.GroupLasso()).verify(1.5)
    assert report.ok
    assert report.to_frame().set_index("solver").loc["osqp", "status"] == "failed"
    assert "osqp: osqp gave no answer" in str(report)


def test_a_callable_works_in_solve_path_and_verify():
    problem = regression(TERMS)
    solution = problem.path([3, 1.5], by_cvxpy)[1]
    assert (solution.solver, solution.converged) == ("by_cvxpy", True)
    assert solution.objective == pytest.approx(problem.solve(1.5).objective, rel=1e-8)
    assert problem.verify(1.5, by_cvxpy, references=["admm"]).ok


def test_a_wrong_solver_is_caught_everywhere():
    problem = regression(TERMS)
    assert not problem.verify(1.5, half_lambda, references=["admm"]).ok
    with pytest.warns(tv.TVModelWarning, match="half_lambda did not converge"):
        assert not problem.solve(1.5, half_lambda).converged
    testing.check_solver(by_cvxpy)
    with pytest.raises(AssertionError, match=r"chain, at 0\.4 of lambda_max"):
        testing.check_solver(half_lambda)


def test_a_wrong_prox_is_caught_everywhere():
    testing.check_penalty(Ridge())
    with pytest.raises(AssertionError, match=r"its prox with step 0\.3"):
        testing.check_penalty(WrongProx())
    problem = regression(TERMS, WrongProx())
    assert not problem.verify(1.5, references=["clarabel"]).ok
    with pytest.raises(tv.TVModelError, match=r"prox of WrongProx\(\) on term 'a'"):
        problem.solve(1.5)


def test_an_expression_that_differs_from_its_operator_is_caught():
    assert not regression(TERMS, WrongExpression()).verify(1.5, references=["clarabel"]).ok
    with pytest.raises(AssertionError, match="different values"):
        testing.check_penalty(WrongExpression())


@pytest.mark.parametrize(
    "penalty", [tv.TrendFilter(2), tv.GraphOscar(0), tv.Increasing()], ids=repr
)
def test_built_in_penalties_conform(penalty):
    assert testing.check_penalty(penalty) is None


@pytest.mark.parametrize(
    "penalty",
    [tv.TV(), tv.TV(0), tv.TrendFilter(1), tv.GroupLasso() + tv.Laplacian(), Ridge()],
    ids=repr,
)
def test_certify_accepts_the_optimum_alone_and_bounds_the_excess(penalty):
    problem, rng = regression(TERMS, penalty), np.random.default_rng(0)
    best = problem.solve(1.5)
    assert problem.certify(best.coef, 1.5).optimal
    perturbed = {
        name: values + 0.01 * rng.normal(size=len(values)) for name, values in best.coef.items()
    }
    for coef in (perturbed, problem.solve(1.0).coef):
        judged = problem.certify(coef, 1.5)
        assert not judged.optimal
        assert judged.gap >= (1 - best.objective / judged.objective) * (1 - 1e-6) > 0


def test_certify_aligns_series_by_label_and_rejects_what_is_infeasible():
    problem = regression(TERMS)
    coef = problem.solve(0.5).coef
    assert problem.certify({name: values.iloc[::-1] for name, values in coef.items()}, 0.5).optimal
    with pytest.raises(tv.TVModelError, match="needs the terms 'a', 'b' and 'a:b'"):
        problem.certify({"a": coef["a"]}, 0.5)
    bounded = regression(TERMS, tv.TV() + tv.Bounds(-0.01, 0.01))
    assert bounded.certify(coef, 0.5).gap == math.inf
    assert not problem.certify(np.full(39, np.nan), 0.5).optimal


def test_the_arrays_are_the_papers():
    arrays = regression(TERMS).arrays
    design, mass = arrays.design.toarray(), np.diag(arrays.precision)
    centring = (
        np.eye(len(mass)) - np.ones((len(mass), 1)) * arrays.precision / arrays.precision.sum()
    )
    assert arrays.gram == pytest.approx(design.T @ mass @ centring @ design)
    assert arrays.linear == pytest.approx(design.T @ mass @ centring @ arrays.response)
    assert arrays.slices == {"a": slice(0, 9), "b": slice(9, 12), "a:b": slice(12, 39)}


def test_to_cvxpy_is_dpp_and_reads_back(example_problem):
    posed = example_problem.to_cvxpy()
    assert posed.is_dpp()
    assert {"x1", "x1:x3"} <= set(posed.var_dict)
    posed.param_dict["lam"].value = 1.5
    posed.solve("CLARABEL", tol_gap_rel=1e-11)
    expected, solution = example_problem.solve(1.5), example_problem.from_cvxpy(posed)
    assert (posed.value, solution.objective) == pytest.approx((expected.objective,) * 2, rel=1e-7)
    assert solution.gap < 1e-5


def test_to_cvxpy_takes_a_users_constraints():
    problem = regression(TERMS)
    base = problem.to_cvxpy()
    extended = cp.Problem(base.objective, [*base.constraints, base.var_dict["a"][0] == 1])
    with pytest.raises(tv.TVModelError, match="not solved"):
        problem.from_cvxpy(extended)
    extended.param_dict["lam"].value = 1.5
    extended.solve("CLARABEL")
    solution = problem.from_cvxpy(extended)
    assert solution.coef["a"][0] == pytest.approx(1)
    assert solution.converged
    assert math.isnan(solution.gap)
    assert np.average(
        noisy_frame()["y"] - solution.predict(noisy_frame()), weights=noisy_frame()["w"]
    ) == pytest.approx(0, abs=1e-6)
