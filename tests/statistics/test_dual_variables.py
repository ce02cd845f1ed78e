"""The multipliers meet the optimality conditions, which are written out here."""

import numpy as np
import pytest
from scipy import sparse

import tvmodel as tv
from tests.posing import TOPOLOGIES, UNREAD_TV, denoising, regression

SUMS = [
    [tv.TV(0)],
    [tv.TV(0.3), tv.Lasso()],
    [tv.GroupLasso()],
    [tv.GraphOscar(0), tv.Laplacian()],
    [tv.TrendFilter(1), tv.Bounds(-0.1, 0.2)],
]


@pytest.mark.parametrize("solver", ["admm", "clarabel"])
@pytest.mark.parametrize("topology", ["chain", "complete", "weighted"])
@pytest.mark.parametrize("summands", SUMS, ids=repr)
def test_they_balance_the_gradient_and_are_subgradients(summands, topology, solver):
    problem, lam = regression(TOPOLOGIES[topology], sum(summands), weights={"a": 2}), 0.2
    solution, arrays = problem.solve(lam, solver), problem.arrays
    u, operators = (
        solution.coef["a"].to_numpy(),
        [p.operator(problem.graphs["a"]) for p in summands],
    )
    balance = solution.dual["a"] @ sparse.vstack(operators)
    assert balance == pytest.approx(arrays.linear - arrays.gram @ u, abs=1e-4)
    pieces = np.split(solution.dual["a"], np.cumsum([d.shape[0] for d in operators])[:-1])
    for penalty, operator, y in zip(summands, operators, pieces, strict=True):
        z = operator @ u
        if isinstance(penalty, tv.Bounds):
            assert y @ (np.where(y > 0, 0.2, -0.1) - z) == pytest.approx(0, abs=1e-6)
        elif penalty.norm == "squared":
            assert y == pytest.approx(4 * lam * z, abs=1e-5)
        else:
            assert np.linalg.norm(y, {1: np.inf, 2: 2}[penalty.norm]) <= 2 * lam * (1 + 1e-9)
            assert y @ z == pytest.approx(2 * lam * np.linalg.norm(z, penalty.norm), abs=1e-6)


def test_on_a_chain_they_are_running_sums_of_the_residual():
    y = np.array([0.0, 1.0, 4.0, 3.0, 9.0])
    solution = denoising(y, tv.TV(0)).solve(1.5)
    assert solution.dual["a"] == pytest.approx(np.cumsum(solution.coef["a"] - y)[:-1])


def test_an_unread_formula_has_none_and_says_where_to_find_them():
    with pytest.raises(tv.TVModelError, match="to_cvxpy"):
        _ = denoising([0, 1], UNREAD_TV).solve(1).dual
