"""A formula is read as the same function, and gets all that a built-in penalty has."""

import cvxpy as cp
import numpy as np
import pytest

import tvmodel as tv
from benchmarks import random_formulas
from benchmarks.formulas import isotropic
from tests.posing import TOPOLOGIES, denoising, regression

Y = np.cumsum(np.random.default_rng(0).normal(size=12))


@pytest.mark.parametrize("first", range(0, 200, 50))
def test_a_random_expression_tree_is_read_as_the_same_function(first):
    for seed in range(first, first + 50):

        def tree(u, graph=None, seed=seed):
            rng = np.random.default_rng(seed)
            return sum(random_formulas.convex(rng, u) for _ in range(3))

        problem, u = (
            denoising(Y, 0.7 * tv.Custom(tree)),
            np.random.default_rng(seed).normal(size=12),
        )
        held = [b.function.lower for b in problem.program.blocks if b.function.is_constraint]
        assert problem.program.has_conjugate
        assert problem.notes == ()
        expected = ((Y - u) ** 2).sum() / 2 + 1.4 * tree(cp.Constant(u)).value
        assert problem.program.objective(np.concatenate([u, *held]), 2) == pytest.approx(expected)


@pytest.mark.parametrize(
    ("topology", "built_in", "formula"),
    [
        ("weighted", tv.TV(0), lambda u, g: g.weights @ cp.abs(g.incidence @ u)),
        ("chain", tv.TV(0.25), lambda u, g: 0.75 * cp.tv(u) + cp.sum(cp.abs(u)) / 4),
        ("chain", tv.TrendFilter(1), lambda u, g: cp.norm1(cp.diff(u, 2))),
        ("complete", tv.GroupLasso(), lambda u, g: cp.norm2(u)),
        ("chain", tv.TV(0) + tv.Increasing(), lambda u, g: [cp.tv(u), cp.diff(u) >= 0]),
    ],
)
@pytest.mark.slow
def test_a_formula_has_the_route_and_the_statistics_of_its_twin(topology, built_in, formula):
    pair = [
        regression(
            TOPOLOGIES[topology] + tv.nominal("b").penalize(tv.TV()), own, weights="balanced"
        )
        for own in (built_in, tv.Custom(formula))
    ]
    first, second = (
        (own.weights["a"], own.lambda_max, (s := own.solve(0.4)).objective, s.df, own.select().lam)
        for own in pair
    )
    assert second == pytest.approx(first, rel=1e-6)
    first, second = (own.solve(0.4) for own in pair)
    assert (second.route, second.gap_kind) == (first.route, "duality")


def test_isotropic_tv_as_a_formula_is_the_built_in_one():
    image = np.random.default_rng(0).normal(size=(7, 9))
    found = tv.denoise(image, 0.4, penalty=tv.Custom(isotropic))
    assert found == pytest.approx(tv.denoise(image, 0.4, penalty=tv.IsotropicTV()), abs=1e-5)


def test_a_constant_in_a_norm_is_where_the_fit_shrinks_to():
    prior = np.linspace(-3, 3, 12)
    problem = denoising(Y, tv.Custom(lambda u, graph: cp.norm1(u - prior)))
    expected = Y - (Y - prior).clip(-0.8, 0.8)
    assert problem.solve(0.8).coef["a"].to_numpy() == pytest.approx(expected, abs=1e-6)
    assert problem.lambda_max == pytest.approx(np.abs(Y - prior).max(), rel=1e-6)
    assert problem.solve(0.8).df == np.count_nonzero(np.abs(Y - prior) > 0.8)


def test_a_hinge_on_falls_ends_at_the_isotonic_fit():
    from scipy.optimize import isotonic_regression

    problem, best = (
        denoising(Y, tv.Custom(lambda u, g: cp.sum(cp.neg(cp.diff(u))))),
        isotonic_regression(Y).x,
    )
    assert problem.lambda_max == pytest.approx(np.cumsum(Y - best).max(), rel=1e-6)
    assert problem.path()[0].coef["a"].to_numpy() == pytest.approx(best, abs=1e-5)


def test_the_nuclear_norm_shrinks_singular_values():
    image = np.random.default_rng(0).normal(size=(5, 4))
    left, values, right = np.linalg.svd(image, full_matrices=False)
    penalty = tv.Custom(lambda u, graph: cp.normNuc(cp.reshape(u, graph.shape, order="C")))
    expected = left * (values - 1.5).clip(0) @ right
    assert tv.denoise(image, 1.5, penalty=penalty) == pytest.approx(expected, abs=1e-6)


def test_huber_has_a_default_path_but_no_lambda_max():
    problem = regression(tv.ordinal("a"), tv.Custom(lambda u, g: cp.sum(cp.huber(cp.diff(u), 0.1))))
    assert problem.select("bic").solution.gap_kind == "duality"
    with pytest.raises(tv.TVModelError, match="no lambda_max"):
        _ = problem.lambda_max


@pytest.mark.parametrize(
    ("formula", "named"),
    [
        (lambda u, g: cp.tv(u) + cp.log_sum_exp(u), "log_sum_exp"),
        (lambda u, g: cp.pnorm(u, 3), "pnorm"),
        (lambda u, g: cp.sum_squares(cp.pos(u)), "quad_over_lin of maximum"),
        (lambda u, g: cp.norm1(u) + u[0] / 2, "a linear or constant term"),
        (lambda u, g: [cp.tv(u), cp.norm2(u) <= 1], "a constraint that is not linear"),
        (lambda u, g: cp.norm1(u - cp.Parameter(value=1.0)), "a Parameter"),
    ],
)
def test_what_is_not_recognised_is_named_and_goes_to_clarabel(formula, named):
    problem, u = denoising(Y, tv.Custom(formula)), cp.Variable(12)
    (note,), written = problem.notes, np.atleast_1d(np.array(formula(u, None), dtype=object))
    assert f"has {named}" in note
    least = cp.Problem(
        cp.Minimize(cp.sum_squares(Y - u) / 2 + written[0]), list(written[1:])
    ).solve()
    solution = problem.solve(1.0)
    assert (solution.solver, solution.objective) == ("clarabel", pytest.approx(least, rel=1e-5))


def test_verify_catches_a_wrong_reading(monkeypatch):
    from tvmodel.compiler import parts

    read = parts.read

    def doubled(formula):
        pieces = read(formula)
        return pieces._replace(
            pieces=[(function, 2 * matrix) for function, matrix in pieces.pieces]
        )

    monkeypatch.setattr(parts, "read", doubled)
    assert not denoising(Y, tv.Custom(lambda u, graph: cp.tv(u))).verify(1.0).ok


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        (lambda u, g: cp.norm1(u - cp.Variable(12, integer=True)), "the integer variable"),
        (lambda u, g: [cp.tv(u), cp.norm2(u) >= 1], "not convex.*the constraint"),
        (lambda u, g: [cp.tv(u), u >= 1, cp.sum(u) <= 0], "infeasible"),
        (lambda u, g: [cp.tv(u), True], "one scalar CVXPY expression, or a list"),
        (lambda u, g: cp.norm1(cp.multiply(np.full(12, np.inf), u)), "not finite"),
    ],
)
def test_a_faulty_formula_is_refused_at_once(formula, message):
    with pytest.raises(tv.TVModelError, match=message):
        denoising(Y, tv.Custom(formula))
