"""Sums of group norms, against closed forms and against CVXPY programs written out here."""

import math

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest

import tvmodel as tv
from tests.posing import WEB, denoising, noisy_frame, regression
from tvmodel import testing

Y = np.array([0.5, 2.0, 1.0, -1.5, 3.0, 2.5])


class Windows(tv.Penalty):
    """The norms of the differences, two at a time."""

    def operator(self, graph):
        return graph.incidence

    def row_groups(self, graph):
        return [("pair", edge // 2) for edge in range(len(graph.edges))]


class WindowMaxima(Windows):
    norm = math.inf


def table(values, terms, penalty, **model):
    """One observation of each entry of an array, whose axes are the covariates a, b and c."""
    frame = pd.DataFrame(
        dict(zip("abc", np.indices(values.shape).reshape(values.ndim, -1), strict=False))
    )
    model = tv.Model(terms, penalty=penalty, **{"weights": "equal", **model})
    return model.compile(tv.observations(frame.assign(y=values.ravel()), value="y"))


def least(values, lam, penalty):
    u = cp.Variable(values.shape)
    return cp.Problem(cp.Minimize(cp.sum_squares(u - values) / 2 + lam * penalty(u))).solve(
        "CLARABEL"
    )


def fitted(solution, shape):
    (coef,) = solution.coef.values()
    return coef.to_numpy().reshape(shape) + solution.intercept


def test_the_sparse_group_lasso_thresholds_entries_and_then_groups():
    problem = denoising(Y, tv.GroupLasso([[0, 2], [1, 3, 4]]) + 0.5 * tv.Lasso())
    expected = np.sign(Y) * (np.abs(Y) - 0.45)
    for group in ([0, 2], [1, 3, 4]):
        expected[group] *= max(1 - 0.9 / np.linalg.norm(expected[group]), 0)
    found = problem.solve(0.9).coef["a"].to_numpy()
    assert found == pytest.approx(expected, abs=1e-8)
    assert found[0] == found[2] == 0


def test_lambda_max_of_disjoint_groups_is_the_largest_norm():
    values = np.random.default_rng(0).normal(size=(4, 3))
    problem = table(values, tv.nominal("a") @ tv.nominal("b"), tv.GroupLasso("a"), intercept=False)
    assert problem.lambda_max == pytest.approx(np.linalg.norm(values, axis=1).max())


def test_overlapping_groups_each_pay_for_the_levels_that_they_share():
    groups = [[0, 1, 2], [2, 3], [3, 4, 0]]
    solution = denoising(Y, tv.GroupLasso(groups)).solve(1.2)
    expected = least(Y, 1.2, lambda u: sum(cp.norm(u[group]) for group in groups))
    assert solution.objective == pytest.approx(expected, rel=1e-7)
    assert solution.coef["a"][5] == pytest.approx(Y[5])


@pytest.mark.parametrize("side", [6, 56], ids=["ADMM", "multifrontal interior point"])
def test_isotropic_tv_is_the_length_of_the_forward_gradient(side):
    values = np.random.default_rng(0).normal(size=(side, side)) + 3 * np.tri(side)

    def isotropic(u):
        down, right = cp.diff(u, axis=0), cp.diff(u, axis=1)
        both = cp.vstack([cp.vec(down[:, :-1], order="C"), cp.vec(right[:-1], order="C")])
        return cp.sum(cp.norm(both, 2, axis=0)) + cp.norm1(down[:, -1]) + cp.norm1(right[-1])

    solution = table(values, tv.ordinal("a") @ tv.ordinal("b"), tv.IsotropicTV()).solve(2.0)
    assert (solution.converged, solution.gap_kind) == (True, "duality")
    assert solution.objective == pytest.approx(least(values, 2.0, isotropic), rel=1e-7)
    assert solution.coef["a:b"].nunique() < 0.8 * side**2


def test_isotropic_tv_on_a_chain_is_tv_and_its_components_share_a_gradient():
    assert denoising(Y, tv.IsotropicTV()).solve(0.5).route == "cut pursuit"
    values, terms = np.c_[Y, Y[::-1]], tv.ordinal("a") @ tv.nominal("b")
    expected = least(values, 0.5, lambda u: cp.sum(cp.norm(cp.diff(u, axis=0), 2, axis=1)))
    solution = table(values, terms, tv.IsotropicTV("b")).solve(0.5)
    assert solution.objective == pytest.approx(expected, rel=1e-7)


@pytest.mark.parametrize("first", [True, False], ids=["nodes first", "components first"])
def test_the_network_lasso_ties_whole_vectors_exactly(first):
    values = np.random.default_rng(0).normal(size=(7, 3))
    nodes, entries = tv.graph("a", WEB, range(7)), tv.nominal("b")
    problem = table(values, nodes @ entries if first else entries @ nodes, tv.NetworkLasso("b"))
    expected = least(values, 0.6, lambda u: sum(c * cp.norm(u[i] - u[j]) for i, j, c in WEB))
    solution = problem.solve(0.6)
    assert solution.objective == pytest.approx(expected, rel=1e-7)
    vectors = fitted(solution, (7, 3)) if first else fitted(solution, (3, 7)).T
    ties = np.array([vectors[i] == vectors[j] for i, j, _ in WEB])
    assert 0 < ties.all(axis=1).sum() == ties.any(axis=1).sum() < len(WEB)


def test_two_vectors_fuse_at_half_their_distance():
    values = np.array([[0.0, 1.0], [3.0, 5.0]])
    problem = table(values, tv.ordinal("a") @ tv.nominal("b"), tv.NetworkLasso("b"))
    assert problem.lambda_max == pytest.approx(2.5)
    halved = problem.reweighted(edges={"a:b": problem.graphs["a:b"].weights / 2})
    assert halved.lambda_max == pytest.approx(5.0)
    dual = problem.solve(1.0).dual["a:b"]
    assert dual == pytest.approx([0.6, 0.8], abs=1e-7)


@pytest.mark.parametrize(
    "penalty",
    [tv.IsotropicTV("b"), tv.GroupLasso("a") + tv.Lasso(), WindowMaxima(), Windows()],
    ids=repr,
)
def test_the_default_path_starts_where_the_penalty_vanishes(penalty):
    problem = regression(tv.cyclic("a") @ tv.nominal("b"), penalty, weights="balanced")
    top = problem.lambda_max
    above, below = problem.path([1.001 * top, 0.99 * top])
    assert above.objective == pytest.approx(problem.solve(10 * top).objective, rel=1e-8)
    assert below.objective < above.objective * (1 - 1e-7)
    assert problem.verify(0.2 * top, references=["clarabel"]).ok


def test_groups_are_euclidean_unless_a_norm_is_stated():
    class Plain(Windows):
        norm = 1

    for penalty, order in ((Windows(), 2), (WindowMaxima(), math.inf), (Plain(), 1)):
        testing.check_penalty(penalty)
        jumps = np.append(np.diff(Y), 0).reshape(3, 2)
        value = denoising(Y, penalty).certify(Y, 1.0).objective
        assert value == pytest.approx(np.linalg.norm(jumps, order, axis=1).sum())


@pytest.mark.parametrize(
    ("labels", "message"),
    [
        ([0, 1], "have 2 labels; they need one for each of the operator's 5 rows"),
        ([0, 0, None, 1, 1], "no label for row 2"),
        (3, "not a flat list"),
        (np.zeros((5, 2)), "not a flat list"),
    ],
)
def test_bad_labels_are_named(labels, message):
    class Labelled(Windows):
        def row_groups(self, graph):
            return labels

    with pytest.raises(tv.TVModelError, match=message):
        denoising(Y, Labelled()).solve(1)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: tv.GroupLasso([0, 1]), "list of lists"),
        (lambda: tv.GroupLasso([[(0, 0), (0, 7)]]), r"hold \(0, 7\)"),
        (lambda: tv.NetworkLasso("c"), "has no covariate 'c'"),
        (tv.IsotropicTV, "components='b'"),
    ],
)
def test_a_group_penalty_that_does_not_fit_its_term_says_why(make, message):
    with pytest.raises(tv.TVModelError, match=message):
        regression(tv.ordinal("a") @ tv.nominal("b"), make(), noisy_frame()).solve(1)
