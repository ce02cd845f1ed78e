"""A linear operator as the design: dense, sparse or matrix-free."""

import cvxpy as cp
import numpy as np
import pytest
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, aslinearoperator

import tvmodel as tv
from tvmodel.data import operators

SIDE = 8
ALONG = sparse.diags_array([0.3, 0.5, 0.1], offsets=[-1, 0, 1], shape=(SIDE, SIDE))
BLUR = sparse.kron(ALONG, ALONG, format="csr")
CLEAN = np.outer(np.arange(SIDE) > 3, np.arange(SIDE) > 2) + 1.0
VALUES = BLUR @ CLEAN.ravel() + np.random.default_rng(0).normal(0, 0.05, SIDE**2)
PIXELS = tv.ordinal("row", range(SIDE)) @ tv.ordinal("column", range(SIDE))


class Bare:
    """It has no shape, and writes over what it is given."""

    def matvec(self, u):
        u[:] = BLUR @ u
        return u

    def rmatvec(self, values):
        return BLUR.T @ values


@pytest.fixture
def never_formed(monkeypatch):
    monkeypatch.setattr(operators, "_LONGEST_SIDE", 0)


def least(penalty, loss, lam, kept=slice(None)):
    graph = tv.Model(PIXELS).compile(tv.measurements(VALUES, BLUR)).graphs["row:column"]
    u, intercept = cp.Variable(SIDE**2), cp.Variable()
    fit = cp.sum(loss.expression(VALUES[kept], (BLUR @ (u + intercept))[kept]))
    return cp.Problem(cp.Minimize(fit + lam * penalty.expression(u, graph))).solve("CLARABEL")


@pytest.mark.parametrize(
    "operator",
    [BLUR, BLUR.toarray(), aslinearoperator(BLUR), Bare()],
    ids=["sparse", "dense", "scipy", "bare"],
)
def test_each_form_gives_the_minimiser_with_the_intercept_under_the_operator(operator):
    problem = tv.Model(PIXELS, weights="equal").compile(tv.measurements(VALUES, operator))
    solution = problem.solve(0.05)
    assert solution.objective == pytest.approx(least(tv.TV(), tv.Squared(), 0.05))
    row, column = np.indices(CLEAN.shape).reshape(2, -1)
    image = solution.coef["row:column"].to_numpy() + solution.intercept
    assert solution.predict({"row": row, "column": column}) == pytest.approx(image)
    assert (BLUR @ image - VALUES) @ BLUR.sum(axis=1) == pytest.approx(0, abs=1e-6)
    assert problem.certify(solution.coef, 0.05).optimal


@pytest.mark.parametrize(
    "loss",
    [
        tv.Squared(),
        tv.Huber(0.03),
        tv.Poisson(),
        pytest.param(tv.Quantile(0.4), marks=pytest.mark.slow),
    ],
    ids=repr,
)
@pytest.mark.parametrize("penalty", [tv.TV(0), tv.GroupLasso(), tv.Laplacian()], ids=repr)
def test_products_alone_reach_the_minimum(never_formed, loss, penalty):
    model = tv.Model(PIXELS, penalty=penalty, loss=loss, weights="equal")
    solution = model.compile(tv.measurements(VALUES, Bare())).solve(0.05, gap_tolerance=1e-4)
    assert (solution.route, solution.converged) == ("proximal gradient", True)
    assert solution.objective == pytest.approx(least(penalty, loss, 0.05), rel=1e-4)


@pytest.mark.parametrize("penalty", [tv.IsotropicTV(), tv.TV(0) + tv.Bounds(1.1, 1.9)], ids=repr)
def test_denoise_deblurs_alike_with_and_without_the_matrix(monkeypatch, penalty):
    values = VALUES.reshape(SIDE, SIDE).copy()
    values[2, 2] = np.nan
    exact = tv.denoise(values, 0.03, operator=BLUR, penalty=penalty)
    monkeypatch.setattr(operators, "_LONGEST_SIDE", 0)
    assert tv.denoise(values, 0.03, operator=Bare(), penalty=penalty) == pytest.approx(
        exact, abs=1e-3
    )


def test_the_statistics_need_no_matrix(monkeypatch):
    def statistics():
        problem = tv.Model(PIXELS, penalty=tv.TV(0)).compile(tv.measurements(VALUES, Bare()))
        chosen = problem.select(lams=[1.0, 0.03, 0.001], folds=3, gap_tolerance=1e-5)
        return problem.weights["row:column"], problem.lambda_max, chosen.lam, chosen.solution.df

    formed = statistics()
    monkeypatch.setattr(operators, "_LONGEST_SIDE", 0)
    free = statistics()
    assert free[:3] == pytest.approx(formed[:3], rel=0.07)
    assert free[3] == pytest.approx(formed[3], abs=3)


def test_a_missing_value_is_dropped_with_a_note():
    values = np.where(np.arange(SIDE**2) % 5 == 0, np.nan, VALUES)
    problem = tv.Model(PIXELS, weights="equal").compile(tv.measurements(values, BLUR))
    assert problem.notes == ("Dropped 13 values that had no number or no weight.",)
    expected = least(tv.TV(), tv.Squared(), 0.05, ~np.isnan(values))
    assert problem.solve(0.05).objective == pytest.approx(expected)


def test_a_lone_covariate_takes_its_levels_from_the_operator():
    data = tv.measurements([1.0, 3.0], [[1, 1, 0], [0, 0, 1]])
    solution = tv.Model(tv.ordinal("t"), penalty=tv.TV(0), weights="equal").compile(data).solve(0.2)
    assert solution.predict({"t": range(3)}) == pytest.approx([0.55, 0.55, 2.8])


def given(forward, back=None):
    return LinearOperator(BLUR.shape, forward, back, dtype=float)


@pytest.mark.parametrize(
    ("operator", "message"),
    [
        (given(BLUR.dot, BLUR.dot), "rmatvec is not the adjoint"),
        (given(lambda u: BLUR @ u + 1, BLUR.T.dot), "must be linear"),
        (given(BLUR.dot), "rmatvec failed"),
        (BLUR[:10], r"shape \(10, 64\); it needs a row for each of the 64 values"),
        (BLUR[:, :10], "10 columns, but the signal has 64 entries"),
        (BLUR * 1j, "not a real matrix"),
        (BLUR * np.nan, "not finite"),
        (np.sum, "no matvec and rmatvec"),
    ],
)
def test_a_faulty_operator_is_named(operator, message):
    with pytest.raises(tv.TVModelError, match=message):
        tv.denoise(VALUES.reshape(SIDE, SIDE), 0.1, operator=operator)


def test_a_model_that_measurements_cannot_have_is_refused():
    data = tv.measurements(VALUES, BLUR)
    with pytest.raises(tv.TVModelError, match="levels of 'row'"):
        tv.Model(tv.ordinal("row") @ tv.ordinal("column", range(8))).compile(data)
    with pytest.raises(tv.TVModelError, match="reads numbers from a frame"):
        tv.Model(tv.numeric("x")).compile(data)
    with pytest.raises(tv.TVModelError, match="no rows to sum up"):
        tv.Model(PIXELS).fit(data)
    with pytest.raises(tv.TVModelError, match=r"values holds .* must be from 0 to 1"):
        tv.Model(PIXELS, loss=tv.Logistic()).compile(data)
