"""Latent variables, joint penalties and named terms."""

import pickle

import cvxpy as cp
import numpy as np
import pytest

import tvmodel as tv
from benchmarks import formulas, random_formulas
from tests.posing import PrimalDual, ab, denoising, noisy_frame, regression, simulated

A, B = tv.ordinal("a"), tv.nominal("b")
Y = (
    np.abs(np.arange(40) - 25) / 8
    + (np.arange(40) > 10)
    + np.random.default_rng(0).normal(0, 0.2, 40)
)


def tgv(u, graph):
    slope = cp.Variable(graph.size - 1)
    return cp.norm1(cp.diff(u) - slope) + 3 * cp.norm1(cp.diff(slope))


def hierarchy(u, graphs):
    return cp.norm2(cp.hstack([u["a"], u["a:b"]])) + cp.norm2(cp.hstack([u["b"], u["a:b"]]))


def split_in_two(u, graph):
    """The least sum of two ℓ₁ norms over the ways to split u, which is the cheaper norm."""
    first, second = cp.Variable(graph.size), cp.Variable(graph.size)
    return [cp.norm1(first) + 2 * cp.norm1(second), u == first + second]


@pytest.mark.parametrize("seed", range(1_000, 1_030))
def test_a_random_model_agrees_with_one_written_by_hand(seed):
    assert random_formulas.outcome(seed) in ("duality", "local", "reference", "separated")


def test_latent_variables_are_minimised_over_and_stay_hidden():
    problem, u = denoising(Y, tv.Custom(tgv), intercept=True), cp.Variable(40)
    total = cp.sum_squares(Y - u) / 2 + 0.5 * tgv(u, problem.graphs["a"])
    solution = problem.solve(0.5)
    assert solution.objective == pytest.approx(cp.Problem(cp.Minimize(total)).solve("CLARABEL"))
    assert (solution.gap_kind, list(solution.coef), list(problem.weights)) == (
        "duality",
        ["a"],
        ["a"],
    )
    assert problem.program.size == len(solution.point[0]) == 40 + 39 + 1
    assert problem.verify(0.5).ok
    assert pickle.loads(pickle.dumps(problem)).solve(0.5).objective == solution.objective
    assert problem.solve(0.5, PrimalDual(), gap_tolerance=1e-3).converged


def test_certify_finds_the_latent_variables_of_anybodys_coefficients():
    problem = denoising(Y, tv.Custom(tgv))
    assert problem.certify(problem.solve(0.5).coef, 0.5).optimal
    rough = problem.certify({"a": Y}, 0.5)
    least = cp.Problem(cp.Minimize(0.5 * tgv(cp.Constant(Y), problem.graphs["a"]))).solve(
        "CLARABEL"
    )
    assert (rough.optimal, rough.objective) == (False, pytest.approx(least))


def test_a_latent_split_has_the_statistics_of_the_norm_that_it_amounts_to():
    own, lasso = (
        denoising(Y, p, weights="balanced") for p in (tv.Custom(split_in_two), tv.Lasso())
    )
    assert own.weights["a"] == pytest.approx(lasso.weights["a"], rel=0.06)
    assert own.lambda_max * own.weights["a"] == pytest.approx(np.abs(Y).max(), rel=1e-6)
    assert own.solve(1.5 / own.weights["a"]).df == np.count_nonzero(np.abs(Y) > 1.5)


def test_at_lambda_max_total_generalised_variation_leaves_a_line():
    problem = denoising(Y, tv.Custom(tgv))
    line = np.polyval(np.polyfit(range(40), Y, 1), range(40))
    above, below = (problem.solve(share * problem.lambda_max) for share in (1.001, 0.99))
    assert above.coef["a"].to_numpy() == pytest.approx(line, abs=1e-6)
    assert np.abs(below.coef["a"] - line).max() > 1e-4
    assert (above.df, above.refit().df) == (2, 2)


def test_a_joint_penalty_gives_strong_hierarchy_and_can_be_selected():
    problem = regression(A * B, 0.3 * tv.GroupLasso(), joint=hierarchy)
    for solution in problem.path(problem.lambda_max * np.geomspace(1.001, 0.01, 8)):
        entered = {name: np.abs(own).max() > 1e-6 for name, own in solution.coef.items()}
        assert entered["a:b"] <= (entered["a"] and entered["b"])
        assert any(entered.values()) == (solution.lam < problem.lambda_max)
    assert entered["a:b"]
    chosen = problem.select("cv", lams=[20, 2, 0.2], folds=3)
    assert problem.verify(chosen.lam, references=["clarabel"]).ok


def test_a_constraint_across_terms_holds():
    def tied(u, graphs):
        return [u["a"][8] == 2 * u["b"][1], cp.sum(u["b"]) >= 0.5]

    solution = regression(A + B, joint=tied).solve(1.0)
    assert (solution.converged, solution.solver) == (True, "admm")
    assert solution.coef["a"][8] == pytest.approx(2 * solution.coef["b"][1], abs=1e-6)
    assert solution.coef["b"].sum() >= 0.5 - 1e-6


def test_faults_are_named():
    shared = cp.Variable(3)
    with pytest.raises(tv.TVModelError, match="shares the variable"):
        regression(A + B, tv.Custom(lambda u, graph: cp.norm1(u[:3] - shared)))
    with pytest.raises(tv.TVModelError, match="infeasible"):
        regression(A + B, tv.Bounds(0, 1), joint=lambda u, graphs: [u["a"][0] + u["b"][0] >= 3])
    with pytest.raises(tv.TVModelError, match="joint=3 is not a function"):
        tv.Model(A, joint=3)
    with pytest.raises(tv.TVModelError, match="A joint penalty cannot be used in fit"):
        tv.Model(A * B, joint=hierarchy).fit(tv.observations(noisy_frame(), value="y"))
    with pytest.raises(tv.TVModelError, match="named is for a single term"):
        (A + B).named("both")
    with pytest.raises(tv.TVModelError, match="Two terms are named 'b'"):
        tv.Model(B + A.named("b"))
    with pytest.raises(tv.TVModelError, match=r"solution\.point has them"):
        _ = denoising(Y, tv.Custom(tgv)).solve(1.0).dual


def test_a_named_term_separates_spikes_from_a_trend():
    y = np.arange(60) / 10 + 5.0 * np.isin(np.arange(60), [7, 30])
    terms = A.penalize(tv.TrendFilter(1)) + A.penalize(0.1 * tv.Lasso()).named("spikes")
    solution = denoising(y, tv.TV(), terms).solve(1.0)
    assert np.flatnonzero(solution.coef["spikes"].abs() > 1e-6).tolist() == [7, 30]
    assert solution.refit().predict({"a": range(60)}) == pytest.approx(y)


@pytest.mark.parametrize("other", [tv.nominal, tv.numeric, lambda name: tv.ordinal(name, bins=3)])
def test_a_named_term_may_declare_its_column_otherwise(other):
    frame = noisy_frame().assign(copy=lambda rows: rows["a"])
    named = regression(A + other("a").named("second"), frame=frame).solve(0.5)
    copied = regression(A + other("copy"), frame=frame).solve(0.5)
    assert list(named.coef) == ["a", "second"]
    assert named.predict(frame[["a"]]) == pytest.approx(copied.predict(frame), abs=1e-6)


def test_check_penalty_takes_latent_variables_and_penalties_for_interactions():
    tv.testing.check_penalty(tv.Custom(formulas.tgv))
    seasons = tv.ordinal("k", range(5)) @ tv.nominal("season", ["wet", "dry"])
    tv.testing.check_penalty(tv.NetworkLasso("season"), seasons)
    with pytest.raises(tv.TVModelError, match="has no covariate 'season'"):
        tv.testing.check_penalty(tv.NetworkLasso("season"))


def test_a_summary_takes_its_path_from_a_penalty_with_latent_variables():
    frame = simulated(lambda f: f["a"] > 3, rows=2_000, noise=0.2, a=range(8))
    fit = tv.Model(A, penalty=tv.Custom(tgv)).fit(ab(frame))
    assert len(fit.path) > 0
    assert {*fit.effects[0].where["a"]} in ({0, 1, 2, 3}, {4, 5, 6, 7})
